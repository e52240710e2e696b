"""Images that come in two parts."""

import nibabel
import numpy as np
import pytest

from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.io import read
from tests.support.files import assert_close, images_of, read_one, save_dicom, scene

MAGNITUDE = np.rint(1000 * scene(2))
PHASE = np.broadcast_to(np.linspace(-1.2, 2, 20), MAGNITUDE.shape)
COMPLEX = MAGNITUDE * np.exp(1j * PHASE)
TWELVE_BITS = np.rint(2048 + PHASE / np.pi * 2048)


def save_part(folder, part, values, series=1, **elements):
    for t, image in enumerate(values):
        kind = {"ImageType": ["ORIGINAL", "PRIMARY", part], "SeriesNumber": series, "SeriesInstanceUID": f"1.{series}"}
        save_dicom(folder / f"{part}-{series}-{t}.dcm", image, TriggerTime=40 * t, **kind, **elements)


@pytest.mark.parametrize(
    "scale",
    [
        {},
        {"RescaleSlope": 2, "RescaleIntercept": -4096},
        {"RescaleSlope": 1.53398, "RescaleIntercept": -3141.59},
        {"RescaleSlope": 0.00153398, "RescaleIntercept": -3.14159},
    ],
)
def test_dicom_magnitude_with_phase(scale, tmp_path):
    save_part(tmp_path, "M", MAGNITUDE)
    save_part(tmp_path, "P", TWELVE_BITS, 2, **scale)
    assert_close(images_of(read_one(tmp_path)), COMPLEX, 1e-3)


def test_a_flow_scans_phase_goes_with_its_magnitude_and_not_its_speed(tmp_path):
    for number, (part, values) in enumerate((("M", MAGNITUDE), ("MAG", MAGNITUDE / 2), ("P", TWELVE_BITS))):
        save_part(tmp_path, part, values, number + 1)
    both, speed = read(tmp_path)
    assert_close(images_of(both), COMPLEX, 1e-3)
    assert (speed.slice, speed.set, images_of(speed).dtype.kind) == (0, 1, "f")


def test_dicom_echoes_of_real_and_imaginary_parts(tmp_path):
    for echo in (1, 2):
        for part, values in (("R", COMPLEX.real), ("I", echo * COMPLEX.imag)):
            folder = tmp_path / str(echo)
            save_part(folder, part, np.rint(values + 2000), RescaleSlope=1, RescaleIntercept=-2000, EchoTime=echo)
    first, second = read(tmp_path)
    assert [(one.slice, one.contrast, one.geometry.echo_time_ms) for one in (first, second)] == [(0, 0, 1), (0, 1, 2)]
    assert_close(images_of(second), COMPLEX.real + 2j * COMPLEX.imag, 1e-3)


def test_dicom_phase_is_never_taken_for_intensity(tmp_path):
    save_part(tmp_path, "P", TWELVE_BITS, 2)
    with pytest.raises(FileError, match="phase images, without the magnitude"):
        read(tmp_path)
    save_part(tmp_path, "M", MAGNITUDE[:1])
    assert "left out" in read_one(tmp_path).doubts[0]


def test_a_mosaic_is_refused_by_name(tmp_path):
    with pytest.raises(FileError, match=r"Siemens mosaic.*dcm2niix"):
        read(save_dicom(tmp_path / "a.dcm", MAGNITUDE[0], ImageType=["ORIGINAL", "PRIMARY", "M", "ND", "MOSAIC"]))


def save_nifti(path, images):
    nibabel.save(nibabel.Nifti1Image(images.T[:, :, None], np.eye(4)), path)
    return path


@pytest.mark.parametrize(
    ("names", "parts"),
    [
        (("a.nii", "a_ph.nii"), (MAGNITUDE, TWELVE_BITS)),
        (("s_part-mag_bold.nii.gz", "s_part-phase_bold.nii.gz"), (MAGNITUDE, PHASE)),
        (("a_real.nii", "a_imaginary.nii"), (COMPLEX.real, COMPLEX.imag)),
    ],
)
def test_nifti_pairs_by_either_name(names, parts, tmp_path):
    for path in [save_nifti(tmp_path / name, part) for name, part in zip(names, parts, strict=True)]:
        assert_close(images_of(read_one(path)), COMPLEX, 1e-3)


def test_nifti_phase_alone_or_on_no_known_scale(tmp_path):
    with pytest.raises(FileError, match="phase images, without the magnitude"):
        read(save_nifti(tmp_path / "a_ph.nii", 1000 * PHASE))
    with pytest.raises(FileError, match="from -1200 to 2000, which is no known scale"):
        read(save_nifti(tmp_path / "a.nii", MAGNITUDE))


def test_a_scanners_volume_is_not_taken_for_a_time_series(tmp_path):
    ball = (np.square(np.mgrid[-10:10, -10:10, -10:10]).sum(axis=0) < 64).astype(np.float32)
    image = nibabel.Nifti1Image(ball, None)
    image.set_sform(np.diag([2, 2, 2, 1]), "scanner")
    nibabel.save(image, tmp_path / "a.nii")
    with pytest.raises(AmbiguousFileError, match="--axes x,y,slice"):
        read(tmp_path / "a.nii")
