"""One frame of k-space: the calibration, then the solver for the sequence's prior."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from sblmri.calibration import CalibrationState, Coils, calibrate
from sblmri.calibration.diagnosis import fault_of_reach
from sblmri.calibration.self_calibration import self_calibrated
from sblmri.calibration.state import Setup
from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.data.stamp import MoveKind, Stamp, move_between
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.encoding import encoding_of
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.support.step import support_step
from sblmri.solvers.tracking import tracker
from sblmri.solvers.tracking.model import DEFAULT_MODEL, Model
from sblmri.solvers.tracking.state import TrackerState

NO_SIGNAL = "This frame holds no signal, so its image is zero. The next frame goes on from the one before."
NEW_PLANE = "The slice has moved, so this frame starts afresh."
MAPS_LEFT = "The coil maps that were given belong to the slice's old place, so new ones are estimated."
AMPLE_SAMPLES = 1.5
"""For each pixel, over all coils."""

_TRACKER_PREFIXES = {"tracking": "tracking_2_", "support": "support_tracked_"}
"""The arrays of an older solver have other names, and are passed over, so that its sequence starts again."""


@dataclass(frozen=True, eq=False, kw_only=True)
class KspaceState:
    """`place` is the slice's when it last started afresh. `search` belongs to the exact search of `prior: support`.

    `has_new_maps` says that maps came with a blank frame, and have yet to reach the solver.
    """

    prior: str
    calibration: CalibrationState = field(default_factory=CalibrationState)
    tracker: TrackerState = field(default_factory=TrackerState)
    search: Mapping[str, np.ndarray] = field(default_factory=dict)
    place: Stamp = field(default_factory=Stamp)
    is_started: bool = False
    has_new_maps: bool = False

    @classmethod
    def of(cls, settings: Settings, saved: "Mapping[str, np.ndarray] | KspaceState") -> "KspaceState":
        if isinstance(saved, KspaceState):
            return saved if saved.prior == settings.prior else cls.of(settings, saved.arrays())
        return cls(
            prior=(prior := str(settings.prior)),
            calibration=CalibrationState.from_arrays(saved),
            tracker=TrackerState.from_arrays(within(saved, _TRACKER_PREFIXES[prior])),
            search={
                name: saved[name] for name in ("support_mask", "support_energy", "support_patience") if name in saved
            },
            place=Stamp.of(within(saved, "place_")),
            is_started="solved" in saved,
            has_new_maps="new_maps" in saved,
        )

    def arrays(self) -> dict[str, np.ndarray]:
        flags = {"solved": self.is_started, "new_maps": self.has_new_maps}
        return {
            **self.calibration.arrays(),
            **{_TRACKER_PREFIXES[self.prior] + name: array for name, array in self.tracker.arrays().items()},
            **self.search,
            **{f"place_{name}": np.asarray(value) for name, value in self.place.to_json().items()},
            **{name: np.asarray(True) for name, is_set in flags.items() if is_set},
        }

    def at(self, stamp: Stamp) -> tuple[Self, bool]:
        """The state for a frame at this place, and whether that is a new plane. The tracker follows a small move."""
        place = Stamp(position_mm=stamp.position_mm, orientation=stamp.orientation)
        if move_between(self.place, place).kind != MoveKind.PLANE:
            return replace(self, place=self.place.following(place)), False
        calibration = self.calibration.without_maps()
        return type(self)(prior=self.prior, calibration=calibration, place=place.following(self.place)), True


def within(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def kspace_step(
    settings: Settings,
    saved: Mapping[str, np.ndarray] | KspaceState,
    measurements: KspaceMeasurements,
    threads: int | None,
    model: Model,
) -> tuple[KspaceState, Result]:
    before = KspaceState.of(settings, saved)
    state, is_new_plane = before.at(Stamp.of(measurements))
    is_first = not state.is_started
    with single_threaded_blas():
        state, frame, coils = _calibrated(settings, state, measurements, model)
        coils, view = coils._replace(changed=coils.changed or state.has_new_maps), coils.state.view
        solving = _in_view(settings, coils.state)
        if not has_signal(solving, coils.measurements):
            state = replace(state, calibration=coils.state, has_new_maps=coils.changed)
            return state, blank_result(settings, is_first, phase_known=not coils.estimated)
        solve = partial(_solved, solving, state, model, CompiledBackend(solving, threads))
        setup = Setup(solving.shape, model.parameters.calibration, model.encoding)
        coils, (tracked, search), result = self_calibrated(setup, coils, frame, solve)
    result = view.cut_down(result, settings.shape, settings.levels) if view else result
    warnings = (
        *(NEW_PLANE,) * is_new_plane,
        *(MAPS_LEFT,) * (is_new_plane and before.calibration.is_given and coils.estimated),
        *(_short_first_frame(settings, coils) if is_first and not result.provisional else ()),
        *(fault_of_reach(setup.encoding(frame), setup.parameters) if is_first else ()),
        *coils.warnings,
        *result.warnings,
    )
    state = replace(state, calibration=coils.state, tracker=tracked, search=search, is_started=True, has_new_maps=False)
    return state, replace(result, warnings=warnings, phase_known=not coils.estimated)


def may_widen(settings: Settings, model: Model) -> bool:
    """A researcher's own encoding or predictor expects images of the shape that was asked for."""
    return settings.prior == "tracking" and model.encoding is None and model.predictors == DEFAULT_MODEL.predictors


