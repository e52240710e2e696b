"""The coils of one plane's frames in a window: the survey's, with what the frames show of the scanner once solved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sblmri.calibration import CalibrationState, Coils
from sblmri.calibration.diagnosis import fault_of_reach
from sblmri.calibration.field_of_view import WideView
from sblmri.calibration.self_calibration import self_calibrated
from sblmri.calibration.state import Setup
from sblmri.calibration.survey import surveyed_coils, surveyed_view
from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.kspace_step import has_signal
from sblmri.solvers.tracking.model import Model
from sblmri.solvers.tracking.state import TrackerState
from sblmri.solvers.tracking.tracker import tracking_step


class Plane(NamedTuple):
    """Each frame's `coils`, to be solved under `settings` by `backend`. Their `view` may be wider than was asked."""

    settings: Settings
    backend: CompiledBackend
    coils: list[Coils]
    view: WideView | None
    asked: Settings

    def as_asked(self, result: Result) -> Result:
        return self.view.cut_down(result, self.asked.shape, self.asked.levels) if self.view else result


def calibrated_plane(
    asked: Settings,
    surveyed: Mapping[str, np.ndarray],
    frames: Sequence[KspaceMeasurements],
    first: int,
    threads: int | None,
    pause: Callable[[], None],
    model: Model,
) -> Plane:
    """`first` is the number of the first of the `frames` within its plane.

    Off the grid, the frames are tracked once for the sake of the calibration: backwards through the first few, which
    refines the maps, and then forwards through all under those maps. A scan that shows no fault is spared the second.
    """
    view, surveyed = surveyed_view(surveyed)
    settings = replace(asked, shape=view.shape) if view else asked
    frames = [view.frame_of(frame, asked.shape) for frame in frames] if view else frames
    setup, backend = (
        Setup(settings.shape, model.parameters.calibration, model.encoding),
        CompiledBackend(settings, threads),
    )
    tracker, learned = TrackerState(), None

    def coils_of(index: int, learned: CalibrationState | None) -> Coils:
        pause()
        return surveyed_coils(
            setup.shape, surveyed, frames[index], first + index, setup.parameters, setup.wrapper, learned
        )

    def tracked(index: int, keeps_maps: bool) -> Coils:
        nonlocal tracker, learned
        coils = coils_of(index, learned)
        if has_signal(settings, coils.measurements):
            coils = coils._replace(changed=not (learned and learned.maps and coils.maps is learned.maps.first))
            solve = partial(tracking_step, settings, tracker, model=model, backend=backend)
            coils, tracker, _ = self_calibrated(setup, coils, frames[index], solve, keeps_maps)
            learned = coils.state
        return coils

    if settings.operator == "noncartesian":
        for index in reversed(range(min(len(frames), setup.parameters.warm_up_frames))):
            tracked(index, keeps_maps=False)
    if learned and learned.has_faults:
        found = [tracked(index, keeps_maps=True) for index in range(len(frames))]
    else:
        found = [coils_of(index, learned) for index in range(len(frames))]
    if not first:
        doubt = fault_of_reach(setup.encoding(frames[0]), setup.parameters)
        found[0] = found[0]._replace(warnings=doubt + found[0].warnings)
    return Plane(settings, backend, found, view, asked)
