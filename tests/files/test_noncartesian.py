"""Trajectories: in the file, in another, or stated."""

import numpy as np
import pytest
import scipy.io

from sblmri import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.operators import nufft
from sblmri.raw.trajectory import detect_units, unit_scale
from sblmri.simulation.undersampling import coil_maps
from tests.support.files import assert_close, load_cfl, read_one, save_cfl, scene

SHAPE = (24, 24)
COILS = scene(1, SHAPE) * coil_maps(SHAPE, 3) * np.exp(3j * np.linspace(0, 1, 24))
POINTS = np.array([nufft.golden_angle_radial(SHAPE, 7, 7 * t) for t in range(4)])
KSPACE = np.array([nufft.forward(COILS, points) for points in POINTS])


def measured(series):
    frames = [frame.measurements for frame in series.frames()]
    return np.array([each.kspace for each in frames]), np.array([each.trajectory for each in frames])


@pytest.mark.parametrize("shape", [(128, 128), (96, 160)])
@pytest.mark.parametrize("draw", [nufft.golden_angle_radial, nufft.golden_angle_spiral])
def test_units_are_those_in_which_the_scan_fills_the_band(shape, draw):
    points, fov = draw(shape, 3, 1), (300.0, 300.0 * shape[1] / shape[0])
    for units in ("cycles-per-fov", "cycles-per-pixel", "radians-per-pixel", "cycles-per-metre", "edge-at-one"):
        assert detect_units(points / unit_scale(units, shape, fov), shape, fov) == units


def test_units_that_nothing_shows_are_asked_for():
    with pytest.raises(AmbiguousFileError, match=r"--trajectory-units cycles-per-fov \(15% of the band\)"):
        detect_units(np.array([[0, 9.6]]), (128, 128))
    with pytest.raises(AmbiguousFileError, match=r"cycles-per-fov .* or --trajectory-units cycles-per-metre"):
        detect_units(np.array([[0, 55.0]]), (128, 128), (900, 900))


def test_a_trajectory_and_maps_under_any_name_are_given_as_file_and_variable(tmp_path):
    path, by_spoke = tmp_path / "a.npz", POINTS.reshape(4, 7, 48, 2)
    np.savez(path, ksp=KSPACE.reshape(4, 3, 7, 48), coord=by_spoke, nominal=by_spoke, mps=COILS)
    with pytest.raises(AmbiguousFileError) as asked:
        read_one(path, variable="ksp")
    assert asked.value.choices[:2] == (f"{path}:coord", f"{path}:nominal")
    series = read_one(path, variable="ksp", trajectory=asked.value.choices[0], maps=tmp_path / "a.npz:mps")
    assert_close(measured(series)[1], POINTS)
    assert_close(next(series.frames()).measurements.maps, COILS)
    with pytest.raises(FileError, match="expected a variable 'k', got ksp"):
        read_one(path, variable="ksp", trajectory=f"{path}:k")


def test_a_trajectory_beside_the_kspace(tmp_path):
    np.savez(tmp_path / "a.npz", kspace=KSPACE, trajectory=POINTS)
    np.savez(tmp_path / "b.npz", kspace=KSPACE, trajectory=POINTS / 24, shape=SHAPE)
    by_spoke = POINTS.reshape(4, 7, 48, 2).T / 24
    kdata = KSPACE.reshape(4, 3, 7, 48).T
    scipy.io.savemat(tmp_path / "c.mat", {"kdata": kdata, "traj": by_spoke[1] + 1j * by_spoke[0], "b1": COILS.T})
    for name in ("a.npz", "b.npz", "c.mat"):
        series = read_one(tmp_path / name)
        assert (series.operator, series.shape, series.count) == ("noncartesian", SHAPE, 4)
        assert_close(measured(series)[0], KSPACE)
        assert_close(measured(series)[1], POINTS)


def test_a_trajectory_in_another_file(tmp_path):
    np.save(tmp_path / "k.npy", KSPACE)
    np.save(tmp_path / "t.npy", POINTS[0] * 2 * np.pi / 24)
    options = {"trajectory": str(tmp_path / "t.npy")}
    with pytest.raises(AmbiguousFileError, match="--shape"):
        read_one(tmp_path / "k.npy", **options)
    assert_close(measured(read_one(tmp_path / "k.npy", shape=SHAPE, **options))[1], POINTS[[0] * 4])
    np.save(tmp_path / "t.npy", POINTS[0, 1:])
    with pytest.raises(FileError, match="for each sample"):
        read_one(tmp_path / "k.npy", **options)
    with pytest.raises(InvalidInputError, match="a file, or one of radial-360"):
        read_one(tmp_path / "k.npy", trajectory="radial")


def test_bart_trajectories_give_the_picture_that_bart_sees(tool, tmp_path):
    tool("bart", "traj", "-r", "-D", "-x", 32, "-y", 15, "t")
    tool("bart", "phantom", "-k", "-s", 2, "-t", "t", "k")
    tool("bart", "nufft", "-a", "-d", "32:32:1", "t", "k", "image")
    with pytest.raises(AmbiguousFileError, match=r"15 spokes.*--trajectory radial-360"):
        read_one(tmp_path / "k")
    series = read_one(tmp_path / "k", trajectory=str(tmp_path / "t"))
    (kspace,), (points,) = measured(series)
    ours, theirs = (
        nufft.adjoint(kspace, points, series.shape),
        np.moveaxis(load_cfl(tmp_path / "image").squeeze(), 2, 0),
    )
    assert_close(ours / abs(ours).max(), theirs / abs(theirs).max(), 0.02)
    assert_close(measured(read_one(tmp_path / "k", trajectory="radial-360", gradient_delay=-0.5))[1][0], points)


def test_a_long_golden_angle_scan_is_split_into_frames(tmp_path):
    path = save_cfl(tmp_path / "k", KSPACE.transpose(1, 0, 2).reshape(3, 28, 48).T[None])
    series = read_one(path, trajectory="golden-angle", oversampling=2, spokes_per_frame=7)
    assert_close(measured(series)[0], KSPACE)
    assert_close(measured(series)[1], POINTS)


def test_a_3d_trajectory_is_refused_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", kspace=KSPACE, trajectory=POINTS[..., [0, 1, 1]])
    with pytest.raises(InvalidInputError, match="3-D radial"):
        read_one(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["traj", "trajectory"])
def test_cycles_per_metre_need_the_field_of_view(name, tmp_path):
    np.savez(tmp_path / "a.npz", kspace=KSPACE, **{name: POINTS / 0.3})
    for shape in (None, SHAPE):
        with pytest.raises(AmbiguousFileError, match="--fov-mm"):
            read_one(tmp_path / "a.npz", shape=shape)
        series = read_one(tmp_path / "a.npz", shape=shape, fov_mm=(300, 300))
        assert (series.shape, series.geometry.pixel_spacing_mm) == (SHAPE, (12.5, 12.5))
        assert_close(measured(series)[1], POINTS)


@pytest.mark.parametrize("option", [{"centring": "centred"}, {"gradient_delay": 0.5}])
def test_an_option_that_a_stored_trajectory_leaves_no_room_for(option, tmp_path):
    np.savez(tmp_path / "a.npz", kspace=KSPACE, trajectory=POINTS)
    with pytest.raises(InvalidInputError, match=f"^--{next(iter(option)).replace('_', '-')}"):
        read_one(tmp_path / "a.npz", **option)
