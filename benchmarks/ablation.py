"""What each part of the tracking model is worth: the mean NMSE after the first frame, with that part taken out.

K-space is simulated from real image series. The smooth phase that the cases are given flatters the last part, so
heart-1 is also run with a rough phase that changes with the tissue and from frame to frame.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.cases import CASES, Case, score_db, with_noise
from benchmarks.common import argument_parser, decibels, print_table
from benchmarks.streaming import in_process
from sblmri.operators.fourier import to_kspace
from sblmri.solvers.tracking import prediction, tracking
from sblmri.solvers.tracking import step as tracking_step
from sblmri.solvers.tracking.memory import Past
from sblmri.solvers.tracking.rounds import Problem


def _predict_zero(problem: Problem, last: Past, earlier: Past | None) -> tuple[Past | None, float]:
    """A prior mean of zero. The unknown is then the image, and P the support of the frames before."""
    problem.operator.backproject(problem.space.phase, problem.space.target)
    problem.space.prediction[:] = 0
    return last, 0.0


def _no_phase(image: np.ndarray, out: np.ndarray) -> None:
    out[0], out[1] = 1, 0


@contextmanager
def _without_phase() -> Iterator[None]:
    with (
        mock.patch.object(prediction, "write_smooth_phase", _no_phase),
        mock.patch.object(tracking, "write_smooth_phase", _no_phase),
    ):
        yield


VARIANTS: dict[str, tuple[dict[str, Any], AbstractContextManager[Any]]] = {
    "The whole model": ({}, nullcontext()),
    "Without learning b (`sa-sbl-nsl`)": ({"method": "sa-sbl-nsl"}, nullcontext()),
    "Without P (`sbl`)": ({"method": "sbl"}, nullcontext()),
    "Without the carried mean": ({}, mock.patch.object(tracking_step, "choose_past", _predict_zero)),
    "Without filtering that mean": ({}, mock.patch.object(prediction, "fade", lambda *_: None)),
    "Without the smooth phase": ({}, _without_phase()),
}


def with_rough_phase(case: Case) -> Case:
    """Off-resonance on two scales, a shift of bright tissue as fat has, and a phase that follows the change."""
    rng, size = np.random.default_rng(0), abs(case.reference)
    broad, fine = (gaussian_filter(rng.standard_normal(case.shape), width, mode="wrap") for width in (12, 3))
    fat = gaussian_filter((size.mean(axis=0) > 0.45) * 1.0, 0.7)
    flow = gaussian_filter(size - size.mean(axis=0), (0, 2, 2))
    truth = case.reference * np.exp(1j * (1.2 * broad / broad.std() + 0.25 * fine / fine.std() + fat + 6 * flow))
    kspace = with_noise(rng, to_kspace(truth[:, None]), float(np.sqrt(np.mean(size**2))) * 10 ** (-30 / 20))
    return replace(case, kspace=kspace * case.mask[:, None, :, None], reference=truth)


def cases(data: Path) -> dict[str, Case]:
    found = {name: CASES[name](data) for name in ("heart-1", "heart-8", "speech-1", "breast-1")}
    return found | {"heart-1, rough phase": with_rough_phase(found["heart-1"])}


def rows(scans: dict[str, Case]) -> Iterator[list[str]]:
    for name, (settings, change) in VARIANTS.items():
        with change:
            images = [np.stack([result.image for result in in_process(case, **settings)]) for case in scans.values()]
        yield [name, *(decibels(score_db(x, case.reference)) for x, case in zip(images, scans.values(), strict=True))]


def main() -> None:
    scans = cases(argument_parser(__doc__).parse_args().data)
    print_table(["Model", *scans], rows(scans))


if __name__ == "__main__":
    main()
