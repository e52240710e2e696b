"""Dynamic MRI reconstruction by support-aided sparse Bayesian learning: arrays in, arrays out."""

from sblmri.dense.model import Solution
from sblmri.dense.solver import solve
from sblmri.errors import InvalidInputError, MissingExtraError, SblmriError, SolverError
from sblmri.frames import Frame, parse_frame
from sblmri.result import Result
from sblmri.scoring import nmse
from sblmri.sequence import State, step
from sblmri.settings import Settings
from sblmri.wavelets import sparsify

__all__ = [
    "Frame",
    "InvalidInputError",
    "MissingExtraError",
    "Result",
    "SblmriError",
    "Settings",
    "Solution",
    "SolverError",
    "State",
    "nmse",
    "parse_frame",
    "solve",
    "sparsify",
    "step",
]
