"""The fused loops against the plain operators and PyWavelets."""

import numpy as np
import pytest
import pywt
from hypothesis import example, given
from hypothesis import strategies as st

import sblmri
from sblmri.operators import nufft
from sblmri.operators.encoding import encoding_of
from sblmri.solvers.tracking.compiled.filters import analyse, synthesise
from sblmri.solvers.tracking.compiled.lanes import aligned_zeros
from sblmri.solvers.tracking.operators import make_operator, sample_weights
from sblmri.solvers.tracking.planes import to_complex, to_planes, to_strips, zero_planes
from sblmri.solvers.tracking.team import Team
from sblmri.solvers.tracking.undecimated import FilterBank

shapes = st.tuples(st.integers(1, 80), st.integers(1, 80))


def random(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def measurements(kind, shape, coils, rng):
    if kind == "trajectory":
        fields = {"kspace": random(rng, coils, 300), "trajectory": rng.uniform(-0.5, 0.5, (300, 2)) * shape}
        return sblmri.parse_frame(sblmri.Settings(shape, "noncartesian"), fields).measurements
    mask = rng.random(shape[:1] if kind == "lines" else shape) < 0.4
    mask.flat[0] = True
    fields = {"kspace": random(rng, coils, *shape), "mask": mask}
    return sblmri.parse_frame(sblmri.Settings(shape, "cartesian"), fields).measurements


@pytest.mark.parametrize("kind", ["lines", "mask", "trajectory"])
@given(shape=shapes, coils=st.integers(1, 3))
@example(shape=(67, 37), coils=2)
@example(shape=(1, 1), coils=1)
@example(shape=(64, 30), coils=3)
def test_the_normal_operator_and_the_adjoint_equal_the_plain_ones(kind, shape, coils):
    rng = np.random.default_rng(0)
    frame, maps, image = measurements(kind, shape, coils, rng), random(rng, coils, *shape), random(rng, *shape)
    phase = np.exp(1j * rng.uniform(-3, 3, shape)).astype(np.complex64)
    plain, fused = encoding_of(frame, maps * phase), make_operator(shape, frame, to_strips(maps), Team(1, 0))
    weights = sample_weights(frame.trajectory, shape) if kind == "trajectory" else 1
    out = zero_planes(shape)

    fused.normal(to_planes(image), to_planes(phase), out)
    assert sblmri.nmse(to_complex(out, shape[1]), plain.adjoint(weights * plain.forward(image))) < 1e-6
    fused.backproject(to_planes(phase), out)
    assert sblmri.nmse(to_complex(out, shape[1]), plain.adjoint(weights * frame.kspace)) < 1e-6


def test_a_trajectory_on_the_grid_has_weights_of_one():
    grid = np.stack(np.meshgrid(np.arange(-8, 8), np.arange(-6, 6), indexing="ij"), axis=-1).reshape(-1, 2)
    assert nufft.in_band(grid, (16, 12)).all()
    np.testing.assert_allclose(sample_weights(grid.astype(np.float32), (16, 12)), 1, rtol=1e-3)


@given(shape=shapes, levels=st.integers(1, 4))
def test_synthesis_undoes_analysis(shape, levels):
    bank, image = FilterBank(shape, "db4", levels), random(np.random.default_rng(0), *shape)
    transform, gains, out = bank.transform(), aligned_zeros(*bank.cells), zero_planes(shape)
    analyse(transform, to_planes(image)[0], gains)
    gains[:] = 1
    synthesise(transform, gains, out[0])
    assert sblmri.nmse(out[0, :, : shape[1]], image.real) < 1e-10


def test_the_bands_hold_the_energy_of_the_stationary_transform():
    image = np.random.default_rng(0).standard_normal((32, 48)).cumsum(axis=0)
    bank = FilterBank(image.shape, "db4", 2)
    transform, energies = bank.transform(), aligned_zeros(*bank.cells)
    analyse(transform, to_planes(image)[0], energies)
    # The loops correlate with the filters, where PyWavelets convolves: the spectra of the bands are the same.
    coarse, *details = pywt.swt2(image, "db4", 2, trim_approx=True)
    bands = [band for along_y, along_x, diagonal in details[::-1] for band in (along_x, along_y, diagonal)] + [coarse]
    np.testing.assert_allclose(energies.mean(axis=(1, 2)), [np.mean(band**2) for band in bands], rtol=1e-4)
