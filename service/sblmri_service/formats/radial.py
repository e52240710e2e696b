"""Plain radial trajectories, for data that comes without one."""

import math

import numpy as np

ORDERINGS = {
    "radial-360": "spokes evenly over a full turn",
    "radial-180": "spokes evenly over half a turn",
    "golden-angle": "each spoke 111.25° after the last",
}
GOLDEN_ANGLE = 2 * math.pi / (1 + math.sqrt(5))


def spoke_angles(ordering: str, spokes: int, first: int) -> np.ndarray:
    """The angles of one frame. The golden angle goes on from spoke number `first`; the even orderings start again."""
    if ordering == "golden-angle":
        return GOLDEN_ANGLE * np.arange(first, first + spokes)
    return np.linspace(0, 2 * math.pi if ordering == "radial-360" else math.pi, spokes, endpoint=False)


def radial_trajectory(angles: np.ndarray, samples: int, delay: np.ndarray) -> np.ndarray:
    """(spoke, sample, 2) as (ky, kx), in samples. As in `bart traj -r`, angle 0 runs along x and turns towards y.

    A spoke in direction n crosses the centre `delay` · n later than at sample `samples // 2`; `delay` is 2×2.
    """
    directions = np.column_stack([np.sin(angles), np.cos(angles)])
    return directions[:, None] * (np.arange(samples) - samples // 2)[:, None] - (directions @ delay)[:, None]


def estimate_delay(kspace: np.ndarray, angles: np.ndarray) -> np.ndarray | None:
    """The 2×2 gradient delay, in samples, from (coil, spoke, sample) data. None unless the spokes fill a whole turn.

    The centre of a spoke's energy lies nᵀ · delay · n from its middle, plus an offset that the object's phase causes.
    The opposite spoke reads the same line backwards, so that offset is odd in n while the delay is even, and a fit of
    a few harmonics of the angle tells them apart.
    """
    turn = np.sort(angles % (2 * math.pi))
    if len(angles) < 11 or np.diff(turn, append=turn[0] + 2 * math.pi).max() > math.pi / 3:
        return None
    energy = np.square(abs(kspace), dtype=np.float64).sum(axis=0)
    if not energy.sum(axis=1).all():
        return None
    # Noise spreads evenly, and would pull the centre of the energy towards the middle of the readout.
    energy -= np.quantile(energy, 0.25)
    offsets = np.arange(energy.shape[1]) - energy.shape[1] // 2
    window = abs(offsets) < energy.shape[1] / 4
    centres = energy[:, window] @ offsets[window] / np.maximum(energy[:, window].sum(axis=1), 1e-300)
    y, x = np.sin(angles), np.cos(angles)
    odd = [wave(order * angles) for order in (1, 3) for wave in (np.sin, np.cos)]
    yy, yx, xx = np.linalg.lstsq(np.column_stack([y * y, 2 * y * x, x * x, *odd]), centres)[0][:3]
    return np.array([[yy, yx], [yx, xx]])
