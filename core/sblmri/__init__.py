"""Dynamic MRI reconstruction by support-aided sparse Bayesian learning: arrays in, arrays out."""

from sblmri.data.errors import InvalidInputError, MissingExtraError, SblmriError, SolverError
from sblmri.data.frames import Frame, parse_frame
from sblmri.data.geometry import Geometry
from sblmri.data.result import Result
from sblmri.data.scan import Scan
from sblmri.data.scoring import nmse
from sblmri.data.settings import Settings
from sblmri.operators.encoding import Encoding
from sblmri.operators.wavelets import sparsify
from sblmri.reconstruction.api import reconstruct
from sblmri.reconstruction.results import Reconstruction
from sblmri.solvers.dense.solver import solve
from sblmri.solvers.hierarchy import Solution
from sblmri.solvers.step import State, step
from sblmri.solvers.tracking.model import Model
from sblmri.solvers.tracking.parameters import Parameters
from sblmri.solvers.tracking.predictors import Predictor
from sblmri.version import __version__ as __version__

__all__ = [
    "Encoding",
    "Frame",
    "Geometry",
    "InvalidInputError",
    "MissingExtraError",
    "Model",
    "Parameters",
    "Predictor",
    "Reconstruction",
    "Result",
    "SblmriError",
    "Scan",
    "Settings",
    "Solution",
    "SolverError",
    "State",
    "nmse",
    "parse_frame",
    "reconstruct",
    "solve",
    "sparsify",
    "step",
]
