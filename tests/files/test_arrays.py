"""The containers of arrays, however they were saved."""

import pickle
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from sblmri import SblmriError
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.geometry import Geometry
from sblmri.io import read
from sblmri.io.arrays import stored
from sblmri.operators.fourier import to_image, to_kspace
from tests.support.file_fuzzing import HEADER
from tests.support.files import (
    PATIENT,
    assert_close,
    coil_kspace,
    combined,
    images_of,
    in_bart_order,
    kspace_of,
    load_cfl,
    read_one,
    save_cfl,
    save_mat73,
    scene,
)

IMAGES = scene()
KSPACE, MAPS = coil_kspace(IMAGES, 3)
MATLAB = KSPACE.transpose(2, 3, 1, 0)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


SAVERS = {
    "plain.npy": lambda file: np.save(file, KSPACE),
    "big-endian.npy": lambda file: np.save(file, KSPACE.astype(">c16")),
    "fortran.npy": lambda file: np.save(file, np.asfortranarray(KSPACE)),
    "Café au lait [1].NPY": lambda file: np.save(file, KSPACE),
    "really-npz.npy": lambda file: np.savez(file, kspace=KSPACE),
    "plain.npz": lambda file: np.savez(file, kspace=KSPACE, notes=np.array({"a": 1}), name="text"),
    "unnamed.NPZ": lambda file: np.savez_compressed(file, np.asfortranarray(KSPACE).astype(">c8")),
    "v6.mat": lambda file: scipy.io.savemat(file, {"k": MATLAB, "TR": 3.0, "note": "text", "none": []}),
    "v7.MAT": lambda file: scipy.io.savemat(file, {"c": np.array([1, "a"], object), "k": MATLAB}, do_compression=True),
    "struct.mat": lambda file: scipy.io.savemat(file, {"scan": {"raw": {"k": MATLAB}, "te": 2}}, do_compression=True),
    "from-python.mat": lambda file: scipy.io.savemat(file, {"kspace": KSPACE}),
    "plain.H5": lambda file: save_hdf5(file, **{"scan/data": KSPACE.astype(">c8")}),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_way_of_saving_gives_the_same_kspace(name, tmp_path):
    with (tmp_path / name).open("w+b") as file:
        SAVERS[name](file)
    series = read_one(tmp_path / name)
    assert (series.shape, series.count) == ((24, 20), 5)
    assert_close(kspace_of(series), KSPACE)


def test_matlab_73_has_reversed_axes_and_compound_values(tmp_path):
    series = read_one(save_mat73(tmp_path / "a.mat", kdata=MATLAB, sens=MAPS.transpose(1, 2, 0)))
    assert "kdata 24×20×3×5 as (y, x, coil, frame)" in series.understood
    assert_close(kspace_of(series), KSPACE)
    assert_close(next(series.frames()).measurements.maps, MAPS)


def test_big_endian_matlab_with_parts_of_different_types(tmp_path):
    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    real, imaginary = np.arange(12).reshape(3, 4), np.linspace(0, 1, 12).reshape(3, 4)
    head = element(6, struct.pack(">II", 0x806, 0)) + element(5, struct.pack(">ii", 3, 4)) + element(1, b"images")
    parts = element(3, real.astype(">i2").tobytes("F")) + element(9, imaginary.astype(">f8").tobytes("F"))
    (tmp_path / "a.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\1\0MI" + element(14, head + parts))
    assert np.array_equal(images_of(read_one(tmp_path / "a.mat")), [real + 1j * imaginary])


@pytest.mark.parametrize("name", ["scan.v2.CFL", "scan.v2.HDR", "scan.v2"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_bart_by_either_name_or_the_stem(name, encoding, tmp_path):
    save_cfl(tmp_path / "k", in_bart_order(KSPACE)).rename(tmp_path / "scan.v2.CFL")
    header = "# Command\r\nfft 3 a b\r\n" + (tmp_path / "k.hdr").read_text().replace("\n", "\r\n")
    (tmp_path / "scan.v2.HDR").write_bytes(header.encode(encoding))
    assert_close(kspace_of(read_one(tmp_path / name)), KSPACE)


def test_bart_phantom_is_the_picture_that_bart_sees(tool, tmp_path):
    tool("bart", "phantom", "-k", "-s", 4, "-x", 32, "square")
    tool("bart", "resize", "-c", 1, 24, "square", "k")
    tool("bart", "fft", "-u", "-i", 3, "k", "coils")
    tool("bart", "rss", 8, "coils", "image")
    expected = abs(load_cfl(tmp_path / "image").squeeze())
    assert_close(combined(read_one(tmp_path / "k"))[0], expected)
    assert_close(combined(read_one(tmp_path / "coils"))[0], expected)
    assert_close(images_of(read_one(tmp_path / "image"))[0], expected)


def test_bart_slices_are_series_and_a_misused_dimension_is_asked_about(tmp_path):
    found = read(save_cfl(tmp_path / "k", np.stack([in_bart_order(KSPACE)[..., None, None]] * 2, -1) * [1, 2]))
    assert [series.label for series in found] == ["slice 0", "slice 1"]
    assert_close(kspace_of(found[1]), 2 * KSPACE)
    with pytest.raises(AmbiguousFileError, match=r"dimension 2.*--axes y,x,frame,coil.*--axes x,y,kz,coil"):
        read_one(save_cfl(tmp_path / "volume", KSPACE.transpose(2, 3, 0, 1)))
    assert_close(kspace_of(read_one(tmp_path / "volume", axes="y,x,frame,coil")), KSPACE)


def test_fastmri_has_slices_oversampled_readouts_and_a_mask_of_columns(tmp_path):
    padded = np.pad(IMAGES[:2], ((0, 0), (12, 12), (2, 2)))
    mask = np.arange(24) % 3 > 0
    kspace = coil_kspace(padded, 2)[0]
    save_hdf5(tmp_path / "a.h5", kspace=kspace * mask, mask=mask, ismrmrd_header=HEADER.format(PATIENT, 24, 20))
    save_hdf5(tmp_path / "b.h5", kspace=kspace, reconstruction_rss=IMAGES[:2])
    masked, full = read(tmp_path / "a.h5")[1], read(tmp_path / "b.h5")[1]
    assert (masked.label, masked.count, masked.shape, masked.crop) == ("slice 1", 1, (24, 24), (24, 20))
    assert masked.geometry == Geometry((5, 4), 3)
    assert np.array_equal(next(masked.frames()).measurements.mask, np.broadcast_to(mask, (24, 24)))
    assert_close(kspace_of(masked)[0], to_kspace(to_image(kspace[1])[:, 12:-12]) * mask)
    assert_close(combined(full), IMAGES[1:2])


def test_pickles_are_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "a.npy", np.array([Marker()]))
    np.savez(tmp_path / "b.npz", kspace=np.array([Marker()]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Marker()))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(FileError, match=r"pickle.*never loaded"):
            read(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("way", ["link", "soft link", "storage", "virtual"])
def test_hdf5_never_reads_another_file(way, tmp_path):
    other = str(tmp_path / "other.h5")
    save_hdf5(other, kspace=KSPACE)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if way == "storage":
            file.create_dataset("kspace", (8, 8), "f4", external=[(other, 0, 256)])
        elif way == "virtual":
            layout = h5py.VirtualLayout(KSPACE.shape, KSPACE.dtype)
            layout[:] = h5py.VirtualSource(other, "kspace", KSPACE.shape)
            file.create_virtual_dataset("kspace", layout)
        else:
            file["kspace" if way == "link" else "#hidden"] = h5py.ExternalLink(other, "kspace")
            file["data"] = h5py.SoftLink("/#hidden")
    with pytest.raises(FileError, match=r"never followed|no array of numbers"):
        read(tmp_path / "a.h5")


def test_declared_sizes_are_refused_before_anything_is_allocated(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": (10**6,) * 2})
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("kspace", (10**5, 4, 256, 256), "c8", chunks=(1, 1, 256, 256))
    np.savez_compressed(tmp_path / "c.npz", kspace=np.zeros((40, 1, 64, 64), "c8"))
    scipy.io.savemat(tmp_path / "d.mat", {"k": np.zeros((64, 64, 40))}, do_compression=True)
    with zipfile.ZipFile(tmp_path / "e.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "kspace.npy")
    tracemalloc.start()
    for name, most in (("a.npy", 2**60), ("b.h5", 2**60), ("c.npz", 10**6), ("d.mat", 10**6), ("e.npz", 2**60)):
        with pytest.raises(SblmriError, match=r"declares|bytes of"):
            read_one(tmp_path / name, max_unpacked_bytes=most)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat"])
def test_a_long_file_is_read_in_pieces(name, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "PIECE_BYTES", 2**19)
    long = np.zeros((1000, 48, 40), np.float32) + np.arange(1000, dtype=np.float32)[:, None, None]
    savers = {"a.npy": np.save, "a.npz": np.savez_compressed, "a.mat": lambda p, a: scipy.io.savemat(p, {"a": a})}
    savers[name](tmp_path / name, long)
    tracemalloc.start()
    means = [image.mean() for image in read_one(tmp_path / name, axes="tyx").images()]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert means == list(range(1000))
    assert peak < long.nbytes / 2


@given(st.data(), st.lists(st.integers(1, 6), min_size=1, max_size=4), st.booleans())
def test_slices_of_a_stored_array_are_those_of_numpy(tmp_path_factory, data, shape, fortran):
    path = tmp_path_factory.getbasetemp() / "raw"
    array = np.arange(np.prod(shape), dtype=">i4").reshape(shape)
    path.write_bytes(b"abc" + array.tobytes("F" if fortran else "C"))
    index = tuple(slice(data.draw(st.integers(0, n - 1)), None, data.draw(st.integers(1, 3))) for n in shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "PIECE_BYTES", data.draw(st.sampled_from([1, 50, 10**6])))
        assert np.array_equal(stored.raw_reader(path, 3, tuple(shape), array.dtype, fortran)(index), array[index])
