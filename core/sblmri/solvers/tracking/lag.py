"""Telling when a live image does not keep up with a change."""

import numpy as np

from sblmri.solvers.tracking.filter import FrameEstimate
from sblmri.solvers.tracking.posterior import PATCH

TOO_FAST = (
    "Something changes too fast for this sampling to place it surely, so values in and around the change may be off. "
    "Refinement does better, and so would more lines in each frame."
)


def too_faint(row: int, column: int) -> str:
    return (
        f"A change near row {row}, column {column} is too faint for single frames to show, so the live image follows "
        "it late. Refinement has no such lag."
    )


def unfollowed(estimate: FrameEstimate) -> tuple[str, ...]:
    """A warning if the variances had not settled, or if the prior has held one place back frame after frame."""
    parameters, held = estimate.observation.context.parameters, estimate.state.held_back
    if estimate.observation.encoding.is_complete:
        return ()
    if not estimate.inferred.is_settled and parameters.carries_mean:
        return (TOO_FAST,)
    if not held.size:
        return ()
    energy = np.square(held).sum(axis=0)
    of_noise = estimate.observation.noise * float(estimate.observation.band_coverage[-1]) / PATCH**2
    of_noise *= (1 - parameters.held_persistence) / (1 + parameters.held_persistence)
    if energy.max() <= parameters.held_evidence**2 * max(float(energy.mean()) / 2, of_noise):
        return ()
    return (too_faint(*(PATCH * int(n) + PATCH // 2 for n in np.unravel_index(energy.argmax(), energy.shape))),)
