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


def radial_trajectory(angles: np.ndarray, samples: int, centre: float) -> np.ndarray:
    """(spoke, sample, 2) as (ky, kx), in samples. As in `bart traj -r`, angle 0 runs along x and turns towards y."""
    directions = np.column_stack([np.sin(angles), np.cos(angles)])
    return directions[:, None] * (np.arange(samples) - centre)[:, None]
