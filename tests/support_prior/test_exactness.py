"""No frame is called exact unless it is, and only sparse images pay for the search."""

import numpy as np
import pytest

from sblmri import Settings, nmse
from sblmri.operators.fourier import to_kspace
from sblmri.operators.wavelets import sparsify
from sblmri.simulation.phantom import beating_heart
from tests.support.sparse_scans import is_called_exact, line_series, masked_series, run

SHAPE = (16, 16)
IMAGES = sparsify(abs(np.stack(list(beating_heart(SHAPE, 2)))), energy=0.9)


def settings(shape, **others):
    return Settings(shape, "cartesian", prior="support", effort=1, **others)


@pytest.mark.parametrize("coils", [1, 2, 4])
def test_whole_lines_are_called_exact_only_when_they_are(coils):
    outcomes = set()
    for seed, fraction in enumerate((0.8, 0.6, 0.45, 0.3) if coils == 1 else (0.7, 0.13)):
        (fields,) = line_series(IMAGES[:1], coils, [fraction], seed)
        _, (result,) = run(settings(SHAPE), [fields])
        exact = nmse(result.image, IMAGES[0]) <= 1e-6
        assert exact or not (is_called_exact(result) or result.converged)
        outcomes.add((exact, is_called_exact(result)))
    assert outcomes >= {(True, True), (False, False)}


def test_a_sparse_image_that_needs_padding_is_called_exact():
    image = sparsify(abs(next(beating_heart((18, 17)))), energy=0.9)
    _, (result,) = run(settings(image.shape), masked_series([image], 0.8))
    assert nmse(result.image, image) < 1e-8
    assert is_called_exact(result)


def large_images():
    real = abs(next(beating_heart((72, 64))))
    y, x = np.indices(real.shape)
    return [("db4", real, False), ("db4", sparsify(real), True), ("haar", 1.0 * (np.hypot(y - 30, x - 33) < 20), True)]


@pytest.mark.parametrize(("wavelet", "image", "is_sparse"), large_images(), ids=["real", "sparsified", "disc"])
def test_a_large_image_is_searched_only_if_it_is_sparse(wavelet, image, is_sparse):
    state, (result,) = run(settings(image.shape, wavelet=wavelet), masked_series([image]))
    assert (
        (nmse(result.image, image) < 1e-10) == is_called_exact(result) == ("support_mask" in state.arrays) == is_sparse
    )


def test_a_fully_sampled_frame_hands_its_support_on_and_the_search_ends_with_the_sparse_images():
    images = sparsify(abs(np.stack(list(beating_heart((24, 24), 2)))), energy=0.95)
    frames = [{"kspace": to_kspace(images[0])}, masked_series(images)[1]]
    state, (_, result) = run(settings((24, 24)), frames)
    assert nmse(result.image, images[1]) < 1e-10
    assert result.method == "sa-sbl-sl"
    state, _ = run(state.settings, [{"kspace": to_kspace(np.random.default_rng(0).random((24, 24)))}] * 4, state)
    assert "support_mask" not in state.arrays
