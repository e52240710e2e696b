"""What the tracking solver keeps of a frame for the next one."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np


class Past(NamedTuple):
    """One solved frame. Its values are in the input's units divided by `scale`.

    `changes` is the energy (plane, band, y, x) of recent changes, and empty after a frame solved from nothing.
    `noise` is the variance that the frame was solved with, and `learned_noise` what its residual then showed.
    `inherited` is the error variance (per cell) of the last frame solved from nothing, and `unseen` the part of
    k-space that frame missed and none has measured since, scaled to a mean of one when new.
    """

    image: np.ndarray
    changes: np.ndarray
    inherited: np.ndarray
    unseen: np.ndarray
    scale: np.float64
    noise: np.float64
    learned_noise: np.float64

    @classmethod
    def load(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> Self | None:
        return cls(*(arrays[prefix + name] for name in cls._fields)) if prefix + "image" in arrays else None

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return {prefix + name: np.asarray(value) for name, value in self._asdict().items()}
