"""From a frame in the input's units to an `Observation`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.solvers.tracking.observation import Model, Observation
from sblmri.solvers.tracking.past import Past
from sblmri.solvers.tracking.planes import inner

NOISE_RANGE = (1e-8, 1e6)
"""The noise variance that the solver works with, over the frame's mean energy, is kept within these."""

SCALE_RANGE = (1e-5, 1e4)
"""A frame that is fainter or brighter than this, against an earlier one, cannot be predicted in single precision."""


class Scene(NamedTuple):
    """A frame with its unit `maps`. `noise_variance` is the calibration's E|noise|², and `rms` that of its pixels.

    `distrust` is the share of the frame's energy that counts as noise whatever its level.
    """

    model: Model
    frame: KspaceMeasurements
    maps: np.ndarray
    noise_variance: float
    rms: float
    distrust: float = 0

    def is_in_range_of(self, past: Past) -> bool:
        return SCALE_RANGE[0] < self.rms / past.unit < SCALE_RANGE[1]

    def observation(self, unit: float, past: Past | None = None) -> Observation:
        """The frame divided by `unit`."""
        frame, given = self.frame, self.model.settings.noise_std
        noise = (self.noise_variance if given is None else given**2) / unit**2 / 2
        # Only the spare coil combinations of whole lines show the noise itself. Otherwise that was an upper bound.
        is_bound = len(frame.kspace) == 1 or not isinstance(frame, CartesianMeasurements) or frame.mask is not None
        if past and given is None:
            parameters, rise = self.model.parameters, (self.noise_variance + 1e-100) / (past.noise_bound + 1e-100)
            is_jump = rise > 0 and max(rise, 1 / rise) > parameters.noise_jump
            learned = past.learned_noise * (rise if is_jump else 1)
            if is_bound:
                noise = np.clip(learned, noise / parameters.most_noise_reduction, noise)
            elif past.is_tracked:
                noise = max(noise, parameters.misfit * learned)
        frame = replace(frame, kspace=(frame.kspace.view(np.float32) / np.float32(unit)).view(np.complex64))
        noise = (
            float(np.clip(noise, *np.multiply(NOISE_RANGE, (self.rms / unit) ** 2)))
            + self.distrust * (self.rms / unit) ** 2
        )
        return Observation(self.model, self.model.passes.sensing(frame, self.maps), noise)


def scene_of(model: Model, frame: KspaceMeasurements, maps: np.ndarray, noise_variance: float) -> Scene:
    """The frame must hold a sample that is not zero."""
    parts, peak = frame.kspace.view(np.float32), np.float32(1)
    if not 1e-20 < (energy := inner(parts, parts)) < 1e30:
        peak = abs(parts).max()
        energy = inner(parts / peak, parts / peak)
    return Scene(model, frame, maps, noise_variance, float(peak) * (energy / model.settings.pixels) ** 0.5)
