"""Fit `Parameters.alone_weights` and `tracked_weights` on the generated family, and print them.

The fit is by least squares on the gap in dB between the estimate and the true error. A hopeful gap counts for more.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmarks import family
from benchmarks.cases import Case
from benchmarks.common import argument_parser
from benchmarks.solving import calibrated, images_of, measurements, settings_of
from sblmri import Model
from sblmri.calibration import Coils
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.tracking.parameters import DEFAULTS, Causes, Parameters
from sblmri.solvers.tracking.report import evidence_of, report
from sblmri.solvers.tracking.state import Sensitivity, TrackerState
from sblmri.solvers.tracking.tracker import advance, context_of
from sblmri.solvers.tracking.uncertainty import error_variance

HOPE = 1.3
MISFIT_WEIGHT = 5
UNFOLDED_WEIGHT = 3.5
GHOSTS_WEIGHT = 0.1
"""Not fitted, as the family seldom shows them. The last two come from `family.draw_breathing` and `draw_unsteady`."""
ALONE_FRAMES = (0, 9, 14)


class Sample(NamedTuple):
    """One frame: each cause's unweighted share of the image's energy, and the true NMSE."""

    shares: np.ndarray
    error: float
    is_alone: bool


def samples(case: Case, models: list[Coils], frames: range, parameters: Parameters) -> Iterator[Sample]:
    """Of those `frames`, solved as a sequence of their own, that are not provisional."""
    part, settings, state, seen, results = slice(frames.start, frames.stop), settings_of(case), TrackerState(), [], []
    for coils in models[part]:
        sensitivity = state.sensitivity if state.sensitivity and not coils.changed else Sensitivity.of(coils)
        context = context_of(settings, Model(parameters), CompiledBackend(settings), sensitivity)
        estimate, state, provisional, _ = advance(context, state, coils)
        gain, evidence = sensitivity.inverse_rss, evidence_of(estimate, coils)
        causes = (error_variance(evidence, Causes(*one.tolist()))[0] for one in np.eye(len(Causes._fields)))
        shares = [np.sum(cause * gain[:, ::2, ::2] ** 2, axis=0).mean() for cause in causes]
        energy = np.sum(abs(estimate.inferred.shown * gain) ** 2, axis=0).mean()
        seen.append((np.array(shares) / energy, estimate.is_alone))
        results.append(replace(report(estimate, coils), provisional=provisional))
    errors = replace(case, reference=case.reference[part]).errors(images_of(results))
    for (shares, is_alone), error, result in zip(seen, errors, results, strict=True):
        if not result.provisional:
            yield Sample(shares, float(error), is_alone)


def gaps_db(found: list[Sample], weights: np.ndarray) -> np.ndarray:
    shares, errors, _ = map(np.array, zip(*found, strict=True))
    return 10 * np.log10((shares @ weights + 1e-12) / errors)


def fit(found: list[Sample], **fixed: float) -> Causes[float]:
    def weights(logs: np.ndarray) -> Causes[float]:
        return Causes(*np.exp(logs))._replace(**fixed)

    def costs(logs: np.ndarray) -> np.ndarray:
        gaps = gaps_db(found, np.array(weights(logs)))
        return np.where(gaps < 0, HOPE * gaps, gaps)

    best = least_squares(costs, np.full(len(Causes._fields), -1.0), bounds=(-9, 3)).x
    return Causes(*(round(float(weight), 2) for weight in weights(best)))


def refit(name: str, found: list[Sample], **fixed: float) -> Causes[float]:
    weights = fit(found, misfit=MISFIT_WEIGHT, **fixed)
    for title, each in (("now", getattr(DEFAULTS, name)), ("fitted", weights)):
        gaps = gaps_db(found, np.array(each))
        print(
            f"{name} {title}: Causes{tuple(each)}, gap {gaps.mean():+.2f} ± {gaps.std():.2f} dB on {len(gaps)} frames"
        )
    return weights


def scans(seeds: range) -> Iterator[tuple[Case, list[Coils]]]:
    for seed in seeds:
        case = family.generate(family.draw_recipe(seed))
        yield case, calibrated(case.shape, measurements(case))


def main() -> None:
    """The frames solved alone come first, because later frames inherit a part of their estimate."""
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 56), metavar=("FIRST", "STOP"))
    seeds = range(*parser.parse_args().seeds)
    alone = [s for scan in scans(seeds) for t in ALONE_FRAMES for s in samples(*scan, range(t, t + 1), DEFAULTS)]
    parameters = replace(DEFAULTS, alone_weights=refit("alone_weights", alone, inherited=0, unfolded=0, ghosts=0))
    later = [s for case, models in scans(seeds) for s in samples(case, models, range(len(models)), parameters)]
    later = [sample for sample in later if not sample.is_alone]
    refit("tracked_weights", later, unfolded=UNFOLDED_WEIGHT, ghosts=GHOSTS_WEIGHT)


if __name__ == "__main__":
    main()
