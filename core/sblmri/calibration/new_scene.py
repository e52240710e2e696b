"""Noticing that new data no longer belong to the maps, as when the slice or the coils have moved."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sblmri.calibration.compression import compress
from sblmri.calibration.misfit import mixing_of, sets_of, unexplained_share
from sblmri.calibration.named import Arrays, within
from sblmri.calibration.noise_level import noise_variance
from sblmri.calibration.null_space import NullSpace, known_in, violation
from sblmri.calibration.residual import has_whole_lines, peak_of
from sblmri.data.measurements import KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators.nufft import Shape

CONTRADICTION = (3.0, 3e-4)
"""A block contradicts the maps when its part in their null space is this many times the noise, and this share."""

HARMFUL_MISFIT = 1e-3
"""If the maps also leave this share of its frame unexplained, the calibration starts afresh."""

BRIGHTENING = 4
"""A block with this many times the peak of all before it starts afresh: those held little but noise."""

DRIFT = 0.1
"""Gridding is slow, so settled maps are checked off the grid only when the coils' covariance has turned this much,
or has grown by `BRIGHTENING`. A beating heart changes its size, but hardly its shape."""


def null_space_of(carried: Mapping[str, np.ndarray]) -> NullSpace:
    return NullSpace(**within(carried, "null_space_"))


def is_brighter(carried: Arrays, block: np.ndarray) -> bool:
    return peak_of(block) > BRIGHTENING * float(carried.get("peak", np.inf))


def has_only_moved(shape: Shape, carried: Arrays, frame: KspaceMeasurements) -> bool:
    """Whether the maps still fit a frame that contradicts their null space, as they do a body that has shifted."""
    if not has_whole_lines(frame):
        return False
    virtual = replace(frame, kspace=compress(mixing_of(carried), frame.kspace))
    return unexplained_share(sets_of(carried), virtual, noise_variance(shape, virtual)) < HARMFUL_MISFIT


def departure(block: np.ndarray, other: np.ndarray) -> float:
    """The share of one block that no multiple of the other explains, over the samples that both have."""
    one, two = ((each * known_in(rest)).astype(np.complex128) for each, rest in ((block, other), (other, block)))
    energies = np.vdot(one, one).real * np.vdot(two, two).real
    return float(1 - abs(np.vdot(one, two)) ** 2 / energies) if energies else 0.0


def covariance_of(frame: KspaceMeasurements) -> np.ndarray:
    """Between the coils, over the samples within two cycles of the origin."""
    assert isinstance(frame, NoncartesianMeasurements)
    y, x = frame.trajectory.T
    samples = frame.kspace.take(np.flatnonzero(y * y + x * x <= 4), axis=1).astype(np.complex128)
    return samples @ samples.conj().T / max(samples.shape[1], 1)


def has_drifted(frame: KspaceMeasurements, covariance: np.ndarray) -> bool:
    present = covariance_of(frame)
    size, before = np.linalg.norm(present), np.linalg.norm(covariance)
    return bool(size >= BRIGHTENING * before or np.linalg.norm(present - covariance * (size / before)) > DRIFT * size)


def contradicts(carried: Mapping[str, np.ndarray], block: np.ndarray) -> bool:
    whitened = compress(carried["whitening"], block) if "whitening" in carried else block
    over_noise, share = violation(null_space_of(carried), whitened)
    return over_noise > CONTRADICTION[0] and share > CONTRADICTION[1]
