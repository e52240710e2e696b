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

from sblmri import Geometry, nmse, reconstruct
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service import Client
from tests.support import gated, scans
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
from tests.support.scanner import TOKEN, shared_server
from tests.support.server import free_port, wait_until

IMAGES = scene(3, (32, 24))
KSPACE, MAPS = coil_kspace(IMAGES, 2)


@pytest.fixture
def server(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("SBLMRI_TOKEN", TOKEN)
    return shared_server(tmp_path_factory.getbasetemp())


def save_slices(folder):
    for t, depth in np.ndindex(3, 2):
        place = {"TriggerTime": 40 * t, "ImagePositionPatient": [0, 0, depth]}
        save_dicom(folder / f"{t}-{depth}.dcm", IMAGES[t] * 1000 * (depth + 1), **place)


def test_help_and_version(sblmri):
    commands = re.findall(r"^  ([a-z]+)  ", sblmri("--help").out, re.MULTILINE)
    assert commands == ["demo", "serve", "send", "reconstruct", "simulate", "reproduce", "store"]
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


def test_refine_is_offered_only_where_it_would_help(sblmri):
    np.savez("a.npz", kspace=KSPACE, maps=MAPS, mask=np.arange(32) % 4 > 0, reference=IMAGES)
    assert sblmri("reconstruct", "a.npz", "-o", "live.npy").out.count("--refine") == 1
    assert "--refine" not in sblmri("reconstruct", "a.npz", "-o", "one.npy", "--frames", 1).out
    out = sblmri("reconstruct", "a.npz", "-o", "refined.npy", "--refine").out
    assert "--refine" not in out and re.search(r"refined, mean of 3: NMSE -\d+\.\d dB true", out)
    assert np.array_equal(np.load("refined.npy"), reconstruct("a.npz").images)


def test_an_effort_that_changes_nothing_is_reported(sblmri):
    np.save("images.npy", scene(1, (8, 8)))
    arguments = ("images.npy", "-o", "a.npy", "--sampling", "gaussian", "--effort", 3)
    assert "effort changes nothing" in sblmri("reconstruct", *arguments).err


def test_simulate_makes_a_scanners_pattern_with_a_stated_geometry(sblmri):
    np.save("images.npy", IMAGES)
    pattern = ("--sampling", "interleaved", "--acceleration", 8, "--centre-lines", 2, "--partial-fourier", 0.75)
    sblmri("simulate", "images.npy", "-o", "a.npz", *pattern, "--fov-mm", "64x60", "--frame-ms", 50)
    series = read_one("a.npz")
    assert [frame.measurements.lines.tolist() for frame in series.frames()][1] == [9, 15, 16, 17, 25]
    assert series.geometry == Geometry((2, 2.5), None, 0.05)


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
        ("a.npy -o out.npy --variable kspace", "--variable: expected a file of named arrays"),
        ("a.npy -o out.npy --fov-mm wide", "--fov-mm: expected HEIGHTxWIDTH"),
        ("a.npy -o out.npy --snr -99", "--snr: expected"),
        ("a.npy -o out.npy --frame-ms 0", "--frame-ms: expected a number"),
        ("a.npy -o out.npy --refine --prior support", "--refine: expected k-space under the tracking prior"),
        ("a.npy -o out.npy --sampling regular --fraction 0.5", "--fraction: expected random lines"),
        ("a.npy -o out.npy --coils 2 --estimate-maps", "got a simulation"),
        ("a.npy -o out.npy --domain image --centring centred", "--centring: expected an input that leaves this open"),
        ("notes.txt -o out.npy", "expected a file of MRD"),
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
        first, info = (client.session(each).info for each in re.findall(r"/#/sessions/(\S+)", out))
    assert (info["scan"], info["slice"]) == (first["scan"], 1)
    assert (info["name"], info["frames"], info["method"]) == ("cine, slice 1 (1.0 mm)", 3, "sbl")
    assert Geometry.from_json(info["geometry"]) == Geometry((1.5, 1.25), 8, 0.04, (15, 24, 1), (1, 0, 0, 0, 1, 0))
    assert not any(PATIENT.encode() in path.read_bytes() for path in server.data_dir.rglob("*") if path.is_file())


def test_send_stacks_and_refines_as_reconstruct_does(sblmri, server, tmp_path):
    save_slices(tmp_path / "scan")
    for command in (("send", "--url", server.url), ("reconstruct",)):
        sblmri(*command, "scan", "-o", f"{command[0]}.npy", "--refine", "--stack", "--effort", 1)
    assert np.load("send.npy").shape == (3, 2, 32, 24)
    assert_close(np.load("send.npy"), np.load("reconstruct.npy"))


@pytest.mark.parametrize("flags", [(), ("--phases", 4)], ids=["gated", "real-time"])
def test_send_makes_the_beat_that_reconstruct_makes(flags, sblmri, server):
    xml, lines = (scans.header(repetition=44), gated.real_time(45)) if flags else (gated.gated_header(), gated.cine())
    scans.write_hdf5("a.h5", xml, lines)
    for command in (("send", "--url", server.url), ("reconstruct",)):
        out = sblmri(*command, "a.h5", "-o", f"{command[0]}.npy", "--csv", f"{command[0]}.csv", *flags).out
        assert "cardiac phases" in out
    assert_close(np.load("send.npy"), np.load("reconstruct.npy"))
    np.testing.assert_allclose(*(np.genfromtxt(f"{name}.csv", delimiter=",") for name in ("send", "reconstruct")), 1e-4)


def test_send_writes_the_draws_that_reconstruct_writes(sblmri, server):
    np.savez("a.npz", kspace=KSPACE, maps=MAPS, mask=np.arange(32) % 4 > 0)
    for command in (("send", "--url", server.url), ("reconstruct",)):
        sblmri(*command, "a.npz", "-o", f"{command[0]}.npy", "--draws", 2, "--seed", 3, "--effort", 1)
    assert_close(np.load("send-draw1.npy"), np.load("reconstruct-draw1.npy"))


def test_send_names_the_variable_for_a_missing_token(sblmri, server, monkeypatch):
    np.save("a.npy", KSPACE)
    monkeypatch.delenv("SBLMRI_TOKEN")
    assert "set SBLMRI_TOKEN" in sblmri("send", "a.npy", "--url", server.url, fails=True).err


def test_send_makes_no_session_from_a_file_that_is_damaged_half_way(sblmri, server):
    np.save("late.npy", KSPACE * np.array([1, 1, np.nan])[:, None, None, None])
    assert "frame 2" in sblmri("send", "late.npy", "--url", server.url, fails=True).err
    with Client(server.url) as client:
        assert "late.npy" not in [session.info["name"] for session in client.sessions()]


def test_send_names_a_server_that_is_not_there(sblmri, monkeypatch):
    monkeypatch.setattr("sblmri_service.client.connection.FIRST_CONTACT_SECONDS", 0)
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
