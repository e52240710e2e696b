"""A lab's own function on every live image, and the two examples."""

import asyncio
import os
from pathlib import Path

import numpy as np
import pytest

from sblmri import Geometry, Settings, parse_frame
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.phantom.anatomy import CAVITY_MM
from sblmri.simulation.phantom.motion import FIELD_MM
from sblmri_service.config import load_config
from sblmri_service.engine import hook
from sblmri_service.errors import StartupError
from tests.service.samples import SHAPE, connect, gaussian_fields, metric, new_session, post, with_engine
from tests.service.test_docs import examples
from tests.support.server import Server, free_port, wait_until

ROOT = Path(__file__).parents[2]

# What it does is chosen by the name of the session.
LAB = """
import os, sys, time, numpy as np
def measure(result):
    image = abs(result.image)
    while result.name == "slow" and os.path.exists("gate"):
        time.sleep(0.01)
    if result.index == 0 and result.name.startswith("!"):
        return eval(result.name[1:])
    return {"mean": image.mean(), "index": result.index, "gap": np.nan, "mask": image > image.mean()}
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab.py").write_text(LAB)
    return tmp_path / "data"


async def stream(engine, name, count):
    record = await engine.create_session(Settings(SHAPE), name)
    for t in range(count):
        await engine.submit(record.id, parse_frame(record.settings, gaussian_fields(t)))
        assert (await engine.wait_for_result(record.id, t)).status == "done"
    return record


def test_numbers_and_mask_are_stored_and_a_hook_that_fails_or_crashes_says_so_and_goes_on(lab):
    faults = {
        "1 / 0": "ZeroDivisionError",
        "sys.exit(3)": "SystemExit",
        "5": "dict of named numbers",
        "{'a': 'text'}": "one real number",
        "{'a': 1j}": "one real number",
        "{'a\\n': 1}": "printable",
        "{'mask': np.ones(3)}": "image's shape",
        "{}, image + 0.5": "whole numbers",
        "os._exit(9)": "exit code 9",
    }

    async def work(engine):
        for fault, words in faults.items():
            record = await stream(engine, f"!{fault}", 2)
            first, second = [(await engine.wait_for_hook(record.id, t)).hook for t in range(2)]
            assert (first.status, second.status, record.hooked) == ("failed", "done", 2) and words in first.error

    async def read(engine):
        session = engine.sessions()[0].id
        image, output = abs(await engine.array(session, 1, "image")), (await engine.result(session, 1)).hook
        assert output.has_mask and output.numbers == {"mean": image.mean(), "index": 1, "gap": None}
        np.testing.assert_array_equal(await engine.array(session, 1, "mask"), image > image.mean())

    with_engine(lab, work, hook="lab:measure")
    with_engine(lab, read)


def test_a_slow_hook_holds_up_no_frame_and_catches_up_with_the_newest(lab, monkeypatch):
    monkeypatch.setattr(hook, "STALE_SECONDS", 0)

    async def work(engine):
        Path("gate").touch()
        record = await stream(engine, "slow", 5)
        assert (await engine.wait_for_hook(record.id, 4, promptly=True)).hook.status == "pending"
        skipped = (await engine.wait_for_hook(record.id, 3)).hook
        assert (skipped.status, skipped.error) == ("skipped", hook.TOO_SLOW) and record.hooked < 4
        Path("gate").unlink()
        assert (await engine.wait_for_hook(record.id, 4)).hook.numbers["index"] == 4
        Path("gate").touch()
        await stream(engine, "slow", 1)

    async def read(engine):
        assert (await engine.wait_for_hook(engine.sessions()[0].id, 0)).hook.status == "skipped"

    with_engine(lab, work, hook="lab:measure")
    with_engine(lab, read)


def test_a_hook_that_hangs_is_ended(lab):
    async def work(engine):
        record = await stream(engine, "!time.sleep(600)", 1)
        assert "hook_timeout_seconds" in (await engine.wait_for_hook(record.id, 0)).hook.error

    with_engine(lab, work, hook="lab:measure", hook_timeout_seconds=0.05)


def test_a_hook_that_cannot_be_loaded_stops_the_start(lab):
    with pytest.raises(StartupError, match="MODULE:FUNCTION"):
        load_config(hook="lab.py")
    with pytest.raises(StartupError, match=r"--hook lab:absent: .*has no attribute"):
        with_engine(lab, None, hook="lab:absent")
    with_engine(lab, lambda engine: asyncio.sleep(0))  # The data directory was let go.


def test_a_server_runs_the_hook_of_the_docs_and_none_that_a_client_names(lab):
    Path("other.py").write_text("open('imported', 'w')")
    Path("my_lab.py").write_text(examples("hook.md", "python"))
    with Server(lab, "--hook", "my_lab:measure") as server, connect(server) as http:
        assert http.post("/v1/sessions", json={"shape": SHAPE, "hook": "other:f"}).status_code == 422
        session = new_session(http)
        assert post(http, session, gaussian_fields()).json()["status"] == "done"
        wait_until(lambda: http.get(f"{session}/frames/0").json()["hook"]["numbers"])
        assert metric(http, 'hook_frames_total{status="done"}') == 1
    assert not Path("imported").exists()


def test_the_blood_pool_example_follows_the_left_ventricle(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    settings, images = Settings((128, 128), "cartesian"), list(beating_heart((128, 128), 25))[::3]

    async def work(engine):
        record = await engine.create_session(settings, geometry=Geometry(pixel_spacing_mm=(FIELD_MM / 128,) * 2))
        areas = []
        for image in images:
            t = await engine.submit(record.id, parse_frame(settings, {"kspace": to_kspace(image)}))
            areas.append((await engine.wait_for_hook(record.id, t)).hook.numbers["area_mm2"])
        return np.array(areas) / (np.pi * CAVITY_MM**2)

    areas = with_engine(tmp_path, work, hook="examples.blood_pool:area")
    assert areas.argmin() == 3 and areas.min() < 0.6  # Systole ends 0.36 of the way through the beat.
    np.testing.assert_allclose(areas[[0, -1]], 1, atol=0.12)


def test_the_slicer_example_sends_each_image_with_its_place(tmp_path, monkeypatch):
    pyigtl = pytest.importorskip("pyigtl")
    monkeypatch.chdir(ROOT)
    monkeypatch.setitem(os.environ, "IGTL_PORT", str(port := free_port()))
    geometry = Geometry((2, 3), 8, position_mm=(10, 20, 30), orientation=(0, 1, 0, 0, 0, -1))

    async def work(engine):
        slicer, record = (
            pyigtl.OpenIGTLinkClient("127.0.0.1", port),
            await engine.create_session(Settings(SHAPE), "", geometry),
        )
        try:
            message = None
            while message is None:  # Nothing is sent until the client has connected.
                t = await engine.submit(record.id, parse_frame(record.settings, gaussian_fields()))
                assert (await engine.wait_for_hook(record.id, t)).hook.status == "done"
                message = await asyncio.to_thread(slicer.wait_for_message, "sblmri slice 0", 1)
        finally:
            slicer.stop()
        return message, [abs(await engine.array(record.id, t, "image")) for t in range(record.frames)]

    message, images = with_engine(tmp_path, work, hook="examples.slicer:send")
    assert any(np.array_equal(message.image[0], image.astype(np.float32)) for image in images)
    middle = np.array([SHAPE[1] // 2, SHAPE[0] // 2, 0, 1])
    places = [message.ijk_to_world_matrix @ (middle + step) for step in ([0] * 4, [1, 0, 0, 0], [0, 1, 0, 0])]
    np.testing.assert_allclose(np.array(places)[:, :3], [[-10, -20, 30], [-10, -23, 30], [-10, -20, 28]], atol=1e-4)
