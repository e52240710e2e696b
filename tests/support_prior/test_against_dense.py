"""The matrix-free solver against the dense one, on the explicit matrix of the same frame."""

import numpy as np
import pytest

from sblmri import Settings, State, nmse, solve
from sblmri.data.result import Support
from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace
from sblmri.operators.wavelets import WaveletTransform
from sblmri.simulation.undersampling import coil_maps
from tests.support.sparse_scans import complex_normal, explicit, run

SHAPE = (16, 20)
TRANSFORM = WaveletTransform(SHAPE)


def scan(sampling, noise_std):
    """24 coefficients, a P that has 18 of them and 6 others, and the fields of a frame."""
    rng = np.random.default_rng(1)
    places = rng.permutation(np.prod(SHAPE))
    x, prior = np.zeros(SHAPE, complex), np.zeros(SHAPE, bool)
    x.flat[places[:24]] = rng.uniform(0.5, 2, 24) * np.exp(2j * np.pi * rng.random(24))
    prior.flat[places[6:30]] = True
    maps = coil_maps(SHAPE, 3 if sampling == "lines" else 1)
    images = maps * TRANSFORM.inverse(x)
    if sampling == "trajectory":
        trajectory = (rng.random((170, 2)) - 0.5) * SHAPE
        fields = {"kspace": nufft.forward(images, trajectory), "trajectory": trajectory}
    else:
        mask = rng.random(SHAPE) < 0.5 if sampling == "mask" else np.isin(np.arange(16), [0, 2, 5, 7, 8, 9, 11, 14])
        fields = {"kspace": to_kspace(images), "mask": mask}
    fields["kspace"] = fields["kspace"] + noise_std * complex_normal(rng, fields["kspace"].shape)
    return x, prior, fields | {"maps": maps}


def both(sampling, method, noise_std, given=None):
    x, prior, fields = scan(sampling, noise_std)
    operator = "noncartesian" if sampling == "trajectory" else "cartesian"
    settings = Settings(SHAPE, operator, method, "support", noise_std=given, effort=2)
    carried = {"support_mask": prior, "support_energy": np.ones(SHAPE, np.float32), "support_patience": np.array(1)}
    state = State(settings, carried)
    _, (result,) = run(settings, [fields], state)
    dense = solve(*explicit(settings, fields), prior.ravel(), method=method, noise_std=given)
    assert result.method == method
    return x, prior, result, dense


CASES = [("mask", method) for method in ("sbl", "sa-sbl-nsl", "sa-sbl-sl")]
CASES += [("lines", "sa-sbl-sl"), ("trajectory", "sa-sbl-sl")]


@pytest.mark.parametrize(("sampling", "method"), CASES)
def test_without_noise_both_are_exact(sampling, method):
    x, prior, result, dense = both(sampling, method, 0)
    assert nmse(TRANSFORM.forward(result.image).ravel(), dense.mean) < 1e-7
    assert nmse(result.image, TRANSFORM.inverse(x)) < 1e-7
    assert result.converged
    assert result.estimated_nmse < 1e-6
    assert not [warning for warning in result.warnings if "Too few" in warning]
    prior &= method != "sbl"
    assert np.array_equal(result.support == Support.KEPT, prior & (x != 0))
    assert np.array_equal(result.support == Support.NEW, ~prior & (x != 0))
    assert np.array_equal(result.support == Support.DROPPED, prior & (x == 0))


@pytest.mark.parametrize(("sampling", "method", "given"), [(*case, None) for case in CASES] + [("mask", "sbl", 0.01)])
def test_with_noise_they_differ_by_less_than_they_err(sampling, method, given):
    x, _, result, dense = both(sampling, method, 0.01, given)
    mean, dense_error = TRANSFORM.forward(result.image), nmse(dense.mean, x.ravel())
    assert nmse(mean, x) < 1.1 * dense_error
    # The two prune by different tests, and the dense solver prunes nothing where m > n. So some noise is in only one.
    shared = (x != 0).ravel()
    assert nmse(mean.ravel()[shared], dense.mean[shared]) < (0.1 if sampling == "mask" else 0.5) * dense_error
    assert result.noise_std == pytest.approx(dense.noise_std, rel=0.1)
    assert np.sum(result.std**2) == pytest.approx(np.sum(abs(mean - x) ** 2), rel=0.5)
    assert result.support_size == pytest.approx(dense.support.sum(), abs=1)
    assert result.converged
