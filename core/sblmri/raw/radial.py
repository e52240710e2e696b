"""Plain radial trajectories, for data that comes without one."""

import math
import re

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
    ("angle-137.51", "each spoke 137.51° after the last; likewise any other angle"),
]
"""What a question lists, as (name, meaning)."""

CARTESIAN = "cartesian"
"""In place of a trajectory, this says that the readouts are Cartesian lines, whatever they look like."""
OFFERED_CARTESIAN = (CARTESIAN, "they are Cartesian lines after all")


def increment(ordering: object) -> float | None:
    """The angle in radians from one spoke to the next, if the ordering's name fixes it."""
    if stated := re.fullmatch(r"angle-(-?\d{1,3}(?:\.\d+)?)", str(ordering)):
        return math.radians(float(stated[1]))
    return GOLDEN_ANGLES.get(str(ordering))


def is_named(trajectory: object) -> bool:
    """Whether this names an ordering of spokes, and not a file."""
    return str(trajectory) in ORDERINGS or increment(trajectory) is not None


def meaning(ordering: str) -> str:
    return ORDERINGS.get(ordering) or f"each spoke {math.degrees(increment(ordering) or 0):g}° after the last"


def spoke_angles(ordering: str, spokes: int, first: int) -> np.ndarray:
    """The angles of one frame. A fixed increment goes on from spoke number `first`; the even orderings start again."""
    if (step := increment(ordering)) is not None:
        return step * np.arange(first, first + spokes)
    return np.linspace(0, 2 * math.pi if ordering == "radial-360" else math.pi, spokes, endpoint=False)


def radial_trajectory(angles: np.ndarray, samples: int, centre: float) -> np.ndarray:
    """(spoke, sample, 2) as (ky, kx), in samples. As in `bart traj -r`, angle 0 runs along x and turns towards y."""
    directions = np.column_stack([np.sin(angles), np.cos(angles)])
    return directions[:, None] * (np.arange(samples) - centre)[:, None]
