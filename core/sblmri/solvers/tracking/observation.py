"""One frame, posed for the model."""

from typing import NamedTuple, TypeVar

import numpy as np

from sblmri.data.settings import Settings
from sblmri.solvers.tracking.memo import derived
from sblmri.solvers.tracking.parameters import Parameters
from sblmri.solvers.tracking.passes import Passes
from sblmri.solvers.tracking.sensing import Sensing

T = TypeVar("T")

_ROUNDING = {True: 1e-6, False: 3e-4}
"""How well ‖Ax‖² is known, on the grid and off it."""


class Model(NamedTuple):
    """What is the same for all frames under one set of coil maps. `seen` (set, y, x) is where those are not zero."""

    settings: Settings
    parameters: Parameters
    passes: Passes
    seen: np.ndarray

    def by_effort(self, choices: tuple[T, ...]) -> T:
        return choices[self.settings.effort - 1]

    def energies(self, image: np.ndarray) -> np.ndarray:
        return self.passes.energies(image, self.parameters.spread)

    def energy(self, image: np.ndarray) -> float:
        return self.passes.inners(image, [image])[0]

    def band_means(self, cells: np.ndarray) -> np.ndarray:
        """From every third row, which is plenty."""
        sample = cells[:, :, ::3]
        return np.einsum("pbyx->b", sample) / sample[:, 0].size

    def mean_of(self, cells: np.ndarray) -> float:
        """The mean over an orthonormal transform's coefficients, and so over pixels."""
        return float(self.band_means(cells) @ self.passes.wavelets.shares)


class Observation(NamedTuple):
    """The frame in the solver's units, in which an image is of order one. `noise` is σ²."""

    model: Model
    sensing: Sensing
    noise: float

    @property
    def noise_energy(self) -> float:
        """What the noise adds to ‖Aᴴy‖²."""
        return 2 * self.noise * self.sensing.share * self.model.settings.pixels

    @property
    def band_coverage(self) -> np.ndarray:
        """The share of each band that the frame measures."""
        coverage = self.sensing.coverage
        return derived(coverage, self.model.passes.wavelets, lambda: self.model.passes.wavelets.band_means(coverage))

    def target(self, phase: np.ndarray) -> np.ndarray:
        """Aᴴy."""
        return derived(phase, self.sensing, lambda: self.model.passes.without_phase(self.sensing.backprojection, phase))

    def residual(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """Aᴴ(y − A image)."""
        return self.model.passes.blend([self.target(phase), self.sensing.normal(image, phase)], [1, -1])

    def misfit(self, image: np.ndarray, phase: np.ndarray, residual: np.ndarray) -> float:
        """‖y − A image‖² for each real measurement, given the `residual`. It includes what no image can explain."""
        left = self.sensing.energy - sum(self.model.passes.inners(image, [self.target(phase), residual]))
        rounding = _ROUNDING[self.sensing.on_grid] * self.sensing.energy
        return max(left - rounding, 0) / self.sensing.count
