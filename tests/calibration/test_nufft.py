import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace

pytest.importorskip("finufft")

shapes = st.tuples(st.integers(1, 24), st.integers(1, 24))


def random_complex(shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def scattered(shape, reach=0.5):
    return (np.random.default_rng(1).uniform(-reach, reach, (200, 2)) * shape).astype(np.float32)


def grid(shape):
    return (np.indices(shape).reshape(2, -1).T - np.array(shape) // 2).astype(np.float32)


def relative_error(found, expected):
    return np.linalg.norm(found.astype(complex) - expected) / np.linalg.norm(expected.astype(complex))


@given(shapes, st.sampled_from([1e-30, 1.0, 1e30]))
def test_grid_points_equal_the_cartesian_transform(shape, scale):
    images = np.asfortranarray(random_complex((2, *shape)) * scale)
    assert relative_error(nufft.forward(images, grid(shape)), to_kspace(images).reshape(2, -1)) < 1e-3


@given(shapes)
def test_adjoint(shape):
    trajectory, image, kspace = scattered(shape, 0.7), random_complex(shape), random_complex(200, 2)
    there = np.vdot(kspace, nufft.forward(image, trajectory))
    assert there == pytest.approx(np.vdot(nufft.adjoint(kspace, trajectory, shape), image), rel=1e-3)


@given(shapes)
def test_toeplitz_kernel_gives_the_weighted_normal_operator(shape):
    trajectory, images = scattered(shape, 0.7), random_complex((2, *shape))
    weights = np.random.default_rng(3).random(200, np.float32)
    kernel = nufft.toeplitz_kernel(trajectory, shape, weights)
    expected = nufft.adjoint(weights * nufft.forward(images, trajectory), trajectory, shape)
    assert kernel.dtype == np.float32
    assert relative_error(nufft.apply_toeplitz(images, kernel), expected) < 2e-3


def test_samples_beyond_the_band_do_not_wrap_round():
    beyond, shape = np.array([[0, 12], [9, 0]], np.float32), (16, 12)
    assert not nufft.forward(np.ones(shape), beyond).any()
    assert not nufft.adjoint(np.ones(2), beyond, shape).any()
    assert not nufft.toeplitz_kernel(beyond, shape).any()
    assert not nufft.density_weights(beyond, shape).any()


def test_the_same_bits_on_every_run():
    trajectory = nufft.golden_angle_radial((64, 64), 40)
    kspace = random_complex((3, len(trajectory)))
    assert len({nufft.adjoint(kspace, trajectory, (64, 64)).tobytes() for _ in range(4)}) == 1


@given(shapes)
def test_a_full_grid_has_unit_density(shape):
    assert nufft.density_weights(grid(shape), shape) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(("generate", "count"), [(nufft.golden_angle_radial, 110), (nufft.golden_angle_spiral, 21)])
def test_gridding_a_full_scan_returns_the_image(generate, count):
    shape = (63, 50)
    y, x = np.indices(shape)
    image = np.exp(-((y - 28) ** 2 + (x - 22) ** 2) / 30) + np.exp(-((y - 40) ** 2 + (x - 30) ** 2) / 8)
    trajectory = generate(shape, count)
    weighted = nufft.forward(image, trajectory) * nufft.density_weights(trajectory, shape)
    assert relative_error(nufft.adjoint(weighted, trajectory, shape), image) < 0.1


@pytest.mark.parametrize("generate", [nufft.golden_angle_radial, nufft.golden_angle_spiral])
def test_trajectories_continue_and_stay_in_band(generate):
    shape = (21, 34)
    whole = generate(shape, 8)
    assert np.array_equal(np.concatenate([generate(shape, 5), generate(shape, 3, first=5)]), whole)
    assert nufft.in_band(whole, shape).all()
