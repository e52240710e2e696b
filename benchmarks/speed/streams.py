"""Streams of any length: the heartbeat repeats, with new lines or spokes and new noise in each frame."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cases import FIRST_FRACTION, FRAMES, SEED, SPOKES, heart_series, random_lines, scene, with_noise
from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.phantom.motion import BREATH_MM


class Design(NamedTuple):
    """Without a `fraction` of lines, a frame has 21 golden-angle spokes.

    Without a `side` it shows the measured heart at 256×256, and with one the phantom, which breathes by `breath_mm`.
    """

    coils: int
    fraction: float | None
    gives_maps: bool = False
    side: int | None = None
    breath_mm: float = BREATH_MM


class Stream(NamedTuple):
    """Each frame's fields and its true magnitudes. The first frame's fields hold the true `maps`, if they are given."""

    operator: str
    frames: list[dict[str, np.ndarray]]
    truth: list[np.ndarray]
    maps: np.ndarray


DESIGNS = {
    "heart-8": Design(8, 0.15, gives_maps=True),
    "32 coils, 20% of the lines": Design(32, 0.2),
    "16 coils, 21 spokes": Design(16, None),
    "96×96, 1 coil": Design(1, 0.3, side=96),
    "128×128, 1 coil": Design(1, 0.3, side=128),
    "192×192, 8 coils, large motion": Design(8, 0.2, side=192, breath_mm=25),
}


def _phantom(design: Design) -> np.ndarray:
    """To and fro, so that it repeats without a jump. A deep breath is also taken four times as fast."""
    step, count = 4 if design.breath_mm > BREATH_MM else 1, FRAMES // 2 + 1
    images = np.stack(list(beating_heart((design.side, design.side), count * step, design.breath_mm))[::step])
    return np.concatenate([images, images[-2:0:-1]])


@cache
def make_stream(data: Path, design: Design, count: int) -> Stream:
    truth, maps, noise_std = scene(_phantom(design) if design.side else heart_series(data), design.coils)
    truth, maps, rng = truth.astype(np.complex64), maps.astype(np.complex64), np.random.default_rng(SEED)
    spectra = [to_kspace(image * maps) for image in truth[:count]] if design.fraction else []
    frames, shape = [], truth.shape[1:]
    for frame in range(count):
        if design.fraction:
            lines = np.flatnonzero(random_lines(rng, shape[0], design.fraction if frame else FIRST_FRACTION))
            kspace, places = spectra[frame % len(truth)][:, lines], {"lines": lines}
        else:
            trajectory = nufft.golden_angle_radial(shape, SPOKES, frame * SPOKES)
            kspace, places = nufft.forward(truth[frame % len(truth)] * maps, trajectory), {"trajectory": trajectory}
        frames.append({"kspace": np.ascontiguousarray(with_noise(rng, kspace, noise_std), np.complex64)} | places)
    if design.gives_maps:
        frames[0]["maps"] = maps
    sizes = abs(truth)
    operator = "cartesian" if design.fraction else "noncartesian"
    return Stream(operator, frames, [sizes[t % len(sizes)] for t in range(count)], maps)