def _in_view(settings: Settings, calibration: CalibrationState) -> Settings:
    return replace(settings, shape=calibration.view.shape) if calibration.view else settings


def _calibrated(
    settings: Settings, state: KspaceState, frame: KspaceMeasurements, model: Model
) -> tuple[KspaceState, KspaceMeasurements, Coils]:
    """The state and the frame in the view that is solved. A wider one can begin until the maps have settled."""
    before, setup = state.calibration, Setup(settings.shape, model.parameters.calibration, model.encoding)
    if before.view and not (may_widen(settings, model) and before.view.holds_for(frame)):
        field = None if before.field_map is None else before.view.inside(before.field_map, settings.shape)
        before, state = replace(before.without_maps(), field_map=field), replace(state, tracker=TrackerState())
    if not before.view:
        coils = calibrate(before, frame, *setup)
        is_due = may_widen(settings, model) and not before.evidence.is_settled
        if not (is_due and (wider := coils.state.widened(setup, frame))):
            return state, frame, coils
        before, state = wider, replace(state, tracker=TrackerState())
    elif before.narrow:
        before = before.following(calibrate(before.narrow, frame, *setup).state, setup)
    assert before.view
    frame = before.view.frame_of(frame, settings.shape)
    return state, frame, calibrate(before, frame, *setup._replace(shape=before.view.shape))


def _solved(
    settings: Settings, state: KspaceState, model: Model, backend: CompiledBackend, coils: Coils
) -> tuple[tuple[TrackerState, Mapping[str, np.ndarray]], Result]:
    if settings.prior == "support":
        tracked, search, result = support_step(settings, state.tracker, state.search, coils, model, backend)
        return (tracked, search), result
    tracked, result = tracker.tracking_step(settings, state.tracker, coils, model, backend)
    return (tracked, state.search), result


def prepare_ahead(settings: Settings, state: KspaceState, threads: int | None, model: Model) -> None:
    settings = _in_view(settings, state.calibration)
    with single_threaded_blas():
        tracker.prepare_ahead(settings, state.tracker, model, CompiledBackend(settings, threads))


def has_signal(settings: Settings, frame: KspaceMeasurements) -> bool:
    measured = encoding_of(frame, settings.shape).measured
    return any(bool(np.any((coil != 0) & measured)) for coil in frame.kspace)


def _short_first_frame(settings: Settings, coils: Coils) -> tuple[str, ...]:
    """The advice is for random lines, unless coils make up for what is missing. The error estimate serves the rest."""
    encoding = encoding_of(coils.measurements, settings.shape)
    if coils.provisional or encoding.lines is None or 1 not in np.diff(encoding.lines):
        return ()
    count, advised = encoding.samples, settings.advised_measurements[0]
    # Lines come whole, so the advice may be rounded down to one.
    if count > advised - settings.shape[1] or count * len(encoding.frame.kspace) >= AMPLE_SAMPLES * settings.pixels:
        return ()
    return (f"This frame has {count} measurements, fewer than the {advised} advised for one with no frame before it.",)


def blank_result(settings: Settings, is_first: bool, phase_known: bool) -> Result:
    return Result(
        image=np.zeros(settings.shape, np.complex64),
        std=np.zeros(settings.shape, np.float32),
        support=np.zeros(settings.shape, np.uint8),
        method="sbl" if is_first else settings.method,
        support_size=0,
        iterations=0,
        converged=True,
        estimated_nmse=1.0,
        noise_std=settings.noise_std or 0.0,
        warnings=(NO_SIGNAL,),
        phase_known=phase_known,
    )
