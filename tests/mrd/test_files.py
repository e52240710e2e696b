"""MRD files: those of other software, the stream format, images, and damage."""

import shutil
import subprocess
import tracemalloc

import h5py
import numpy as np
import psutil
import pytest

from sblmri import SblmriError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.geometry import Geometry
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import is_mrd, read_mrd
from sblmri.io.mrd.library import ismrmrd
from sblmri.operators.fourier import to_image
from sblmri.raw.grid import fit_middle
from tests.support.scanner import exchange
from tests.support.scans import (
    CLOSE,
    PATIENT,
    error_of,
    header,
    kspace_of,
    messages,
    picture,
    readout,
    readouts,
    solved,
    stream,
    write_hdf5,
)

GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"
LINES = [r for t in range(3) for r in readouts(kspace_of(picture(time=t)), repetition=t, acquisition_time_stamp=15 * t)]


def read(path, **options):
    return read_mrd(path, ReadOptions(**options))


def as_stream(path):
    with ismrmrd.File(str(path), "r") as file, h5py.File(path) as plain:
        return stream(plain["dataset/xml"][0], file["dataset"].acquisitions[:])


@pytest.mark.skipif(not shutil.which(GENERATOR), reason="ismrmrd-tools is not installed")
@pytest.mark.parametrize(
    ("flags", "frames", "width", "allowed"),
    [
        ("-C -r 2", 2, 48, 0.05),
        ("-k -O 3", 1, 72, 0.05),
        ("-O 1", 1, 24, 0.05),
        ("-a 2 -w 16 -C", 2, 48, 0.08),
        ("-a 3 -w 16 -r 2", 6, 48, 0.1),
    ],
)
def test_the_reference_generators_files(tmp_path, scanner_server, flags, frames, width, allowed):
    """Whatever -O is, its header asks for half of the readout."""
    path = tmp_path / "phantom.h5"
    command = [GENERATOR, "-m", "48", "-c", "6", "-n", "0.005", "-o", path, *flags.split()]
    subprocess.run(command, check=True, capture_output=True)
    with h5py.File(path) as file:
        truth = np.linalg.norm(file["dataset/coil_images"][0].view(np.complex64), axis=0)
    (series,) = read(path)
    images = solved(series)
    assert len(images) == frames
    assert max(error_of(image, fit_middle(truth, (48, width))) for image in images) < allowed
    returned, _ = exchange(scanner_server, as_stream(path))
    np.testing.assert_allclose([image.data[0, 0] for image in returned], images, atol=1e-4)


def test_a_file_written_by_other_software(public_data):
    (series,) = read(public_data / "format-ismrmrd-synthetic" / "grappa2_1rep.h5")
    (frame,), (image,) = series.frames(), solved(series)
    lines, measured = frame.measurements.lines, frame.measurements.kspace
    assert (series.shape, len(measured), len(lines)) == ((256, 256), 4, 142)
    kspace = np.zeros((4, 256, 256), complex)
    kspace[:, lines] = measured
    aliased = np.linalg.norm(to_image(kspace), axis=0)
    assert np.corrcoef(image.ravel(), aliased.ravel())[0, 1] > 0.9
    ghost = aliased[:32] > 0.7 * aliased[:32].max()
    assert image[:32][ghost].mean() < 1.3 * image[:32].mean(), "the skull's ghost above the head is down in the noise"


def test_both_containers_give_the_same_and_stay_untouched(tmp_path):
    (tmp_path / "Strom ü.MRD").write_bytes(stream(header(), LINES))
    for path in (write_hdf5(tmp_path / "table.mrd", header(), LINES), tmp_path / "Strom ü.MRD"):
        before = path.read_bytes(), path.stat().st_mtime_ns
        (series,) = read(path)
        assert is_mrd(path)
        assert series.geometry == Geometry((2, 3), 8, 0.0375)
        assert "3 frames by repetition" in series.understood
        assert PATIENT not in repr(series)
        assert max(error_of(image, picture(time=t)) for t, image in enumerate(solved(series))) < 0.02
        assert (path.read_bytes(), path.stat().st_mtime_ns) == before


