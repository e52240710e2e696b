"""Seeded damage to a file of every format. Each must be read, or refused in one line.

    python -m tests.support.file_fuzzing FOLDER TRIALS [NAME...]

It runs as a process of its own, under a cap on memory, so that a crash in a C library fails one test and not the run.
"""

import faulthandler
import resource
import sys
import warnings
from pathlib import Path

import h5py
import imageio_ffmpeg
import nibabel
import numpy as np
import pydicom
import scipy.io
import tifffile
from PIL import Image

from sblmri import SblmriError
from sblmri.data.geometry import Geometry
from sblmri.data.series import ImageSeries
from sblmri.io import read
from sblmri.io.simulated import write_measurements
from sblmri.simulation.undersampling import Undersampling, simulate
from tests.support.files import PATIENT, coil_kspace, in_bart_order, save_cfl, save_dicom, save_mat73, scene

SECONDS_PER_TRIAL = 60
HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><subjectInformation><patientName>{}</patientName>
</subjectInformation><encoding><reconSpace><matrixSize><x>{}</x><y>{}</y><z>1</z></matrixSize><fieldOfView_mm><x>120</x>
<y>80</y><z>3</z></fieldOfView_mm></reconSpace></encoding></ismrmrdHeader>"""


def save_video(path, frames):
    flags = {"pix_fmt_in": "gray", "fps": 25, "macro_block_size": 2, "ffmpeg_log_level": "quiet", "quality": 10}
    writer = imageio_ffmpeg.write_frames(path, frames.shape[:0:-1], output_params=["-movflags", "faststart"], **flags)
    for frame in (None, *frames):
        writer.send(frame)
    writer.close()


def make_samples(folder):
    images = scene(3, (16, 12))
    kspace, maps = coil_kspace(images, 2)
    grey = (images * 180).astype(np.uint8)
    np.save(folder / "kspace.npy", kspace)
    np.savez(folder / "stored.npz", kspace=kspace, maps=maps, reference=images, mask=np.ones((3, 16), bool))
    np.savez_compressed(folder / "deflated.npz", kspace=kspace, maps=maps)
    for sampling in ("radial", "gaussian"):
        write_measurements(folder / f"{sampling}.npz", simulate(images, Undersampling(sampling)), (16, 12), Geometry())
    save_cfl(folder / "bart", in_bart_order(kspace))
    scipy.io.savemat(folder / "v6.mat", {"scan": {"note": PATIENT, "kspace": kspace[:, 0].transpose(1, 2, 0)}})
    scipy.io.savemat(folder / "v7.mat", {"images": images.transpose(1, 2, 0)}, do_compression=True)
    save_mat73(folder / "v73.mat", kspace=kspace.transpose(2, 3, 1, 0))
    with h5py.File(folder / "fastmri.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"], file.attrs["patient_id"] = (
            kspace,
            HEADER.format(PATIENT, 8, 12),
            PATIENT,
        )
    for name in ("plain.nii", "packed.nii.gz"):
        nibabel.save(nibabel.Nifti1Image(images.T[:, :, None].astype(np.float32), np.eye(4)), folder / name)
    save_dicom(folder / "plain.dcm", grey, FrameTime=40)
    save_dicom(folder / "rle.dcm", grey, pydicom.uid.RLELossless)
    tifffile.imwrite(folder / "imagej.tif", grey, imagej=True, metadata={"axes": "TYX"})
    first, *rest = map(Image.fromarray, grey)
    for name, options in (("loop.gif", {}), ("loop.png", {}), ("lzw.tif", {"compression": "tiff_lzw"})):
        first.save(folder / name, save_all=True, append_images=rest, **options)
    save_video(folder / "video.mp4", grey)
    return sorted(folder.iterdir())


def read_all(path):
    found = read(path)
    assert PATIENT not in repr(found)
    return [
        item if isinstance(series, ImageSeries) else np.concatenate([a.ravel() for a in item.fields().values()])
        for series in found
        for item in (series.images() if isinstance(series, ImageSeries) else series.frames())
    ]


def outcome(path):
    """What was read, or None if the file was refused."""
    faulthandler.dump_traceback_later(SECONDS_PER_TRIAL, exit=True)
    try:
        return read_all(path)
    except SblmriError as error:
        assert PATIENT not in str(error)
        return None


def fuzz(path, trials):
    whole, expected = path.read_bytes(), read_all(path)
    for trial in range(trials):
        rng = np.random.default_rng([trial, *path.name.encode()])
        print(path.name, trial, flush=True)
        path.write_bytes(whole[: int(len(whole) * rng.random()) if trial else 0])
        found = outcome(path)
        assert found is None or np.array_equal(np.concatenate(found), np.concatenate(expected)), "a cut went unnoticed"
        changed = bytearray(whole)
        for _ in range(rng.integers(1, 5)):
            # Headers come first, and are where a wrong byte does the most.
            at = int(len(whole) * rng.random() ** rng.choice([1, 4]))
            changed[at] = rng.choice([0, 255, 127, rng.integers(256), changed[at] ^ 1 << rng.integers(8)])
        path.write_bytes(changed)
        outcome(path)
    path.write_bytes(whole)


if __name__ == "__main__":
    folder, trials, names = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
    samples = make_samples(folder)
    warnings.simplefilter("error")
    faulthandler.enable()
    resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
    for sample in samples:
        if not names or sample.name in names:
            fuzz(sample, max(2, trials // 5) if sample.suffix == ".mp4" else trials)
