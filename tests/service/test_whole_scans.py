"""Whole scans through the client: import, run again, refine and export, across restarts and stops."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import sblmri
from sblmri.operators.fourier import to_kspace
from sblmri_service import Client, ServerError
from sblmri_service.feeding.origin import Origin
from tests.support.server import Server, wait_until

FRAMES, SLICES = 4, 3
IMAGES = 1 + np.random.default_rng(0).random((FRAMES, SLICES, 1, 16, 12))
AXES = {"axes": "frame,slice,coil,y,x", "domain": "kspace", "centring": "centred"}

HOLD_FEEDING = """
import asyncio, os, pathlib
from sblmri_service.engine import Engine
async def submit(self, *given, submit=Engine.submit, **named):
    hold = pathlib.Path(os.environ["SBLMRI_DATA_DIR"], "hold")
    async with lock:
        while hold.exists() and sum(each.frames for each in self.sessions()) >= int(hold.read_text()):
            await asyncio.sleep(0.02)
        return await submit(self, *given, **named)
Engine.submit, lock = submit, asyncio.Lock()
"""
"""While the file `hold` is there, the server stores no more frames than it says."""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("scans"), prelude=HOLD_FEEDING) as server:
        yield server


@pytest.fixture
def client(server):
    with Client(server.url) as client:
        yield client
        (server.data_dir / "hold").unlink(missing_ok=True)
        for scan in client.scans():
            scan.delete()


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "cine.npy", to_kspace(IMAGES))
    return tmp_path / "cine.npy"


def held_import(client, server, file, frames, **options):
    (server.data_dir / "hold").write_text(str(frames))
    scan = client.import_scan(file, wait=False, **AXES, **options)
    wait_until(lambda: sum(each.info["finished"] for each in client.scan(scan.id).sessions) == frames, 60)
    return scan


def exported(scan, path, **query):
    assert scan.export(path, **query) == [path]
    return np.load(path)


def test_an_import_goes_on_after_a_restart_and_gives_the_library_s_images(client, server, file, tmp_path):
    scan = held_import(client, server, file, 5, effort=1, refine=True)
    with pytest.raises(ServerError, match="not reconstructed yet"):
        scan.export(tmp_path / "early.npy", incomplete=True)
    with pytest.raises(ServerError, match="still being fed"):
        scan.rerun(effort=2)
    assert server.stop() == 0
    server.start()
    assert client.scan(scan.id).info["incomplete"] == "incomplete, 5 of 12 frames"
    (server.data_dir / "hold").write_text("9")
    wait_until(lambda: client.scan(scan.id).info["frames"] == 9)
    server.kill()
    (server.data_dir / "hold").unlink()
    server.start()

    origin = scan.wait().info["origin"]
    assert (scan.info["name"], scan.info["frames"], scan.info["incomplete"]) == ("cine.npy", 12, None)
    assert (origin["file"], origin["solver"], origin["status"]) == ("cine.npy", {"effort": 1}, "done")
    assert AXES.items() <= origin["reading"].items()
    for refined in (False, True):
        expected = sblmri.reconstruct(file, effort=1, refine=refined, **AXES).images
        np.testing.assert_allclose(exported(scan, tmp_path / "out.npy", refined=refined), expected, rtol=1e-4)
    wait_until(lambda: not any((server.data_dir / "uploads").iterdir()))


def test_a_stopped_import_says_what_it_lacks_for_good_and_so_does_its_rerun(client, server, file, tmp_path):
    scan = held_import(client, server, file, 5).stop()
    assert not any((server.data_dir / "uploads").iterdir())
    (server.data_dir / "hold").unlink()
    server.restart()

    assert (scan.wait().info["incomplete"], scan.info["origin"]["status"]) == ("incomplete, 5 of 12 frames", "stopped")
    with pytest.raises(ServerError, match="incomplete, 5 of 12 frames"):
        scan.export(tmp_path / "part.npy")
    assert scan.export(tmp_path / "part.npy", incomplete=True)
    headers = client._connection.http.get(f"/v1/scans/{scan.id}/export?format=npy").headers
    assert headers["sblmri-incomplete"] == "incomplete, 5 of 12 frames"
    assert "cine-npy-live-incomplete-5-of-12-frames" in headers["content-disposition"]
    assert scan.rerun(effort=1).info["incomplete"] == "incomplete, 5 of 12 frames"


@pytest.mark.parametrize(("change", "said"), [("lost", "import it again"), ("other", "holds another frame")])
def test_an_import_whose_file_is_lost_or_changed_fails_in_words(client, server, file, change, said):
    scan = held_import(client, server, file, 3)
    server.kill()
    [kept] = (server.data_dir / "uploads").glob("*/cine.npy")
    kept.unlink() if change == "lost" else np.save(kept, 2 * to_kspace(IMAGES))
    (server.data_dir / "hold").unlink()
    server.start()
    with pytest.raises(ServerError, match=said):
        scan.wait()
    assert scan.info["incomplete"] == "incomplete, 3 of 12 frames"


def test_a_rerun_of_a_whole_scan_equals_an_import_with_those_settings_and_exports_as_dicom(client, file, tmp_path):
    pytest.importorskip("pydicom")
    again = client.import_scan(file, effort=1, **AXES).rerun(method="sbl")
    direct = client.import_scan(file, effort=1, method="sbl", **AXES)
    assert (again.info["name"], again.info["origin"]["file"]) == ("cine.npy (SBL)", "cine.npy")
    np.testing.assert_array_equal(exported(again, tmp_path / "a.npy"), exported(direct, tmp_path / "b.npy"))

    assert again.refine() == {"status": "done", "frames": 12, "finished": 12, "error": None}
    assert again.export(tmp_path / "dicom", refined=True) == [tmp_path / "dicom"]
    assert len(list((tmp_path / "dicom").iterdir())) == 12
    assert [path.name for path in again.export(tmp_path / "b.cfl")] == ["b.cfl", "b.hdr"]
    assert client.import_scan(tmp_path / "b", domain="image", fraction=1).info["frames"] == 12


def test_the_client_sends_coil_maps_along_and_takes_a_part_of_a_file_or_a_folder(client, file, tmp_path):
    np.save(tmp_path / "flat.npy", np.full((1, 16, 12), 2j))
    scan = client.import_scan(file, maps=tmp_path / "flat.npy", slice=1, frames=2, draws=3, seed=7, **AXES)
    assert (scan.info["name"], scan.info["frames"], scan.info["incomplete"]) == ("cine.npy, slice 1", 2, None)
    np.testing.assert_allclose(scan.sessions[0].image(1), IMAGES[1, 1, 0] / 2j, atol=0.2)
    assert (scan.sessions[0].draws(1).shape, scan.sessions[0].info["draws"]["options"]["seed"]) == ((3, 16, 12), 7)

    (tmp_path / "pictures").mkdir()
    for index, image in enumerate(IMAGES[:2, 0, 0]):
        Image.fromarray((100 * image).astype(np.uint8)).save(tmp_path / "pictures" / f"{index}.png")
    scan = client.import_scan(tmp_path / "pictures", size=(8, 6), fraction=1)
    assert (scan.info["name"], scan.info["frames"], scan.sessions[0].info["shape"]) == ("pictures", 2, [8, 6])
    with pytest.raises(ServerError, match="phases"):
        client.import_scan(file, phases=65, **AXES)


def test_a_rerun_of_a_gated_cine_keeps_its_cycle_and_is_refined_unasked(client):
    session = client.create_session((16, 12), operator="cartesian", cycle={"phases": 2, "rr_seconds": 0.8})
    for phase, image in enumerate(IMAGES[:2, 0]):
        session.send(kspace=to_kspace(image), trigger_seconds=0.4 * phase)
    [again] = client.scan(session.id).rerun(effort=1).sessions
    assert (again.info["cycle"], again.info["refinement"]["status"]) == (session.info["cycle"], "done")
    assert again.result(1, refined=True)["trigger_seconds"] == 0.4


def test_a_rerun_follows_its_session_across_a_restart_until_the_scan_ends(client, server):
    session = client.create_session((16, 12), operator="cartesian")
    with pytest.raises(ServerError, match="at least one frame"):
        client.scan(session.id).rerun(effort=1)
    session.send(kspace=to_kspace(IMAGES[0, 0]))
    source = client.scan(session.id)
    source.declare(expected_frames=3)
    again = source.rerun(effort=1, follow=True)
    server.restart()
    assert client.scan(session.id).info["incomplete"] == "incomplete, 1 of 3 frames"
    for image in IMAGES[1:3, 0]:
        session.send(kspace=to_kspace(image))
    wait_until(lambda: client.session(again.id).info["finished"] == 3)
    assert client.scan(again.id).info["origin"]["status"] == "running"

    source.declare(expected_frames=3, status="done")
    assert (again.wait().info["origin"]["status"], again.info["incomplete"]) == ("done", None)
    with pytest.raises(ServerError, match="the server itself keeps"):
        again.declare(status="failed")


@given(st.lists(st.integers(0, 3), min_size=1), st.none() | st.integers(0, 9), st.sampled_from(["done", "stopped"]))
def test_a_scan_is_incomplete_if_it_lacks_frames_or_broke_off_with_no_known_end(frames, expected, status):
    lack = Origin(source="sender", expected_frames=expected, status=status).shortfall(frames)
    assert bool(lack) == (status != "done" if expected is None else sum(frames) < expected)
    assert not lack or lack.startswith(f"incomplete, {sum(frames)} ")
