"""What is settled from a file's content, and what is asked."""

import itertools

import numpy as np
import pytest
import scipy.io

from sblmri import InvalidInputError
from sblmri.data import limits
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.raw.grid import fit_middle
from tests.support.files import assert_close, coil_kspace, combined, images_of, kspace_of, read_one, save_cfl, scene

IMAGES = scene()
KSPACE, MAPS = coil_kspace(IMAGES, 3)
SINGLE = to_kspace(IMAGES)
LINES = np.random.default_rng(0).random((5, 24)) < 0.5
LINES[:, 10:14] = True


@pytest.fixture
def saved(tmp_path):
    def save(array=None, **arrays):
        if arrays:
            np.savez(tmp_path / "a.npz", **arrays)
        else:
            np.save(tmp_path / "a.npy", array)
        return tmp_path / ("a.npz" if arrays else "a.npy")

    return save


@pytest.mark.parametrize("order", [p for p in itertools.permutations(range(4)) if p.index(2) < p.index(3)][1:])
def test_kspace_axes_are_found_in_any_order(order, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"data": KSPACE.transpose(order)})
    assert_close(kspace_of(read_one(tmp_path / "a.mat")), KSPACE)


@pytest.mark.parametrize("shape", [(24, 20), (20, 20)])
@pytest.mark.parametrize("time_axis", [0, 2])
@pytest.mark.parametrize("frames", [4, 12, 40])
@pytest.mark.parametrize("phase", [1, 1j])
def test_images_with_time_first_or_last(shape, time_axis, frames, phase, saved):
    images = scene(frames, shape) * phase
    assert_close(images_of(read_one(saved(np.moveaxis(images, 0, time_axis)))), images)


def test_one_axis_is_time_only_when_something_shows_it(saved):
    assert "same scene" in read_one(saved(SINGLE)).understood
    assert "sampling pattern changes" in read_one(saved(SINGLE * LINES[..., None])).understood
    assert read_one(saved(kspace=KSPACE[0], maps=MAPS)).count == 1
    assert read_one(saved(kspace=KSPACE[0], reference=IMAGES[:3])).count == 3
    with pytest.raises(AmbiguousFileError, match=r"--axes coil,y,x \(3 coils\) or --axes frame,y,x \(3 frames\)"):
        read_one(saved(KSPACE[0]))


@pytest.mark.parametrize("axes", ["y,x,1,coil", "ky kx channel", "(Y, X, C)", "yxc", "y,x,slice,coil,time"])
def test_axes_as_people_spell_them(axes, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"data": KSPACE[0].transpose(1, 2, 0)[:, :, None]})
    assert_close(kspace_of(read_one(tmp_path / "a.mat", axes=axes)), KSPACE[:1])


@pytest.mark.parametrize("axes", ["y,x", "t,t,y,x", "a,b,c,d", "t,c,y,slice", "1,c,y,x", "complex,c,y,x", "t,c,y,x,s"])
def test_axes_that_do_not_fit(axes, saved):
    with pytest.raises(InvalidInputError, match="--axes"):
        read_one(saved(KSPACE), axes=axes)


def test_real_and_imaginary_parts_on_an_axis(saved):
    path = saved(kspace=np.stack([KSPACE.real, KSPACE.imag], -1))
    with pytest.raises(AmbiguousFileError) as asked:
        read_one(path)
    assert_close(kspace_of(read_one(path, axes=asked.value.choices[0])), KSPACE)


def test_images_with_two_further_axes_are_asked_about(saved):
    with pytest.raises(AmbiguousFileError, match=r"--axes frame,slice,y,x .* or --axes slice,frame,y,x"):
        read_one(saved(np.stack([IMAGES] * 2, 1)))


def test_colour_is_offered_and_becomes_luminance(saved):
    path = saved(np.stack([IMAGES] * 3, -1))
    with pytest.raises(AmbiguousFileError, match="--axes frame,y,x,colour"):
        read_one(path)
    assert_close(images_of(read_one(path, axes="frame,y,x,colour")), IMAGES)


def test_the_kspace_of_a_small_object_is_not_taken_for_images(saved):
    path = saved(to_kspace(np.pad(np.ones((3, 3)), 30)))
    with pytest.raises(AmbiguousFileError, match="--domain kspace"):
        read_one(path)
    assert read_one(path, domain="kspace").operator == "cartesian"


def test_the_variable_is_asked_for_and_the_answer_works(saved):
    path = saved(before=SINGLE, after=2 * SINGLE, times=np.arange(5))
    with pytest.raises(AmbiguousFileError, match=r"--variable before \(5×24×20 complex\) or --variable after"):
        read_one(path)
    assert_close(kspace_of(read_one(path, variable="after"))[:, 0], 2 * SINGLE)
    with pytest.raises(AmbiguousFileError, match=r"no numeric variable 'later'.*--variable before"):
        read_one(path, variable="later")


