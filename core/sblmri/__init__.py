"""Dynamic MRI reconstruction by support-aided sparse Bayesian learning: arrays in, arrays out."""

from sblmri.data.errors import InvalidInputError, MissingExtraError, SblmriError, SolverError
from sblmri.data.frames import Frame, parse_frame
from sblmri.data.result import Result
from sblmri.data.scoring import nmse
from sblmri.data.settings import Settings
from sblmri.operators.wavelets import sparsify
from sblmri.solvers.dense.solver import solve
from sblmri.solvers.hierarchy import Solution
from sblmri.solvers.step import State, step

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
