"""ParaVision folders, and the vendors whose files need a converter."""

import struct

import numpy as np
import pytest

from sblmri import SblmriError
from sblmri.data.series import ReadOptions
from sblmri.io import read
from sblmri.io.bruker.folder import is_bruker, read_bruker
from sblmri.io.other_vendors import refuse_other_vendor
from sblmri.operators.fourier import to_kspace
from tests.support.scans import PATIENT, error_of, kspace_of, picture, solved, volume
from tests.support.vendors import plain, write_parameters

STEPS = np.arange(24).reshape(4, 6).T.ravel()


def write_experiment(folder, readouts, job=False, **more):
    """`readouts` is (scan, coil, sample), in the order of acquisition."""
    folder.mkdir(parents=True, exist_ok=True)
    numbers = np.rint(1e6 * np.stack([readouts.real, readouts.imag], axis=-1)).astype("<i4").reshape(len(readouts), -1)
    if not job:
        numbers = np.pad(numbers, ((0, 0), (0, -numbers.shape[1] % 256)))
    numbers.tofile(folder / ("rawdata.job0" if job else "fid"))
    storage = (
        {"ACQ_jobs": "( 1 )\n(64, 1, 0, 1, 64, 100, 0, 0, <job0>)"}
        if job
        else {"GO_block_size": "Standard_KBlock_Format"}
    )
    write_parameters(folder / "acqp", ACQ_size=[64, 24], BYTORDA="little", **storage)
    usual = {"ACQ_dim": 2, "PVM_Matrix": [32, 24], "PVM_Fov": [16, 12], "PVM_EncSteps1": STEPS - 12}
    write_parameters(folder / "method", PVM_EncNReceivers=readouts.shape[1], **usual | more)
    return folder


def test_a_measured_scan_equals_the_scanners_own_images(public_data):
    folder = public_data / "bruker-rare"
    theirs = np.fromfile(folder / "pdata/1/2dseq", "<i2").reshape(15, 128, 128).swapaxes(1, 2).astype(float)
    found = read_bruker(folder, ReadOptions())
    ours = np.array([plain(series)[0] for series in found])
    gain = np.vdot(ours, theirs) / np.vdot(ours, ours)
    assert error_of(gain * ours, theirs) < 0.01
    head = theirs[7] > 0.3 * theirs[7].max()
    assert error_of(gain * solved(found[7])[0][head], theirs[7][head]) < 0.1
    geometry = found[1].geometry
    np.testing.assert_allclose(geometry.corner_mm(found[1].shape), (-14.9791, 10.28317, 21.02411), atol=1e-4)
    assert (geometry.orientation, geometry.echo_time_ms) == ((0, 0, -1, 1, 0, 0), 85)


@pytest.mark.parametrize("job", [False, True], ids=["fid", "rawdata.job0"])
def test_the_loops_over_trains_echoes_slices_and_repetitions(tmp_path, job):
    order = [2, 3, 0, 1]
    kspace = [[kspace_of(picture(time=t + item), 3) for item in range(4)] for t in range(2)]
    readouts = [
        kspace[t][item][:, y] for t in range(2) for train in STEPS.reshape(6, 4) for item in order for y in train
    ]
    loops = {"NR": 2, "NI": 4, "NSLICES": 2, "ACQ_n_echo_images": 2, "ACQ_phase_factor": 4, "ACQ_obj_order": order}
    folder = write_experiment(tmp_path / "study" / "7", np.array(readouts), job, ACQ_echo_time=[5, 9], **loops)
    assert all(map(is_bruker, (folder, folder.parent, folder / "acqp")))
    found = read_bruker(folder.parent, ReadOptions())
    assert [(s.slice, s.contrast, s.geometry.echo_time_ms) for s in found] == [
        (0, 0, 5),
        (0, 1, 9),
        (1, 0, 5),
        (1, 1, 9),
    ]
    for item, series in enumerate(found):
        assert max(error_of(image / 1e6, picture(time=t + item)) for t, image in enumerate(plain(series))) < 1e-4
    assert PATIENT not in repr(found)


