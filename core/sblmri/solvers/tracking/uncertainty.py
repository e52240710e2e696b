"""How far each pixel may be from the truth, without a reference.

The rounds' own posterior variances are too small to report: they treat the learned prior as certain, and a cell that
was shrunk to zero as known. So the variance is a sum of the causes of error, each computed from the frame, with
weights fitted once by maximum likelihood on simulated scans (docs/method.md).
"""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.compiled.cells import add_sizes, add_where_bright, aliasing
from sblmri.solvers.tracking.rounds import Problem
from sblmri.solvers.tracking.tracking import Estimate


class Weights(NamedTuple):
    """Of the aliasing among the cells that the model found, and of the faint signal that it left in the residual."""

    found: float
    faint: float


FRESH = Weights(found=1.25, faint=6.5)
CHANGE = Weights(found=2.65, faint=2.85)

INHERITED = 0.4
"""The weight of a fresh frame's error in later frames, while they measure none of what it missed."""

COIL_GAIN = 0.4
"""n coils tell about as much as n ** COIL_GAIN independent draws of the sampling pattern."""

MIRROR_GAIN = 0.4
"""A real image's spectrum is symmetric, which adds this much of a draw. Spokes and arms gain nothing from it."""

OBJECT_LEVEL = 30
"""Faint signal is expected where the image's energy is above this many times the noise variance."""


def cell_variance(problem: Problem, estimate: Estimate, weights: Weights) -> np.ndarray:
    """E|error|² of a pixel, for each 2×2 block."""
    operator, noise, space, _ = problem
    bank, energies = space.bank, estimate.energies
    samples = np.ascontiguousarray(energies[..., ::7, : bank.columns : 7]).reshape(*energies.shape[:2], -1)
    seen = _seen(problem, samples)
    overall = float(seen @ bank.shares)

    seen, levels = seen.astype(np.float32), np.empty_like(bank.shares)
    aliasing(samples, seen, np.float32(noise), levels)
    factors = weights.found * bank.shares * (1 - seen) * np.sqrt(levels)
    variance = np.full((bank.cells[1], bank.columns), 2 * noise * overall**8, np.float32)
    shifts = np.rint(bank.delays / 2).astype(np.int64) % variance.shape
    for plane in energies:
        add_sizes(plane, factors, shifts, variance)

    faint = weights.faint * (1 - overall) * estimate.residual / operator.share
    level, amount = np.float32(OBJECT_LEVEL * noise), np.float32(max(faint, 0))
    add_where_bright(estimate.image.view(np.float32), level, amount, variance)
    return variance


def inherited_variance(variance: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    return variance * np.float32(INHERITED * unseen.mean() ** 3)


def _seen(problem: Problem, samples: np.ndarray) -> np.ndarray:
    """The share of each band that the measurements determine."""
    operator, bank = problem.operator, problem.space.bank
    if operator.is_complete:
        return np.ones_like(bank.shares)
    real, imaginary = samples[:, :-1].sum(axis=2) @ bank.shares[:-1]
    realness = abs(real - imaginary) / (real + imaginary + problem.noise) if operator.on_grid else 0
    draws = operator.coils**COIL_GAIN + MIRROR_GAIN * realness
    return 1 - (1 - np.clip(bank.band_means(operator.coverage), 0.01, 1)) ** draws
