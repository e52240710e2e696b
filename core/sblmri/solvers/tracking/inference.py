"""Learning the variances and the mean together: from the past where that holds, and otherwise by a cold start."""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.fields import smooth_phase
from sblmri.solvers.tracking.observation import Observation
from sblmri.solvers.tracking.posterior import Mean, Stopping, patch_means, posterior_mean
from sblmri.solvers.tracking.predictors import Prediction
from sblmri.solvers.tracking.prior import Constants

FINEST_DIAGONAL = 2
FIXED = 1e9
"""A shape p of the hyperprior that pins b to B."""


class Inferred(NamedTuple):
    """The complex `image` (set, y, x), and the one that is `shown`, which holds more of the residual.

    `mean` is the unknown's, and `energies` and `variances` are its cells'. `misfit` is as in `Observation`.
    `is_settled` is false if the last update of the variances still moved the image much.
    """

    image: np.ndarray
    mean: Mean
    energies: np.ndarray
    variances: np.ndarray
    misfit: float
    shown: np.ndarray
    is_settled: bool = True


def solve_as_expected(
    prediction: Prediction, expected: np.ndarray, inherited: np.ndarray, usual: np.ndarray
) -> Inferred:
    """The change from a prediction: first under the past's variances, and then under those that the frame shows.

    The variances are updated again for as long as that moves the change, as when something new begins.
    `expected` is B, and `inherited` the error variance of the prediction where nothing changes. `usual` is the
    coarse band's variance going by other frames alone, against which something counts as new.
    """
    observation, context = prediction.observation, prediction.observation.context
    parameters, backend = context.parameters, context.backend
    noise = observation.noise + parameters.model_error * context.mean_of(expected)
    stopping = Stopping(context.by_effort(parameters.tolerance) * noise, parameters.settled * noise**0.5)

    def solved(variances: np.ndarray, most: tuple[int, ...], start: np.ndarray | None = None) -> Mean:
        gains, target = _capped(observation, backend.gains(variances, noise)), prediction.residual
        return posterior_mean(observation, prediction.phase, target, gains, context.by_effort(most), stopping, start)

    shape = parameters.hyperprior_shape if context.settings.method == "sa-sbl-sl" else FIXED
    values = noise, (floor := parameters.floor * noise), parameters.shape, shape, parameters.caution
    mean = solved(backend.mixed(expected, inherited, (1, 1), floor), parameters.first_iterations)
    iterations, patches, (share, deviations) = mean.iterations, patch_means(mean.image), parameters.relearning
    # Where the coils cannot tell a change from its copies, further updates would only harden the first guess.
    updates = context.by_effort(parameters.updates) if _has_coils_to_spare(observation) else 1
    share *= 1 - parameters.coherent_relearning * observation.coherence
    for _ in range(updates):
        energy = context.energies(seen := mean.image + mean.residual)
        variances = backend.learned_variances(energy, expected, inherited, Constants(*map(np.float32, values)))
        _add_novelty(observation, energy[:, -1], usual, variances)
        mean, before = solved(variances, parameters.last_iterations, seen), patches
        iterations, patches = iterations + mean.iterations, patch_means(mean.image)
        moved, largest = float(abs(patches - before).max()), float(abs(patches).max())
        if moved < max(share * largest, deviations * noise**0.5):
            break
    inferred = _inferred(
        observation, prediction.phase, prediction.mean, mean._replace(iterations=iterations), variances
    )
    share, deviations = parameters.unsettled
    return inferred._replace(is_settled=moved < max(share**updates * largest, deviations * noise**0.5))


