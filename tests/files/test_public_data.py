"""Files that other people's software wrote."""

import numpy as np
import pytest
import scipy.io

from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import ImageSeries, ReadOptions
from sblmri.io import read
from tests.support.files import assert_close, images_of, kspace_of, read_one

HP13C = "hp13c-kspace/t2mapping_urea_retrospective_data.mat"
RADIAL = "radial-16ch-kspace/kMB1_bottom_SP69.cfl"


@pytest.mark.parametrize(
    ("name", "options", "kind", "slices", "shape"),
    [
        ("sunnybrook-cine-a", {}, "images", 1, (20, 256, 256)),
        ("speech-rtmri/velar_ejective_96.npy", {}, "images", 1, (30, 96, 96)),
        ("speech-rtmri/velar_ejective.mp4", {}, "images", 1, (129, 340, 340)),
        ("breast-dce/invivo.mat", {"variable": "DCEdata"}, "images", 1, (25, 192, 192)),
        ("enhanced-dicom", {}, "images", 6, (4, 64, 64)),
        ("format-mat73/sens.mat", {}, "images", 1, (32, 64, 64)),
        ("flow-cine/example2D_phase.npy", {}, "images", 1, (30, 126, 208)),
        (HP13C, {}, "cartesian", 1, (20, 140, 70)),
        ("brain-8ch-kspace/full", {}, "cartesian", 1, (1, 230, 180)),
        ("brain-8ch-kspace/und2x2.hdr", {}, "cartesian", 1, (1, 230, 180)),
        ("format-ismrmrd-synthetic/grappa2_1rep.h5", {}, "cartesian", 1, (1, 256, 256)),
        (RADIAL, {"trajectory": "radial-360", "oversampling": 2}, "noncartesian", 1, (1, 192, 192)),
    ],
)
def test_every_set_is_understood(name, options, kind, slices, shape, public_data):
    found = read(public_data / name, ReadOptions(**options))
    last = found[-1]
    items = last.images() if isinstance(last, ImageSeries) else last.frames()
    assert (getattr(last, "operator", "images"), len(found), (sum(1 for _ in items), *last.shape)) == (
        kind,
        slices,
        shape,
    )


def test_matlab_files_hold_what_scipy_reads(public_data):
    assert_close(
        kspace_of(read_one(public_data / HP13C))[:, 0], np.moveaxis(scipy.io.loadmat(public_data / HP13C)["data"], 2, 0)
    )
    breast = public_data / "breast-dce/invivo.mat"
    assert np.array_equal(images_of(read_one(breast, variable="DCEdata")), scipy.io.loadmat(breast)["DCEdata"])
    with pytest.raises(AmbiguousFileError, match=r"--variable DCEdata .* or --variable T1data"):
        read_one(breast)


def test_frame_times(public_data):
    assert read_one(public_data / "sunnybrook-cine-a").geometry.frame_seconds == 0.0375
    assert read(public_data / "enhanced-dicom")[0].geometry.frame_seconds == pytest.approx(0.5, rel=0.02)


def test_spokes_are_not_taken_for_a_grid(public_data):
    with pytest.raises(AmbiguousFileError, match=r"69 spokes.*--trajectory radial-360"):
        read_one(public_data / RADIAL)


@pytest.mark.parametrize("flags", ["-C", "-r 2 -a 2 -w 8"])
def test_the_ismrmrd_generator_with_maps_from_another_file(flags, tool, sblmri):
    tool("ismrmrd_generate_cartesian_shepp_logan", "-m", 32, "-c", 1, "-o", "Scan é.H5", *flags.split())
    np.save("maps.npy", np.ones((32, 32)))
    assert "coil maps: 32×32" in sblmri("reconstruct", "Scan é.H5", "-o", "out.npy", "--maps", "maps.npy").out
    assert np.load("out.npy").shape[1:] == (32, 32)


def test_the_spiral_in_cycles_per_metre(public_data):
    folder = public_data / "spiral-20ch-kspace"
    given = {"trajectory": str(folder / "ktraj.npy")}
    with pytest.raises(AmbiguousFileError, match="--fov-mm"):
        read_one(folder / "rawdata_spiral.mat", **given)
    series = read_one(folder / "rawdata_spiral.mat", fov_mm=(384, 384), **given)
    assert (series.shape, series.count, series.geometry.pixel_spacing_mm) == ((192, 192), 1, (2, 2))