@pytest.mark.parametrize(("encodings", "listed"), [(1, False), (2, False), (1, True)], ids=["FLASH", "flow", "360"])
def test_a_movie_gives_frames_though_it_declares_echo_images(tmp_path, encodings, listed):
    """ParaVision 360 lists the line of every frame, and here they differ."""
    order = np.arange(6 * encodings).reshape(2, 3, encodings).swapaxes(0, 1).ravel()
    truth = [picture(time=item) * (1 + item) for item in range(len(order))]
    steps = (STEPS[:, None] + np.arange(3) * listed) % 24
    readouts = np.array([kspace_of(truth[item])[:, row[item // encodings % 3]] for row in steps for item in order])
    movie = {"PVM_NMovieFrames": 3, "ACQ_n_echo_images": 3, "ACQ_repetition_time": [8], "NSLICES": 2}
    if listed:
        movie |= {"PVM_EncGen4D": "Yes", "PVM_EncGenSteps1": steps.ravel() - 12, "PVM_EncGenSteps2": "( 72 )\n@72*(0)"}
    found = read_bruker(
        write_experiment(tmp_path, readouts, NI=len(order), ACQ_obj_order=order, **movie), ReadOptions()
    )
    assert [(s.count, s.contrast, s.geometry.frame_seconds) for s in found] == [(3, 0, 0.008)] * 2 * encodings
    for series in found:
        expected = np.reshape(truth, (2, 3, encodings, 24, 32))[series.slice, :, series.set]
        assert error_of(plain(series) / 1e6, expected) < 1e-4


def test_every_second_bipolar_echo_is_turned_round(tmp_path):
    readouts = np.array([kspace_of(picture())[:, y, ::way] for y in STEPS for way in (1, -1, 1)])
    folder = write_experiment(tmp_path, readouts, NI=3, ACQ_n_echo_images=3, EchoAcqMode="allEchoes")
    assert [error_of(plain(s)[0] / 1e6, picture()) < 1e-4 for s in read_bruker(folder, ReadOptions())] == [True] * 3


def test_a_stopped_scan_keeps_its_whole_repetitions(tmp_path):
    readouts = np.tile(kspace_of(picture())[:, STEPS].swapaxes(0, 1), (3, 1, 1))[:-5]
    (series,) = read_bruker(write_experiment(tmp_path, readouts, NR=9, ACQ_completed="No"), ReadOptions())
    assert error_of(plain(series) / 1e6, np.array([picture()] * 2)) < 1e-4
    assert "after 2 of its 9" in next(series.frames()).warnings[0]


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_parameters_may_be_saved_in_any_encoding(tmp_path, encoding):
    method = write_experiment(tmp_path, kspace_of(picture())[:, STEPS].swapaxes(0, 1)) / "method"
    method.write_text(method.read_text().replace(PATIENT, "Müller"), encoding, newline="\r\n")
    assert error_of(plain(read_bruker(tmp_path, ReadOptions())[0])[0] / 1e6, picture()) < 1e-4


@pytest.mark.parametrize(("offset", "position"), [(16, (8, 6, 3)), (0, None)])
def test_a_slice_with_anti_aliasing_is_placed_if_it_was_cut_evenly(tmp_path, offset, position):
    folder = write_experiment(tmp_path, kspace_of(picture())[:, STEPS].swapaxes(0, 1))
    (images := folder / "pdata" / "1").mkdir(parents=True)
    sizes = {"RECO_ft_size": [64, 24], "RECO_size": [32, 24], "RECO_transposition": [0]}
    write_parameters(images / "reco", RECO_offset=[[offset], [0]], **sizes)
    place = {"VisuCoreOrientation": [np.eye(3).ravel()], "VisuCorePosition": [[0, 0, 3]], "VisuCoreExtent": [16, 12]}
    write_parameters(images / "visu_pars", **place)
    assert read_bruker(folder, ReadOptions())[0].geometry.position_mm == position


def test_a_volume(tmp_path):
    """Its middle lies three pixels along the phase axis."""
    readouts = to_kspace(np.roll(volume(), -3, 1), (0, 1, 2))[:, STEPS].reshape(-1, 1, 32)
    sizes = {"ACQ_dim": 3, "PVM_Matrix": [32, 24, 6], "PVM_Fov": [16, 12, 6], "PVM_EncSteps2": np.arange(6) - 3}
    planes = read_bruker(write_experiment(tmp_path, readouts, PVM_EffPhase1Offset=[1.5], **sizes), ReadOptions())
    assert error_of(np.stack([plain(plane)[0] for plane in planes], axis=-1) / 1e6, volume()) < 1e-4


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ({"NR": 2}, "holds 24 readouts, and its parameters describe 48"),
        ({"Method": "<Bruker:EPI>"}, "only Cartesian"),
        ({"PVM_MbEncNBands": 2}, "multi-slice"),
        ({"PVM_Fov": "nothing"}, "damaged"),
        ({"ACQ_phase_factor": 5}, "whole echo trains"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, more, named):
    with pytest.raises(SblmriError, match=named):
        read_bruker(write_experiment(tmp_path, np.ones((24, 1, 32), complex), **more), ReadOptions())


@pytest.mark.parametrize(
    ("files", "named"),
    [
        ({"a.raw": b"1", "a.lab": b"1"}, "Philips.*philips_to_ismrmrd"),
        ({"a.data": b"1", "a.list": b"1"}, "Philips"),
        ({"P12345.7": b"1"}, "GE.*ge_to_ismrmrd"),
        ({"ScanArchive_1.h5": b"1"}, "GE"),
        ({"fid": struct.pack(">6i", 1, 1, 64, 4, 256, 284), "procpar": b"1"}, "Varian.*nmrglue"),
    ],
)
def test_other_vendors_are_sent_to_their_converter(tmp_path, files, named):
    (tmp_path / "notes.raw").write_bytes(b"plain")
    refuse_other_vendor(tmp_path)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for path in (tmp_path, tmp_path / next(iter(files))):
        assert not is_bruker(path)
        with pytest.raises(SblmriError, match=named):
            refuse_other_vendor(path)


@pytest.mark.parametrize("given", ["pdata", "pdata/1", "pdata/1/2dseq"])
def test_the_scanners_own_images_lead_to_the_raw_data(given, tmp_path):
    (tmp_path / "pdata/1").mkdir(parents=True)
    (tmp_path / "pdata/1/2dseq").write_bytes(bytes(512))
    with pytest.raises(SblmriError, match="give the experiment's folder"):
        read(tmp_path / given)


@pytest.mark.parametrize("stated", ["ACQ_phase_factor", "ACQ_rare_factor", "PVM_RareFactor"])
def test_a_rare_train_lies_together_whichever_parameter_states_it(tmp_path, stated):
    kspace = [kspace_of(picture(time=number)) for number in range(2)]
    readouts = np.array([kspace[number][:, y] for train in STEPS.reshape(6, 4) for number in range(2) for y in train])
    loops = {"NI": 2, "NSLICES": 2, "ACQ_phase_factor": 1, stated: 4}
    for number, series in enumerate(read(write_experiment(tmp_path, readouts, job=True, **loops))):
        assert error_of(plain(series)[0] / 1e6, picture(time=number)) < 1e-4
