"""3-D encoding from arrays: Cartesian volumes, and stacks of stars."""

from pathlib import Path

import nibabel
import numpy as np
import pytest

import sblmri as library
from sblmri import nmse
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import ReadOptions
from sblmri.io import read
from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace
from tests.support.files import assert_close, kspace_of, load_cfl, save_cfl, scene

SPACE = (-3, -2, -1)
DEPTH = np.array([0.1, 0.3, 0.7, 1, 0.9, 0.8, 0.4, 0.2])
VOLUMES = scene(2, (16, 12))[:, None] * DEPTH[:, None, None]
KSPACE = to_kspace(VOLUMES[:, None], SPACE).astype(np.complex64)
MASK = np.random.default_rng(0).random((2, 8, 16)) < 0.7
POINTS = nufft.golden_angle_radial((16, 16), 5)
SLAB = scene(1, (16, 16)) * DEPTH[:, None, None]
STACK = to_kspace(nufft.forward(SLAB.astype(np.complex64), POINTS), (0,))


def test_a_volume_becomes_planes_along_the_readout(tmp_path):
    np.savez(tmp_path / "a.npz", kspace=KSPACE, mask=MASK, reference=VOLUMES, maps=np.ones((1, 8, 16, 12)))
    in_bart_order = np.expand_dims((KSPACE * MASK[:, None, ..., None]).T, (4, 5, 6, 7, 8, 9))
    for path in (tmp_path / "a.npz", save_cfl(tmp_path / "k", in_bart_order)):
        planes = read(path)
        assert [(plane.slice, plane.plane_of, plane.shape) for plane in planes] == [
            (x, "x", (8, 16)) for x in range(12)
        ]
        assert_close(kspace_of(planes[7])[:, 0], to_kspace(VOLUMES[..., 7]) * MASK)


def test_planes_beyond_cropped_maps_have_none(tmp_path):
    np.savez(tmp_path / "a.npz", kspace=KSPACE, maps=np.ones((1, 8, 16, 12)) * (np.arange(12) > 0))
    assert [next(plane.frames()).measurements.maps is None for plane in read(tmp_path / "a.npz")[:2]] == [True, False]


def test_an_unnamed_volume_is_asked_about(tmp_path):
    np.save(tmp_path / "a.npy", KSPACE[:, 0])
    with pytest.raises(AmbiguousFileError, match="--axes frame,kz,y,x"):
        read(tmp_path / "a.npy")


def test_an_uncentred_volume(tmp_path):
    np.savez(tmp_path / "a.npz", kspace=np.fft.fftn(VOLUMES[:, None], axes=SPACE, norm="ortho"))
    assert_close(kspace_of(read(tmp_path / "a.npz")[7])[:, 0], to_kspace(VOLUMES[..., 7]))


def test_a_volume_keeps_its_axes_and_its_place_in_every_output(sblmri):
    place = {"position_mm": (5, 6, 7), "orientation": (0, 1, 0, 0, 0, -1)}
    np.savez("a.npz", kspace=KSPACE, pixel_spacing_mm=(2, 3), slice_thickness_mm=4, **place)
    assert "2 frames of 8 slices of 16×12" in sblmri("reconstruct", "a.npz", "-o", "a.npy", "--std", "std.cfl").out
    assert nmse(np.load("a.npy"), VOLUMES) < 1e-2
    assert load_cfl(Path("std")).squeeze().shape == (12, 16, 8, 2)
    sblmri("reconstruct", "a.npz", "-o", "a.nii", "--frames", 1)
    image = nibabel.load("a.nii")
    assert_close(image.get_fdata().T, abs(np.load("a.npy")[:1]))
    assert_close(image.affine[:3, :3], np.array([[0, 0, 4], [-3, 0, 0], [0, -2, 0]]))
    assert_close(image.affine @ [6, 8, 4, 1], np.array([-5, -6, 7, 1]))


def test_a_volume_in_the_library_with_a_stated_size():
    result = library.reconstruct(KSPACE[:1], refine=False, fov_mm=(32, 36), thickness_mm=4)
    assert result.images.shape == result.std.shape == (1, 8, 16, 12) and result.estimated_nmse.shape == (1,)
    assert nmse(result.images, VOLUMES[:1]) < 1e-2
    assert {one.geometry for one in result.scan} == {library.Geometry((2, 3), 4)}


def stacks(folder):
    """The same stack of stars, as our own layout and as BART's two."""
    np.savez(folder / "a.npz", kspace=STACK[None, None], trajectory=POINTS[None])
    yield folder / "a.npz", {}
    points = np.concatenate([np.tile(POINTS, (8, 1, 1)), np.repeat(np.arange(-4, 4), 160).reshape(8, 160, 1)], axis=2)
    points, kspace = points.reshape(8, 5, 32, 3), STACK.reshape(8, 5, 32, 1)
    for name, arrange in (
        ("flat", lambda array: array.swapaxes(0, 1).reshape(40, 32, -1).T),
        ("apart", lambda array: np.expand_dims(array.T, tuple(range(3, 13)))),
    ):
        yield save_cfl(folder / name, arrange(kspace)), {"trajectory": str(save_cfl(folder / "t", arrange(points)))}


def test_a_stack_of_stars_becomes_slices(tmp_path):
    for path, options in stacks(tmp_path):
        slices = read(path, ReadOptions(**options))
        assert [(one.plane_of, one.shape) for one in slices] == [("z", (16, 16))] * 8
        measured = next(slices[2].frames()).measurements
        assert_close(measured.kspace, nufft.forward(SLAB[2:3].astype(np.complex64), POINTS), 1e-4)
        assert_close(measured.trajectory, POINTS)
