"""Image series: DICOM, NIfTI, pictures and video."""

import logging
import shutil

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

from sblmri import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.geometry import Geometry
from sblmri.io import read
from tests.support.file_fuzzing import save_video
from tests.support.files import PATIENT, assert_close, dicom_item, images_of, read_one, save_dicom, scene

GREY = (scene(12) * 170 + np.arange(12)[:, None, None]).astype(np.uint8)
SHUFFLED = np.random.default_rng(0).permutation(12)


def test_dicom_is_ordered_by_time_and_slices_are_told_apart_among_strays(tmp_path):
    for t, name in enumerate(SHUFFLED):
        for depth in (0, 1):
            elements = {"TriggerTime": 40 * t, "InstanceNumber": int(name), "ImagePositionPatient": [0, 0, 8 * depth]}
            save_dicom(tmp_path / f"é {depth}" / f"IM{name}-{depth}", GREY[t] + depth, RescaleSlope=2, **elements)
    save_dicom(tmp_path / "scout.DCM", GREY[0, :8], SeriesInstanceUID="1.1")
    shutil.copy(tmp_path / "é 0" / "IM3-0", tmp_path / "copy.dcm")
    report = dicom_item(SOPClassUID=pydicom.uid.BasicTextSRStorage, SOPInstanceUID="1.5")
    report.save_as(tmp_path / "report.dcm", implicit_vr=True, enforce_file_format=True)
    for name in ("._IM1-0", "Thumbs.db", "notes.dcm", "preview.png"):
        (tmp_path / name).write_text("not an image")
    near, far, scout = read(tmp_path)
    assert np.array_equal(images_of(near), 2.0 * GREY) and np.array_equal(images_of(far), 2.0 * (GREY + 1))
    assert scout.count == 1
    assert far.geometry == Geometry((1.5, 1.25), 8, 0.04, (12.5, 18, 8), (1, 0, 0, 0, 1, 0))
    assert [(series.slice, series.set) for series in (near, far, scout)] == [(0, 0), (1, 0), (2, 0)]
    assert "trigger time; 5 other or repeated files skipped" in near.understood


@pytest.mark.parametrize(
    "clock",
    [
        lambda t: {"InstanceNumber": t, "SeriesInstanceUID": f"1.2.{20 - t}"},
        lambda t: {"TemporalPositionIdentifier": t + 1, "InstanceNumber": 20 - t},
        lambda t: {"AcquisitionTime": f"1000{t:02}.5", "TriggerTime": 300 + SHUFFLED[t]},
        lambda t: {
            "AcquisitionDate": f"2020010{1 + t // 6}",
            "AcquisitionTime": f"0000{t:02}" if t > 5 else f"23595{t}",
        },
    ],
)
def test_dicom_with_other_clocks(clock, tmp_path):
    for t, name in enumerate(SHUFFLED):
        save_dicom(tmp_path / f"{name}.dcm", GREY[t], pydicom.uid.ImplicitVRLittleEndian, **clock(t))
    assert np.array_equal(images_of(read_one(tmp_path)), GREY)


def test_dicom_with_no_clock_is_not_ordered_by_name(tmp_path):
    for t in range(2):
        save_dicom(tmp_path / f"{t}.dcm", GREY[t])
    with pytest.raises(FileError, match="no times or numbers"):
        read(tmp_path)


