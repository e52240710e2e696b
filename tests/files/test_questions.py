"""Wherever a refusal offers flags, the command runs with them."""

import re

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from sblmri import SblmriError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import MeasuredSeries, ReadOptions
from sblmri.io import read
from sblmri.io.questions import answered
from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace
from sblmri.raw.radial import radial_trajectory, spoke_angles
from sblmri.simulation.undersampling import coil_maps
from tests.support.files import assert_close, read_one, save_cfl, scene

SHAPE = (32, 32)
COILS = scene(3, SHAPE)[:, None] * coil_maps(SHAPE, 4) ** 3 * np.exp(1j * np.array([0, 2, 1, 5]))[:, None, None]
PATHS = radial_trajectory(spoke_angles("golden-angle", 10, 0), 32, 16)
SPOKES = np.array([nufft.forward(each, PATHS.reshape(-1, 2)) for each in COILS]).reshape(3, 4, 10, 32)
OFFER = re.compile(r"(?:settle it with| or) ((?:--[a-z-]+ [^ ]*[^ .] ?)+)")


def first_points(series):
    return next(series.frames()).measurements.trajectory


def saved(path, **arrays):
    if path.suffix == ".cfl":
        return save_cfl(path.with_suffix(""), arrays["data"])
    scipy.io.savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    return path


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.data())
def test_every_offer_opens_the_file(tmp_path_factory, data):
    values = data.draw(st.sampled_from([SPOKES, SPOKES[0], SPOKES[:, 0], to_kspace(COILS), abs(COILS)]))
    arrays = {"data": values.transpose(data.draw(st.permutations(range(values.ndim))))}
    arrays |= data.draw(st.sampled_from([{}, {"other": COILS[0]}, {"k": PATHS / 32}, {"traj": PATHS / 32}]))
    path = saved(tmp_path_factory.mktemp("offers") / data.draw(st.sampled_from(["a.mat", "a.npz", "a.cfl"])), **arrays)
    try:
        read(path)
    except AmbiguousFileError as question:
        offers = OFFER.findall(str(question))
        assert len(offers) == len(question.choices)
        for offer in offers:
            options = ReadOptions()
            for flag, value in re.findall(r"--(\S+) (\S+)", offer.replace("HEIGHTxWIDTH", "32x32")):
                options = answered(options, flag.replace("-", "_"), value)
            for series in read(path, options):
                assert next(series.frames() if isinstance(series, MeasuredSeries) else series.images()) is not None
    except SblmriError as refusal:
        assert not re.search(r"--[a-z-]+ [a-z0-9]", str(refusal))


def test_one_refusal_lists_all_that_is_missing(sblmri, tmp_path):
    saved(tmp_path / "a.mat", raw=SPOKES[:2].T, other=COILS[0].T)
    message = sblmri("reconstruct", "a.mat", "-o", "out.npy", fails=True).err
    offer = OFFER.findall(message)[0]
    assert offer.split()[::2] == ["--variable", "--trajectory", "--axes"]
    assert "only the likeliest" in message
    sblmri("reconstruct", "a.mat", "-o", "out.npy", *offer.split())


@pytest.mark.parametrize("name", ["a.mat", "a.npz"])
def test_radial_slices_are_not_taken_for_coils(tmp_path, name):
    by_coil = SPOKES.swapaxes(0, 1)
    path = saved(tmp_path / name, data=by_coil.T if name == "a.mat" else by_coil)
    with pytest.raises(AmbiguousFileError, match=r"3 slices, 4 coils|4 coils, 3 slices"):
        read(path, ReadOptions(trajectory="golden-angle"))


def test_a_lone_trajectory_of_any_name_needs_no_flags(tmp_path):
    k = (PATHS @ [1j, 1]).T / 32
    series = read_one(saved(tmp_path / "a.mat", rawdata=SPOKES[0].T, k=k, w=abs(k)))
    assert (series.shape, series.count) == (SHAPE, 1)
    assert_close(first_points(series), PATHS.reshape(-1, 2))


def test_an_image_beside_cartesian_kspace_is_no_trajectory(tmp_path):
    with pytest.raises(AmbiguousFileError, match="--variable raw"):
        read(saved(tmp_path / "a.mat", raw=to_kspace(COILS[0]).T, picture=coil_maps(SHAPE, 4)[0]))


@pytest.mark.parametrize("flat", ["kspace", "trajectory"])
@pytest.mark.parametrize("name", ["a.mat", "a.npz"])
def test_flat_samples_beside_a_shaped_trajectory_and_the_reverse(tmp_path, flat, name):
    arrays = {"data": SPOKES[0].reshape(4, -1), "traj": PATHS / 32}
    if flat == "trajectory":
        arrays = {"data": SPOKES[0], "traj": PATHS.reshape(-1, 2) / 32}
    arrays = {key: value.T if name == "a.mat" else value for key, value in arrays.items()}
    series = read_one(saved(tmp_path / name, **arrays), shape=SHAPE, spokes_per_frame=5)
    second = list(series.frames())[1].measurements
    assert_close(second.trajectory, PATHS[5:].reshape(-1, 2))
    assert_close(second.kspace, SPOKES[0, :, 5:].reshape(4, -1))


def test_a_stack_in_cfl_takes_the_axes_that_it_is_given(tmp_path):
    kspace = save_cfl(tmp_path / "k", SPOKES.transpose(3, 2, 0, 1))
    paths = np.array(np.broadcast_arrays(*PATHS.T[..., None], np.arange(3) - 1))
    options = {"trajectory": str(save_cfl(tmp_path / "t", paths))}
    with pytest.raises(AmbiguousFileError) as asked:
        read(kspace, ReadOptions(**options))
    assert asked.value.choices[0] == "sample,spoke,kz,coil"
    assert [plane.plane_of for plane in read(kspace, ReadOptions(axes=asked.value.choices[0], **options))] == ["z"] * 3


def test_spokes_of_any_stated_increment(tmp_path):
    series = read_one(saved(tmp_path / "a.npz", kspace=SPOKES), trajectory="angle-111.2461")
    assert_close(first_points(series), PATHS.reshape(-1, 2), 1e-4)


def test_a_trajectory_beside_the_file_is_offered_if_it_fits(tmp_path):
    np.save(tmp_path / "ktraj.npy", PATHS)
    np.save(tmp_path / "other_traj.npy", PATHS[:7])
    with pytest.raises(AmbiguousFileError) as asked:
        read(saved(tmp_path / "a.mat", data=SPOKES[0].T))
    assert asked.value.choices[:2] == (str(tmp_path / "ktraj.npy"), "radial-360")


@pytest.mark.parametrize(
    ("outer", "offered"),
    [((2,), {"frame,echo,coil,y,x", "set,frame,coil,y,x"}), ((3, 2), {"frame,slice,echo,coil,y,x"})],
)
def test_echoes_and_sets_are_among_the_readings(tmp_path, outer, offered):
    kspace = np.broadcast_to(to_kspace(COILS).reshape(3, *[1] * len(outer), 4, *SHAPE), (3, *outer, 4, *SHAPE))
    with pytest.raises(AmbiguousFileError) as asked:
        read(saved(tmp_path / "a.npz", data=kspace))
    assert offered <= set(asked.value.choices)


def test_a_lone_fid_leads_to_its_folder(tmp_path):
    (tmp_path / "fid").write_bytes(bytes(range(200)))
    with pytest.raises(SblmriError, match="experiment's folder"):
        read(tmp_path / "fid")
