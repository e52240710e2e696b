"""MRD version 2, as its makers' library writes it, and as a scanner did under another schema."""

import datetime

import numpy as np
import pytest

from sblmri import SblmriError
from sblmri.io import read
from tests.support.mrd_fuzzing import damaged_bytes
from tests.support.scans import error_of, kspace_of, picture
from tests.support.vendors import plain


def write(path, frames=2):
    mrd = pytest.importorskip("mrd")
    space = mrd.EncodingSpaceType(
        matrix_size=mrd.MatrixSizeType(x=32, y=24, z=1), field_of_view_mm=mrd.FieldOfViewMm(x=96, y=48, z=8)
    )
    header = mrd.Header(
        subject_information=mrd.SubjectInformationType(
            patient_name="A^b & c", patient_birthdate=datetime.date(1960, 2, 3), patient_gender=mrd.PatientGender.F
        ),
        encoding=[mrd.EncodingType(encoded_space=space, recon_space=space, trajectory=mrd.Trajectory.CARTESIAN)],
        sequence_parameters=mrd.SequenceParametersType(t_e=[2.5]),
    )
    image = mrd.Image(head=mrd.ImageHeader(image_type=mrd.ImageType.MAGNITUDE), data=np.ones((1, 1, 2, 2), np.uint16))
    image.meta["note"] = [mrd.ImageMetaValue.String("passed over")]
    items = [mrd.StreamItem.ImageUint16(image), mrd.StreamItem.WaveformUint32(mrd.Waveform(data=np.ones((1, 9), "u4")))]
    for t, y in np.ndindex(frames, 24):
        line = mrd.Acquisition(data=kspace_of(picture(time=t), 2)[:, y, :: (-1) ** t].astype(np.complex64))
        line.head.idx.kspace_encode_step_1, line.head.idx.repetition, line.head.center_sample = y, t, 16
        line.head.flags = mrd.AcquisitionFlags.IS_REVERSE if t else mrd.AcquisitionFlags(0)
        line.head.position[:], line.head.read_dir[0], line.head.phase_dir[1] = (1, 2, 3), 1, 1
        items.append(mrd.StreamItem.Acquisition(line))
    with mrd.BinaryMrdWriter(str(path)) as writer:
        writer.write_header(header)
        writer.write_data(items[:5])
        writer.write_data(iter(items[5:]))
    return path


def test_what_mrd_python_writes(tmp_path):
    (series,) = read(write(tmp_path / "no extension"))
    assert error_of(plain(series), np.array([picture(time=t) for t in range(2)])) < 1e-5
    geometry = series.geometry
    assert (geometry.pixel_spacing_mm, geometry.position_mm, geometry.echo_time_ms) == ((2, 3), (1, 2, 3), 2.5)
    expected = {"PatientName": "A^b & c", "PatientBirthDate": "19600203", "PatientSex": "F"}
    assert dict(series.identity.attributes) == expected


def test_a_file_without_acquisitions_says_what_it_is(tmp_path):
    with pytest.raises(SblmriError, match="version 2 file without acquisitions"):
        read(write(tmp_path / "a.mrd", frames=0))
    with pytest.importorskip("mrd").NDJsonMrdWriter(str(tmp_path / "b.mrd")) as writer:
        writer.write_header(None)
        writer.write_data([])
    with pytest.raises(SblmriError, match="version 2 file in NDJSON"):
        read(tmp_path / "b.mrd")


def test_damage_gives_frames_or_a_plain_refusal(tmp_path):
    whole, refused = write(path := tmp_path / "a.mrd", 1).read_bytes(), 0
    for seed in range(60):
        path.write_bytes(damaged_bytes(whole, seed))
        try:
            assert all(len(list(series.frames())) == series.count for series in read(path))
        except SblmriError:
            refused += 1
    assert refused > 10


def test_a_measured_low_field_volume(public_data):
    planes = read(public_data / "mrd-v2" / "a.mrd")
    image = np.stack([plain(plane)[0] for plane in planes], axis=-1)
    assert image.shape == (10, 60, 60)
    assert np.quantile(image, 0.99) > 4 * np.median(image[:, :4, :4]), "an object stands out of the noise"
