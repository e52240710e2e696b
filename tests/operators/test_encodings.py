"""One set of tests for every encoding operator."""

from dataclasses import replace

import numpy as np
import pytest

from sblmri.data.measurements import CartesianMeasurements, NoncartesianMeasurements
from sblmri.operators.encoding import Encoding, Sense, encoding_of
from sblmri.operators.fourier import to_kspace
from sblmri.operators.nufft import golden_angle_radial
from sblmri.simulation.undersampling import coil_maps

pytestmark = pytest.mark.parametrize(("shape", "coils"), [((16, 16), 1), ((15, 22), 3), ((10, 7), 2), ((1, 5), 1)])


def draw(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def lines(shape, whole):
    rows = np.arange(0, shape[0], 1 if whole else 3)
    return encoding_of(CartesianMeasurements(draw(0, 1, len(rows), shape[1]), rows), shape)


def mask(shape, whole):
    measured = whole | (draw(1, *shape).real > 0)
    rows = np.flatnonzero(measured.any(axis=1))
    return encoding_of(CartesianMeasurements(draw(0, 1, len(rows), shape[1]) * measured[rows], rows, measured), shape)


def trajectory(shape, whole):
    grid = np.indices(shape).reshape(2, -1).T - np.array(shape) // 2
    points = grid.astype(np.float32) if whole else 1.1 * golden_angle_radial(shape, 5)
    return encoding_of(NoncartesianMeasurements(draw(0, 1, len(points)), points), shape)


def off_resonant(shape, whole):
    """On resonance if whole, as one test expects the FFT then."""
    base = trajectory(shape, whole)
    timed = {"sample_times": 0.004 * (np.arange(len(base.positions)) % 4) / 3, "field_map": 40 * draw(8, *shape).real}
    return base if whole else encoding_of(replace(base.frame, **timed), shape)


def wrapped(shape, whole):
    return Encoding(mask(shape, whole))


@pytest.fixture(params=[lines, mask, trajectory, off_resonant, wrapped])
def build(request, shape, coils):
    return lambda whole=False: Sense(request.param(shape, whole), coil_maps(shape, coils))


def assert_close(found, expected):
    assert np.linalg.norm(found - expected) <= 1e-3 * np.linalg.norm(expected)


def test_is_linear_and_takes_stacks(build, shape):
    operator, images = build(), draw(2, 2, *shape)
    first, second = operator.forward(images)
    assert_close(operator.forward(images[0] + 2j * images[1]), first + 2j * second)


def test_adjoint_is_the_conjugate_transpose(build, shape):
    operator, pixels = build(), np.prod(shape)
    columns = operator.forward(np.eye(pixels, dtype=np.complex64).reshape(-1, *shape))
    kspace = draw(3, *columns.shape[1:])
    assert_close(operator.adjoint(kspace).ravel(), columns.reshape(pixels, -1).conj() @ kspace.ravel())
    assert np.count_nonzero(columns.any(axis=(0, 1))) == operator.encoding.samples


def test_normal_is_adjoint_after_forward(build, shape):
    operator, images = build(), np.asfortranarray(draw(4, 2, *shape))
    before = images.copy()
    normal = operator.normal(images)
    assert normal.dtype == np.complex64
    assert np.array_equal(images, before)
    assert_close(normal, operator.adjoint(operator.encoding.weighted(operator.forward(images))))


def test_fully_sampled_is_the_centred_unitary_transform(build, shape):
    operator, image = build(whole=True), draw(5, *shape)
    assert_close(operator.forward(image).ravel(), to_kspace(operator.maps * image).ravel())
    assert_close(operator.adjoint(operator.forward(image)), image)


def test_dropped_samples_go_and_the_others_stay(build, shape):
    encoding, image = build().encoding, draw(6, *shape)
    dropped = draw(7, *encoding.measured.shape).real > 0.5
    left, kept = encoding_of(encoding.without(dropped), shape), encoding.measured & ~dropped
    np.testing.assert_array_equal(left.positions[left.measured.ravel()], encoding.positions[kept.ravel()])
    np.testing.assert_array_equal(left.frame.kspace[:, left.measured], encoding.frame.kspace[:, kept])
    assert_close(left.forward(image)[left.measured], encoding.forward(image)[kept])
