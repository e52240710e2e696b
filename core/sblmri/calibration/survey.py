"""The coil model of a whole scan, from one pass over its frames, to be applied unchanged to each of them."""

from collections.abc import Iterable, Mapping
from copy import deepcopy

import numpy as np

from sblmri.calibration import renewal, schedule
from sblmri.calibration.centre import Pool, gather_centre, with_samples
from sblmri.calibration.coils import Coils, through_model
from sblmri.calibration.named import Arrays, replaced, within, without
from sblmri.calibration.null_space import known_in
from sblmri.calibration.residual import has_whole_lines, peak_of
from sblmri.calibration.update import PREFIX, after_frame, cleaned, with_given
from sblmri.data.measurements import KspaceMeasurements
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.nufft import Shape

MAX_BLOCKS = 16
_APPLIED = ("whitening", "given", "settled", "maps", "second_maps", "compression", "noise_share")


def survey_coils(shape: Shape, frames: Iterable[KspaceMeasurements]) -> Arrays:
    """Plain arrays, named `coils_…`, for `surveyed_coils`. Memory grows only if other maps are given part way.

    Estimated maps have the phase of the live ones, so a slice's sets and echoes still share theirs.
    """
    scan, live, models, last_given = _WholeScan(shape), dict[str, np.ndarray](), dict[int, Arrays](), -2
    with single_threaded_blas():
        for number, measurements in enumerate(frames):
            frame, before = cleaned(shape, measurements)[0], live
            if "settled" not in live or frame.maps is not None or frame.calibration is not None:
                live = after_frame(shape, live, frame)
            if "given" not in live:
                scan.add(frame)
                scan.live = live
            elif live is not before:
                if frame.maps is not None and last_given == number - 1:
                    del models[last_given]  # That frame alone needs them, and brings them itself.
                models[number] = through_model(shape, live, frame, changed=True).arrays
                last_given = -2 if frame.maps is None else number
        if scan.live:
            models[0] = scan.model()
    surveyed = {PREFIX + "starts": np.array(sorted(models), np.int64)}
    for start, model in models.items():
        surveyed |= replaced({}, f"{PREFIX}{start}_", {name: model[name] for name in _APPLIED if name in model})
    return surveyed


def surveyed_coils(shape: Shape, surveyed: Mapping[str, np.ndarray], frame: KspaceMeasurements, number: int) -> Coils:
    """Frame `number` of a surveyed scan. `changed` is true where given maps begin to apply; `arrays` is empty."""
    starts = surveyed[PREFIX + "starts"]
    start = starts[max(int(np.searchsorted(starts, number, side="right")) - 1, 0)]
    model = within(surveyed, f"{PREFIX}{start}_")
    with single_threaded_blas():
        frame, warnings = cleaned(shape, frame)
        if frame.maps is not None:
            model = with_given(model, frame.maps)
        coils = through_model(shape, model, frame, changed=False)
    changed = number == start or model["maps"] is not surveyed[f"{PREFIX}{start}_maps"]
    return coils._replace(arrays={}, changed=bool(changed), warnings=warnings + coils.warnings)


class _WholeScan:
    """Full blocks from evenly spaced frames, the mean of all such frames, and the mean of all interleaved ones."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.live: Arrays = {}
        self.pool: Pool = {}
        self.rival: Pool = {}
        self.blocks: list[np.ndarray] = []
        self.seen, self.stride = 0, 1
        self.brightest: tuple[float, KspaceMeasurements] | None = None

    def add(self, frame: KspaceMeasurements) -> None:
        centre = gather_centre(self.shape, self.pool, frame)
        if centre is None:
            return
        self.pool = centre.pool
        if self.brightest is None or peak_of(frame.kspace) > self.brightest[0]:
            self.brightest = peak_of(frame.kspace), deepcopy(frame)
        if centre.full and not centre.averaged:
            self.blocks += [centre.block] * (self.seen % self.stride == 0)
            self.seen += 1
            if has_whole_lines(frame):
                self.rival = with_samples(self.rival, centre.block, known_in(centre.block))
            if len(self.blocks) > MAX_BLOCKS:
                self.blocks, self.stride = self.blocks[::2], 2 * self.stride

    def model(self) -> Arrays:
        """The live model, which has the whitening and the phase reference, with maps from all the data."""
        if self.brightest is None:
            return self.live
        frame, live = self.brightest[1], self.live
        if "settled" not in live or not (self.blocks or "means" in self.pool):
            return live
        held = replaced(without(live, "blocks"), "pool_", self.pool)
        if blocks := self.blocks + [live[name] for name in ("calibration",) if name in live]:
            held["blocks"] = np.stack(blocks)
        model = renewal.with_estimate(self.shape, live, schedule.evidence(held), frame)
        if self.rival and self.seen > 1:
            rival = schedule.rival_evidence(replaced(held, "rival_", self.rival))
            model = renewal.with_estimate(self.shape, model, rival, frame)
        return model