def cold_start(
    observation: Observation, prediction: Prediction | None = None, known: np.ndarray | float = 0
) -> Inferred:
    """Plain SBL on the image or, given a prediction, on the change from it. `known` is added to every variance.

    The noise that it assumes starts at the level of the aliasing and falls, stage by stage, to σ². So strong
    coefficients settle first, and their aliases are gone before weak ones are judged.
    """
    context, encoding, noise = observation.context, observation.encoding, observation.noise
    parameters, backend = context.parameters, context.backend
    phase = prediction.phase if prediction else smooth_phase(context, encoding.backprojection)
    predicted = prediction.mean if prediction else np.zeros_like(phase)
    target = seen = before = prediction.residual if prediction else observation.target(phase)
    level = float(context.band_means(context.energies(seen))[:-1] @ backend.wavelets.shares[:-1])
    noise += parameters.start_error * level
    iterations, last, misfit = 0, parameters.stages - 1, 0.0
    for stage, planned in enumerate(np.geomspace(noise + parameters.first_noise * level, noise, last + 1).tolist()):
        assumed = max(planned, misfit)
        energy = context.energies(seen)
        energy = backend.mixed(energy, energy[np.arange(len(energy)) ^ 1], (1, parameters.plane_sharing))
        variances = backend.gains(energy, assumed)
        variances *= energy
        variances += parameters.stage_floor * assumed + known
        gains = _capped(observation, backend.gains(variances, assumed))
        # Only the last stage follows the effort: solving earlier ones more exactly would commit to their guesses.
        most, tolerance = parameters.stage_iterations, parameters.stage_tolerance
        if stage == last:
            most, tolerance = (
                2 * context.by_effort(parameters.last_iterations),
                context.by_effort(parameters.tolerance) / 10,
            )
        mean = posterior_mean(observation, phase, target, gains, most, Stopping(tolerance * assumed), seen)
        iterations, now = iterations + mean.iterations, mean.image + mean.residual
        misfit = parameters.misfit * observation.misfit(mean.image + predicted, phase, mean.residual)
        if not prediction and stage < last:
            images = [backend.with_phase(each, phase) for each in (now, before)]
            phase = smooth_phase(context, images[0])
            now, before, target = (backend.without_phase(each, phase) for each in (*images, encoding.backprojection))
        momentum = parameters.stage_momentum * (0 < stage < last - 1)
        seen, before = now + momentum * (now - before), now
    return _inferred(observation, phase, predicted, mean._replace(iterations=iterations), variances)


def _has_coils_to_spare(observation: Observation) -> bool:
    """Whether an interleave has two coils more than copies, for each image that most pixels have."""
    context, encoding = observation.context, observation.encoding
    images = max(round(np.count_nonzero(context.seen) / context.settings.pixels), 1)
    return not encoding.interleave_step or encoding.coils >= (encoding.interleave_step + 2) * images


def _add_novelty(observation: Observation, energy: np.ndarray, prior: np.ndarray, variances: np.ndarray) -> None:
    """Variance for all bands around a coarse cell whose `energy` is far above its `prior`, the noise and the others'.

    Something new has edges, of which the frame may measure too little for their own cells to notice.
    """
    context, noise = observation.context, observation.noise
    measured = max(float(observation.band_coverage[-1]), 0.1)
    usual = measured * noise + context.parameters.crowding * float(energy[:, ::3].mean())
    excess = energy - context.parameters.outlier * (prior + usual)
    is_new = (excess > 0).any(axis=0)
    if not is_new.any():
        return
    rows, columns = (np.flatnonzero(is_new.any(axis)) for axis in (1, 0))
    around = np.s_[..., max(rows[0] - 1, 0) : rows[-1] + 2, max(columns[0] - 1, 0) : columns[-1] + 2]
    excess = np.maximum(excess[around], 0)
    for _ in range(2):
        padded = np.concatenate([excess[:, :1], excess, excess[:, -1:]], axis=1)
        excess = (padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]).swapaxes(1, 2)
    shares = context.backend.wavelets.shares
    bands = np.append(context.parameters.novel_detail * shares[-1] / shares[:-1], 1).astype(np.float32)
    variances[around] += excess[:, None] * (bands[:, None, None] * (context.parameters.novelty / (9 * measured**2)))


def _capped(observation: Observation, gains: np.ndarray) -> np.ndarray:
    if not observation.encoding.on_grid:
        np.minimum(gains[:, FINEST_DIAGONAL], observation.context.parameters.corner_gain, out=gains[:, FINEST_DIAGONAL])
    return gains


def beyond_noise(observation: Observation, residual: np.ndarray) -> float:
    """The share of a residual that is not noise. Fully sampled, all of it counts: that gives the inverse FFT."""
    if observation.encoding.is_complete:
        return 1.0
    of_noise = observation.context.parameters.residual_noise * observation.noise_energy
    return max(1 - of_noise / (observation.context.energy(residual) + 1e-100), 0)


def _inferred(
    observation: Observation, phase: np.ndarray, predicted: np.ndarray, mean: Mean, variances: np.ndarray
) -> Inferred:
    """A last step puts back a share of the residual."""
    context, backend, least = (
        observation.context,
        observation.context.backend,
        observation.context.parameters.least_consistency,
    )
    share = beyond_noise(observation, mean.residual)
    image, change = mean.image + predicted, mean.image + share * mean.residual
    kept = shown = backend.with_phase(change + predicted, phase)
    if share < least:
        shown = backend.with_phase(image + least * mean.residual, phase)
    misfit = observation.misfit(image, phase, mean.residual)
    return Inferred(kept, mean, context.energies(change), variances, misfit, shown)
