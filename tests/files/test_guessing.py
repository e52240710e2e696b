"""A reading that the values speak against is a question, and never a wrong image."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import ReadOptions
from sblmri.io import read
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.simulation.undersampling import coil_maps
from tests.support.files import assert_close, images_of, kspace_of, read_one, save_cfl, save_mat73, scene

Y, X = np.meshgrid(np.linspace(-1, 1, 48), np.linspace(-1, 1, 40), indexing="ij")


def body(size=1.0, beat=0.0):
    def disc(y, x, radius):
        return 0.5 - 0.5 * np.tanh(30 * (np.hypot(Y / size - y, X / size - x) - radius))

    return 0.4 * disc(0, 0, 0.8) + 0.6 * disc(-0.15, 0.2, 0.25 + beat) - 0.3 * disc(0.3, -0.35, 0.15)


def measured(images, coils=1, seed=0):
    kspace = to_kspace(np.asarray(images)[:, None] * coil_maps(Y.shape, coils))
    return kspace + 0.003 * np.random.default_rng(seed).normal(size=(*kspace.shape, 2)).view(complex)[..., 0]


SLICES = [body(size) for size in (1, 0.8, 0.62, 0.45)]


def saved(folder, name, array):
    np.save(folder / name, array) if name.endswith(".npy") else scipy.io.savemat(folder / name, {"raw": array})
    return folder / name


@pytest.mark.parametrize(
    ("name", "order", "right"),
    [
        ("a.npy", (0, 1, 2, 3), "slice,coil,y,x"),
        ("a.mat", (2, 3, 1, 0), "y,x,coil,slice"),
        ("a.mat", (2, 3, 0, 1), "y,x,slice,coil"),
    ],
)
def test_slices_and_coils_are_not_taken_for_coils_and_frames(name, order, right, tmp_path):
    path = saved(tmp_path, name, measured(SLICES, 6).transpose(order))
    with pytest.raises(AmbiguousFileError) as asked:
        read(path)
    assert right in asked.value.choices
    assert_close(kspace_of(read(path, ReadOptions(axes=right))[2])[0], measured(SLICES, 6)[2])


@pytest.mark.parametrize(("degrees", "coils", "is_centred"), [(10, 1, True), (10, 4, False), (31, 4, True)])
def test_a_turning_phantom_needs_no_flag(degrees, coils, is_centred, tmp_path):
    grid, tubes = (
        np.add.outer(*np.outer([1, 1j], np.linspace(-1, 1, 48))),
        0.6 * np.exp(1j * np.array([0, 1, 2.5, 4.4])),
    )
    turns, water = np.exp(1j * np.radians(degrees) * np.arange(6)), 0.5 * np.exp(-((abs(grid) / 0.8) ** 6))
    images = np.array([sum(abs(grid - tube * turn) < 0.1 for tube in tubes) for turn in turns]) + water
    images = images[:, None] * coil_maps(grid.shape, coils)
    kspace = to_kspace(images if is_centred else np.fft.fftshift(images, (2, 3)))
    assert kspace_of(read_one(saved(tmp_path, "a.npy", kspace.squeeze()))).shape[:2] == (6, coils)


@pytest.mark.parametrize("sizes", [(1, 0.7, 0.45), (1, 0.93, 0.86)])
def test_the_slices_of_one_coil_are_not_taken_for_coils(sizes, tmp_path):
    kspace = np.array([measured([body(size, t / 60) for t in range(5)])[:, 0] for size in sizes])
    with pytest.raises(AmbiguousFileError, match="--axes y,x,slice,frame"):
        read(saved(tmp_path, "a.mat", kspace.transpose(2, 3, 0, 1)))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 32), st.integers(0, 3), st.floats(0, 0.05), st.floats(0.1, 1), st.integers(0, 99))
def test_a_cine_in_the_usual_order_needs_no_flag(tmp_path_factory, coils, shift, beat, share, seed):
    images = [(1 + t / 4) * np.roll(body(0.8, beat * t), shift * t, 0) for t in range(3)]
    lines = (np.random.default_rng(seed).random(48) < share) | (abs(np.arange(48) - 24) < 4)
    kspace = measured(images, coils, seed) * lines[:, None]
    assert_close(kspace_of(read_one(saved(tmp_path_factory.getbasetemp(), "a.npy", kspace))), kspace)


CINE = [body(0.8, t / 60) for t in range(6)]


def ours(folder, kspace):
    np.savez(folder / "a.npz", kspace=kspace)
    return folder / "a.npz"


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("save", [ours, lambda folder, kspace: saved(folder, "a.npy", kspace)])
def test_coils_before_frames_are_not_taken_for_the_reverse(save, step, tmp_path):
    kspace = measured(CINE, 4) * (np.arange(48) % step == np.arange(6)[:, None] % step)[:, None, :, None]
    path = save(tmp_path, kspace.swapaxes(0, 1))
    with pytest.raises(AmbiguousFileError, match=r"looks like frames, not coils; settle it with --axes coil,frame,y,x"):
        read(path)
    assert_close(kspace_of(read_one(path, axes="coil,frame,y,x")), kspace)
    assert read_one(save(tmp_path, kspace)).doubts == ()


def test_our_own_layout_is_read_as_stated_but_with_a_warning_if_the_values_disagree(tmp_path):
    assert "--axes 1,frame,y,x" in read_one(ours(tmp_path, measured(CINE).swapaxes(0, 1))).doubts[0]
    assert "--axes slice,coil,y,x" in read_one(ours(tmp_path, measured(SLICES, 6))).doubts[0]


def test_the_chance_zeros_of_integer_samples_are_no_change_of_pattern(tmp_path):
    kspace = np.round(500 * measured(CINE, 4)) * (np.arange(48) % 2 == 0)[:, None]
    series = read_one(saved(tmp_path, "a.npy", kspace))
    assert_close(kspace_of(series), kspace)
    assert series.doubts == ()


@pytest.mark.parametrize(("axis", "right"), [(1, "frame,complex,y,x"), (3, "frame,y,x,complex")])
def test_real_and_imaginary_parts_are_not_taken_for_coils_or_images(axis, right, tmp_path):
    kspace = measured(CINE)[:, 0]
    parts = np.stack([kspace.real, kspace.imag], axis)
    for path in (ours(tmp_path, parts), saved(tmp_path, "a.npy", parts)):
        with pytest.raises(AmbiguousFileError, match=f"--axes {right}"):
            read(path)
        assert_close(kspace_of(read_one(path, axes=right))[:, 0], kspace)
    images = to_image(kspace)
    path = saved(tmp_path, "a.npy", np.stack([images.real, images.imag], axis))
    with pytest.raises(AmbiguousFileError, match=f"--axes {right}"):
        read(path)
    assert_close(images_of(read_one(path, axes=right)), images)


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda kspace: kspace[:, :, 14:], "peaks at index 10 of 34 along y"),
        (lambda kspace: to_image(kspace, (-1,)), "Along x the values do not look like"),
        (to_image, "--domain image"),
        (np.real, "is real"),
    ],
)
def test_what_no_flag_can_mend_is_a_warning(change, doubt, tmp_path):
    series = read_one(ours(tmp_path, change(measured(CINE, 8))))
    assert series.count == 6 and doubt in " ".join(series.doubts)


def test_a_mask_that_the_zeros_contradict_is_a_warning(tmp_path):
    mask = np.broadcast_to((abs(np.arange(48) - 24) < 10)[:, None], (48, 40))
    for stored, is_wrong in ((mask, False), (np.fft.ifftshift(mask), True)):
        np.savez(tmp_path / "a.npz", kspace=measured(CINE) * mask, mask=stored)
        assert any("shifted or transposed" in doubt for doubt in read_one(tmp_path / "a.npz").doubts) == is_wrong


@pytest.mark.parametrize(
    ("coils", "order", "right"),
    [(4, (2, 3, 1, 0), "y,x,coil,frame"), (4, (0, 1, 2, 3), "frame,coil,y,x"), (1, (0, 1, 2), "frame,y,x")],
)
def test_a_cfl_file_that_is_not_in_bart_s_order(coils, order, right, tmp_path):
    kspace = measured(CINE, coils)
    path = save_cfl(tmp_path / "a", kspace.squeeze().transpose(order))
    with pytest.raises(AmbiguousFileError, match=f"--axes {right} "):
        read(path)
    assert_close(kspace_of(read_one(path, axes=right)), kspace)


def test_a_spiral_that_lingers_near_the_centre_is_not_taken_for_a_grid(tmp_path):
    profile = np.exp(-(((np.arange(256) - 60) / 45) ** 2))
    arms = profile[:, None] * np.exp(2j * np.pi * np.random.default_rng(0).random((256, 24)))
    with pytest.raises(AmbiguousFileError, match="24 spokes or spiral arms of 256 samples"):
        read(saved(tmp_path, "a.mat", arms))


def test_a_long_axis_is_time_unless_it_looks_like_coils(tmp_path):
    assert read_one(saved(tmp_path, "a.npy", measured([body()] * 72)[:, 0])).count == 72
    with pytest.raises(AmbiguousFileError, match=r"coil,y,x \(72 coils\)"):
        read(saved(tmp_path, "a.npy", measured([body()], 72)[0]))


@pytest.mark.parametrize(
    ("name", "coils"), [("kspace_single_sub04", 1), ("kspace_sub08", 2), ("kspace_full", 2), ("kus", 2)]
)
def test_cmrxrecon_is_known_by_its_names(name, coils, tmp_path):
    kspace = np.array([measured([image, 2 * image, image], coils) for image in SLICES]).swapaxes(0, 1)
    found = read(save_mat73(tmp_path / "a.mat", **{name: kspace.squeeze().T}))
    assert len(found) == 4
    assert_close(kspace_of(found[3]), kspace[:, 3])


def test_phase_images_with_time_last(tmp_path):
    noise = np.random.default_rng(0).uniform(-3, 3, (48, 40, 1, 12))
    phase = np.where(body(0.8)[..., None, None] > 0.2, (2 * X + Y)[..., None, None] + noise / 100, noise)
    assert_close(images_of(read_one(saved(tmp_path, "a.npy", phase))), np.moveaxis(phase[:, :, 0], 2, 0))
    with pytest.raises(AmbiguousFileError, match="--axes y,x,1,frame"):
        read(saved(tmp_path, "a.npy", noise))


@pytest.mark.parametrize("axis", [-2, -1])
@pytest.mark.parametrize(("in_image", "in_kspace"), [(True, False), (False, True), (True, True)])
def test_a_half_field_shift_along_one_axis(axis, in_image, in_kspace, tmp_path):
    images = scene(3, (23, 21))
    kspace = to_kspace(np.fft.fftshift(images, axis) if in_image else images)
    series = read_one(saved(tmp_path, "a.npy", (np.fft.ifftshift(kspace, axis) if in_kspace else kspace)[:, None]))
    assert_close(to_image(kspace_of(series))[:, 0], images)
    assert f"not centred along {'yx'[axis]}," in series.doubts[0]


def test_an_object_that_is_only_brighter_at_its_border_is_left_in_place(tmp_path):
    image = (0.3 + Y**2) * (abs(X) < 0.7)
    series = read_one(saved(tmp_path, "a.npy", to_kspace(image)[None, None]))
    assert_close(to_image(kspace_of(series))[0, 0], image)
    assert not series.doubts


def rimmed(steepness, width):
    """(coil, y, x): a body that fills `width` of the field of view, and is far brighter near its surface coils."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2, indexing="ij")
    angles = np.arange(8)[:, None, None] * np.pi / 4
    reach = 1.05 * width / np.maximum(abs(np.sin(angles)), abs(np.cos(angles)))
    distance = np.hypot(np.hypot(y - reach * np.sin(angles), x - reach * np.cos(angles)), 0.2)
    return (0.5 - 0.5 * np.tanh(40 * ((y**4 + x**4) ** 0.25 - width))) * distance**-steepness * np.exp(1j * angles)


@pytest.mark.parametrize("width", [1, 1.1])
@pytest.mark.parametrize("steepness", [2, 3])
def test_a_body_that_is_bright_near_its_coils_is_not_called_shifted(steepness, width, tmp_path):
    kspace = to_kspace(rimmed(steepness, width))
    series = read_one(saved(tmp_path, "a.npy", kspace[None]), axes="frame,coil,y,x")
    assert_close(kspace_of(series)[0], kspace)
    assert not series.doubts


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("axes", [(1,), (2,), (1, 2)])
def test_a_real_shift_of_such_a_body_is_still_noticed(axes, noise, tmp_path):
    kspace = to_kspace(np.fft.fftshift(rimmed(1, 0.7), axes))
    kspace += noise * np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ [1, 1j]
    assert "--centring" in read_one(saved(tmp_path, "a.npy", kspace[None]), axes="frame,coil,y,x").doubts[0]
