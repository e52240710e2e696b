"""The problems of experiments 1 to 5: Gaussian matrices, and sources on a grid."""

import numpy as np

from sblmri.paper.trials import Trial, guess_support

UNKNOWNS = 50
NON_ZEROS = 16
RIGHT_GUESSES = 12

GRID_SIDE = 11
GRID_POINTS = GRID_SIDE**2
SLOW_SOURCES = 3


def gaussian_trial(rng: np.random.Generator, measurements: int, wrong: int) -> Trial:
    """The matrix and x's non-zeros are N(0, 1). P holds 12 of the 16 non-zeros, and `wrong` zeros."""
    x = np.zeros(UNKNOWNS)
    x[rng.permutation(UNKNOWNS)[:NON_ZEROS]] = rng.standard_normal(NON_ZEROS)
    matrix = rng.standard_normal((measurements, UNKNOWNS))
    return Trial(matrix, x, guess_support(rng, x != 0, RIGHT_GUESSES, wrong))


def localisation_trial(rng: np.random.Generator, sensors: int) -> Trial:
    """Four sources of strength one on a unit grid, heard by randomly placed sensors as distance⁻².

    Three have stayed or moved to the next grid index, and P is the nine points that they could have reached.
    The fourth may be anywhere else.
    """
    prior = np.zeros(GRID_POINTS, bool)
    while prior.sum() < 3 * SLOW_SOURCES:
        earlier = rng.integers(1, GRID_POINTS - 1, SLOW_SOURCES)
        prior = np.isin(np.arange(GRID_POINTS), earlier[:, None] + np.arange(-1, 2))
    x = np.zeros(GRID_POINTS)
    x[earlier + rng.integers(-1, 2, SLOW_SOURCES)] = x[rng.choice(np.flatnonzero(~prior))] = 1
    grid = np.stack(np.divmod(np.arange(GRID_POINTS), GRID_SIDE), axis=1)
    places = rng.uniform(0, GRID_SIDE - 1, (sensors, 1, 2))
    return Trial(1 / np.sum((places - grid) ** 2, axis=2), x, prior)
