"""The updates of one cell's variance v = 1/α, under α ~ Gamma(a, b) and, on P, b ~ Gamma(p, p / aB).

Each function takes arrays or single numbers alike, and the compiled loops call these very functions.
"""

from typing import Any, NamedTuple

import numpy as np

Cells = Any


class Constants(NamedTuple):
    """For one frame. `noise` is σ², `floor` the variance that b gives off P, `shape` a, and `hyperprior_shape` p."""

    noise: np.float32
    floor: np.float32
    shape: np.float32
    hyperprior_shape: np.float32
    caution: np.float32


def gain(variance: Cells, noise: Cells) -> Cells:
    """g = v / (v + τ): a coefficient r seen through white noise τ has the posterior mean g r, and the variance g τ."""
    return variance / (variance + noise)


def on_support(expected: Cells, threshold: np.float32) -> Cells:
    """B: what is expected of a cell on P, and nothing elsewhere."""
    return expected * (expected > threshold)


def learned_variance(energy: Cells, expected: Cells, inherited: Cells, c: Constants) -> Cells:
    """v = (μ² + 2b) / (1 + 2a), from the `energy` r² that the frame shows, and b = p / (p / aB + α) on P.

    α is the precision that the cell would have off P. Where the frame shows far less than B, α is large and b falls:
    the cell leaves the support that it was given.
    """
    a, p, one = c.shape, c.hyperprior_shape, np.float32(1)
    before, weight = energy + expected + inherited, one / (one + a + a)
    g = before / (before + c.caution * c.noise)
    off_support = weight * g * g * energy + inherited + c.floor
    b = a * expected * (p * off_support / (p * off_support + a * expected))
    return off_support + weight * (b + b)
