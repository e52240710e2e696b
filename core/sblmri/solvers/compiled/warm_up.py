"""Every compiled loop, run once."""

import numpy as np

from sblmri.data.measurements import CartesianMeasurements, NoncartesianMeasurements
from sblmri.data.settings import Settings
from sblmri.operators.encoding import encoding_of
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.compiled.thread_pool import partners
from sblmri.solvers.tracking.backend import Search
from sblmri.solvers.tracking.prior import Constants


def warm_up() -> None:
    """For the default wavelet."""
    backend, images = CompiledBackend(Settings((16, 16), "cartesian"), 1), np.ones((1, 16, 16), np.complex64)
    planes = backend.unit_phase(images, images != 0)
    for frame in (
        CartesianMeasurements(images, np.arange(16)),
        CartesianMeasurements(images, np.arange(16), images[0] != 0),
        NoncartesianMeasurements(images[:, 0], np.eye(16, 2, dtype=np.float32)),
    ):
        encoding = backend.twin(encoding_of(frame, (16, 16), density=backend.density_weights), images[None], {})
        assert encoding
        encoding.normal(backend.without_phase(encoding.backprojection, planes), planes)
    energy, stack = backend.energies(planes, 0), backend.regressors(planes)
    backend.learned_variances(energy, energy, backend.mixed(energy, energy, (1, 1)), Constants(*np.ones(5, np.float32)))
    backend.advance(
        Search(*np.stack([planes] * 6)), backend.shrink(backend.gains(energy, 1), planes), planes, (1, 1, 1)
    )
    backend.accumulate(coefficients := backend.analysed(planes), None, coefficients, energy)
    backend.synthesised(coefficients)
    backend.inners(backend.blend([planes], [1]), [planes])
    backend.products(stack, stack)
    backend.solve(np.ones((1, 1, 1, 1)), np.ones((1, 1, 1)))
    fields = backend.interpolated(planes[0], planes[None])
    backend.with_phase(backend.warp(backend.combine(stack[:2], fields), fields), planes)
    partners()
