"""Estimated coil maps beside `bart ecalib`'s, which is given the mean of all frames.

The map error is the share of the fully sampled coil images that the maps cannot express. The simulated images are free
of noise. The brain's are not, and its noise sets the floor. SENSE is a plain regularised solve of the last frame.
"""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from benchmarks import bart, family
from benchmarks.cases import heart_series, magnitude_score_db, with_noise
from benchmarks.common import argument_parser, decibels, hardware_line, milliseconds, print_table
from sblmri import Settings, parse_frame
from sblmri.calibration import Coils, update_coils
from sblmri.calibration.survey import survey_coils, surveyed_coils
from sblmri.data.measurements import CartesianMeasurements
from sblmri.operators.encoding import Sense, encoding_of
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.simulation.undersampling import Undersampling


class Protocol(NamedTuple):
    """Fully sampled coil `images` (frame, coil, y, x), their noisy `kspace`, and the `mask` (frame, y) to apply."""

    name: str
    images: np.ndarray
    kspace: np.ndarray
    mask: np.ndarray
    folds: bool = False


def protocols(data: Path) -> Iterator[Protocol]:
    rng = np.random.default_rng(0)

    def simulated(name: str, images: np.ndarray, mask: np.ndarray, folds: bool = False) -> Protocol:
        noise_std = np.linalg.norm(images[0]) / np.sqrt(images[0, 0].size) * 10 ** (-30 / 20)
        return Protocol(name, images, with_noise(rng, to_kspace(images), noise_std), mask, folds)

    coils = family.surface_coils((128, 128), 8, rng)
    cropped = heart_series(data)[:1, None, 64:192, 64:192] * coils
    yield simulated("heart that meets all edges, one frame", cropped, _lines(128, 3, 1, centre=24))
    body = family.moving_body(family.Recipe(0, (128, 128), "heart", Undersampling(), breath=4, frames=16), rng)
    yield simulated("breathing phantom, 16 interleaved frames", body[:, None] * coils, _lines(128, 4, 16))
    brain = to_image(bart.read_cfl(data / "brain-8ch-kspace" / "full").squeeze().T)[None]
    for name, images in (("brain", brain), ("brain, folded", family.fold(brain, 0.75))):
        yield Protocol(name, images, to_kspace(images), _lines(images.shape[2], 2, 1, centre=24), "folded" in name)


def _lines(height: int, step: int, frames: int, centre: int = 0) -> np.ndarray:
    rows = np.arange(height) - height // 2
    return ((rows - np.arange(frames)[:, None]) % step == 0) | (abs(rows + 0.5) < centre / 2)


def ours(protocol: Protocol, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (set, virtual coil, y, x) maps of the last frame, and their compression."""
    shape, arrays = protocol.images.shape[2:], {}
    fields = ({"kspace": kspace, "mask": mask} for kspace, mask in zip(protocol.kspace, protocol.mask, strict=True))
    frames = [parse_frame(Settings(shape, "cartesian"), each).measurements for each in fields]
    if whole:
        coils: Coils = surveyed_coils(shape, survey_coils(shape, frames), frames[-1], len(frames) - 1)
    for frame in () if whole else frames:
        coils = update_coils(shape, arrays, frame)
        arrays = coils.arrays
    return np.array([maps for maps in (coils.maps, coils.second_maps) if maps is not None]), coils.compression


def ecalib(protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """It is told whether the object folds, and crops only a second set."""
    counts = np.maximum(protocol.mask.sum(axis=0), 1)[:, None]
    mean = np.sum(protocol.kspace * protocol.mask[:, None, :, None], axis=0) / counts
    maps = bart.run(
        f"ecalib -d0 {'-m2' if protocol.folds else '-m1 -c0'} kspace", kspace=mean.transpose(1, 2, 0)[:, :, None]
    )
    return maps.reshape((*mean.shape[1:], len(mean), -1), order="F").transpose(3, 2, 0, 1), np.eye(len(mean))


def sense(sets: np.ndarray, kspace: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The root sum of squares of one image for each set."""
    fourier = encoding_of(CartesianMeasurements(sets[0][:, lines], lines), sets.shape[2:])
    encodings, shape = [Sense(fourier, maps) for maps in sets], (len(sets), *sets.shape[2:])

    def adjoint(samples: np.ndarray) -> np.ndarray:
        return np.ravel([encoding.adjoint(samples) for encoding in encodings])

    def normal(flat: np.ndarray) -> np.ndarray:
        return adjoint(sum(map(Sense.forward, encodings, flat.reshape(shape)))) + 1e-3 * flat

    operator = scipy.sparse.linalg.LinearOperator((np.prod(shape),) * 2, normal, dtype=np.complex128)
    return np.linalg.norm(
        scipy.sparse.linalg.cg(operator, adjoint(kspace[:, lines]), maxiter=40)[0].reshape(shape), axis=0
    )


def rows(protocol: Protocol) -> Iterator[list[str]]:
    methods = {"live": partial(ours, whole=False), "whole scan": partial(ours, whole=True), "`ecalib`": ecalib}
    for method, estimate in methods.items():
        if method == "whole scan" and len(protocol.kspace) == 1:
            continue
        started = time.perf_counter()
        sets, compression = estimate(protocol)
        seconds = time.perf_counter() - started
        images, kspace = (np.tensordot(compression, array[-1], 1) for array in (protocol.images, protocol.kspace))
        directions = sets / np.linalg.norm(sets, axis=1, keepdims=True).clip(0.3)
        left = images - np.sum(directions * np.sum(directions.conj() * images, axis=1, keepdims=True), axis=0)
        image = sense(sets, kspace, np.flatnonzero(protocol.mask[-1]))
        score = magnitude_score_db(image[None], np.linalg.norm(protocol.images[-1:], axis=1))
        error = 20 * np.log10(np.linalg.norm(left) / np.linalg.norm(images))
        yield [protocol.name, method, milliseconds(seconds), decibels(error), decibels(score)]


def main() -> None:
    data = argument_parser(__doc__).parse_args().data
    print(hardware_line(), f"BART {bart.version()}.")
    table = (row for protocol in protocols(data) for row in rows(protocol))
    print_table(["Case", "Maps", "Time", "Map error", "NMSE of SENSE"], table)


if __name__ == "__main__":
    main()
