"""Small series whose right image is known, and the files that other programs would save them in."""

import h5py
import numpy as np
import pydicom

from sblmri.data.series import ReadOptions
from sblmri.io import read
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.simulation.undersampling import coil_maps

PATIENT = "Confidential^Name"


def scene(frames=5, shape=(24, 20)):
    """A body with a bright corner, and a spot that crosses it: (frame, y, x), with no symmetry."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    body = (x**2 + y**2 < 0.6) * (0.6 + 0.3 * (x > 0.2) * (y < 0))
    return np.array([body + 0.4 * ((x - at) ** 2 + (y - 0.2) ** 2 < 0.05) for at in np.linspace(-0.3, 0.3, frames)])


def coil_kspace(images, coils):
    """Fully sampled (frame, coil, y, x) k-space, and its maps."""
    maps = coil_maps(images.shape[1:], coils)
    return to_kspace(images[:, None] * maps).astype(np.complex64), maps


def read_one(path, **options):
    (series,) = read(path, ReadOptions(**options))
    return series


def kspace_of(series):
    """A Cartesian series as zero-filled (frame, coil, y, x)."""
    measured = [frame.measurements for frame in series.frames()]
    kspace = np.zeros((len(measured), len(measured[0].kspace), *series.shape), np.complex64)
    for filled, each in zip(kspace, measured, strict=True):
        filled[:, each.lines] = each.kspace
    return kspace


def combined(series):
    """The root sum of squares of a Cartesian series' zero-filled images."""
    return np.linalg.norm(to_image(kspace_of(series)), axis=1)


def images_of(series):
    return np.array(list(series.images()))


def assert_close(found, expected, tolerance=1e-5):
    assert np.shape(found) == np.shape(expected)
    assert abs(found - expected).max() <= tolerance * abs(expected).max()


def save_cfl(stem, array):
    stem.with_name(stem.name + ".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))} \n")
    array.astype(np.complex64).ravel("F").tofile(stem.with_name(stem.name + ".cfl"))
    return stem.with_name(stem.name + ".cfl")


def load_cfl(stem):
    shape = [int(n) for n in stem.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(stem.with_suffix(".cfl"), np.complex64).reshape(shape, order="F")


def in_bart_order(kspace):
    """(frame, coil, y, x) with y and x on dimensions 0 and 1, coils on 3 and time on 10."""
    return np.expand_dims(kspace.transpose(2, 3, 1, 0), (2, 4, 5, 6, 7, 8, 9))


def save_mat73(path, **arrays):
    """As MATLAB's -v7.3 does: axes reversed, and complex values as a compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            values = (
                np.rec.fromarrays([array.real, array.imag], names="real,imag") if array.dtype.kind == "c" else array
            )
            file.create_dataset(name, data=values.T, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def save_dicom(path, pixels, syntax=pydicom.uid.ExplicitVRLittleEndian, **elements):
    """An MR image, or several frames of them, that names a patient."""
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(pixels.astype(np.uint16), "MONOCHROME2", 16)
    dataset.SOPClassUID, dataset.SeriesInstanceUID = pydicom.uid.MRImageStorage, "1.2.3"
    dataset.SOPInstanceUID = pydicom.uid.generate_uid(entropy_srcs=[path.name])
    dataset.PatientName, dataset.PixelSpacing, dataset.SliceThickness = PATIENT, [1.5, 1.25], 8
    dataset.ImageOrientationPatient, dataset.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [0, 0, 0]
    dataset.update(elements)
    if syntax.is_compressed:
        dataset.compress(syntax, generate_instance_uid=False)
    dataset.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def dicom_item(**elements):
    item = pydicom.Dataset()
    item.update(elements)
    return item
