"""Learning the variances and the mean together: from the past where that holds, and from nothing where it does not."""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.hierarchy import Constants
from sblmri.solvers.tracking.observation import Observation
from sblmri.solvers.tracking.phase import smooth_phase
from sblmri.solvers.tracking.posterior import Mean, posterior_mean
from sblmri.solvers.tracking.prediction import Prediction

FINEST_DIAGONAL = 2
FIXED = 1e9
"""A firmness that pins b to B."""


class Inferred(NamedTuple):
    """The complex `image` (set, y, x), and the one that is `shown`, which holds more of the residual.

    `mean` is the unknown's, and `energies` and `variances` are its cells'. `misfit` is as in `Observation`.
    """

    image: np.ndarray
    mean: Mean
    energies: np.ndarray
    variances: np.ndarray
    misfit: float
    shown: np.ndarray


def solve_as_expected(
    observation: Observation, prediction: Prediction, expected: np.ndarray, inherited: np.ndarray, usual: np.ndarray
) -> Inferred:
    """The change from a prediction: a few rounds under the past's variances, one update of those, and the rest.

    `expected` is B, and `inherited` the error variance of the prediction where nothing changes. `usual` is the
    coarse band's variance going by other frames alone, against which something counts as new.
    """
    model, _, noise = observation
    parameters, level = model.parameters, model.mean_of(expected)
    noise += parameters.model_error * level
    floor, tempered = parameters.floor * noise, noise + parameters.tempering * level
    fixed, enough = (observation, prediction.phase, prediction.residual), model.by_effort(parameters.tolerance) * noise

    gains = _capped(observation, model.passes.gains(model.passes.mixed(expected, inherited, (1, 1), floor), tempered))
    first = posterior_mean(*fixed, gains, noise / tempered, model.by_effort(parameters.first_rounds), enough)
    seen = model.passes.blend([first.image, first.residual], [1, 1])

    firmness = parameters.firmness if model.settings.method == "sa-sbl-sl" else FIXED
    values = noise, floor + parameters.openness * level, parameters.shape, firmness, parameters.caution
    energy = model.energies(seen)
    variances = model.passes.learned_variances(energy, expected, inherited, Constants(*map(np.float32, values)))
    _add_novelty(observation, energy[:, -1], usual, variances)
    gains = _capped(observation, model.passes.gains(variances, noise))
    last = posterior_mean(*fixed, gains, 1, model.by_effort(parameters.last_rounds), enough, seen)
    return _inferred(
        observation, prediction.phase, prediction.mean, last._replace(rounds=first.rounds + last.rounds), variances
    )


def solve_from_nothing(
    observation: Observation, prediction: Prediction | None = None, known: np.ndarray | float = 0
) -> Inferred:
    """Plain SBL on the image or, given a prediction, on the change from it. `known` is added to every variance.

    The noise that it assumes starts at the level of the aliasing and falls, stage by stage, to σ². So strong
    coefficients settle first, and their aliases are gone before weak ones are judged.
    """
    model, sensing, noise = observation
    parameters, passes = model.parameters, model.passes
    phase = prediction.phase if prediction else smooth_phase(model, sensing.backprojection)
    predicted = prediction.mean if prediction else np.zeros_like(phase)
    target = seen = before = prediction.residual if prediction else observation.target(phase)
    level = float(model.band_means(model.energies(seen))[:-1] @ passes.wavelets.shares[:-1])
    noise += parameters.model_error * level
    rounds, last, misfit = 0, parameters.stages - 1, 0.0
    for stage, planned in enumerate(np.geomspace(noise + parameters.first_noise * level, noise, last + 1).tolist()):
        assumed = max(planned, misfit)
        energy = model.energies(seen)
        energy = passes.mixed(energy, energy[np.arange(len(energy)) ^ 1], (1, parameters.plane_sharing))
        variances = passes.gains(energy, assumed)
        variances *= energy
        variances += parameters.stage_floor * assumed + known
        gains = _capped(observation, passes.gains(variances, assumed))
        # Only the last stage follows the effort: solving earlier ones more exactly would commit to their guesses.
        most, tolerance = parameters.stage_rounds, parameters.stage_tolerance
        if stage == last:
            most, tolerance = 2 * model.by_effort(parameters.last_rounds), model.by_effort(parameters.tolerance) / 10
        mean = posterior_mean(observation, phase, target, gains, 1, most, tolerance * assumed, seen)
        rounds, now = rounds + mean.rounds, passes.blend([mean.image, mean.residual], [1, 1])
        misfit = parameters.misfit * observation.misfit(mean.image + predicted, phase, mean.residual)
        if not prediction and stage < last:
            images = [passes.with_phase(each, phase) for each in (now, before)]
            phase = smooth_phase(model, images[0])
            now, before, target = (passes.without_phase(each, phase) for each in (*images, sensing.backprojection))
        momentum = parameters.stage_momentum * (0 < stage < last - 1)
        seen, before = passes.blend([now, before], [1 + momentum, -momentum]), now
    return _inferred(observation, phase, predicted, mean._replace(rounds=rounds), variances)


