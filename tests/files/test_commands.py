"""`simulate`, `reconstruct` and `send`, as users type them."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from sblmri import nmse
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service import Client
from tests.support.files import (
    PATIENT,
    assert_close,
    coil_kspace,
    in_bart_order,
    kspace_of,
    read_one,
    save_cfl,
    save_dicom,
    scene,
)
from tests.support.server import Server, free_port, wait_until

IMAGES = scene(3, (32, 24))
KSPACE, MAPS = coil_kspace(IMAGES, 2)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("store")) as running:
        yield running


def save_slices(folder):
    for t, depth in np.ndindex(3, 2):
        place = {"TriggerTime": 40 * t, "ImagePositionPatient": [0, 0, depth]}
        save_dicom(folder / f"{t}-{depth}.dcm", IMAGES[t] * 1000 * (depth + 1), **place)


def test_help_and_version(sblmri):
    commands = re.findall(r"^  ([a-z]+)  ", sblmri("--help").out, re.MULTILINE)
    assert commands == ["demo", "serve", "send", "reconstruct", "simulate", "reproduce"]
    assert re.fullmatch(r"sblmri \d+\.\d+\S*\n", sblmri("--version").out)


def test_simulate_writes_the_layout_that_reconstruct_reads(sblmri):
    np.save("images.npy", IMAGES)
    assert "25% of the lines" in sblmri("simulate", "images.npy", "-o", "a.npz", "--coils", 2, "--fraction", 0.25).out
    with np.load("a.npz") as saved:
        assert sorted(saved) == ["kspace", "maps", "mask", "reference"]
        assert saved["mask"].sum(axis=1).tolist() == [19, 8, 8]
        assert_close(saved["reference"], IMAGES)
        assert_close(
            saved["kspace"], to_kspace(IMAGES[:, None] * saved["maps"]) * saved["mask"][:, None, :, None], 0.02
        )
        assert np.array_equal(kspace_of(read_one("a.npz")), saved["kspace"])


@pytest.mark.parametrize("sampling", ["radial", "spiral", "gaussian"])
def test_other_samplings_come_back_from_the_file_unchanged(sampling, sblmri):
    np.save("images.npy", IMAGES)
    sblmri("simulate", "images.npy", "-o", "a.npz", "--sampling", sampling, "--seed", 3)
    for found, expected in zip(
        read_one("a.npz").frames(), simulate(IMAGES, Undersampling(sampling, seed=3)), strict=True
    ):
        np.testing.assert_equal(found.fields(), expected.fields())


def test_simulate_takes_full_kspace_and_refuses_less(sblmri):
    np.save("full.npy", KSPACE)
    sblmri("simulate", "full.npy", "-o", "a.npz")
    assert_close(np.array([frame.reference for frame in read_one("a.npz").frames()]), IMAGES)
    assert "--variable reference" in sblmri("simulate", "a.npz", "-o", "b.npz", fails=True).err
    sblmri("simulate", "a.npz", "-o", "b.npz", "--variable", "reference", "--size", "16x12", "--frames", 2)
    assert (read_one("b.npz").shape, read_one("b.npz").count) == ((16, 12), 2)


def test_reconstruct_says_what_it_read_and_how_well_it_did(sblmri):
    np.savez("[red]é.npz", kspace=KSPACE, maps=MAPS, reference=IMAGES)
    out = sblmri("reconstruct", "[red]é.npz", "-o", "out.npy", "--std", "std.npy").out
    assert "[red]é.npz: NumPy array kspace 3×2×32×24 as (frame, coil, y, x)" in out
    assert re.search(r"mean of the next 2: NMSE -\d+\.\d dB true, \S+ dB estimated", out)
    assert np.load("out.npy").shape == np.load("std.npy").shape == (3, 32, 24)
    assert nmse(np.load("out.npy"), IMAGES) < 1e-3


def test_each_slice_gets_a_file_unless_one_is_chosen(sblmri, tmp_path):
    save_slices(tmp_path / "scan")
    full = ("--fraction", 1, "--snr", "inf")
    assert PATIENT not in sblmri("reconstruct", "scan", "-o", "all.npy", *full).out
    sblmri("reconstruct", "scan", "-o", "one.npy", "--slice", 1, *full)
    assert nmse(np.load("all.npy"), 1000 * IMAGES) < 1e-3 and nmse(np.load("all-slice1.npy"), 2000 * IMAGES) < 1e-3
    assert np.array_equal(np.load("one.npy"), np.load("all-slice1.npy"))


def test_slices_of_one_frame_share_a_file_and_lose_their_oversampling(sblmri):
    with h5py.File("knee.h5", "w") as file:
        file["kspace"] = to_kspace(np.pad(IMAGES, ((0, 0), (16, 16), (2, 2)))) * (np.arange(28) > 0)
        file["reconstruction_esc"] = IMAGES
    assert "3 slices of 32×24" in sblmri("reconstruct", "knee.h5", "-o", "out.npy").out
    assert nmse(np.load("out.npy"), IMAGES) < 1e-2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.npz -o out.npy", "missing.npz: No such file"),
        ("cut.npy -o out.npy", "cut.npy: truncated"),
        ("late.npy -o old.npy", "late.npy, frame 2: kspace"),
        ("late.npy -o series", "late.npy, frame 2: kspace"),
        ("a.npy -o out.xyz", "expected an output that ends in .npy"),
        ("a.npy -o nowhere/out.npy", "folder does not exist"),
        ("a.npy -o ./a.npy", "would replace the input"),
        ("k -o k.hdr", "would replace the input"),
        ("a.npy -o .", "new or empty folder"),
        ("a.npy -o out.npy --std out.npy", "a file of its own"),
        ("a.npy -o out.npy --slice 1", "--slice: expected 0 to 0"),
        ("a.npy -o out.npy --levels 0", "levels: expected"),
        ("a.npy -o out.npy --shape 3by4", "--shape: expected HEIGHTxWIDTH"),
        ("a.npy -o out.npy --maps missing.npy", "missing.npy: No such file"),
        ("a.npy -o out.npy --oversampling 2", "--oversampling: expected"),
        ("notes.txt -o out.npy", "expected a file of MRD, BART"),
        ("'two\nlines\x1b.npy' -o out.npy", "two lines\\x1b.npy"),
    ],
)
def test_a_failure_is_one_line_and_changes_nothing(arguments, message, sblmri):
    np.save("a.npy", KSPACE[:, :1])
    np.save("late.npy", KSPACE[:, :1] * np.array([1, 1, np.nan])[:, None, None, None])
    save_cfl(Path("k"), in_bart_order(KSPACE))
    Path("cut.npy").write_bytes(Path("a.npy").read_bytes()[:-5])
    Path("old.npy").write_text("old")
    Path("notes.txt").write_text("notes")
    assert message in sblmri("reconstruct", *shlex.split(arguments), fails=True).err
    assert Path("old.npy").read_text() == "old"


def test_a_terminated_command_shows_its_bar_and_leaves_nothing(tmp_path):
    np.save(tmp_path / "long.npy", np.resize(scene(2, (8, 8)).astype(np.float16), (100_000, 8, 8)))
    command = [sys.executable, "-m", "sblmri_service", "simulate", "long.npy", "-o", "out.npz"]
    environment = os.environ | {"FORCE_COLOR": "1", "TERM": "xterm", "PYTHONIOENCODING": "ascii"}
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as run:
        wait_until(lambda: b"/100000" in run.stderr.read1())
        run.terminate()
        assert b"Traceback" not in run.communicate()[1]
    assert (run.returncode, [path.name for path in tmp_path.iterdir()]) == (143, ["long.npy"])


def test_send_gives_the_images_of_reconstruct_and_stores_no_patient(sblmri, server, tmp_path):
    save_slices(tmp_path / "scan")
    out = sblmri("send", "scan", "--url", server.url, "-o", "sent.npy", "--name", "cine", "--method", "sbl").out
    sblmri("reconstruct", "scan", "-o", "local.npy", "--method", "sbl")
    assert_close(np.load("sent-slice1.npy"), np.load("local-slice1.npy"))
    with Client(server.url) as client:
        info = client.session(re.findall(r"/#/sessions/(\S+)", out)[1]).info
    assert (info["name"], info["frames"], info["method"]) == ("cine, slice 1 (1.0 mm)", 3, "sbl")
    assert info["geometry"] == {"pixel_spacing_mm": [1.5, 1.25], "slice_thickness_mm": 8, "frame_seconds": 0.04}
    assert not any(PATIENT.encode() in path.read_bytes() for path in server.data_dir.rglob("*") if path.is_file())


def test_send_makes_no_session_from_a_file_that_is_damaged_half_way(sblmri, server):
    np.save("late.npy", KSPACE * np.array([1, 1, np.nan])[:, None, None, None])
    assert "frame 2" in sblmri("send", "late.npy", "--url", server.url, fails=True).err
    with Client(server.url) as client:
        assert "late.npy" not in [session.info["name"] for session in client.sessions()]


def test_send_names_a_server_that_is_not_there(sblmri):
    np.save("a.npy", KSPACE)
    assert "no answer from" in sblmri("send", "a.npy", "--url", f"http://127.0.0.1:{free_port()}", fails=True).err


def test_the_examples_in_the_manual(sblmri, server, tmp_path):
    save_slices(tmp_path / "cine")
    np.save("images.npy", scene(2, (32, 32)))
    np.save("maps.npy", MAPS)
    save_cfl(Path("kspace"), in_bart_order(KSPACE))
    scipy.io.savemat("scan.mat", {"raw": KSPACE.transpose(3, 2, 1, 0), "other": KSPACE})
    radial = next(simulate(scene(1, (16, 16)), Undersampling("radial", spokes=26))).measurements
    save_cfl(Path("spokes"), radial.kspace.reshape(1, 26, 32).T[None])
    save_cfl(Path("traj"), np.pad(radial.trajectory, ((0, 0), (0, 1))).reshape(26, 32, 3).T)
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    examples = re.findall(r"^sblmri (.*)", manual, re.MULTILINE)
    assert len(examples) > 5
    for example in examples:
        arguments = shlex.split(example.replace("http://127.0.0.1:8000", server.url), comments=True)
        assert "frame" in sblmri(*arguments).out
        assert "-o" not in arguments or Path(arguments[arguments.index("-o") + 1]).exists()
