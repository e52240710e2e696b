"""The shift-invariant wavelet transform is a tight frame, at any size."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sblmri.operators.undecimated import UndecimatedWavelets

transforms = st.builds(
    UndecimatedWavelets,
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.sampled_from(["db4", "haar", "sym4", "coif1", "db8"]),
    st.integers(1, 4),
)


def draw(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@given(transforms)
def test_the_adjoint_is_the_transpose(wavelets):
    image, coefficients = draw(0, 2, *wavelets.shape), draw(1, 2, len(wavelets.shares), *wavelets.shape)
    expected = np.vdot(image, wavelets.adjoint(coefficients))
    assert np.vdot(wavelets.forward(image), coefficients) == pytest.approx(expected, abs=1e-5 * image.size)


@given(transforms)
@example(UndecimatedWavelets((1, 1)))
def test_energy_is_kept_and_the_adjoint_undoes_forward(wavelets):
    image = draw(0, *wavelets.shape)
    coefficients = wavelets.forward(image)
    assert np.linalg.norm(coefficients) == pytest.approx(np.linalg.norm(image), rel=1e-4)
    np.testing.assert_allclose(wavelets.adjoint(coefficients), image, atol=1e-4)


@given(transforms)
def test_a_shifted_image_has_shifted_coefficients(wavelets):
    image = draw(0, *wavelets.shape)
    shifted = np.roll(wavelets.forward(image), (1, 3), (-2, -1))
    np.testing.assert_allclose(wavelets.forward(np.roll(image, (1, 3), (0, 1))), shifted, atol=1e-4)


def test_each_band_takes_its_share_of_a_point():
    wavelets, point = UndecimatedWavelets((64, 64), levels=3), np.zeros((64, 64), np.float32)
    point[32, 32] = 1
    np.testing.assert_allclose(np.sum(wavelets.forward(point) ** 2, axis=(1, 2)), wavelets.shares, rtol=1e-4)
