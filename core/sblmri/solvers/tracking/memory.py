"""What the tracking solver keeps of a frame for the next one."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

USUAL_SURPRISE = 0.003
"""Stands in for the surprise of a frame that had no prediction."""

ALARM = 6.0
"""A frame whose surprise is this many times the one before may be a bad frame."""

FORGETTING = 1.5
"""By how much a frame more is needed, each frame, to keep the alarm up."""


class Past(NamedTuple):
    """One solved frame. Its values are in the input's units divided by `scale`.

    `changes` is the energy (plane, band, y, x) of recent changes, and empty after a frame solved from nothing.
    `inherited` is the error variance, per cell, of the last frame solved from nothing. `unseen` is the k-space
    that it missed and no frame has measured since, with a mean of one when new. `noise` is the variance that this
    frame was solved with, `learned_noise` what its residual then showed, and `surprise` what `predict` returned.
    """

    image: np.ndarray
    changes: np.ndarray
    inherited: np.ndarray
    unseen: np.ndarray
    scale: float
    noise: float
    learned_noise: float
    surprise: float

    @classmethod
    def load(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> Self | None:
        if prefix + "image" not in arrays:
            return None
        values = (arrays[prefix + name] for name in cls._fields)
        return cls._make(value if value.ndim else value.item() for value in values)

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return {prefix + name: np.asarray(value) for name, value in self._asdict().items()}


def fallback(last: Past | None, earlier: Past | None, surprise: float) -> Past | None:
    """The frame before a run of alarming ones, kept so that a burst of bad frames costs nothing once it ends."""
    trusted = earlier or last
    if trusted is None or surprise <= ALARM * max(trusted.surprise, 1e-9):
        return None
    return trusted._replace(surprise=min(max(trusted.surprise, 1e-4) * FORGETTING, 1e3))