@pytest.mark.parametrize("syntax", [pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.RLELossless])
def test_enhanced_dicom_holds_slices_and_times_in_one_file(syntax, tmp_path):
    groups = [
        dicom_item(
            FrameContentSequence=[dicom_item(TemporalPositionIndex=int(n // 2 + 1))],
            PlanePositionSequence=[dicom_item(ImagePositionPatient=[0, 0, int(n % 2)])],
        )
        for n in SHUFFLED
    ]
    path = save_dicom(tmp_path / "IM1", GREY[SHUFFLED], syntax, PerFrameFunctionalGroupsSequence=groups)
    assert np.array_equal([images_of(series) for series in read(path)], [GREY[0::2], GREY[1::2]])


def test_dicom_with_no_preamble(tmp_path):
    dataset = pydicom.dcmread(save_dicom(tmp_path / "a", GREY[0]))
    pydicom.Dataset(dataset).save_as(tmp_path / "b", implicit_vr=True)
    assert np.array_equal(images_of(read_one(tmp_path / "b")), GREY[:1])


@pytest.mark.parametrize("length", [0, 100, 200, 500, -10])
def test_a_cut_file_in_a_dicom_folder_is_not_taken_for_a_stray(length, tmp_path):
    paths = [save_dicom(tmp_path / f"{t}.dcm", GREY[t], TriggerTime=t) for t in range(3)]
    paths[1].write_bytes(paths[1].read_bytes()[:length])
    with pytest.raises(FileError, match=r"1\.dcm: truncated"):
        read(tmp_path)


def test_a_bad_value_in_a_header_is_not_logged(tmp_path, caplog):
    path = save_dicom(tmp_path / "a.dcm", GREY[0], SeriesInstanceUID="1." + "2" * (len(PATIENT) - 2))
    path.write_bytes(path.read_bytes().replace(b"1." + b"2" * (len(PATIENT) - 2), PATIENT.encode()))
    caplog.set_level(logging.DEBUG)
    assert read_one(path).count == 1
    assert PATIENT not in caplog.text


@pytest.mark.parametrize(("name", "kind"), [("a.nii", nibabel.Nifti1Image), ("a.nii.gz", nibabel.Nifti2Image)])
def test_nifti_slices_times_scaling_and_units(name, kind, tmp_path):
    volumes = np.stack([GREY, GREY / 7]).transpose(3, 2, 0, 1)
    image = kind(volumes, None, kind.header_class(endianness=">"), dtype=np.int16)
    image.header.set_zooms((1.25, 1.5, 8, 40))
    image.header.set_xyzt_units("mm", "msec")
    nibabel.save(image, tmp_path / name)
    first, second = read((tmp_path / name).rename(tmp_path / name.upper()))
    assert_close(images_of(first), GREY, 1e-4)
    assert_close(images_of(second), GREY / 7, 1e-3)
    assert first.geometry == Geometry((1.5, 1.25), 8, 0.04)


def test_nifti_with_three_axes_says_what_it_took_them_for(tmp_path):
    nibabel.save(nibabel.Nifti1Image(GREY.T, np.eye(4)), tmp_path / "a.nii")
    series = read_one(tmp_path / "a.nii")
    assert np.array_equal(images_of(series), GREY) and series.geometry == Geometry()
    assert "--axes x,y,slice" in series.understood


@pytest.mark.parametrize(("name", "options"), [("a.GIF", {}), ("a.png", {}), ("a.tif", {"compression": "tiff_lzw"})])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_animations_and_pages(name, options, mode, tmp_path):
    first, *rest = (Image.fromarray(image).convert(mode) for image in GREY)
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=40, **options)
    series = read_one(tmp_path / name)
    assert np.array_equal(images_of(series), GREY)
    assert series.geometry.frame_seconds == (None if options else 0.04)


@pytest.mark.parametrize("frames", [3, 12])
def test_tiff_stacks_keep_their_values(frames, tmp_path):
    options = {"photometric": "rgb", "planarconfig": "separate"} if frames == 3 else {}
    tifffile.imwrite(tmp_path / "a.TIFF", GREY[:frames] / 7, byteorder=">", **options)
    assert np.array_equal(images_of(read_one(tmp_path / "a.TIFF")), GREY[:frames] / 7)


def test_a_hyperstack_tells_slices_from_time(tmp_path):
    stated = {"axes": "TZYX", "finterval": 0.04, "unit": "mm"}
    tifffile.imwrite(tmp_path / "a.tif", GREY.reshape(6, 2, 24, 20), imagej=True, metadata=stated, resolution=(2, 4))
    second = read(tmp_path / "a.tif")[1]
    assert np.array_equal(images_of(second), GREY[1::2])
    assert second.geometry == Geometry((0.25, 0.5), None, 0.04)


def test_a_folder_of_pictures_is_in_numeric_order(tmp_path):
    for t, image in enumerate(GREY):
        Image.fromarray(image.astype(np.uint16) * 200).save(tmp_path / f"frame {t}.{'PNG' if t % 2 else 'png'}")
    (tmp_path / "notes.txt").write_text("stray")
    assert np.array_equal(images_of(read_one(tmp_path)), GREY * 200.0)
    Image.fromarray(GREY[0, :5]).save(tmp_path / "logo.png")
    with pytest.raises(FileError, match=r"logo\.png: expected one image of 24×20"):
        read(tmp_path)


def test_video(tmp_path):
    save_video(tmp_path / "a.mp4", GREY)
    series = read_one((tmp_path / "a.mp4").rename(tmp_path / "-é: 100%d.MP4"))
    assert_close(images_of(series).astype(float), GREY, 0.03)
    assert series.geometry.frame_seconds == 0.04


def test_a_playlist_named_as_a_video_reads_no_other_file(tmp_path):
    save_video(tmp_path / "other.mp4", GREY[:2])
    (tmp_path / "a.avi").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with pytest.raises(FileError, match="damaged video"):
        read(tmp_path / "a.avi")


def test_an_option_that_would_do_nothing_is_refused(tmp_path):
    with pytest.raises(InvalidInputError, match=r"--axes: .* got DICOM"):
        read_one(save_dicom(tmp_path / "a.dcm", GREY[0]), axes="x,y")
