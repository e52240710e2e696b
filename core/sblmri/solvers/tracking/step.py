"""One frame under `prior: tracking`: choose what to predict from, solve, and keep what the next frame needs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from sblmri.calibration import Coils
from sblmri.calibration.noise_level import noise_variance
from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.result import Result
from sblmri.data.settings import Method, Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.tracking import uncertainty
from sblmri.solvers.tracking.memory import USUAL_SURPRISE, Past, fallback
from sblmri.solvers.tracking.operators import make_operator
from sblmri.solvers.tracking.planes import inner
from sblmri.solvers.tracking.prediction import choose_past, prepare
from sblmri.solvers.tracking.report import Units, report, support_picture
from sblmri.solvers.tracking.rounds import Problem
from sblmri.solvers.tracking.sensitivity import prepare_maps
from sblmri.solvers.tracking.team import Team
from sblmri.solvers.tracking.tracking import Estimate, solve_change, solve_fresh
from sblmri.solvers.tracking.workspace import Workspace, workspace

MAPS, LAST, EARLIER = "tracking_maps_", "tracking_last_", "tracking_earlier_"

NOISE_RANGE = (1e-8, 1e6)
"""The noise variance that the solver works with, over the image's mean energy, is kept within these."""

MAX_NOISE_REDUCTION = 30
"""How far below the bound from its own k-space the last frame's residual may put a frame's noise variance."""

MAX_ABSORBED = 0.5
"""The largest share of the noise that the fit is taken to have absorbed. Near 1, an estimate would never move."""

RESTARTED = "The data do not fit the frame before, so this frame was solved from nothing. The next few will be sharper."


def tracking_step(
    settings: Settings, arrays: Mapping[str, np.ndarray], coils: Coils, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    """The frame must hold a sample that is not zero."""
    maps = {name.removeprefix(MAPS): array for name, array in arrays.items() if name.startswith(MAPS)}
    if coils.changed or not maps:
        maps = prepare_maps(coils.maps)
    last, earlier = Past.load(arrays, LAST), Past.load(arrays, EARLIER)
    team = Team(threads, settings.pixels)
    with workspace(settings) as space:
        pose = partial(_pose, settings, coils.measurements, maps["strips"], last, space, team)
        prepared_from, space.prepared_from = space.prepared_from, None
        if last and prepared_from is not last.image:
            problem, scale = team.pair(pose, partial(prepare, space, last, team))[0]
        else:
            problem, scale = pose()
        past, surprise = choose_past(problem, last, earlier) if last else (None, np.inf)
        method: Method = settings.method if past else "sbl"
        if past:
            estimate = solve_change(problem, past, method, settings.effort)
            remember = partial(_after_change, problem, estimate, past, scale, surprise)
        else:
            estimate = solve_fresh(problem, settings.effort)
            remember = partial(_after_fresh, problem, estimate, scale)
        remembered, support = team.pair(remember, partial(support_picture, space.bank, estimate, method))
    now, variance = remembered
    noise_std = settings.noise_std or float(np.sqrt(2 * problem.noise) * scale)
    units = Units(maps["unshading"], scale / maps["peak"], noise_std)
    result = report(estimate, method, variance, support, units, problem.operator.is_complete)
    if last and not past:
        result = replace(result, warnings=(RESTARTED, *result.warnings))
    kept = fallback(last, earlier, surprise)
    state = {MAPS + name: array for name, array in maps.items()} | now.arrays(LAST)
    return state | (kept.arrays(EARLIER) if kept else {}), result


def prepare_ahead(settings: Settings, arrays: Mapping[str, np.ndarray]) -> None:
    """Leave the next frame's prediction in a workspace. It takes one core, and leaves the others to the reply."""
    if last := Past.load(arrays, LAST):
        with single_threaded_blas(), workspace(settings) as space:
            prepare(space, last, Team(1, settings.pixels))
            space.prepared_from = last.image


def _pose(
    settings: Settings, frame: KspaceMeasurements, strips: np.ndarray, last: Past | None, space: Workspace, team: Team
) -> tuple[Problem, float]:
    """The frame divided by its peak, as a problem; and that peak."""
    parts = frame.kspace.view(np.float32)
    scale = float(max(parts.max(), -parts.min()))
    frame = replace(frame, kspace=(parts / np.float32(scale)).view(np.complex64))
    operator = make_operator(settings.shape, frame, strips, team)
    return Problem(operator, _noise(settings, frame, scale, last), space, team), scale


def _noise(settings: Settings, frame: KspaceMeasurements, scale: float, last: Past | None) -> float:
    """The variance of a scaled sample's real or imaginary part."""
    if settings.noise_std is not None:
        noise = (settings.noise_std / scale) ** 2 / 2
    else:
        noise = bound = noise_variance(settings.shape, frame) / 2
        if last:
            noise = np.clip(last.learned_noise * (last.scale / scale) ** 2, bound / MAX_NOISE_REDUCTION, bound)
    energy = inner(frame.kspace, frame.kspace) / settings.pixels
    return float(np.clip(noise, *np.multiply(NOISE_RANGE, energy)))


def _after_fresh(problem: Problem, estimate: Estimate, scale: float) -> tuple[Past, np.ndarray]:
    """What the next frame starts from, and this one's error variance per cell."""
    variance = uncertainty.cell_variance(problem, estimate, uncertainty.FRESH)
    missed = 1 - problem.operator.coverage
    unseen = missed / max(missed.mean(), np.float32(1e-6))
    changes = np.empty(0, np.float32)
    return Past(estimate.image, changes, variance, unseen, scale, problem.noise, np.inf, USUAL_SURPRISE), variance


def _after_change(
    problem: Problem, estimate: Estimate, past: Past, scale: float, surprise: float
) -> tuple[Past, np.ndarray]:
    operator, noise, space, _ = problem
    inherited = past.inherited * np.float32(np.clip(past.scale / scale, 1e-3, 1e3) ** 2)
    unseen = past.unseen * (1 - operator.coverage)
    variance = uncertainty.cell_variance(problem, estimate, uncertainty.CHANGE)
    variance += uncertainty.inherited_variance(inherited, unseen)
    # The paper's update of 1/γ: the residual, plus the noise that the fitted coefficients absorbed.
    coverage = operator.share
    gains = space.gains[..., ::8, : space.bank.columns]
    fitted = float(np.einsum("pbyx->b", gains) @ space.bank.shares) / gains[:, 0].size
    learned = estimate.residual / coverage + min(fitted / coverage, MAX_ABSORBED) * noise
    return Past(estimate.image, estimate.energies, inherited, unseen, scale, noise, learned, surprise), variance
