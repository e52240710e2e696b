"""The Nyquist ghost of EPI: a factor exp(g(x)) by which forward lines differ from reversed ones, after an FFT along x.

Gradient delays and eddy currents make its phase linear in x. Each receive channel adds a delay and a tilt of its own.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

FAINT_COIL = 1e-3
"""A coil with less than this share of the strongest one's energy takes the ghost of all the coils together."""
DARK = 0.04
"""A pixel with less than this share of the energy half a field of view away may hold nothing but a ghost."""
LONGEST_DELAY = 6
"""In samples, either way, when the delay is searched for."""
_TURNS = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_MOST_COLUMNS, _MOST_COILS, _PATCH_VALUES = 48, 6, 24
_FLOOR = 1e-4


def measured_ghost(forward: np.ndarray, backward: np.ndarray) -> np.ndarray | None:
    """g (coil, x), from the (line, coil, x) profiles of lines without phase encoding (Heid 1997).

    Lines on both sides of an opposite one are averaged, which cancels the phase that a field offset adds.
    """
    lead = forward.mean(axis=0) * backward.mean(axis=0).conj()
    if not (np.isfinite(lead).all() and lead.any()):
        return None
    total, x = lead.sum(axis=0), np.arange(lead.shape[1]) - lead.shape[1] // 2
    slope = np.angle(np.vdot(total[:-1], total[1:]))
    phase = slope * x + np.angle(np.vdot(np.exp(1j * slope * x), total))
    phase = phase + _line(np.angle(total * np.exp(-1j * phase))[None], abs(total)[None])
    tilt = np.nan_to_num(np.log(abs(forward).mean(axis=0) / abs(backward).mean(axis=0))).clip(-1, 1)
    return 1j * phase + _line(tilt + 1j * np.angle(lead * np.exp(-1j * phase)), abs(lead))


class FittedGhost(NamedTuple):
    """g (x). `gain` is how far it lowers the cost, and `depth` how far a quarter turn more would raise it."""

    ghost: np.ndarray
    gain: float
    depth: float


