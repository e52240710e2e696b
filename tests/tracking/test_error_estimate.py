"""`estimated_nmse` where the noise is too low to hide the other causes of error."""

import numpy as np
import pytest

from benchmarks.cases import Case, random_lines, with_noise
from benchmarks.scans import PROTOCOLS, scan_case
from benchmarks.solving import live, refined
from benchmarks.uncertainty import gaps_db
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.phantom import Phantom
from sblmri.simulation.undersampling import coil_maps


def one_coil(images, mask):
    kspace = to_kspace(images) * mask[..., None]
    return Case(kspace[:, None].astype(np.complex64), images.astype(complex), mask=mask)


@pytest.mark.parametrize("solve", [live, refined])
def test_a_smooth_disc_without_noise(solve):
    y, x = np.mgrid[-32:32, -32:32]
    images = np.array([np.exp(-((np.hypot(y, x) / (18 + t / 4)) ** 8)) for t in range(5)])
    case = one_coil(images, (np.random.default_rng(0).random((5, 64)) < 0.25) | (abs(y[:, 0]) < 4))
    gaps = gaps_db(case, solve(case))
    assert abs(gaps.mean()) < 3
    assert abs(gaps).max() < 5


@pytest.mark.parametrize("noise_std", [0.002, 0.004, 0.02])
def test_sharp_edges_are_not_taken_for_noise(noise_std):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[-1:1:32j, -1:1:32j]
    image = (np.hypot(y / 0.8, x / 0.7) < 1) * (0.6 + 0.4 * (np.hypot(y - 0.2, x) < 0.3))
    mask = (rng.random(image.shape) < 0.5) | (np.hypot(y, x) < 0.4)
    kspace = with_noise(rng, to_kspace(image * coil_maps(image.shape, 4)), noise_std) * mask
    case = Case(kspace[None].astype(np.complex64), image[None], mask=mask[None])
    assert abs(gaps_db(case, live(case))[0]) < 4


def test_the_same_lines_at_low_noise_on_a_generated_heart():
    phantom = Phantom((160, 160), 280, 0j, breath_mm=0)
    cine = np.stack([phantom.image(t / 20).clip(0) for t in range(20)])
    case = scan_case(cine, PROTOCOLS["clean-3"]).first(10)
    assert abs(gaps_db(case, live(case))).max() < 3


def test_an_image_that_is_not_sparse_keeps_its_aliases_without_noise():
    rng = np.random.default_rng(0)
    images = 1 + 0.3 * rng.standard_normal((1, 48, 48))
    case = one_coil(images, random_lines(rng, 48, 0.35)[None])
    assert abs(gaps_db(case, live(case))[0]) < 4
