"""What each part of the tracking model is worth: the dB of live accuracy that are lost when it is taken out."""

from typing import Any

import numpy as np

from benchmarks import catalogue
from benchmarks.cases import Case
from benchmarks.common import add_choices, argument_parser, print_table
from benchmarks.solving import calibrated, images_of, measurements, settings_of, tracked
from sblmri import Model, Parameters
from sblmri.calibration import Coils

VARIANTS: dict[str, dict[str, Any]] = {
    "Learning b (`sa-sbl-nsl`)": {"method": "sa-sbl-nsl"},
    "P (`sbl`)": {"method": "sbl"},
    "Motion": {"motion_knots": ()},
    "The trend": {"trend_reach": 0},
    "The frame history": {"history_frames": 0},
    "The carried mean": {"carries_mean": False},
    "Fading": {"fading": 0},
    "The smooth phase": {"phase_knots": ()},
    "Inherited variance": {"inherited": 0},
    "Novelty": {"novelty": 0},
    "The aliases' share": {"leak": 0},
}


def score(case: Case, models: list[Coils], method: str = "sa-sbl-sl", **changes: Any) -> float:
    results = tracked(settings_of(case, method=method), models, Model(Parameters(**changes)))
    return case.score(images_of(results))


def losses(case: Case) -> list[float]:
    models = calibrated(case.shape, measurements(case))
    whole = score(case, models)
    return [score(case, models, **changes) - whole for changes in VARIANTS.values()]


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--cases", catalogue.TEN)
    cases = catalogue.chosen(parser.parse_args())
    table = np.array([losses(case) for case in cases.values()]).T
    rows = (
        [name, *(f"{round(loss, 1) + 0:.1f}".replace("-", "−") for loss in (*row, row.mean()))]
        for name, row in zip(VARIANTS, table, strict=True)
    )
    print_table(["Without", *cases, "Mean"], rows)


if __name__ == "__main__":
    main()
