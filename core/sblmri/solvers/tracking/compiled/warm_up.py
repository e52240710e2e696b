"""Every compiled loop, run once."""

import numpy as np

from sblmri.data.measurements import CartesianMeasurements, NoncartesianMeasurements
from sblmri.data.settings import Settings
from sblmri.solvers.tracking.compiled.passes import CompiledPasses
from sblmri.solvers.tracking.compiled.team import partners
from sblmri.solvers.tracking.hierarchy import Constants
from sblmri.solvers.tracking.passes import Search


def warm_up() -> None:
    """For the default wavelet."""
    passes, images = CompiledPasses(Settings((16, 16), "cartesian"), 1), np.ones((1, 16, 16), np.complex64)
    planes = passes.unit_phase(images, images != 0)
    for frame in (
        CartesianMeasurements(images, np.arange(16)),
        CartesianMeasurements(images, np.arange(16), images[0] != 0),
        NoncartesianMeasurements(images[:, 0], np.eye(16, 2, dtype=np.float32)),
    ):
        sensing = passes.sensing(frame, images[None])
        sensing.normal(passes.without_phase(sensing.backprojection, planes), planes)
    energy, stack = passes.energies(planes, 0), passes.regressors(planes)
    passes.learned_variances(energy, energy, passes.mixed(energy, energy, (1, 1)), Constants(*np.ones(5, np.float32)))
    passes.advance(Search(*np.stack([planes] * 6)), passes.shrink(passes.gains(energy, 1), planes), planes, (1, 1, 1))
    passes.accumulate(coefficients := passes.analysed(planes), None, coefficients, energy)
    passes.synthesised(coefficients)
    passes.inners(passes.blend([planes], [1]), [planes])
    passes.products(stack, stack)
    passes.solve(np.ones((1, 1, 1, 1)), np.ones((1, 1, 1)))
    fields = passes.interpolated(planes[0], planes[None])
    passes.with_phase(passes.warp(passes.combine(stack[:2], fields), fields), planes)
    partners()
