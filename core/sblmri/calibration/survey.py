"""The coil model of a whole scan, from one pass over its frames, to be applied unchanged to each of them."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace

import numpy as np

from sblmri.calibration.acs import Pool, RunningMean, gather_acs, with_block
from sblmri.calibration.coarse_grid import peak_of
from sblmri.calibration.coils import Coils, after_frame, cleaned, through_maps, with_given
from sblmri.calibration.estimation import Estimator
from sblmri.calibration.fit import has_whole_lines
from sblmri.calibration.parameters import DEFAULTS, CalibrationParameters
from sblmri.calibration.recalibration import all_blocks, mean_as_candidate
from sblmri.calibration.state import PREFIX, CalibrationState, Evidence, Setup
from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.packing import Arrays, from_arrays, to_arrays
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.encoding import Wrapper
from sblmri.operators.nufft import Shape


def survey_coils(
    shape: Shape,
    frames: Iterable[KspaceMeasurements],
    parameters: CalibrationParameters = DEFAULTS,
    wrapper: Wrapper | None = None,
) -> Arrays:
    """Plain arrays, named `coils_…`, for `surveyed_coils`. Memory grows only if other maps are given part way.

    Estimated maps have the phase of the live ones, so a slice's sets and echoes still share theirs.
    """
    setup = Setup(shape, parameters, wrapper)
    scan, live, states, last_given = _WholeScan(setup), CalibrationState(), dict[int, CalibrationState](), -2
    with single_threaded_blas():
        for number, measurements in enumerate(frames):
            frame, before = cleaned(setup, measurements)[0], live
            if not live.evidence.is_settled or frame.maps is not None or frame.calibration is not None:
                live = after_frame(setup, live, frame)
            if not live.is_given:
                scan.add(setup.as_usual(frame))
                scan.live = live
            elif live is not before:
                if frame.maps is not None and last_given == number - 1:
                    del states[last_given]  # That frame alone needs them, and brings them itself.
                states[number] = through_maps(setup, live, frame, changed=True).state
                last_given = -2 if frame.maps is None else number
        if scan.live.maps:
            states[0] = scan.calibration()
    surveyed = {PREFIX + "starts": np.array(sorted(states), np.int64)}
    for start, state in states.items():
        surveyed |= to_arrays(_applied(state), f"{PREFIX}{start}_")
    return surveyed


def surveyed_coils(
    shape: Shape,
    surveyed: Mapping[str, np.ndarray],
    frame: KspaceMeasurements,
    number: int,
    parameters: CalibrationParameters = DEFAULTS,
    wrapper: Wrapper | None = None,
) -> Coils:
    """Frame `number` of a surveyed scan. `changed` is true where given maps begin to apply; `arrays` is empty."""
    setup, starts = Setup(shape, parameters, wrapper), surveyed[PREFIX + "starts"]
    start = starts[max(int(np.searchsorted(starts, number, side="right")) - 1, 0)]
    state = found = from_arrays(CalibrationState, surveyed, f"{PREFIX}{start}_")
    with single_threaded_blas():
        frame, warnings = cleaned(setup, frame)
        if frame.maps is not None:
            state = with_given(state, frame.maps, parameters)
        coils = through_maps(setup, state, frame, changed=False)
    return coils._replace(changed=bool(number == start or state is not found), warnings=warnings + coils.warnings)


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
