"""Noise scans, calibration lines, and the lines that are no image lines."""

import numpy as np
import pytest

from sblmri import SblmriError
from sblmri.data.series import ReadOptions
from sblmri.io import read
from tests.support.scans import (
    error_of,
    header,
    kspace_of,
    parallel_imaging,
    picture,
    readout,
    readouts,
    sensitivities,
    solved,
    write_hdf5,
)

SHAPE = (40, 32)
CENTRE = range(12, 28)
MIXING = np.array([[1, 0, 0, 0], [0.8j, 0.6, 0, 0], [0, 0, 1, 0], [0, 0, 5, 30]])


def noise(shape, seed, mixing=MIXING):
    rng = np.random.default_rng(seed)
    return np.tensordot(mixing, rng.standard_normal((4, *shape)) + 1j * rng.standard_normal((4, *shape)), 1)


def noise_scans(mixing=MIXING, **fields):
    return [readout(noise((700,), seed, mixing), 0, "IS_NOISE_MEASUREMENT", **fields) for seed in range(4)]


def test_whitened_noise_is_uncorrelated_and_equally_strong(tmp_path):
    body_coil = readout(np.ones((2, 99)), 0, "IS_NOISE_MEASUREMENT")
    path = write_hdf5(
        tmp_path / "noise.h5", header((64, 64)), [body_coil, *noise_scans(), *readouts(noise((64, 64), 9))]
    )
    (series,) = read(path, ReadOptions())
    samples = next(series.frames()).measurements.kspace.reshape(4, -1)
    covariance = samples @ samples.conj().T
    assert abs(covariance / covariance.diagonal().mean() - np.eye(4)).max() < 0.08
    assert "pre-whitened from 2800 noise samples" in series.understood


def test_whitening_keeps_one_noisy_coil_out_of_the_image(reconstruct):
    """The coils see the object alike, so whitening leaves no shading and the right image is the object itself."""
    lines = readouts(kspace_of(picture()).repeat(4, axis=0) / 2 + 0.01 * noise((24, 32), 9))
    ((plain,),), ((whitened,),) = reconstruct(header(), lines), reconstruct(header(), noise_scans() + lines)
    gain = np.vdot(whitened, picture()) / np.vdot(picture(), picture())
    assert 0.7 < gain < 1.3
    assert error_of(whitened / gain, picture()) < min(0.04, error_of(plain, picture()) / 2)


@pytest.mark.parametrize("mixing", [np.eye(4), np.zeros((4, 4))], ids=["white", "blank"])
def test_a_short_scan_of_white_noise_leaves_the_image_as_it_is(reconstruct, mixing):
    scan = readout(noise((64,), 0, mixing), 0, "IS_NOISE_MEASUREMENT")
    ((image,),) = reconstruct(header(), [scan, *readouts(kspace_of(picture(), 4))])
    assert error_of(image, picture()) < 0.03


def test_given_maps_meet_the_coils_as_they_are(tmp_path):
    path = write_hdf5(tmp_path / "scan.h5", header(), noise_scans() + readouts(kspace_of(picture(), 4)))
    np.save(tmp_path / "maps.npy", sensitivities((24, 32), 4))
    (series,) = read(path, ReadOptions(maps=tmp_path / "maps.npy"))
    assert error_of(solved(series)[0], picture()) < 0.02


def test_slices_take_their_own_maps_and_are_told_when_they_share_them(tmp_path):
    lines = [line for number in (0, 1) for line in readouts(kspace_of(picture(), 2), slice=number)]
    path, maps = write_hdf5(tmp_path / "scan.h5", header(), lines), sensitivities((24, 32), 2)
    for given, expected, is_shared in ((maps, maps, True), (np.array([maps, 2 * maps]), 2 * maps, False)):
        np.save(tmp_path / "maps.npy", given)
        second = read(path, ReadOptions(maps=tmp_path / "maps.npy"))[1]
        np.testing.assert_allclose(next(second.frames()).measurements.maps, expected, atol=1e-6)
        assert ("serves every slice" in str(second.doubts)) == is_shared


def test_a_noise_scan_of_other_coils_is_refused(reconstruct):
    with pytest.raises(SblmriError, match="expected 4 coils, as in the noise scan, got 3"):
        reconstruct(header(), noise_scans() + readouts(kspace_of(picture(), 3)))
    lines = readouts(kspace_of(picture(), 4), channel_mask=(0b11110000,))
    with pytest.raises(SblmriError, match="the same coils as in the noise scan"):
        reconstruct(header(), noise_scans(channel_mask=(0b1111,)) + lines)


def test_navigators_and_the_like_are_no_image_lines(reconstruct):
    kinds = ["NAVIGATION", "PHASECORR", "DUMMYSCAN", "HPFEEDBACK", "RTFEEDBACK", "SURFACECOILCORRECTIONSCAN"]
    flags = [f"IS_{kind}_DATA" for kind in kinds] + ["IS_PHASE_STABILIZATION", "IS_NOISE_MEASUREMENT"]
    lines = readouts(kspace_of(picture(), 2))
    for place, flag in enumerate(flags):
        lines.insert(1 + 2 * place, readout(np.full((2, 32), 1e3), 12, flag, "LAST_IN_SLICE"))
        lines.insert(1 + 2 * place, readout(np.full((1, 7), 1e3), 12, flag, slice=3, repetition=9))
    # Siemens' converter gives the surface-coil flag another meaning.
    ((image,),) = reconstruct(header().replace("Siemens", "Other"), lines)
    assert error_of(image, picture()) < 0.02


@pytest.mark.parametrize("extra", ["", parallel_imaging("embedded")], ids=["undeclared", "declared"])
def test_integrated_calibration_lines_are_measurements(reconstruct, extra):
    """With one coil, nothing else could fill these rows."""
    kspace = kspace_of(picture(SHAPE))
    flags = {y: ["IS_PARALLEL_CALIBRATION" + ("" if y % 2 else "_AND_IMAGING")] for y in CENTRE}
    flags[20].append("IS_PARALLEL_CALIBRATION")
    lines = [readout(kspace[:, y], y, *flags.get(y, [])) for y in range(40)]
    ((image,),) = reconstruct(header(SHAPE, extra=extra), lines)
    assert error_of(image, picture(SHAPE)) < 0.02


@pytest.mark.parametrize("order", ["declared", "undeclared", "after the frame"])
def test_a_separate_calibration_scan_gives_the_maps_and_stays_out_of_the_image(reconstruct, order):
    other_contrast = kspace_of(7 * picture(SHAPE, 3) ** 2, 6)
    calibration = readouts(other_contrast, CENTRE, "IS_PARALLEL_CALIBRATION", last="LAST_IN_SLICE")
    first, second = (
        readouts(kspace_of(picture(SHAPE, t), 6), range(0, 40, 2), last="LAST_IN_SLICE", repetition=t) for t in (0, 1)
    )
    xml = header(SHAPE, average=0, extra="" if order == "undeclared" else parallel_imaging("separate"))
    (images,) = reconstruct(xml, (first + calibration if order == "after the frame" else calibration + first) + second)
    assert len(images) == 2
    assert max(error_of(image, picture(SHAPE, t)) for t, image in enumerate(images)) < 0.08
