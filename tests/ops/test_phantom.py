import numpy as np
import pytest
from scipy import ndimage

from sblmri.operators.wavelets import WaveletTransform, largest_holding
from sblmri.simulation.phantom import Phantom, beating_heart, paper_series


@pytest.mark.parametrize("shape", [(1, 1), (7, 40), (65, 47)])
def test_any_size_gives_the_same_real_images_every_time(shape):
    images = np.array(list(beating_heart(shape, 3)))
    assert images.shape == (3, *shape) and images.dtype == np.float32
    assert images.min() >= 0 and 0 < images.max() < 1.2
    np.testing.assert_array_equal(images, list(beating_heart(shape, 3)))


def test_the_left_ventricle_empties_as_a_healthy_one_does():
    phantom = Phantom((128, 128))
    row, column = (round(63.5 + mm / phantom.pixel_mm) for mm in (-27, 40))

    def cavity_area(seconds):
        pools, _ = ndimage.label(phantom.image(seconds) > 0.55)
        return (pools == pools[row, column]).sum()

    assert 0.5 < 1 - cavity_area(0.34) / cavity_area(0) < 0.75


def test_breathing_lifts_the_chest_and_leaves_the_back():
    phantom = Phantom((128, 128))
    breath_out, breath_in = (np.flatnonzero(phantom.image(seconds)[:, 64] > 0.3) for seconds in (0, 2.65))
    assert breath_in[0] < breath_out[0] and breath_in[-1] == breath_out[-1]


def test_the_paper_series_has_a_small_support_that_changes_slowly():
    coefficients = WaveletTransform((32, 32)).forward(np.array(list(paper_series(frames=300))))
    supports = np.array([largest_holding(frame, 0.99) for frame in coefficients])
    assert supports.sum(axis=(1, 2)).max() < 0.6 * 307
    assert 0 < (supports[1:] & ~supports[:-1]).sum(axis=(1, 2)).max() <= 20
