"""The two ways to solve a frame: from nothing by plain SBL, or as a sparse change from a prediction."""

from typing import NamedTuple

import numpy as np

from sblmri.data.settings import Method
from sblmri.solvers.tracking.compiled.cells import carry
from sblmri.solvers.tracking.compiled.hierarchy import Hierarchy
from sblmri.solvers.tracking.compiled.pixels import with_phase, without_phase
from sblmri.solvers.tracking.memory import Past
from sblmri.solvers.tracking.phase import write_smooth_phase
from sblmri.solvers.tracking.planes import to_complex
from sblmri.solvers.tracking.rounds import Descent, Problem, Schedule

ROUNDS = {1: 3, 2: 6, 3: 9, 4: 14, 5: 28}
"""Rounds for a change, by effort."""

PROJECTION_ROUNDS = {1: 2, 2: 3, 3: 4, 4: 8, 5: 16}
"""The same for one coil on a grid. There AᴴA is a projection, one step fits the data, and fewer rounds do as well."""

STAGES = 4
STAGE_ROUNDS = {1: 5, 2: 10, 3: 12, 4: 16, 5: 30}
"""A frame solved from nothing goes through stages, each with a new smooth phase."""

FRESH = Schedule(first=0.5, last=0.0, noise=0.6)
CHANGE = Schedule(first=12.0, last=0.07, noise=0.8)

WEIGHT = 0.5
TRUST = 1.0
FIRMNESS = {"sa-sbl-sl": 4.0, "sa-sbl-nsl": 1e6, "sbl": 0.0}
"""See `Hierarchy`. A huge firmness pins b to its prior mean, and none at all leaves it at the floor."""

FLOOR = 0.1
SUPPORT_LEVEL = 0.4
"""In units of the noise variance: a cell's least prior variance, and the energy that puts it in the support."""

MEMORY = 0.7
"""The share of a cell's carried energy that comes from frames before the last."""

CORNER_GAIN = 0.7
"""Spokes and spirals miss the corners of k-space, where the finest diagonal band mostly lies. Left free, a few of its
cells would explain all of the rim, and show as checkered patches."""


class Estimate(NamedTuple):
    """A solved frame. `residual` and `moved` are its `Descent`'s.

    `energies` and `flags` are per plane and cell: the unknown's energy in this frame and recent ones, and whether the
    cell is in the support and in P.
    """

    image: np.ndarray
    energies: np.ndarray
    flags: np.ndarray
    residual: float
    rounds: int
    moved: float


def solve_fresh(problem: Problem, effort: int) -> Estimate:
    """Plain SBL on the image itself."""
    operator, _, space, _ = problem
    space.carried[:] = 0
    space.phase[0], space.phase[1] = 1, 0
    operator.backproject(space.phase, space.target)
    _take_phase(problem, to_complex(space.target, space.bank.shape[1]))
    rounds = STAGE_ROUNDS[effort]
    descent = Descent(problem, _hierarchy(problem, "sbl"), FRESH, STAGES * rounds)
    for stage in range(STAGES):
        if stage:
            image = _image(problem)
            _take_phase(problem, image)
            without_phase(image.view(np.float32), space.phase, space.mean)
        descent.run(rounds)
        residual = descent.finish()
    return _estimate(problem, descent, residual, memory=0)


def solve_change(problem: Problem, past: Past, method: Method, effort: int) -> Estimate:
    """The hierarchy on the change from the prediction that `predict` left in the workspace."""
    operator = problem.operator
    rounds = (PROJECTION_ROUNDS if operator.on_grid and operator.coils == 1 else ROUNDS)[effort]
    descent = Descent(problem, _hierarchy(problem, method), CHANGE, rounds)
    descent.run(rounds)
    residual = descent.finish()
    problem.space.mean += problem.space.prediction
    return _estimate(problem, descent, residual, MEMORY if past.changes.size else 0)


def _take_phase(problem: Problem, image: np.ndarray) -> None:
    write_smooth_phase(image, problem.space.phase)
    problem.operator.backproject(problem.space.phase, problem.space.target)


def _hierarchy(problem: Problem, method: Method) -> Hierarchy:
    trust = 0 if method == "sbl" else TRUST
    corner_gain = 1 if problem.operator.on_grid else CORNER_GAIN
    values = (WEIGHT, trust, SUPPORT_LEVEL * problem.noise, FIRMNESS[method], FLOOR * problem.noise, corner_gain)
    return Hierarchy(*map(np.float32, values))


def _image(problem: Problem) -> np.ndarray:
    image = np.empty(problem.space.bank.shape, np.complex64)
    with_phase(problem.space.mean, problem.space.phase, image.view(np.float32))
    return image


def _estimate(problem: Problem, descent: Descent, residual: float, memory: float) -> Estimate:
    _, noise, space, team = problem
    energies, flags = np.empty_like(space.energies), np.empty(space.energies.shape, np.uint8)
    fixed = np.float32(memory), np.float32(SUPPORT_LEVEL * noise)
    team.both(lambda half: carry(space.planes[half], *fixed, energies[half], flags[half]))
    return Estimate(_image(problem), energies, flags, residual, descent.rounds, descent.moved)