def _add_novelty(observation: Observation, energy: np.ndarray, prior: np.ndarray, variances: np.ndarray) -> None:
    """Variance for all bands around a coarse cell whose `energy` is far above its `prior`, the noise and the others'.

    Something new has edges, of which the frame may measure too little for their own cells to notice.
    """
    model, _, noise = observation
    measured = max(float(observation.band_coverage[-1]), 0.1)
    usual = measured * noise + model.parameters.crowding * float(energy[:, ::3].mean())
    excess = energy - model.parameters.outlier * (prior + usual)
    is_new = (excess > 0).any(axis=0)
    if not is_new.any():
        return
    rows, columns = (np.flatnonzero(is_new.any(axis)) for axis in (1, 0))
    around = np.s_[..., max(rows[0] - 1, 0) : rows[-1] + 2, max(columns[0] - 1, 0) : columns[-1] + 2]
    excess = np.maximum(excess[around], 0)
    for _ in range(2):
        padded = np.concatenate([excess[:, :1], excess, excess[:, -1:]], axis=1)
        excess = (padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]).swapaxes(1, 2)
    variances[around] += (excess * (model.parameters.novelty / (9 * measured**2)))[:, None]


def _capped(observation: Observation, gains: np.ndarray) -> np.ndarray:
    if not observation.sensing.on_grid:
        np.minimum(gains[:, FINEST_DIAGONAL], observation.model.parameters.corner_gain, out=gains[:, FINEST_DIAGONAL])
    return gains


def beyond_noise(observation: Observation, residual: np.ndarray) -> float:
    """The share of a residual that is not noise. Fully sampled, all of it counts: that gives the inverse FFT."""
    if observation.sensing.is_complete:
        return 1.0
    of_noise = observation.model.parameters.residual_noise * observation.noise_energy
    return max(1 - of_noise / (observation.model.energy(residual) + 1e-100), 0)


def _inferred(
    observation: Observation, phase: np.ndarray, predicted: np.ndarray, mean: Mean, variances: np.ndarray
) -> Inferred:
    """A last step puts back a share of the residual."""
    model, passes, least = observation.model, observation.model.passes, observation.model.parameters.least_consistency
    share = beyond_noise(observation, mean.residual)
    image, change = passes.blend([mean.image, predicted], [1, 1]), passes.blend([mean.image, mean.residual], [1, share])
    kept = shown = passes.with_phase(passes.blend([change, predicted], [1, 1]), phase)
    if share < least:
        shown = passes.with_phase(passes.blend([image, mean.residual], [1, least]), phase)
    misfit = observation.misfit(image, phase, mean.residual)
    return Inferred(kept, mean, model.energies(change), variances, misfit, shown)
