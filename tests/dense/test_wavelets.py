import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from sblmri.operators.wavelets import WaveletTransform, sparsify

SIDES = st.integers(1, 40) | st.just(150)


@given(SIDES, SIDES, st.sampled_from(["haar", "db4", "sym5", "coif1"]), st.integers(1, 6))
def test_inverse_is_the_adjoint_and_undoes_forward(height, width, wavelet, levels):
    rng = np.random.default_rng(0)
    transform = WaveletTransform((height, width), wavelet, levels)
    image = rng.standard_normal((2, height, width, 2)) @ [1, 1j]
    other = rng.standard_normal((2, *transform.padded_shape))
    coefficients = transform.forward(image)
    np.testing.assert_allclose(transform.inverse(coefficients), image, atol=1e-9)
    assert np.linalg.norm(coefficients) == pytest.approx(np.linalg.norm(image))
    assert np.vdot(other, coefficients) == pytest.approx(np.vdot(transform.inverse(other), image))
    assert all(padded < 2 * side for padded, side in zip(transform.padded_shape, transform.shape, strict=True))


@pytest.mark.parametrize("shape", [(32, 48), (160, 32)])
def test_the_default_is_pywavelets_two_level_db4_in_the_nested_layout(shape):
    image = np.random.default_rng(0).standard_normal(shape)
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(image, "db4", "periodization", 2))
    np.testing.assert_allclose(WaveletTransform(shape).forward(image), expected, atol=1e-12)


@pytest.mark.parametrize(("given", "kept"), [("f4", "f4"), ("c8", "c8"), (">f8", "f8"), ("u1", "f8"), ("c16", "c16")])
def test_precision_is_kept(given, kept):
    transform = WaveletTransform((9, 140))
    coefficients = transform.forward(np.ones((9, 140), given, order="F"))
    assert coefficients.dtype == transform.inverse(coefficients).dtype == kept


def test_sparsify_keeps_the_fewest_coefficients_that_hold_99_percent_of_each_image():
    transform = WaveletTransform((8, 8))
    energies = np.zeros((3, 8, 8))
    energies[0, 0, :4] = 90, 8, 1.5, 0.5
    energies[1, 5, :2] = 995, 5
    kept = transform.forward(sparsify(transform.inverse(np.sqrt(energies)))) ** 2
    energies[0, 0, 3] = energies[1, 5, 1] = 0
    np.testing.assert_allclose(kept, energies, atol=1e-9)
