"""What a user would run in sblmri's place. BART's settings are picked against the truth, which favours BART.

Every peer takes a case and a setting, and yields its images one frame at a time, so that each can be timed.
"""

import functools
from collections.abc import Callable, Iterator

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
    for kspace, trajectory, truth in zip(*_by_spoke(case), case.reference, strict=True):
        weights = np.sqrt(nufft.density_weights(trajectory.reshape(-1, 2), case.shape)).reshape(SPOKES, -1)
        yield fit_gain(bart.pics_radial(kspace, trajectory, case.maps, weights, f"{options} -i 100"), truth)


def bart_real_time(case: Case, newton_steps: int) -> Images:
    """`rtnlinv`, the real-time mode of `nlinv`: magnitudes, each with the gain that fits the truth best."""
    images = bart.rtnlinv(*_by_spoke(case), newton_steps)
    yield from map(fit_gain, abs(images), abs(case.reference))


def fit_gain(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return image * (np.vdot(image, truth) / np.vdot(image, image))


SETTINGS: dict[Peer, list[tuple]] = {
    zero_filled: [()],
    view_sharing: [()],
    bart_per_frame: [(0.001,), (0.003,)],
    bart_causal: [(0.0005,), (0.0015,), (0.004,)],
    bart_offline: [(0.001,), (0.004,)],
    bart_espirit: [
        (crop, f"-R W:3:0:{weight}") for crop in ("-c0.8", "-c0") for weight in (0.0003, 0.001, 0.003, 0.01)
    ],
    bart_radial: [
        (f"-R {kind}:3:0:{weight} {solver}{weighting}",)
        for kind, solver in (("W", "-e"), ("T", "-u 0.05"))
        for weighting in (" -p weights", "")
        for weight in ((0.0002, 0.0005, 0.0015) if weighting else (0.0015, 0.004, 0.01))
    ],
    bart_real_time: [(7,)],
}
"""The settings that each peer is tuned over."""

ON_MAGNITUDES = (bart_espirit, bart_real_time)
"""The peers that estimate their own maps, so that their phase cannot be compared with the truth's."""


def _combined(kspace: np.ndarray, maps: np.ndarray) -> np.ndarray:
    return np.sum(maps.conj() * to_image(kspace), axis=0)


@functools.lru_cache(maxsize=1)
def _causal_start(case: Case) -> np.ndarray:
    """The first frame, which is the same for every setting."""
    return next(bart_per_frame(case, 0.001))


def _by_spoke(case: Case) -> tuple[np.ndarray, np.ndarray]:
    frames, coils = case.kspace.shape[:2]
    return case.kspace.reshape(frames, coils, SPOKES, -1), case.trajectory.reshape(frames, SPOKES, -1, 2)
