"""What each experiment varies and measures, and one seeded run of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sblmri.paper.imaging import image_trial, sequence_errors
from sblmri.paper.synthetic import GRID_POINTS, UNKNOWNS, gaussian_trial, localisation_trial
from sblmri.paper.trials import WITHOUT_PRIOR, Trial


@dataclass(frozen=True, eq=False)
class Conditions:
    """`images` (frame, y, x) are sparsified, and serve experiments 6 and 7. `as_printed` applies to 1 to 5."""

    seed: int = 0
    images: np.ndarray | None = None
    as_printed: bool = False


@dataclass(frozen=True)
class Experiment:
    """A score of each method at each of `points`, on the trials that `draw(rng, point, conditions)` makes.

    Within a run every point and method draws the same random numbers, so that comparisons are paired. Where
    `only_prior_varies`, the methods that use no prior therefore face one problem, and solve it once.
    """

    number: int
    title: str
    x_label: str
    points: tuple[float, ...]
    draw: Callable[..., Trial] | None
    score: Callable[[Trial, np.ndarray], float]
    quick_runs: int = 50
    only_prior_varies: bool = False
    noisy: bool = False
    uses_images: bool = False

    @property
    def is_rate(self) -> bool:
        return self.score is not Trial.nmse

    def x_values(self, conditions: Conditions) -> tuple[float, ...]:
        return self.points or tuple(range(len(_images(conditions))))

    def run(self, conditions: Conditions, run: int, method: str) -> np.ndarray:
        """One method's score at each x."""
        entropy = (conditions.seed, self.number, run)
        if self.draw is None:
            seeds = np.random.default_rng(entropy).integers(2**32, size=len(_images(conditions))).tolist()
            return np.array(sequence_errors(_images(conditions), seeds, method))
        once = self.only_prior_varies and method in WITHOUT_PRIOR
        scores = []
        for point in self.points[:1] if once else self.points:
            trial = self.draw(np.random.default_rng(entropy), point, conditions)
            scores.append(self.score(trial, trial.estimate(method, conditions.as_printed and not self.uses_images)))
        return np.resize(scores, len(self.points))


def _images(conditions: Conditions) -> np.ndarray:
    if conditions.images is None:
        raise ValueError("experiments 6 and 7 need images")
    return conditions.images


EXPERIMENTS = {
    experiment.number: experiment
    for experiment in (
        Experiment(
            1,
            "Recovery against the number of measurements",
            "m/n",
            (0.4, 0.5, 0.6, 0.7, 0.8),
            lambda rng, ratio, _: gaussian_trial(rng, round(ratio * UNKNOWNS), wrong=8),
            Trial.recovered,
        ),
        Experiment(
            2,
            "Recovery against the errors in P",
            "|E|",
            (1, 4, 8, 12, 15),
            lambda rng, wrong, _: gaussian_trial(rng, 25, wrong),
            Trial.recovered,
            only_prior_varies=True,
        ),
        Experiment(
            3,
            "Error against noise",
            "SNR (dB)",
            (10, 20, 30, 40),
            lambda rng, snr, _: gaussian_trial(rng, 25, wrong=6).with_noise(rng, snr),
            Trial.nmse,
            noisy=True,
        ),
        Experiment(
            4,
            "Source localisation without noise",
            "m/n",
            (0.05, 0.075, 0.1, 0.15, 0.2),
            lambda rng, ratio, _: localisation_trial(rng, round(ratio * GRID_POINTS)),
            Trial.recovered,
        ),
        Experiment(
            5,
            "Source localisation at 20 dB",
            "m/n",
            (0.1, 0.2, 0.35, 0.5),
            lambda rng, ratio, _: localisation_trial(rng, round(ratio * GRID_POINTS)).with_noise(rng, 20),
            Trial.located,
            noisy=True,
        ),
        Experiment(
            6,
            "One image, against the right part of P",
            "|S|/|T|",
            (0, 0.3, 0.6, 0.9),
            lambda rng, share, conditions: image_trial(rng, _images(conditions)[0], share),
            Trial.recovered,
            quick_runs=1,
            uses_images=True,
            only_prior_varies=True,
        ),
        Experiment(7, "An image sequence", "frame", (), None, Trial.nmse, quick_runs=2, uses_images=True),
    )
}
