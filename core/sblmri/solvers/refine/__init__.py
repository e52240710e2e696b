"""Refinement: every frame of a series solved again, with the frames on both sides of it."""

from sblmri.solvers.refine.series import can_refine, refine, refine_window, survey
from sblmri.solvers.refine.windowing import Window, windows

__all__ = ["Window", "can_refine", "refine", "refine_window", "survey", "windows"]
