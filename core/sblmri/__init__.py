"""Dynamic MRI reconstruction by support-aided sparse Bayesian learning: arrays in, arrays out."""

from sblmri.errors import InvalidInputError, MissingExtraError, SblmriError, SolverError
from sblmri.frames import Frame, parse_frame
from sblmri.result import Result
from sblmri.scoring import nmse
from sblmri.sequence import State, step
from sblmri.settings import Settings

__all__ = [
    "Frame",
    "InvalidInputError",
    "MissingExtraError",
    "Result",
    "SblmriError",
    "Settings",
    "SolverError",
    "State",
    "nmse",
    "parse_frame",
    "step",
]
