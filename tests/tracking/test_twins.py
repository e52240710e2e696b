"""Each compiled pass against the plain one."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import sblmri
from sblmri.operators.encoding import encoding_of
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.tracking.backend import Backend, Search, to_planes
from sblmri.solvers.tracking.encoding import FrameEncoding
from sblmri.solvers.tracking.prior import Constants

shapes = st.tuples(st.integers(1, 80), st.integers(1, 80))


def random(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def twins(shape, **settings):
    return [kind(sblmri.Settings(shape, "cartesian", **settings)) for kind in (Backend, CompiledBackend)]


def assert_same(plain, compiled, tolerance=1e-10):
    assert (compiled.shape, compiled.dtype) == (plain.shape, plain.dtype)
    assert np.sum(abs(compiled - plain) ** 2) <= tolerance * max(np.sum(abs(plain) ** 2), 1)


def measurements(kind, shape, coils, rng):
    if kind == "trajectory":
        fields = {"kspace": random(rng, coils, 300), "trajectory": rng.uniform(-0.55, 0.55, (300, 2)) * shape}
        return sblmri.parse_frame(sblmri.Settings(shape, "noncartesian"), fields).measurements
    mask = rng.random(shape[:1] if kind == "lines" else shape) < 0.4
    mask.flat[0] = True
    fields = {"kspace": random(rng, coils, *shape), "mask": mask}
    return sblmri.parse_frame(sblmri.Settings(shape, "cartesian"), fields).measurements


@pytest.mark.parametrize("kind", ["lines", "mask", "trajectory"])
@given(shape=shapes, coils=st.integers(1, 3), sets=st.integers(1, 2))
@example(shape=(67, 37), coils=2, sets=2)
@example(shape=(1, 1), coils=1, sets=1)
@example(shape=(20, 33), coils=8, sets=1)
@example(shape=(33, 20), coils=11, sets=1)
@example(shape=(64, 30), coils=3, sets=1)
@example(shape=(256, 16), coils=2, sets=2)
def test_encodings(kind, shape, coils, sets):
    rng = np.random.default_rng(0)
    frame, maps = measurements(kind, shape, coils, rng), random(rng, sets, coils, *shape)
    image, phase = to_planes(random(rng, sets, *shape)), to_planes(np.exp(1j * rng.uniform(-3, 3, (sets, *shape))))
    plain, compiled = (
        FrameEncoding(encoding_of(frame, shape), maps),
        (fast := twins(shape)[1]).twin(encoding_of(frame, shape, density=fast.density_weights), maps, {}),
    )
    assert compiled.share == pytest.approx(plain.share, 1e-5)
    assert_same(plain.normal(image, phase), compiled.normal(image, phase), 1e-6)
    assert_same(plain.backprojection, compiled.backprojection, 1e-6 if kind == "trajectory" else 1e-10)


@given(shape=shapes, wavelet=st.sampled_from(["db4", "haar", "sym4", "coif1"]), levels=st.integers(1, 4))
@example(shape=(1, 1), wavelet="db4", levels=6)
def test_wavelet_passes(shape, wavelet, levels):
    rng, both = np.random.default_rng(0), twins(shape, wavelet=wavelet, levels=levels)
    image = to_planes(random(rng, 1, *shape))
    energies = [backend.energies(image, 0.15) for backend in both]
    assert_same(*energies)
    gains = rng.random(energies[0].shape, np.float32)
    assert_same(*(backend.shrink(gains, image) for backend in both))
    assert_same(*(totals := [backend.analysed(image) for backend in both]))
    other = rng.standard_normal(totals[0].shape, np.float32)
    for own in (None, gains**2):
        for backend, total in zip(both, totals, strict=True):
            backend.accumulate(total, own, other, gains)
        assert_same(*totals)
    assert_same(*(backend.synthesised(other) for backend in both))


def test_cell_passes():
    cells = np.random.default_rng(0).exponential(size=(3, 2, 7, 5, 8)).astype(np.float32) ** 4
    calls = {
        "gains": (cells[0], 0.3),
        "posterior_variances": (cells[0], np.linspace(0.1, 2, 7, dtype=np.float32)),
        "mixed": (*cells[:2], (0.7, 0.2), 0.01, 0.5),
        "learned_variances": (*cells, Constants(*np.float32([0.5, 0.1, 0.4, 4, 2]))),
    }
    for name, arguments in calls.items():
        assert_same(*(getattr(backend, name)(*arguments) for backend in twins((10, 16))))


@given(shape=shapes, sets=st.integers(1, 2), reach=st.sampled_from([0, 0.3, 3, 30]))
@example(shape=(1, 1), sets=1, reach=3)
def test_pixel_passes(shape, sets, reach):
    rng = np.random.default_rng(0)
    images = random(rng, sets, *shape)
    image, phase = to_planes(images), to_planes(random(rng, sets, *shape))
    stack, fields = (rng.standard_normal(size, np.float32) for size in ((3, *image.shape), (sets, 3, *image.shape[1:])))
    calls = {
        "without_phase": (images, phase),
        "with_phase": (image, phase),
        "unit_phase": (images, rng.random(images.shape) < 0.8),
        "regressors": (image,),
        "products": (stack, stack[:2]),
        "combine": (stack, fields),
        "interpolated": (rng.random((3, shape[0]), np.float32).round(), fields[:, :, :1].repeat(3, axis=2)),
        "blend": (list(random(rng, 3 * sets, *images.shape)), rng.standard_normal(3 * sets)),
        "warp": (image, np.ascontiguousarray(fields[:, :2] * reach)),
    }
    for name, arguments in calls.items():
        assert_same(*(getattr(backend, name)(*arguments) for backend in twins(shape)), 1e-9)


def test_inner_products_and_small_systems():
    rng = np.random.default_rng(0)
    image, *others = rng.standard_normal((7, 2, 75, 32), np.float32)
    assert_same(*(np.array(backend.inners(image, others)) for backend in twins((75, 30))))
    roots, vectors = rng.standard_normal((2, 4, 6, 3, 5)), rng.standard_normal((2, 4, 3, 5))
    matrices = np.einsum("sikyx,sjkyx->sijyx", roots, roots)
    assert_same(*(backend.solve(matrices, vectors) for backend in twins((75, 30))))


@pytest.mark.parametrize("beta", [0, 0.3])
def test_a_step_of_conjugate_gradients(beta):
    vectors, searches = np.random.default_rng(0).standard_normal((8, 4, 5, 32), np.float32), []
    vectors[3:6] *= 1 if beta else np.nan
    for backend in twins((5, 30)):
        searches.append(Search(*vectors[:6].copy()))
        backend.advance(searches[-1], *vectors[6:], (0.7, beta, 0.2))
    assert_same(*map(np.stack, searches))
