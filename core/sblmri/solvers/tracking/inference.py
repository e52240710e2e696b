"""Learning the variances and the mean together: from the past where that holds, and from nothing where it does not."""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.hierarchy import Constants
from sblmri.solvers.tracking.observation import Observation
from sblmri.solvers.tracking.phase import smooth_phase
from sblmri.solvers.tracking.planes import inner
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
    seen = first.image + first.residual

    firmness = parameters.firmness if model.settings.method == "sa-sbl-sl" else FIXED
    values = noise, floor + parameters.openness * level, parameters.shape, firmness, parameters.caution
    energy = model.energies(seen)
    variances, novelty = model.passes.both(
        lambda: model.passes.learned_variances(energy, expected, inherited, Constants(*map(np.float32, values))),
        lambda: _novelty(observation, energy[:, -1], usual),
    )
    variances += novelty[:, None]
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
    predicted = prediction.mean if prediction else 0
    target = seen = before = prediction.residual if prediction else passes.without_phase(sensing.backprojection, phase)
    level = float(model.band_means(model.energies(seen))[:-1] @ passes.wavelets.shares[:-1])
    noise += parameters.model_error * level
    rounds, last, misfit = 0, parameters.stages - 1, 0.0
    for stage, planned in enumerate(np.geomspace(noise + parameters.first_noise * level, noise, last + 1).tolist()):
        assumed = max(planned, misfit)
        energy = model.energies(seen)
        energy += parameters.plane_sharing * energy[np.arange(len(energy)) ^ 1]
        variances = passes.gains(energy, assumed) * energy + (parameters.stage_floor * assumed + known)
        gains = _capped(observation, passes.gains(variances, assumed))
        # Only the last stage follows the effort: solving earlier ones more exactly would commit to their guesses.
        most, tolerance = parameters.stage_rounds, parameters.stage_tolerance
        if stage == last:
            most, tolerance = 2 * model.by_effort(parameters.last_rounds), model.by_effort(parameters.tolerance) / 10
        mean = posterior_mean(observation, phase, target, gains, 1, most, tolerance * assumed, seen)
        rounds, now = rounds + mean.rounds, mean.image + mean.residual
        misfit = parameters.misfit * observation.misfit(mean.image + predicted, phase, mean.residual)
        if not prediction and stage < last:
            images = [passes.with_phase(each, phase) for each in (now, before)]
            phase = smooth_phase(model, images[0])
            now, before, target = (passes.without_phase(each, phase) for each in (*images, sensing.backprojection))
        seen, before = (now + parameters.stage_momentum * (now - before) if 0 < stage < last - 1 else now), now
    return _inferred(observation, phase, predicted, mean._replace(rounds=rounds), variances)


def _novelty(observation: Observation, energy: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Variance for all bands around a coarse cell whose `energy` is far above its `prior`, the noise and the others'.

    Something new has edges, of which the frame may measure too little for their own cells to notice.
    """
    model, sensing, noise = observation
    measured = max(float(model.passes.wavelets.band_means(sensing.coverage)[-1]), 0.1)
    usual = measured * noise + model.parameters.crowding * float(energy[:, ::3].mean())
    excess = np.maximum(energy - model.parameters.outlier * (prior + usual), 0)
    for _ in range(2):
        padded = np.concatenate([excess[:, :1], excess, excess[:, -1:]], axis=1)
        excess = (padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]).swapaxes(1, 2)
    return excess * (model.parameters.novelty / (9 * measured**2))


def _capped(observation: Observation, gains: np.ndarray) -> np.ndarray:
    if not observation.sensing.on_grid:
        np.minimum(gains[:, FINEST_DIAGONAL], observation.model.parameters.corner_gain, out=gains[:, FINEST_DIAGONAL])
    return gains


def _inferred(
    observation: Observation, phase: np.ndarray, predicted: np.ndarray | float, mean: Mean, variances: np.ndarray
) -> Inferred:
    """A last step puts back what the residual holds beyond noise. Fully sampled, all of it: that is the inverse FFT."""
    model, sensing, noise = observation
    of_noise = model.parameters.residual_noise * noise * sensing.share * 2 * model.settings.pixels
    share = 1.0 if sensing.is_complete else max(1 - of_noise / (inner(mean.residual, mean.residual) + 1e-100), 0)
    image, put_back = mean.image + predicted, share * mean.residual

    def images() -> tuple[np.ndarray, np.ndarray]:
        kept = model.passes.with_phase(image + put_back, phase)
        if share >= (least := model.parameters.least_consistency):
            return kept, kept
        return kept, model.passes.with_phase(image + least * mean.residual, phase)

    misfit, both = model.passes.both(lambda: observation.misfit(image, phase, mean.residual), images)
    return Inferred(both[0], mean, model.energies(mean.image + put_back), variances, misfit, both[1])
