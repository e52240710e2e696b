"""Plain radial trajectories, for data that comes without one."""

import math

import numpy as np

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
GOLDEN_ANGLES = {
    "golden-angle": math.pi / GOLDEN_RATIO,
    **{f"tiny-golden-{n}": math.pi / (GOLDEN_RATIO + n - 1) for n in range(2, 15)},
}
"""The tiny golden angles are those of Wundrak et al. (2015), numbered as in `bart traj -s`."""

ORDERINGS = {
    "radial-360": "spokes evenly over a full turn",
    "radial-180": "spokes evenly over half a turn",
    **{name: f"each spoke {math.degrees(angle):.2f}° after the last" for name, angle in GOLDEN_ANGLES.items()},
}
OFFERED_ORDERINGS = [
    *((name, ORDERINGS[name]) for name in ("radial-360", "radial-180", "golden-angle")),
    ("tiny-golden-7", f"{ORDERINGS['tiny-golden-7']}; likewise 2 to 14"),
]
"""What a question lists, as (name, meaning)."""


def spoke_angles(ordering: str, spokes: int, first: int) -> np.ndarray:
    """The angles of one frame. A golden angle goes on from spoke number `first`; the even orderings start again."""
    if ordering in GOLDEN_ANGLES:
        return GOLDEN_ANGLES[ordering] * np.arange(first, first + spokes)
    return np.linspace(0, 2 * math.pi if ordering == "radial-360" else math.pi, spokes, endpoint=False)


def radial_trajectory(angles: np.ndarray, samples: int, centre: float) -> np.ndarray:
    """(spoke, sample, 2) as (ky, kx), in samples. As in `bart traj -r`, angle 0 runs along x and turns towards y."""
    directions = np.column_stack([np.sin(angles), np.cos(angles)])
    return directions[:, None] * (np.arange(samples) - centre)[:, None]