def test_a_file_needs_neither_order_nor_limits(tmp_path):
    lines = LINES + readouts(kspace_of(picture(time=4)), slice=5)
    shuffled = [lines[i] for i in np.random.default_rng(0).permutation(len(lines))]
    first, second = read(write_hdf5(tmp_path / "scan.h5", header(lines=None), shuffled))
    assert (first.label, first.count, second.label, second.count) == ("slice 0", 3, "slice 5", 1)
    assert max(error_of(image, picture(time=t)) for t, image in enumerate(solved(first))) < 0.02


def test_headers_are_read_by_name_in_any_byte_order(tmp_path):
    path = write_hdf5(tmp_path / "scan.h5", header(), LINES)
    (plain,) = read(path)
    expected = [frame.measurements.kspace for frame in plain.frames()]
    with h5py.File(path, "a") as file:
        table = file["dataset"].pop("data")[:]
        head = np.dtype([(name, field[0]) for name, field in table.dtype["head"].fields.items()], align=True)
        fields = [("head", head.newbyteorder(">")), ("traj", table.dtype["traj"]), ("data", table.dtype["data"])]
        file["dataset/data"] = table.astype(fields)
    assert np.array_equal([frame.measurements.kspace for frame in read(path)[0].frames()], expected)


@pytest.mark.parametrize(
    "layout", [{}, {"chunks": (7,), "compression": "gzip", "shuffle": True}], ids=["contiguous", "compressed"]
)
def test_a_repacked_table_gives_the_same(tmp_path, layout):
    plain = write_hdf5(tmp_path / "plain.h5", header(), LINES)
    with h5py.File(plain) as source, h5py.File(tmp_path / "packed.h5", "w", userblock_size=512) as packed:
        packed.create_dataset("dataset/data", data=source["dataset/data"][:], **layout)
        packed["dataset/xml"] = np.bytes_(header()) if layout else header()
    first, second = ([f.measurements.kspace for f in read(tmp_path / n)[0].frames()] for n in ("plain.h5", "packed.h5"))
    assert np.array_equal(first, second)


def test_one_of_several_groups_must_be_chosen(tmp_path):
    path = write_hdf5(tmp_path / "two.h5", header(), LINES, "first")
    write_hdf5(path, header(), LINES[:24], "second")
    with pytest.raises(AmbiguousFileError, match="--variable first or --variable second"):
        read(path)
    assert read(path, variable="/second")[0].count == 1


@pytest.mark.parametrize("container", ["hdf5", "stream"])
def test_a_long_file_is_never_in_memory(tmp_path, container):
    lines = [line for t in range(60) for line in readouts(np.ones((16, 4, 512)), repetition=t)]
    path = tmp_path / "long.mrd"
    if container == "hdf5":
        write_hdf5(path, header((4, 512)), lines)
    else:
        path.write_bytes(stream(header((4, 512)), lines))
    tracemalloc.start()
    try:
        assert sum(1 for _ in read(path)[0].frames()) == 60
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 4
    finally:
        tracemalloc.stop()
    before = psutil.Process().memory_info().rss
    for _ in range(6):
        read(path)
    assert psutil.Process().memory_info().rss - before < path.stat().st_size, "the HDF5 library keeps samples"


def test_a_truncated_file_is_refused_before_any_frame(tmp_path):
    table = write_hdf5(tmp_path / "scan.h5", header(), LINES).read_bytes()
    for data in (table, stream(header(), LINES)):
        for share in (0.01, 0.5, 0.99):
            (tmp_path / "cut.mrd").write_bytes(data[: int(share * len(data))])
            with pytest.raises(SblmriError, match=r"^cut\.mrd: truncated"):
                read(tmp_path / "cut.mrd")


def test_a_file_of_noise_alone_says_so(tmp_path):
    path = write_hdf5(tmp_path / "noise.h5", header(), [readout(np.ones((2, 9)), 0, "IS_NOISE_MEASUREMENT")])
    with pytest.raises(SblmriError, match=r"no image lines \(1 noise"):
        read(path)


def test_images_in_a_stream_are_sorted_into_slices_and_time(tmp_path):
    images = [
        ismrmrd.Image.from_array(np.full((2, 3), 10 * number + t, np.int16), slice=number, phase=t)
        for t in (2, 0, 1)
        for number in (0, 1)
    ]
    (tmp_path / "images.mrd").write_bytes(messages(*images) + CLOSE)
    found = {series.label: [image[0, 0] for image in series.images()] for series in read(tmp_path / "images.mrd")}
    assert found == {"slice 0": [0, 1, 2], "slice 1": [10, 11, 12]}
