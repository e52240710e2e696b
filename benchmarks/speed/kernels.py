"""Two hand-written parts of the solver, each beside the library that could do its job."""

import timeit
from argparse import Namespace
from collections.abc import Callable

import numba
import numpy as np

import sblmri
from benchmarks.common import print_table
from sblmri.operators import nufft
from sblmri.operators.encoding import encoding_of
from sblmri.solvers.compiled import vectors
from sblmri.solvers.compiled.encodings import twin_of
from sblmri.solvers.compiled.thread_pool import ThreadPool
from sblmri.solvers.tracking.backend import to_planes
from sblmri.solvers.tracking.encoding import FrameEncoding

SHAPE, COILS, SPOKES = (256, 256), 6, 21


@numba.njit(parallel=True, nogil=True, fastmath={"contract", "nsz"})
def blend_by_prange(images: vectors.Terms, weights: np.ndarray, out: np.ndarray) -> None:
    for chunk in numba.prange(-(-len(out) // vectors.CHUNK)):
        total = out[chunk * vectors.CHUNK : (chunk + 1) * vectors.CHUNK]
        for term in range(len(weights)):
            image, weight = images[term][chunk * vectors.CHUNK :], weights[term]
            for i in range(len(total)):
                total[i] = weight * image[i] + (total[i] if term else np.float32(0))


def _row(name: str, ours: Callable[[], object], peer_name: str, peer: Callable[[], object], number: int) -> list[str]:
    mine, theirs = (np.median(timeit.repeat(work, number=number, repeat=9)) / number for work in (ours, peer))
    return [name, f"{mine * 1e6:.0f} µs", peer_name, f"{theirs * 1e6:.0f} µs", f"{theirs / mine:.2f}×"]


def kernels_table(_: Namespace) -> None:
    rng, pixels = np.random.default_rng(0), SHAPE[0] * SHAPE[1]
    images = tuple(rng.random((vectors.TERMS, 2 * pixels), np.float32))
    given, pool = (images, np.ones(vectors.TERMS, np.float32), np.empty_like(images[0])), ThreadPool(None, pixels)
    blend_by_prange(*given)

    trajectory = nufft.golden_angle_radial(SHAPE, SPOKES, 0)
    fields = {"kspace": np.ones((COILS, len(trajectory))), "trajectory": trajectory}
    encoding = encoding_of(sblmri.parse_frame(sblmri.Settings(SHAPE, "noncartesian"), fields).measurements, SHAPE)
    maps, image = np.ones((1, COILS, *SHAPE), np.complex64), to_planes(np.ones((1, *SHAPE)))
    twin, plain = twin_of(encoding, maps, {}, ThreadPool(1, pixels)), FrameEncoding(encoding, maps)

    threads = f"Numba's `prange` ({numba.threading_layer()})"
    sums = lambda: pool.run(vectors.blend, *given), threads, lambda: blend_by_prange(*given)
    products = lambda: twin.normal(image, image), "FINUFFT", lambda: plain.normal(image, image)
    print_table(
        ["Kernel", "Time", "Beside", "Its time", "Speed-up"],
        [_row("A sum of four images, on all cores", *sums, 200), _row("AᴴA on 21 spokes, on one core", *products, 3)],
    )
