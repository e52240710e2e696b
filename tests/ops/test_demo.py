import signal
import socket
import subprocess
from contextlib import suppress
from itertools import islice
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.undersampling import DEFAULT_ACCELERATION
from sblmri_service import Client
from sblmri_service.cli import demo as demo_command
from sblmri_service.feeding.demo import BREATH_MM, LOOP, SIDE, STORED_BYTES_PER_FRAME, demo_sources
from tests.support.demo import DEMO, clean_environment, running
from tests.support.server import free_port, wait_until


def run_demo(*flags):
    return subprocess.run([*DEMO, *map(str, flags)], capture_output=True, text=True, env=clean_environment())


def test_the_demo_finds_a_port_streams_both_series_and_leaves_nothing(tmp_path):
    with socket.socket() as squatter:
        squatter.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with suppress(OSError):  # Then someone else has taken it.
            squatter.bind(("127.0.0.1", 8000))
            squatter.listen()
        with running([*DEMO, "--frames", "4"], tmp_path) as demo, Client(demo.url) as client:
            assert "Port 8000 is taken" in demo.output()
            demo.printed(r"(?s)(4 of 4 frames.*){2}")
            assert "<html" in httpx.get(demo.url, trust_env=False).text

            heart, paper = client.sessions()
            assert (heart.info["shape"], paper.info["shape"]) == ([SIDE, SIDE], [32, 32])
            assert f"{demo.url}/#/sessions/{heart.id}" in demo.output()
            assert heart.result(3)["nmse"] < 0.02  # The first frame with which the pattern has covered k-space.
            assert [result["method"] for result in paper.results()] == ["sbl"] + 3 * ["sa-sbl-sl"]
            assert all(result["nmse"] <= 1e-6 for result in paper.results())

            assert any(demo.temporary.iterdir())
            demo.process.send_signal(signal.SIGINT)
            assert demo.process.wait(60) == 0
    assert "Traceback" not in demo.output()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["output.txt", "tmp"]


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 0), (signal.SIGKILL, -signal.SIGKILL)])
def test_a_demo_ended_mid_stream_leaves_nothing(tmp_path, number, code):
    with running([*DEMO, "--port", "0"], tmp_path) as demo, Client(demo.url) as client:
        wait_until(lambda: any(session.info["frames"] for session in client.sessions()))
        demo.process.send_signal(number)
        assert demo.process.wait(60) == code
        wait_until(lambda: not any(demo.temporary.iterdir()))
    assert "Traceback" not in demo.output()


def test_a_port_that_was_asked_for_is_not_swapped(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        outcome = run_demo("--port", port, "--data-dir", tmp_path)
    assert outcome.returncode == 1
    assert f"port {port}" in outcome.stderr and len(outcome.stderr.splitlines()) == 1


def test_feeding_a_server_that_is_not_there_fails_in_one_line():
    outcome = run_demo("--url", f"http://127.0.0.1:{free_port()}")
    assert outcome.returncode == 1
    assert outcome.stderr.startswith("error: no answer from") and len(outcome.stderr.splitlines()) == 1


def test_the_heart_s_loop_has_no_seam():
    images = np.array(list(islice(beating_heart((24, 24), LOOP.stop, BREATH_MM), LOOP.start, None)))
    changes = np.linalg.norm(images - np.roll(images, 1, axis=0), axis=(1, 2))
    assert changes[0] < 1.1 * changes[1:].max() and len(LOOP) % DEFAULT_ACCELERATION == 0


def test_the_paper_s_stream_gives_way_for_as_long_as_the_heart_beats(monkeypatch):
    heart, paper = (stream.frames(0) for stream in demo_sources(3))
    ended = []
    monkeypatch.setattr("threading.Event.wait", lambda event, _: ended.append(event.is_set()))
    for stream in (heart, paper, paper):
        next(stream)
    list(heart)
    next(paper)
    assert ended == [False, True]


def test_the_streams_are_cut_to_half_of_the_free_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=50 * STORED_BYTES_PER_FRAME))
    assert [demo_command._frames_that_fit(tmp_path / "not" / "yet", frames) for frames in (10, 800)] == [10, 25]
