"""The coil model of a whole scan, from one pass over its frames, to be applied unchanged to each of them."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace

import numpy as np

from sblmri.calibration.acs import Pool, RunningMean, gather_acs, with_block
from sblmri.calibration.coarse_grid import peak_of
from sblmri.calibration.coils import Coils, after_frame, cleaned, through_maps, with_given, with_lasting
from sblmri.calibration.estimation import Estimator
from sblmri.calibration.field_of_view import WideView
from sblmri.calibration.fit import has_whole_lines
from sblmri.calibration.parameters import DEFAULTS, CalibrationParameters
from sblmri.calibration.recalibration import all_blocks, mean_as_candidate
from sblmri.calibration.state import PREFIX, CalibrationState, Evidence, Setup
from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.packing import Arrays, from_arrays, to_arrays
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.encoding import Wrapper
from sblmri.operators.nufft import Shape

_LASTING = ("sample_times", "field_map")
_WIDE = PREFIX + "wide_"


def survey_coils(
    shape: Shape,
    frames: Iterable[KspaceMeasurements],
    parameters: CalibrationParameters = DEFAULTS,
    wrapper: Wrapper | None = None,
    may_widen: bool = False,
) -> Arrays:
    """Plain arrays, named `coils_…`, for `surveyed_coils`. Memory grows only with what is given anew part way.

    Estimated maps have the phase of the live ones, so a slice's sets and echoes still share theirs. If the scan needs
    a wider view and `may_widen`, that is surveyed too, for `surveyed_view`.
    """
    setup, wide = Setup(shape, parameters, wrapper), None
    narrow = _Survey(setup, CalibrationState())
    with single_threaded_blas():
        for number, frame in enumerate(frames):
            was_settled = narrow.live.evidence.is_settled
            narrow.add(number, frame)
            is_due = may_widen and not was_settled and (narrow.live.evidence.is_settled or not wide)
            if wide and wide.live.view and not wide.live.view.holds_for(frame):
                wide = None
            elif is_due and (start := narrow.live.widened(setup, frame)) and start.view:
                wide = _Survey(setup._replace(shape=start.view.shape), start)
                wide.lasting.held = {"sample_times": (0, start.sample_times), "field_map": (0, start.field_map)}
            if wide and (view := wide.live.view):
                wide.add(number, view.frame_of(frame, shape))
        if not (wide and wide.live.view):
            return narrow.arrays()
        of_view = {_WIDE + name: array for name, array in wide.arrays().items()}
        return narrow.arrays() | of_view | to_arrays(wide.live.view, _WIDE)


def surveyed_view(surveyed: Mapping[str, np.ndarray]) -> tuple[WideView | None, Mapping[str, np.ndarray]]:
    """The view that a scan should be solved in, if it is wider than was asked; and the survey that applies."""
    wide = {name.removeprefix(_WIDE): array for name, array in surveyed.items() if name.startswith(_WIDE)}
    return (from_arrays(WideView, wide), wide) if wide else (None, surveyed)


def surveyed_coils(
    shape: Shape,
    surveyed: Mapping[str, np.ndarray],
    frame: KspaceMeasurements,
    number: int,
    parameters: CalibrationParameters = DEFAULTS,
    wrapper: Wrapper | None = None,
    learned: CalibrationState | None = None,
) -> Coils:
    """Frame `number` of a surveyed scan, with the corrections and refined maps of `learned`.

    `changed` is true where given maps begin to apply.
    """
    setup, start = Setup(shape, parameters, wrapper), _latest(surveyed[PREFIX + "starts"], number)
    lasting = {
        name: surveyed[f"{PREFIX}{name}_{_latest(starts, number)}"]
        for name in _LASTING
        if (starts := surveyed.get(f"{PREFIX}{name}_starts")) is not None and starts[0] <= number
    }
    state = replace(from_arrays(CalibrationState, surveyed, f"{PREFIX}{start}_"), **lasting)  # type: ignore[arg-type]
    if learned:
        is_same = not (state.is_given or learned.is_given)
        state = replace(state, corrections=learned.corrections, maps=learned.maps if is_same else state.maps)
    state = found = with_lasting(state, frame)
    with single_threaded_blas():
        frame, warnings = cleaned(setup, frame, state)
        if frame.maps is not None:
            state = with_given(state, frame.maps, parameters)
        coils = through_maps(setup, state, frame, changed=False)
    return coils._replace(changed=bool(number == start or state is not found), warnings=warnings + coils.warnings)


def _latest(starts: np.ndarray, number: int) -> int:
    return int(starts[max(int(np.searchsorted(starts, number, side="right")) - 1, 0)])


class _Lasting:
    """Sample times and field maps, by the frame from which they apply. One that no other frame needs is not kept."""

    def __init__(self) -> None:
        self.held: dict[str, tuple[int, np.ndarray | None]] = dict.fromkeys(_LASTING, (0, None))
        self.kept: dict[str, dict[int, np.ndarray]] = {name: {} for name in _LASTING}

    def add(self, number: int, frame: KspaceMeasurements) -> None:
        for name, (start, held) in self.held.items():
            given = getattr(frame, name, None)
            if held is not None and (given is None or start == 0):
                self.kept[name][start] = held
            if given is not None and (held is None or not np.array_equal(given, held)):
                self.held[name] = number, given.copy()

    def arrays(self) -> Arrays:
        starts = {f"{PREFIX}{name}_starts": np.array(sorted(kept)) for name, kept in self.kept.items() if kept}
        return starts | {f"{PREFIX}{name}_{n}": each for name, kept in self.kept.items() for n, each in kept.items()}


class _Survey:
    """The `live` calibration until it has settled, and the states under given maps, by the frame that brought them."""

    def __init__(self, setup: Setup, start: CalibrationState) -> None:
        self.setup, self.live, self.scan, self.lasting = setup, start, _WholeScan(setup), _Lasting()
        self.states: dict[int, CalibrationState] = {}
        self.last_given = -2

    def add(self, number: int, measurements: KspaceMeasurements) -> None:
        self.lasting.add(number, measurements)
        frame, before = cleaned(self.setup, measurements)[0], with_lasting(self.live, measurements)
        is_news = not before.evidence.is_settled or frame.maps is not None or frame.calibration is not None
        self.live = after_frame(self.setup, before, frame) if is_news else before
        if not self.live.is_given:
            self.scan.add(self.setup.as_usual(frame))
            self.scan.live = self.live
        elif self.live is not before:
            if frame.maps is not None and self.last_given == number - 1:
                del self.states[self.last_given]  # That frame alone needs them, and brings them itself.
            self.states[number] = through_maps(self.setup, self.live, frame, changed=True).state
            self.last_given = -2 if frame.maps is None else number

    def arrays(self) -> Arrays:
        states = self.states | ({0: self.scan.calibration()} if self.scan.live.maps else {})
        surveyed = self.lasting.arrays() | {PREFIX + "starts": np.array(sorted(states), np.int64)}
        for start, state in states.items():
            surveyed |= to_arrays(_applied(state), f"{PREFIX}{start}_")
        return surveyed


def _applied(state: CalibrationState) -> CalibrationState:
    """Without what only a further estimate would need."""
    return CalibrationState(
        whitening=state.whitening,
        maps=state.maps and replace(state.maps, null_space=None, coarse_second=None),
        is_given=state.is_given,
        evidence=Evidence(is_settled=state.evidence.is_settled),
    )


class _WholeScan:
    """Full blocks from evenly spaced frames, the mean of all such frames, and the mean of all interleaved ones."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.parameters = setup, setup.parameters
        self.live = CalibrationState()
        self.pool = Pool()
        self.full_mean: RunningMean | None = None
        self.blocks: list[np.ndarray] = []
        self.seen, self.stride = 0, 1
        self.brightest: tuple[float, KspaceMeasurements] | None = None

    def add(self, frame: KspaceMeasurements) -> None:
        acs = gather_acs(self.pool, encoding := self.setup.encoding(frame), self.parameters)
        if acs is None:
            return
        self.pool = acs.pool
        if self.brightest is None or peak_of(frame.kspace) > self.brightest[0]:
            self.brightest = peak_of(frame.kspace), deepcopy(frame)
        if acs.full and not acs.averaged:
            self.blocks += [acs.block] * (self.seen % self.stride == 0)
            self.seen += 1
            if has_whole_lines(encoding):
                self.full_mean = with_block(self.full_mean, acs.block)
            if len(self.blocks) > self.parameters.surveyed_blocks:
                self.blocks, self.stride = self.blocks[::2], 2 * self.stride

    def calibration(self) -> CalibrationState:
        """The live one, which has the whitening and the phase reference, with maps from all the data."""
        live, parameters = self.live, self.parameters
        if self.brightest is None or not live.evidence.is_settled or not (self.blocks or self.pool.mean):
            return live
        frame, blocks = self.brightest[1], self.blocks + ([] if live.reference_scan is None else [live.reference_scan])
        evidence = replace(live.evidence, pool=self.pool, blocks=np.stack(blocks) if blocks else None)
        state = Estimator(self.setup, live).at_once(all_blocks(evidence, parameters), frame)
        if self.full_mean and self.seen > 1:
            candidate = mean_as_candidate(self.full_mean.block, parameters)
            state = Estimator(self.setup, state).at_once(candidate, frame)
        return state
