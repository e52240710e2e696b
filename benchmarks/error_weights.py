"""Fit `Parameters.alone_weights` and `tracked_weights` on generated scans, and print them.

The fit is by least squares on the gap in dB between the estimate and the true error. The cost of a hopeful gap grows
exponentially, and that of a cautious one levels off.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from benchmarks import family
from benchmarks.cases import Case, with_noise
from benchmarks.common import argument_parser
from benchmarks.solving import calibrated, images_of, measurements, settings_of
from sblmri import Model
from sblmri.calibration import Coils
from sblmri.operators.fourier import to_kspace
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.tracking.parameters import DEFAULTS, Causes, Parameters
from sblmri.solvers.tracking.report import evidence_of, report
from sblmri.solvers.tracking.state import Sensitivity, TrackerState
from sblmri.solvers.tracking.tracker import advance, context_of
from sblmri.solvers.tracking.uncertainty import error_variance

HOPE_DB = {True: 8, False: 30}
"""The gap at which the two sides' costs differ by a factor e, for frames solved alone and for the others. The first
are held to more caution, since later frames inherit from them."""
FIXED_ALONE = {"unfolded": 0, "noise": 0.25, "residual": 5.7, "deficit": 1.5, "misfit": 5, "inherited": 0, "ghosts": 0}
FIXED_TRACKED = {"posterior": 0.63, "unfolded": 2.5, "noise": 0.46, "residual": 0.6, "deficit": 0.83}
FIXED_TRACKED |= {"misfit": 5, "inherited": 1, "ghosts": 0.1}
"""Not fitted. Φ and the noise set the pixels' intervals, which a fit to the total would make too wide. Inherited
aliases have been weighted already. The others guard against what these scans seldom show, such as deep folds and the
scans of `family.draw_unsteady`."""
SIDES, FRAMES = (56, 96), 14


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
    hope = HOPE_DB[found[0].is_alone]

    def weights(logs: np.ndarray) -> Causes[float]:
        return Causes(*np.exp(logs))._replace(**fixed)

    def costs(logs: np.ndarray) -> np.ndarray:
        gaps = gaps_db(found, np.array(weights(logs)))
        return hope * np.expm1(-gaps / hope)

    best = least_squares(costs, np.full(len(Causes._fields), -1.0), bounds=(-9, 3)).x
    return Causes(*(round(float(weight), 2) for weight in weights(best)))


def refit(name: str, found: list[Sample], **fixed: float) -> Causes[float]:
    weights = fit(found, **fixed)
    for title, each in (("now", getattr(DEFAULTS, name)), ("fitted", weights)):
        gaps = gaps_db(found, np.array(each))
        print(
            f"{name} {title}: Causes{tuple(each)}, gap {gaps.mean():+.2f} ± {gaps.std():.2f} dB on {len(gaps)} frames"
        )
    return weights


def clean_scan(seed: int) -> Case:
    """One of the family at an SNR of 40 to 60 dB, where the noise no longer hides the other causes."""
    recipe, rng = family.draw_recipe(seed, SIDES), np.random.default_rng([seed, 3])
    plan = replace(recipe.plan, snr_db=float(rng.uniform(40, 60)))
    return family.generate(replace(recipe, plan=plan, flicker=recipe.flicker / 3, frames=FRAMES))


def plain_scan(seed: int) -> Case:
    """A test object without texture that swells, with sharp or smooth edges, at an SNR of 35 to 90 dB."""
    rng = np.random.default_rng([seed, 4])
    rows, columns = rng.integers(32, 80, 2).tolist()
    shape, coils, frames = (rows, columns), int(rng.choice([1, 1, 4, 8])), 8
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    edge, swelling = 10 ** rng.uniform(-2.3, -1), rng.uniform(0, 0.015) * np.arange(frames)[:, None, None]
    body = np.zeros((frames, *shape))
    for size in (0.7, 0.25, 0.15)[: rng.integers(1, 4)]:
        (down, across), (height, width) = (0.75 - size) * rng.uniform(-0.6, 0.6, 2), rng.uniform(0.8, 1.2, 2)
        body += rng.uniform(0.3, 1) * expit(
            (size + swelling - np.hypot((y - down) / height, (x - across) / width)) / edge
        )
    phase = np.exp(1j * rng.choice([0, 1]) * family.smooth_field(shape, 0.4, rng))
    images = (body * phase)[:, None] * family.surface_coils(shape, coils, rng)
    reference = np.linalg.norm(images, axis=1) if coils > 1 else images[:, 0]
    if seed % 3:
        mask = (rng.random((frames, shape[0])) < rng.uniform(0.2, 0.4)) | (abs(y[:, 0]) < rng.uniform(0.1, 0.25))
    else:
        mask = (rng.random((frames, *shape)) < rng.uniform(0.2, 0.5)) | (np.hypot(y, x) < rng.uniform(0.2, 0.4))
    noise_std = float(np.sqrt(np.mean(abs(reference) ** 2)) * 10 ** (-rng.uniform(35, 90) / 20))
    kspace = with_noise(rng, to_kspace(images), noise_std) * mask.reshape(frames, 1, shape[0], -1)
    return Case(kspace.astype(np.complex64), reference, mask=mask, noise_std=noise_std)


def scans(seeds: range) -> Iterator[tuple[Case, list[Coils]]]:
    for seed in seeds:
        cases = [family.generate(replace(family.draw_recipe(seed, SIDES), frames=FRAMES))]
        if seed % 3:
            cases += [clean_scan(100 + seed), plain_scan(seed - seed // 3)]
        else:
            cases += [family.generate(replace(family.draw_breathing(seed // 3), frames=FRAMES))]
        yield from ((case, calibrated(case.shape, measurements(case))) for case in cases)


def main() -> None:
    """The frames solved alone come first, because later frames inherit a part of their estimate."""
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 42), metavar=("FIRST", "STOP"))
    found = list(scans(range(*parser.parse_args().seeds)))
    alone = [
        sample
        for case, models in found
        for frame in (0, len(models) - 1)
        for sample in samples(case, models, range(frame, frame + 1), DEFAULTS)
    ]
    parameters = replace(DEFAULTS, alone_weights=refit("alone_weights", alone, **FIXED_ALONE))
    later = [sample for case, models in found for sample in samples(case, models, range(len(models)), parameters)]
    refit("tracked_weights", [sample for sample in later if not sample.is_alone], **FIXED_TRACKED)


if __name__ == "__main__":
    main()
