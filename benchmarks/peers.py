"""What a user would run in sblmri's place. BART's settings are picked against the truth, which favours BART.

Every peer takes a case and a setting, and yields its images one frame at a time, so that each can be timed.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from benchmarks import bart
from benchmarks.cases import SPOKES, Case
from sblmri.operators import nufft
from sblmri.operators.fourier import to_image, to_kspace

Images = Iterator[np.ndarray]
Peer = Callable[..., Images]

CAUSAL_ITERATIONS = 50


def zero_filled(case: Case) -> Images:
    for kspace in case.kspace:
        yield _combined(kspace, case.maps)


def view_sharing(case: Case) -> Images:
    """Each line holds its most recent measurement."""
    latest = np.zeros_like(case.kspace[0])
    for kspace, mask in zip(case.kspace, case.mask, strict=True):
        latest[:, mask] = kspace[:, mask]
        yield _combined(latest, case.maps)


def bart_per_frame(case: Case, weight: float) -> Images:
    """ℓ1-wavelet compressed sensing of each frame alone."""
    for kspace in case.kspace:
        yield bart.pics(kspace[None], case.maps, f"-R W:3:0:{weight} -i 100")[0]


def bart_causal(case: Case, weight: float, iterations: int = CAUSAL_ITERATIONS) -> Images:
    """ℓ1-wavelet compressed sensing of the change from the previous frame's result."""
    image = _causal_start(case)
    yield image
    for frame in range(1, len(case.kspace)):
        unexplained = case.mask[frame, :, None] * (case.kspace[frame] - to_kspace(image * case.maps))
        image = image + bart.pics(unexplained[None], case.maps, f"-R W:3:0:{weight} -i {iterations}")[0]
        yield image


def bart_offline(case: Case, weight: float) -> Images:
    """Total variation over time and space, on the whole series at once: it sees the future."""
    yield from bart.pics(case.kspace, case.maps, f"-R T:1024:0:{weight} -R T:3:0:{weight / 6} -i 100 -u 0.05")


def bart_espirit(case: Case, calibration: str, regulariser: str) -> Images:
    """`ecalib` and `pics` on each frame, with the data scaled to an image that peaks near one."""
    for kspace in case.kspace:
        peak = np.linalg.norm(to_image(kspace), axis=0).max()
        yield peak * bart.pics(kspace[None] / peak, bart.ecalib(kspace, calibration), f"{regulariser} -i 100")[0]


def bart_radial(case: Case, options: str) -> Images:
    """`pics -t` on each frame alone, with the gain that fits the truth best."""
    for *frame, truth in zip(*_by_spoke(case), _weights(case), case.reference, strict=True):
        kspace, trajectory, weights = (array[None] for array in frame)
        yield fit_gain(bart.pics_radial(kspace, trajectory, case.maps, weights, f"{options} -i 100")[0], truth)


def bart_rtnlinv(case: Case, iterations: int) -> Images:
    """BART's live method for spokes, which finds its own maps. Each magnitude gets the gain that fits best."""
    images = bart.nlinv(*_by_spoke(case), case.shape[0], iterations)
    yield from map(fit_gain, abs(images), abs(case.reference))


def bart_grasp(case: Case, weight: float) -> Images:
    """`pics -t` with total variation over time, on the whole series. Each image gets the gain that fits best."""
    options = f"-R T:1024:0:{weight} -u 0.05 -p weights -i 100"
    yield from map(fit_gain, bart.pics_radial(*_by_spoke(case), case.maps, _weights(case), options), case.reference)


def bart_without_maps(case: Case, options: str, sets: int = 1) -> Images:
    """Maps from the mean k-space of the whole scan, and then `pics`, with the data scaled to a peak near one."""
    mean = case.kspace.sum(axis=0) / case.mask.sum(axis=0).clip(1)[:, None]
    peak = np.linalg.norm(to_image(mean), axis=0).max()
    yield from peak * bart.espirit_pics(case.kspace / peak, mean / peak, sets, options)


def fit_gain(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return image * (np.vdot(image, truth) / np.vdot(image, image))


class Rival(NamedTuple):
    """A peer, and the settings that it is tuned over."""

    peer: Peer
    settings: list[tuple]


ESPIRIT = [
    Rival(bart_espirit, [(crop, f"-R W:3:0:{weight}") for weight in (0.0003, 0.001, 0.003, 0.01)])
    for crop in ("-c0.8", "-c0")
]
"""For a single frame: with the maps cropped as BART does by default, and not cropped."""

_PER_FRAME = ("-R W:3:0:0.0001 -i 100", "-R W:3:0:0.001 -i 100", "-l2 -r 0.00003 -i 60")
LIGHT_TV = "-R T:1024:0:0.00015 -R T:3:0:0.00003 -u 0.01 -i 150"
STRONG_TV = "-R T:1024:0:0.001 -R T:3:0:0.0002 -u 0.05 -i 150"
_OFFLINE = (LIGHT_TV, STRONG_TV, "-R T:1024:0:0.0005 -R L:3:3:0.001 -u 0.05 -i 150")
_RADIAL = ("-R W:3:0:0.0005 -e -p weights", "-R T:3:0:0.0015 -u 0.05 -p weights")


def rivals(case: Case) -> dict[str, Rival]:
    """The ways to run BART on a series, by their names in the tables. It is told whether the object folds."""
    if case.trajectory is not None:
        return {
            "bart_per_frame": Rival(bart_radial, [(options,) for options in _RADIAL]),
            "bart_rtnlinv": Rival(bart_rtnlinv, [(7,), (9,)]),
            "bart_offline": Rival(bart_grasp, [(0.0005,), (0.0015,), (0.004,)]),
        }
    if case.maps is None:
        return {
            name: Rival(bart_without_maps, [(options, 1 + case.folds) for options in settings])
            for name, settings in (("bart_per_frame", _PER_FRAME), ("bart_offline", _OFFLINE))
        }
    return {
        "bart_per_frame": Rival(bart_per_frame, [(0.001,), (0.003,)]),
        "bart_causal": Rival(bart_causal, [(0.0005,), (0.0015,), (0.004,)]),
        "bart_offline": Rival(bart_offline, [(0.001,), (0.004,)]),
    }


def _combined(kspace: np.ndarray, maps: np.ndarray | None) -> np.ndarray:
    images = to_image(kspace)
    if maps is None:
        return images[0] if len(images) == 1 else np.linalg.norm(images, axis=0)
    return np.sum(maps.conj() * images, axis=0)


def _weights(case: Case) -> np.ndarray:
    densities = np.stack([nufft.density_weights(points, case.shape) for points in case.trajectory])
    return np.sqrt(densities).reshape(len(densities), SPOKES, -1)


@functools.lru_cache(maxsize=1)
def _causal_start(case: Case) -> np.ndarray:
    """The first frame, which is the same for every setting."""
    return next(bart_per_frame(case, 0.001))


def _by_spoke(case: Case) -> tuple[np.ndarray, np.ndarray]:
    frames, coils = case.kspace.shape[:2]
    return case.kspace.reshape(frames, coils, SPOKES, -1), case.trajectory.reshape(frames, SPOKES, -1, 2)
