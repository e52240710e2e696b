"""How many of the leading coefficients the data call for, and how much they leave unexplained.

With fewer measurements than unknowns, the printed update of γ lets m coefficients absorb all the noise. So the noise
level is taken instead from least squares on the k most significant coefficients. One QR factorisation gives the
residual for every k. Where a residual vanishes, the support is found. Otherwise k minimises the length of a code for
y, which charges each coefficient for its value and for its place among the n.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from sblmri.solvers.dense.posterior import Posterior
from sblmri.solvers.dense.problem import DenseSystem
from sblmri.solvers.hierarchy import CLEAR_MARGIN, squared, support_of

EXACT_CLIFF = 1e7
RIVAL_PROBES = 4


@dataclass(frozen=True, eq=False)
class Subset:
    """`members` leave the variance `unexplained` in each measurement. Of two subsets, the lower `cost` is better.

    A `clear` subset stands well above what it leaves, as a sparse signal does above noise. Where the measurements are
    too few, the coefficients found run down into those missed without a gap.
    """

    members: np.ndarray
    unexplained: float
    cost: float
    exact: bool
    clear: bool


def best_subset(problem: DenseSystem, order: np.ndarray, rank: int, outside: float) -> Subset:
    """The best leading part of `order`.

    Only `rank` of the measurements are independent. The energy `outside` their span is beyond any subset's reach.
    """
    atoms, y, prior, floor = problem.atoms, problem.y, problem.prior, problem.floor
    order = order[: max(0, rank - 1 - rank // 64)]
    reflected, _ = np.linalg.qr(np.vstack([atoms[order], y]).T, mode="raw")
    drops = squared(reflected[-1, : len(order) + 1])  # R's last column: the raw form is transposed.
    if rank < len(y):
        drops[-1] = max(drops[-1] - outside, 0)
    counts = np.arange(len(drops))
    spare = max(rank, 1) - counts
    unexplained = np.cumsum(drops[::-1])[::-1] / spare
    # A residual with only one or two degrees of freedom is now and then tiny by chance.
    exact = unexplained < np.where(spare > 2, floor, 1e-4 * floor)
    # Coherent columns approach y gradually, however wrong they are. The true support ends in a cliff.
    exact[1:] &= drops[:-1] > EXACT_CLIFF * unexplained[1:]
    if exact.any():
        return Subset(_without_zeros(problem, order[: exact.argmax()]), floor, -np.inf, exact=True, clear=True)

    unexplained = np.maximum(unexplained, floor)
    inside = _running_total(prior[order])
    places = _log_choices(inside, prior.sum()) + _log_choices(counts - inside, len(atoms) - prior.sum())
    # A value's size may lie anywhere between the noise and the whole of y, evenly on a logarithmic scale.
    sizes = counts * np.maximum(2 * np.log(np.log1p(drops.sum() / unexplained)) - 2.5, 2)
    values = spare * np.log(unexplained) + _running_total(np.log(drops + unexplained)[:-1]) + sizes
    cost = values * (1 if y.dtype.kind == "c" else 0.5) + places
    count = int(cost.argmin())
    clear = count > 0 and np.sort(drops[:count])[count // 2] > CLEAR_MARGIN * unexplained[count]
    return Subset(order[:count], float(unexplained[count]), float(cost[count]), exact=False, clear=bool(clear))


def _without_zeros(problem: DenseSystem, members: np.ndarray) -> np.ndarray:
    """An exact subset also holds the zeros that ranked above the weakest of its true members."""
    whole = Posterior(problem.atoms[members], problem.y, np.ones(len(members)), problem.floor)
    kept = members[support_of(whole.mean, whole.variances)]
    if len(kept) == len(members):
        return members
    # Of two columns that are nearly parallel, neither may be needed alone, and yet one of them is.
    rest = Posterior(problem.atoms[kept], problem.y, np.ones(len(kept)), problem.floor)
    return kept if squared(rest.residual).mean() < squared(whole.residual).mean() + 10 * problem.floor else members


def rivals(problem: DenseSystem, members: np.ndarray) -> np.ndarray:
    """The other columns in the span of `members`. If there are any, an exact fit is only one of many as sparse.

    Random vectors are made orthogonal to that span. They are then orthogonal to these columns too, and to no others.
    """
    basis = np.linalg.qr(problem.atoms[members].T)[0]
    probes = np.random.default_rng(0).standard_normal((len(basis), RIVAL_PROBES))
    probes = probes - basis @ (basis.conj().T @ probes)
    outside = squared(problem.atoms @ probes.conj()).mean(axis=1)
    return np.setdiff1d(np.flatnonzero(outside < problem.floor), members)


def _running_total(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(values)])


def _log_choices(chosen: np.ndarray, among: int) -> np.ndarray:
    return gammaln(among + 1) - gammaln(chosen + 1) - gammaln(among - chosen + 1)