def fitted_ghost(
    profiles: np.ndarray, backward: np.ndarray, rows: np.ndarray, offset: float, fixed: bool
) -> FittedGhost:
    """From the (line, coil, x) profiles of the image's own lines, which lie in these `rows` of k-space.

    Smooth coil maps and an empty background let each line be predicted from its neighbours, and a ghost spoils that.
    So this is the linear phase under which patches of lines have the lowest rank: the cost is the log-determinant of
    their covariance, in each column. The forward echoes are expected `offset` samples after the reversed ones, and if
    that is `fixed`, only the constant phase is fitted.
    """
    from scipy.optimize import minimize  # Slow to import, and only EPI needs it.

    width = profiles.shape[2]
    strength = np.square(abs(profiles), dtype=float).sum(axis=(0, 1))
    columns = np.sort(np.argsort(-strength)[: np.sum(strength > DARK * strength.max())])
    columns = columns[:: 1 + len(columns) // _MOST_COLUMNS]
    x = 2 * np.pi * (np.arange(width) - width // 2) / width
    halves = _halves(profiles[..., columns], backward, (rows - rows.min()) // line_step(rows))
    base, cross = _patch_covariances(halves)

    def covariance(phase: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turned = cross * np.exp(-1j * phase)[:, None, None]
        return base + turned + turned.conj().mT, turned

    def volumes(phase: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(covariance(phase)[0])[1] / base.shape[1]

    def cost(line: np.ndarray) -> tuple[float, np.ndarray]:
        whole, turned = covariance(phase := (start + terms @ line)[columns])
        slopes = 2 * np.trace(np.linalg.solve(whole, turned), axis1=1, axis2=2).imag / base.shape[1]
        return volumes(phase).mean(), slopes @ terms[columns] / len(columns)

    # Each column's cost depends on its own phase alone, so a table serves the search over all lines.
    table = np.array([volumes(np.full(len(columns), turn)) for turn in _TURNS])
    slopes = offset + (np.zeros(1) if fixed else np.arange(-2 * LONGEST_DELAY, 2 * LONGEST_DELAY, 0.05))
    steps = np.rint(np.outer(slopes, x[columns]) / _TURNS[1]).astype(int)
    costs = [table[(steps + n) % len(_TURNS), np.arange(len(columns))].mean(axis=1) for n in range(len(_TURNS))]
    turn, slope = np.unravel_index(np.argmin(costs), np.shape(costs))
    start, terms = _TURNS[turn] + slopes[slope] * x, np.column_stack([np.ones(width), x * (not fixed)])
    best = minimize(cost, np.zeros(2), jac=True, options={"gtol": 1e-4})
    phase = start + terms @ best.x
    if abs(volumes(phase[columns] + np.pi).mean() - best.fun) < 1e-3:
        # Half a turn more gives the same image half a field of view away. The one in the middle is taken, and where
        # neither is, as when the image folds over, the smaller phase.
        centred = _centredness(halves, phase[columns]) if line_step(rows) == 1 else 0
        phase += np.pi * ((centred if abs(centred) > 0.1 else np.cos(phase[width // 2])) < 0)
    gain, depth = (float(volumes(other[columns]).mean() - best.fun) for other in (offset * x, phase + np.pi / 2))
    return FittedGhost(1j * phase, gain, depth)


def line_step(rows: np.ndarray) -> int:
    """The acceleration of regular sampling."""
    return max(1, int(np.gcd.reduce(rows - rows.min())))


def _halves(profiles: np.ndarray, backward: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(direction, x, row, coil): k-space with only its forward lines, and only its reversed ones, in a few coils."""
    flat = profiles.transpose(0, 2, 1).astype(complex) / abs(profiles).max()
    coils = np.linalg.eigh(np.einsum("lxi,lxj->ij", flat.conj(), flat, optimize=True))[1][:, -_MOST_COILS:]
    halves = np.zeros((2, rows.max() + 1, flat.shape[1], coils.shape[1]), complex)
    np.add.at(halves, (backward.astype(int), rows), flat @ coils)
    return halves.swapaxes(1, 2)


def _patch_covariances(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(x, value, value): the part that a ghost leaves alone, and that which turns with its phase."""
    _, columns, height, coils = halves.shape
    length = max(2, min(_PATCH_VALUES // coils, height // (coils + 2)))
    padded = np.pad(halves, ((0, 0), (0, 0), (length - 1, length - 1), (0, 0)))
    ahead, behind = sliding_window_view(padded, length, axis=2).reshape(2, columns, -1, coils * length)
    base = ahead.mT @ ahead.conj() + behind.mT @ behind.conj()
    floor = _FLOOR * np.trace(base, axis1=1, axis2=2).real.mean() / base.shape[1]
    return base + floor * np.eye(base.shape[1]), ahead.mT @ behind.conj()


def _centredness(halves: np.ndarray, phase: np.ndarray) -> float:
    """From 1 for an image in the middle of the field of view along y, to -1 for one at its edge."""
    image = scipy.fft.ifft(halves[0] * np.exp(-1j * phase)[:, None, None] + halves[1], axis=1)
    rows = np.linalg.norm(image, axis=2).sum(axis=0)
    return float(rows @ np.cos(2 * np.pi * np.arange(len(rows)) / len(rows)) / rows.sum())


def remaining_ghost(profiles: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """g (x), from the (line, coil, x) profiles of consecutive lines, which alternate as `backward` says.

    The eddy currents of the first echoes are not yet those of the later ones. So this is the linear phase that leaves
    the image's empty parts darkest.
    """
    from scipy.optimize import minimize  # Slow to import, and only EPI needs it.

    even = len(profiles) // 2 * 2
    profiles = profiles[:even] / max(abs(profiles).max(), np.finfo(np.float32).tiny)
    ahead, behind = (scipy.fft.ifft(profiles * (backward[:even, None, None] == way), axis=0) for way in (False, True))
    cross = 2 * (ahead * behind.conj()).sum(axis=1)
    energy = np.square(abs(ahead + behind)).sum(axis=1)
    partner, x = np.roll(energy, even // 2, axis=0), np.linspace(-1, 1, profiles.shape[2])
    dark = (energy < DARK * partner) & (partner > DARK * energy.max())
    if dark.any(axis=0).sum() < 8:
        return 0j * x
    terms, cross = np.vander(x[np.nonzero(dark)[1]], 2), cross[dark].astype(complex)
    rest = energy[dark] + 1e-4 * partner[dark] - cross.real

    def brightness(line: np.ndarray) -> tuple[float, np.ndarray]:
        turned = cross * np.exp(-1j * (terms @ line))
        return np.log(rest + turned.real).mean(), (turned.imag / (rest + turned.real)) @ terms / len(terms)

    return 1j * np.polyval(minimize(brightness, np.zeros(2), jac=True).x, x)


def _line(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted least-squares line through each row, drawn towards zero in rows of little weight."""
    terms, weights = np.vander(np.linspace(-1, 1, values.shape[1]), 2), weights / weights.sum(axis=1).max()
    gram = np.einsum("cx,xi,xj->cij", weights, terms, terms)
    prior = FAINT_COIL * (gram.mean(axis=0) + 1e-6 * np.eye(2))
    return np.linalg.solve(gram + prior, ((weights * values) @ terms)[..., None])[..., 0] @ terms.T
