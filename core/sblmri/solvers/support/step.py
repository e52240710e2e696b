"""One frame of k-space under `prior: support`: the prior mean is zero, and P is the previous frame's support.

Every frame is solved in shift-invariant wavelets, by the tracking solver without its prediction. Only the orthonormal
transform can give an image exactly, and its search is a hundred times slower, so that runs where images prove sparse.
"""

from dataclasses import replace

import numpy as np

from sblmri.calibration import Coils
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.operators.encoding import CartesianEncoding, encoding_of
from sblmri.solvers.sequence import too_few_measurements
from sblmri.solvers.support.search import SMALL_IMAGE
from sblmri.solvers.support.sparse import Arrays, carried, looks_sparse, sparse_result
from sblmri.solvers.tracking.backend import Backend
from sblmri.solvers.tracking.model import Model
from sblmri.solvers.tracking.parameters import DEFAULTS, Parameters
from sblmri.solvers.tracking.report import TOO_FEW
from sblmri.solvers.tracking.state import TrackerState
from sblmri.solvers.tracking.tracker import tracking_step

ERROR_WEIGHTS = DEFAULTS.alone_weights._replace(noise=1)
"""With no prediction, a frame errs much as one solved alone does, and keeps all the noise that it measured."""

ZERO_MEAN = Parameters(
    carries_mean=False,
    first_iterations=(18, 36, 40, 48, 80),
    last_iterations=(12, 24, 32, 48, 80),
    tolerance=(1e-3, 3e-4, 1e-4, 5e-5, 2e-5),
    model_error=1e-5,
    start_error=1e-5,
    leak=0,
    settled=np.inf,
    updates=(1,) * 5,
    shape=2.0,
    hyperprior_shape=200.0,
    spread=0.05,
    persistence=0.7,
    tracked_weights=ERROR_WEIGHTS,
    alone_weights=ERROR_WEIGHTS,
)
"""An image's variances span a far wider range than a change's, and are better known from the frame before. So they get
more iterations and a firmer b, and less of their mean goes to the weak cells. Chosen on the phantom."""

PATIENCE = 4
"""The frames for which the search goes on without success. `support_patience` counts them down."""


def support_step(
    settings: Settings, state: TrackerState, search: Arrays, coils: Coils, model: Model, backend: Backend
) -> tuple[TrackerState, Arrays, Result]:
    """`search` is what the exact search carries. The frame must hold a sample that is not zero."""
    is_first, encoding = state.last is None, encoding_of(coils.measurements, settings.shape, model.encoding)
    state, result = tracking_step(settings, state, coils, _without_mean(model), backend)
    count, patience = encoding.samples, int(search.get("support_patience", 0))
    is_whole = count == settings.pixels and type(encoding) is CartesianEncoding
    may_start = is_first or count >= settings.pixels / 2
    if (may_start or patience) and looks_sparse(settings, result.image):
        patience = PATIENCE
    # A small image says too little about its sparsity, and is cheap to search.
    is_due = patience or (may_start and settings.pixels <= SMALL_IMAGE)
    is_possible = not (is_whole or coils.provisional) and coils.second_maps is None
    sparse = sparse_result(settings, search, coils, encoding) if is_due and is_possible else None
    if sparse:
        result = sparse
    elif not is_whole:
        others = tuple(warning for warning in result.warnings if warning != TOO_FEW)
        too_few = too_few_measurements(settings, count * len(coils.measurements.kspace))
        result = replace(result, converged=False, warnings=(*others, too_few))
    if (patience := PATIENCE if sparse else patience - 1) <= 0:
        return state, {}, result
    return state, carried(settings, search, result, bool(sparse)) | {"support_patience": np.asarray(patience)}, result


def _without_mean(model: Model) -> Model:
    """`ZERO_MEAN`, but for the parameters that the researcher has changed."""
    own = {name: value for name, value in vars(model.parameters).items() if value != getattr(DEFAULTS, name)}
    return replace(model, parameters=replace(ZERO_MEAN, **own))
