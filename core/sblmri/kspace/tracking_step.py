"""One frame under `prior: tracking`: choose what to predict from, solve, and report."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sblmri.coils import Coils
from sblmri.kspace import uncertainty
from sblmri.kspace.memory import Past
from sblmri.kspace.noise import noise_variance
from sblmri.kspace.operators import make_operator
from sblmri.kspace.planes import inner
from sblmri.kspace.prediction import predict
from sblmri.kspace.rounds import Problem
from sblmri.kspace.sensitivity import prepare_maps
from sblmri.kspace.support_picture import nested_support
from sblmri.kspace.team import Team
from sblmri.kspace.tracking import SUPPORT_LEVEL, Estimate, solve_change, solve_fresh
from sblmri.kspace.workspace import workspace
from sblmri.measurements import KspaceMeasurements
from sblmri.result import Result, support_codes
from sblmri.settings import Method, Settings

MAPS, LAST, EARLIER = "tracking_maps_", "tracking_last_", "tracking_earlier_"

MEMORY = 0.7
"""The share of a cell's carried energy that comes from frames before the last."""

NOISE_RANGE = (1e-8, 1e6)
"""The noise variance that the solver works with, over the image's mean energy, is kept within these."""

MAX_NOISE_REDUCTION = 30
"""How far below the bound from its own k-space the last frame's residual may put a frame's noise variance."""

SETTLED = 0.5
"""A frame has converged when its last round moved it by less than this share of its estimated squared error."""

HIGH_ERROR = 0.1

RESTARTED = "The data do not fit the frame before, so this frame was solved from nothing. The next few will be sharper."
TOO_FEW = "The estimated NMSE is above 0.1: this frame has too few measurements for its support, or too much noise."


def tracking_step(
    settings: Settings, arrays: Mapping[str, np.ndarray], coils: Coils, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    """The frame must hold a sample that is not zero."""
    maps = {name.removeprefix(MAPS): array for name, array in arrays.items() if name.startswith(MAPS)}
    if coils.changed or not maps:
        maps = prepare_maps(coils.maps)
    parts = coils.measurements.kspace.view(np.float32)
    scale = np.float64(max(parts.max(), -parts.min()))
    frame = replace(coils.measurements, kspace=(parts / np.float32(scale)).view(np.complex64))
    last, earlier = Past.load(arrays, LAST), Past.load(arrays, EARLIER)
    team = Team(threads, settings.pixels)
    operator = make_operator(settings.shape, frame, maps["strips"], team)
    noise = _noise(settings, frame, scale, last)
    problem = Problem(operator, noise, workspace(settings), team)

    # The frame before a restart is kept and tried first, so that a burst of bad frames costs nothing once it ends.
    past = next((past for past in (earlier, last) if past and predict(problem, past)), None)
    method: Method = settings.method if past else "sbl"
    estimate = solve_change(problem, method, settings.effort) if past else solve_fresh(problem, settings.effort)
    now, variance = _remember(problem, estimate, past, scale, len(frame.kspace))

    result = _result(problem, estimate, method, variance, maps["unshading"], scale / maps["peak"])
    result = replace(result, noise_std=settings.noise_std or float(np.sqrt(2 * noise) * scale))
    state = {MAPS + name: array for name, array in maps.items()} | now.arrays(LAST)
    if last and not past:
        return state | (earlier or last).arrays(EARLIER), replace(result, warnings=(RESTARTED, *result.warnings))
    return state, result


def _noise(settings: Settings, frame: KspaceMeasurements, scale: np.float64, last: Past | None) -> float:
    """The variance of a scaled sample's real or imaginary part."""
    if settings.noise_std is not None:
        noise = (settings.noise_std / scale) ** 2 / 2
    else:
        noise = bound = noise_variance(settings.shape, frame) / 2
        if last:
            noise = np.clip(last.learned_noise * (last.scale / scale) ** 2, bound / MAX_NOISE_REDUCTION, bound)
    energy = inner(frame.kspace, frame.kspace) / settings.pixels
    return float(np.clip(noise, *np.multiply(NOISE_RANGE, energy)))


def _remember(
    problem: Problem, estimate: Estimate, past: Past | None, scale: np.float64, coils: int
) -> tuple[Past, np.ndarray]:
    """What the next frame starts from, and this one's error variance per cell."""
    operator, noise, space, _ = problem
    if past is None:
        variance = inherited = uncertainty.cell_variance(problem, estimate, estimate.energies, uncertainty.FRESH, coils)
        changes, learned = np.empty(0, np.float32), np.inf
        unseen = (1 - operator.coverage) / max(1 - operator.coverage.mean(), np.float32(1e-6))
    else:
        changes = estimate.energies
        if past.changes.size:
            changes = changes * np.float32(1 - MEMORY)
            changes += np.float32(MEMORY) * space.carried
            changes += np.float32(1e-12 * noise)  # Decaying to denormal numbers would slow every round.
        inherited = past.inherited * np.float32(np.clip(past.scale / scale, 1e-3, 1e3) ** 2)
        unseen = past.unseen * (1 - operator.coverage)
        variance = uncertainty.cell_variance(problem, estimate, changes, uncertainty.CHANGE, coils)
        variance += uncertainty.inherited_variance(inherited, unseen)
        # The paper's update of 1/γ: the residual, plus the noise that the fitted coefficients absorbed.
        coverage = float(operator.coverage.mean())
        fitted = space.gains[..., ::4, : space.bank.columns].mean(axis=(0, 2, 3)) @ space.bank.shares
        learned = estimate.residual / coverage + min(fitted / coverage, 0.8) * noise
    return Past(estimate.image, changes, inherited, unseen, scale, np.float64(noise), np.float64(learned)), variance


def _result(
    problem: Problem, estimate: Estimate, method: Method, variance: np.ndarray, unshading: np.ndarray, scale: float
) -> Result:
    bank, threshold = problem.space.bank, SUPPORT_LEVEL * problem.noise
    height, width = bank.shape
    image = estimate.image * unshading
    std = np.sqrt(variance).repeat(2, axis=1).repeat(2, axis=0)[:height, :width] * unshading
    error = inner(std, std)
    estimated_nmse = error / max(inner(image, image), error) if error else 1.0
    image *= np.float32(scale)
    std *= np.float32(scale)
    found = nested_support(bank, estimate.energies, threshold)
    prior = np.zeros_like(found) if method == "sbl" else nested_support(bank, problem.space.carried, threshold)
    return Result(
        image=image,
        std=std,
        support=support_codes(prior, found),
        method=method,
        support_size=int(np.count_nonzero(found)),
        iterations=estimate.rounds,
        converged=bool(problem.operator.is_complete or estimate.moved < SETTLED * 4 * variance.sum()),
        estimated_nmse=estimated_nmse,
        noise_std=0.0,
        warnings=(TOO_FEW,) if estimated_nmse > HIGH_ERROR else (),
    )
