"""The paper's protocol for a sequence: what one frame's coefficients hand to the next, and when to warn."""

import numpy as np

from sblmri.data.settings import FIRST_FRAME_FRACTION, Settings
from sblmri.solvers.hierarchy import squared

NEWEST_WEIGHT = 0.75
"""The most that one frame counts in `energy`. The rest is what carries a sequence across a bad frame."""

START_FLOOR = 0.003
"""The least variance that a coefficient starts from, against their mean, so that a pruned one can come back."""

WARN_ABOVE_NMSE = 1e-5
TRY_TRACKING = ", or use `prior: tracking`, which solves for the change between frames and needs no sparse image"


def carried_energy(earlier: np.ndarray | None, mean: np.ndarray, explained: float) -> np.ndarray:
    """A frame counts as far as a sparse image explains it, and by shares, so that its brightness does not matter."""
    energy = squared(mean)
    if not energy.any():
        return energy if earlier is None else earlier
    energy /= energy.mean()
    if earlier is None or not earlier.any():
        return energy
    return earlier + NEWEST_WEIGHT * explained**2 * (energy - earlier)


def frame_warnings(settings: Settings, count: int, first: bool, underdetermined: bool, nmse: float) -> tuple[str, ...]:
    warnings = []
    advised = settings.advised_measurements[0]
    if first and count < int(FIRST_FRAME_FRACTION * settings.pixels):
        warnings.append(
            f"The first frame has {count} measurements, fewer than the {advised} advised. "
            "It has no earlier frame to lean on, and later frames start from its support."
        )
    if underdetermined and nmse > WARN_ABOVE_NMSE:
        warnings.append(too_few_measurements(settings, count))
    return tuple(warnings)


def too_few_measurements(settings: Settings, count: int) -> str:
    advice = "" if settings.prior == "tracking" else TRY_TRACKING
    return (
        f"Too few measurements for this frame's support: {count} do not single out its wavelet coefficients, "
        f"so the image is approximate (see its estimated NMSE). Send more measurements per frame{advice}."
    )
