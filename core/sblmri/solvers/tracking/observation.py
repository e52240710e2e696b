"""One frame, normalised for the model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np
from scipy.linalg import circulant

from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.settings import Settings
from sblmri.operators.encoding import Wrapper, encoding_of
from sblmri.solvers.tracking.backend import Backend, inner
from sblmri.solvers.tracking.encoding import FrameEncoding
from sblmri.solvers.tracking.parameters import Parameters
from sblmri.solvers.tracking.state import FilterState, Sensitivity

if TYPE_CHECKING:
    from sblmri.solvers.tracking.predictors import Predictor

T = TypeVar("T")

NOISE_RANGE = (1e-8, 1e6)
"""The noise variance that the solver works with, over the frame's mean energy, is kept within these."""

SCALE_RANGE = (1e-5, 1e4)
"""A frame that is fainter or brighter than this, against an earlier one, cannot be predicted in single precision."""

_ROUNDING = {True: 1e-6, False: 3e-4}
"""How well ‖Ax‖² is known, on the grid and off it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """What is the same for all frames under one set of coil maps: the settings, the `Model`'s parts and the backend."""

    settings: Settings
    parameters: Parameters
    wrapper: Wrapper | None
    predictors: tuple["Predictor", ...]
    backend: Backend
    sensitivity: Sensitivity

    @property
    def seen(self) -> np.ndarray:
        """(set, y, x): where the maps are not zero."""
        return self.sensitivity.seen

    def encoding(self, frame: KspaceMeasurements) -> FrameEncoding:
        fourier = encoding_of(frame, self.settings.shape, self.wrapper, self.backend.density_weights)
        twin = self.backend.twin(fourier, self.sensitivity.maps, self.sensitivity.layouts)
        return twin or FrameEncoding(fourier, self.sensitivity.maps)

    def by_effort(self, choices: tuple[T, ...]) -> T:
        return choices[self.settings.effort - 1]

    def energies(self, image: np.ndarray) -> np.ndarray:
        return self.backend.energies(image, self.parameters.spread)

    def energy(self, image: np.ndarray) -> float:
        return self.backend.inners(image, [image])[0]

    def band_means(self, cells: np.ndarray) -> np.ndarray:
        """From every third row, which is plenty."""
        sample = cells[:, :, ::3]
        return np.einsum("pbyx->b", sample) / sample[:, 0].size

    def mean_of(self, cells: np.ndarray) -> float:
        """The mean over an orthonormal transform's coefficients, and so over pixels."""
        return float(self.band_means(cells) @ self.backend.wavelets.shares)


class Observation:
    """The frame divided by `unit`, so that an image is of order one. `noise` is σ²."""

    def __init__(self, context: Context, encoding: FrameEncoding, noise: float, unit: float) -> None:
        self.context, self.encoding, self.noise, self.unit = context, encoding, noise, unit
        self._target: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def noise_energy(self) -> float:
        """What the noise adds to ‖Aᴴy‖²."""
        return 2 * self.noise * self.encoding.share * self.context.settings.pixels

    @cached_property
    def band_coverage(self) -> np.ndarray:
        """The share of each band that the frame measures."""
        return self.context.backend.wavelets.band_means(self.encoding.coverage)

    @cached_property
    def _sidelobes(self) -> np.ndarray:
        """The size of the point spread function along y, against its peak, which is left out."""
        spread = abs(np.fft.fft(self.encoding.coverage.mean(axis=1)))
        return np.concatenate([[0], spread[1:] / spread[0]])

    @cached_property
    def coherence(self) -> float:
        """From 0, where aliases are like noise, to 1, where they are exact copies that only the coils tell apart."""
        return float(self._sidelobes.max()) ** 4

    def from_aliases(self, cells: np.ndarray) -> np.ndarray:
        """(band, y, x): for each cell, the mean of the cells in its column that the sampling folds onto it."""
        power = self._sidelobes**2
        of_cells = (power + (np.roll(power, 1) + np.roll(power, -1)) / 2)[::2]
        return circulant((of_cells / (len(cells) * of_cells.sum() + 1e-20)).astype(np.float32)) @ cells.sum(axis=0)

    def target(self, phase: np.ndarray) -> np.ndarray:
        """Aᴴy."""
        if self._target is None or self._target[0] is not phase:
            self._target = phase, self.context.backend.without_phase(self.encoding.backprojection, phase)
        return self._target[1]

    def residual(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """Aᴴ(y − A image)."""
        return self.target(phase) - self.encoding.normal(image, phase)

    def misfit(self, image: np.ndarray, phase: np.ndarray, residual: np.ndarray) -> float:
        """‖y − A image‖² for each real measurement, given the `residual`. It includes what no image can explain."""
        left = self.encoding.energy - sum(self.context.backend.inners(image, [self.target(phase), residual]))
        rounding = _ROUNDING[self.encoding.on_grid] * self.encoding.energy
        return max(left - rounding, 0) / self.encoding.count


@dataclass(frozen=True, eq=False, kw_only=True)
class Normalisation:
    """A frame in the input's units. `noise_variance` is the calibration's E|noise|², and `rms` that of its pixels.

    `distrust` is the share of the frame's energy that counts as noise whatever its level.
    """

    context: Context
    frame: KspaceMeasurements
    noise_variance: float
    rms: float
    distrust: float = 0

    @classmethod
    def of(cls, context: Context, frame: KspaceMeasurements, noise_variance: float, distrust: float = 0) -> Self:
        """The frame must hold a sample that is not zero."""
        parts, peak = frame.kspace.view(np.float32), np.float32(1)
        if not 1e-20 < (energy := inner(parts, parts)) < 1e30:
            peak = abs(parts).max()
            energy = inner(parts / peak, parts / peak)
        rms = float(peak) * (energy / context.settings.pixels) ** 0.5
        return cls(context=context, frame=frame, noise_variance=noise_variance, rms=rms, distrust=distrust)

    def is_in_range_of(self, state: FilterState) -> bool:
        return SCALE_RANGE[0] < self.rms / state.unit < SCALE_RANGE[1]

    def observation(self, state: FilterState | None = None) -> Observation:
        """In the unit of the `state` that the frame follows, or else in its own."""
        unit, given = state.unit if state else self.rms, self.context.settings.noise_std
        kspace = (self.frame.kspace.view(np.float32) / np.float32(unit)).view(np.complex64)
        encoding = self.context.encoding(replace(self.frame, kspace=kspace))
        noise = (self.noise_variance if given is None else given**2) / unit**2 / 2
        if state and given is None:
            parameters, rise = self.context.parameters, (self.noise_variance + 1e-100) / (state.noise_bound + 1e-100)
            is_jump = rise > 0 and max(rise, 1 / rise) > parameters.noise_jump
            learned = state.learned_noise * (rise if is_jump else 1)
            # Only the spare coil combinations of whole lines show the noise itself. Otherwise that was an upper bound.
            if encoding.coils == 1 or not encoding.fourier.has_whole_lines:
                noise = np.clip(learned, noise / parameters.most_noise_reduction, noise)
            elif state.is_tracked:
                noise = max(noise, parameters.misfit * learned)
        energy = (self.rms / unit) ** 2
        noise = float(np.clip(noise, *np.multiply(NOISE_RANGE, energy))) + self.distrust * energy
        return Observation(self.context, encoding, noise, unit)
