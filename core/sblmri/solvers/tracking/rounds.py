"""Sparse Bayesian learning without a matrix inverse.

A round takes a gradient step on the data. What comes out is treated as the true coefficients plus white noise, for
which the posterior is one Wiener gain per cell. That noise starts at the level of the aliasing and is lowered round
by round to the measurements' own, so strong coefficients settle first and their aliases are gone before weak ones
are judged.
"""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.compiled.hierarchy import Hierarchy, advance
from sblmri.solvers.tracking.operators import Operator
from sblmri.solvers.tracking.planes import inner
from sblmri.solvers.tracking.team import Team
from sblmri.solvers.tracking.workspace import Workspace

STEP = 1.3
MOMENTUM = 0.7
"""Together stable for eigenvalues of AᴴA up to (2 + 2 · MOMENTUM) / (1 + 2 · MOMENTUM) / STEP, which is 1.09."""

MIN_CONSISTENCY = 0.6
"""The least share of the residual that the last step puts back into the image."""


class Problem(NamedTuple):
    """One frame, scaled to a peak near 1. `noise` is the variance of a sample's real or imaginary part."""

    operator: Operator
    noise: float
    space: Workspace
    team: Team


class Schedule(NamedTuple):
    """The noise that the rounds assume: `first` and `last` times the unknown's energy, plus `noise` times its own."""

    first: float
    last: float
    noise: float


class Descent:
    """Estimates x from `space.target` = Aᴴy. After each `run`, `space.mean` holds the estimate."""

    def __init__(self, problem: Problem, hierarchy: Hierarchy, schedule: Schedule, rounds: int) -> None:
        self._problem, self._hierarchy = problem, hierarchy
        self._step = STEP
        self.rounds, self.moved = 0, 0.0
        space = problem.space
        energies = sum(problem.team.both(self._begin)) / (2 * STEP**2)
        # Aliasing carries energy between bands, so each band's level is drawn half-way to the mean.
        level = np.sqrt(energies * (energies @ space.bank.shares))
        ends = [factor * level + schedule.noise * problem.noise for factor in (schedule.first, schedule.last)]
        self._noises = (ends[0] * (ends[1] / ends[0]) ** (np.arange(rounds)[:, None] / (rounds - 1))).astype(np.float32)

    def _begin(self, half: int) -> np.ndarray:
        """Observe one plane from a start of zero. Returns each band's mean energy."""
        space, no_update = self._problem.space, np.empty(0, np.float32)
        plane = space.planes[half]
        plane.point[:] = plane.mean[:] = plane.mapped[:] = 0
        advance(space.transforms[half], plane, self._hierarchy, no_update, np.float32(STEP), np.float32(MOMENTUM))
        cells = plane.energies[:, ::2, : space.bank.columns]
        return np.einsum("byx->b", cells) / cells[0].size

    def run(self, rounds: int) -> None:
        operator, _, space, _ = self._problem
        if self.rounds:
            space.point[:] = space.mean
        before = None
        for _ in range(rounds):
            if self.rounds:
                operator.normal(space.point, space.phase, space.mapped)
            if not operator.on_grid:
                before = self._limit_step(before)
            self.moved = self._advance(self._noises[self.rounds], self._step if self.rounds else 0)
            self.rounds += 1

    def _advance(self, noises: np.ndarray, step: float) -> float:
        _, _, space, team = self._problem
        fixed = (self._hierarchy, noises, np.float32(step), np.float32(MOMENTUM))
        return sum(team.both(lambda half: advance(space.transforms[half], space.planes[half], *fixed)))

    def _limit_step(self, before: tuple[np.ndarray, np.ndarray] | None) -> tuple[np.ndarray, np.ndarray]:
        """Shorten the step if the last move shows an eigenvalue above 1. One that diverged would dominate the move."""
        space = self._problem.space
        if before is not None:
            move, mapped = space.point - before[0], space.mapped - before[1]
            if inner(mapped, mapped) > inner(move, mapped) > 0:
                self._step = min(self._step, STEP * inner(move, mapped) / inner(mapped, mapped))
        return space.point.copy(), space.mapped.copy()

    def finish(self) -> float:
        """Put back into the mean what the data hold beyond noise. Returns the residual's mean square per real pixel."""
        operator, noise, space, _ = self._problem
        operator.normal(space.mean, space.phase, space.mapped)
        residual = np.subtract(space.target, space.mapped, out=space.spare)
        energy = inner(residual, residual) / (2 * space.bank.shape[0] * space.bank.shape[1])
        of_noise = noise * operator.share
        # With every sample measured there is nothing to infer, and the whole residual makes it the inverse FFT.
        share = 1.0 if operator.is_complete or not energy else max(MIN_CONSISTENCY, 1 - of_noise / energy)
        residual *= np.float32(share * self._step / STEP)
        space.mean += residual
        return energy