@pytest.mark.parametrize("shape", [(24, 20), (23, 21)])
def test_each_centring_gives_the_same_image(shape, saved):
    images, axes = scene(4, shape), (1, 2)
    plain, shifted = np.fft.fft2(images, norm="ortho"), np.fft.fft2(np.fft.ifftshift(images, axes), norm="ortho")
    made = {"uncentred": plain, "image-only": shifted, "kspace-only": np.fft.fftshift(plain, axes)}
    for centring, kspace in made.items():
        assert_close(to_image(kspace_of(read_one(saved(kspace), centring=centring)))[:, 0], images)
        found = read_one(saved(kspace))
        assert_close(to_image(kspace_of(found))[:, 0], images)
        assert f"--centring {centring}" in found.doubts[0]
    assert "--centring" not in read_one(saved(to_kspace(images))).understood


def test_uncentred_kspace_of_an_image_with_no_border_is_asked_about(saved):
    with pytest.raises(AmbiguousFileError, match="--centring uncentred"):
        read_one(saved(np.fft.fft2(1 + np.random.default_rng(0).random((24, 20)))))


@pytest.mark.parametrize(
    "mask",
    [
        LINES,
        LINES.astype(float),
        LINES[0],
        LINES[:, None, :, None],
        LINES[..., None] & (np.arange(20) > 2),
        LINES[0, :, None] | np.eye(24, 20, dtype=bool),
    ],
)
def test_a_mask_of_any_usual_shape_is_applied(mask, saved):
    spread = {1: np.s_[None, None, :, None], 3: np.s_[:, None], 4: ...}.get(mask.ndim)
    spread = spread or (np.s_[:, None, :, None] if len(mask) == 5 else np.s_[None, None])
    series = read_one(saved(kspace=KSPACE, mask=mask, maps=MAPS, reference=IMAGES))
    frames = list(series.frames())
    assert_close(kspace_of(series), KSPACE * mask[spread])
    assert_close(np.array([frame.reference for frame in frames]), IMAGES)
    assert [frame.measurements.maps is not None for frame in frames] == [True] + [False] * 4


def test_a_square_mask_is_read_as_the_zeros_show(saved):
    kspace, mask = coil_kspace(scene(12, (12, 12)), 1)[0], np.random.default_rng(0).random((12, 12)) < 0.6
    for masked in (kspace * mask, kspace * mask[:, None, :, None]):
        assert_close(kspace_of(read_one(saved(kspace=masked, mask=mask))), masked)


@pytest.mark.parametrize("role", ["mask", "maps", "reference"])
def test_an_array_that_does_not_fit_the_kspace_is_named(role, saved):
    with pytest.raises(FileError, match=f"got {role} 7×9"):
        read_one(saved(kspace=KSPACE, **{role: np.ones((7, 9))}))


def test_a_mask_beside_another_name_may_be_a_region_of_the_image(saved):
    assert_close(kspace_of(read_one(saved(raw=KSPACE, mask=IMAGES[0] > 0))), KSPACE)


def test_maps_from_another_file(saved, tmp_path):
    scipy.io.savemat(tmp_path / "maps.mat", {"anything": MAPS.transpose(1, 2, 0)})
    two_sets = save_cfl(tmp_path / "maps", np.stack([MAPS, 0 * MAPS]).transpose(2, 3, 1, 0)[:, :, None])
    path = saved(kspace=KSPACE, maps=2 * MAPS)
    for maps in (saved(MAPS), tmp_path / "maps.mat", two_sets, tmp_path / "maps"):
        assert_close(next(read_one(path, maps=maps).frames()).measurements.maps, MAPS)
    assert next(read_one(path, estimate_maps=True).frames()).measurements.maps is None
    with pytest.raises(FileError, match=r"\(3, 24, 20\), got 2×24×20"):
        read_one(path, maps=saved(MAPS[:2]))


def test_an_oversampled_readout_is_cropped_on_request(saved):
    path = saved(to_kspace(np.pad(IMAGES, ((0, 0), (0, 0), (limits.MAX_SIDE // 2,) * 2)))[:, None])
    with pytest.raises(AmbiguousFileError, match=f"--shape 24x{limits.MAX_SIDE // 2 + 10}"):
        read_one(path)
    assert_close(combined(read_one(path, shape=(24, 20))), IMAGES)


@pytest.mark.parametrize(("unmeasured", "solved"), [(np.s_[:2], (24, 16)), (np.s_[30:31], (24, 40))])
def test_only_an_axis_without_gaps_is_cropped_before_solving(unmeasured, solved, saved):
    kspace = to_kspace(scene(2, (24, 40)))[:, None]
    kspace[..., unmeasured] = 0
    series = read_one(saved(kspace), shape=(24, 16))
    assert series.shape == solved
    assert_close(fit_middle(combined(series), (24, 16)), abs(to_image(kspace))[:, 0, :, 12:28])


def test_a_value_that_is_not_finite_is_named_with_its_frame(saved):
    kspace = KSPACE.copy()
    kspace[3, 1, 2, 4] = np.nan
    with pytest.raises(FileError, match=r"a.npy, frame 3: kspace: .*NaN or infinity at \(1, 2, 4\)"):
        kspace_of(read_one(saved(kspace)))


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_scale_changes_no_decision(scale, saved):
    assert_close(kspace_of(read_one(saved(np.moveaxis(SINGLE, 0, 2) * scale)))[:, 0], SINGLE * scale)


def test_a_folder_of_raw_files_is_told_to_name_one(tmp_path):
    save_cfl(tmp_path / "scan", KSPACE)
    with pytest.raises(FileError, match=r"give one, such as scan\.cfl"):
        read_one(tmp_path)
