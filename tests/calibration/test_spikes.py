import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.bart import read_cfl
from sblmri.calibration import preprocessing
from sblmri.calibration.parameters import DEFAULTS
from sblmri.operators import nufft
from sblmri.operators.encoding import encoding_of
from sblmri.operators.fourier import to_kspace
from tests.support.coil_scans import (
    SHAPE,
    blob,
    cartesian,
    central_lines,
    coil_images,
    feed,
    interleaved,
    measured,
    noncartesian,
)

IMAGES = coil_images(blob(), 4)


def without_spikes(shape, frame):
    return preprocessing.without_spikes(encoding_of(frame, shape), DEFAULTS)


def spiked(row, column, images=IMAGES, mask=None):
    fields = cartesian(images, mask)
    fields["kspace"][..., row, :] += 0.5 * abs(fields["kspace"]).max() * np.sinc(np.arange(SHAPE[1]) - column)
    return fields


@pytest.mark.parametrize("images", [IMAGES, blob()[None]])
@pytest.mark.parametrize("column", [0, 40, 40.5])
def test_a_spike_takes_its_line_with_it(images, column):
    (model,) = feed([spiked(38, column, images, interleaved(2, 0, centre=12))])
    assert 38 not in model.measurements.lines
    assert (len(model.measurements.lines), model.measurements.mask) == (interleaved(2, 0, centre=12).sum() - 1, None)
    assert model.warnings[0].startswith("A spike at (ky, kx) = (15, ")


def test_a_line_that_the_image_needs_loses_only_the_spike():
    frame, _ = without_spikes(SHAPE, measured(spiked(23, 45)))
    assert np.argwhere(~frame.mask).tolist() == [[23, column] for column in range(43, 48)]
    assert not frame.kspace[:, 23, 45].any()


def test_spikes_off_the_grid():
    pytest.importorskip("finufft")
    fields = noncartesian(IMAGES, nufft.golden_angle_radial(SHAPE, 13))
    assert without_spikes(SHAPE, measured(fields))[1] == ()
    fields["kspace"][:, [130, 950]] = 99
    frame, (warning,) = without_spikes(SHAPE, measured(fields))
    assert warning.startswith("2 spikes")
    assert abs(frame.kspace).max() < 50
    assert len(frame.trajectory) == frame.kspace.shape[1] == len(fields["trajectory"]) - 10


@given(st.integers(-20, 20), st.integers(-20, 20), st.sampled_from([1, 4]), st.booleans(), st.integers(1, 3))
@settings(max_examples=40)
def test_tagging_is_no_spike(ky, kx, coils, fills_the_view, step):
    y, x = np.meshgrid(*(np.arange(side) / side for side in SHAPE), indexing="ij")
    image = (1 if fills_the_view else blob()) * (1 + np.cos(2 * np.pi * (step * (ky // step) * y + kx * x)))
    fields = cartesian(coil_images(image + 0j, coils), interleaved(step, SHAPE[0] // 2))
    assert without_spikes(SHAPE, measured(fields))[1] == ()


@pytest.mark.parametrize("scale", [1e-29, 1e27])
def test_at_any_scale(scale):
    assert without_spikes(SHAPE, measured({"kspace": spiked(38, 40)["kspace"] * scale}))[1]
    assert not without_spikes(SHAPE, measured({"kspace": to_kspace(IMAGES) * scale}))[1]


def test_measured_data_have_none(public_data):
    kspace = read_cfl(public_data / "brain-8ch-kspace" / "full").squeeze().T
    for coils in (kspace, *kspace):
        assert without_spikes((180, 230), measured({"kspace": coils}, (180, 230)))[1] == ()


def test_zeros_that_pad_short_calibration_lines_are_no_measurements():
    lines = (np.arange(SHAPE[0]) % 2 == 0) | central_lines(12)
    mask = (np.arange(SHAPE[0]) % 2 == 0)[:, None] | np.outer(lines, central_lines(12, SHAPE[1]))
    (model,) = feed([{"kspace": cartesian(IMAGES)["kspace"] * mask, "mask": lines}])
    assert np.array_equal(model.measurements.mask, mask)


def test_a_spike_takes_its_sample_times_with_it():
    fields = noncartesian(IMAGES, nufft.golden_angle_radial(SHAPE, 21))
    fields["kspace"][:, 130] = 30
    (model,) = feed([fields | {"sample_times": np.arange(21 * 108) * 1e-6}])
    assert np.setdiff1d(range(21 * 108), np.rint(model.measurements.sample_times * 1e6)).tolist() == [*range(128, 133)]
