"""One frame of k-space: the calibration, then the solver for the sequence's prior."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sblmri.calibration import CalibrationState, Coils, calibrate
from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.data.stamp import MoveKind, Stamp, move_between
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.encoding import encoding_of
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.support.step import support_step
from sblmri.solvers.tracking import tracker
from sblmri.solvers.tracking.model import Model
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
        calibration = CalibrationState(whitening=self.calibration.whitening)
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
    is_first, backend = not state.is_started, CompiledBackend(settings, threads)
    with single_threaded_blas():
        coils = calibrate(state.calibration, measurements, settings.shape, model.parameters.calibration, model.encoding)
        coils = coils._replace(changed=coils.changed or state.has_new_maps)
        if not has_signal(settings, coils.measurements):
            state = replace(state, calibration=coils.state, has_new_maps=coils.changed)
            return state, blank_result(settings, is_first, phase_known=not coils.estimated)
        search = state.search
        if settings.prior == "support":
            tracked, search, result = support_step(settings, state.tracker, search, coils, model, backend)
        else:
            tracked, result = tracker.tracking_step(settings, state.tracker, coils, model, backend)
    warnings = (
        *(NEW_PLANE,) * is_new_plane,
        *(MAPS_LEFT,) * (is_new_plane and before.calibration.is_given and coils.estimated),
        *(_short_first_frame(settings, coils) if is_first and not result.provisional else ()),
        *coils.warnings,
        *result.warnings,
    )
    state = replace(state, calibration=coils.state, tracker=tracked, search=search, is_started=True, has_new_maps=False)
    return state, replace(result, warnings=warnings, phase_known=not coils.estimated)


def prepare_ahead(settings: Settings, state: KspaceState, threads: int | None, model: Model) -> None:
    with single_threaded_blas():
        tracker.prepare_ahead(settings, state.tracker, model, CompiledBackend(settings, threads))


def has_signal(settings: Settings, frame: KspaceMeasurements) -> bool:
    measured = encoding_of(frame, settings.shape).measured
    return any(bool(np.any((coil != 0) & measured)) for coil in frame.kspace)


def _short_first_frame(settings: Settings, coils: Coils) -> tuple[str, ...]:
    """Nothing is said of an interleaved scan, nor where the coils make up for what is missing."""
    encoding = encoding_of(coils.measurements, settings.shape)
    if coils.provisional or (encoding.lines is not None and 1 not in np.diff(encoding.lines)):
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
