"""Refining stored sessions in the background."""

import os
import sys

import numpy as np
import psutil
import pytest

from sblmri import Settings, parse_frame
from sblmri.data.continuity import Continuity
from sblmri.solvers import step as sequence
from sblmri.solvers.refine import refine, windowing
from sblmri_service import Client, ServerError
from sblmri_service.engine.jobs.orders import Order
from sblmri_service.engine.jobs.work import Work, timed
from sblmri_service.store.records import FrameResult
from sblmri_service.store.session import SessionStore
from tests.service.faults import GATE, faulty_environment
from tests.service.samples import KSPACE_SHAPE, SHAPE, connect, gaussian_fields, kspace_fields
from tests.support.server import Server, wait_until

SETTINGS = Settings(KSPACE_SHAPE, "cartesian")

# Stand-ins for the solvers, which are slow to load. A window has one frame, and its image is the number of its process.
# The second waits at the gate, and then dies if a file says so.
STAND_INS = f"""
import os, time, numpy as np, sblmri, sblmri.solvers.refine as refine, sblmri.solvers.step as sequence
def result(shape):
    image = np.full(shape, os.getpid(), np.float32)
    return sblmri.Result(image, image, np.zeros(shape, np.uint8), "sbl", 0, 0, True, 0.1, 0.1)
def refine_window(settings, surveyed, measurements, window, threads, pause):
    while window.kept.start == 1 and os.path.exists(os.environ["{GATE}"]):
        time.sleep(0.02)
    if window.kept.start == 1 and os.path.exists(os.environ["{GATE}"] + ".crash"):
        os._exit(7)
    return [result(settings.shape)]
refine.refine_window, refine.survey = refine_window, lambda settings, measurements: dict()
refine.windows = lambda count: [refine.Window(range(t, t + 1), range(t, t + 1)) for t in range(count)]
sequence.step = lambda state, measurements, threads: (state, result(state.settings.shape))
sequence.warm_up = lambda: None
sequence.prepare_ahead = lambda state, threads: None
"""


def refined_by_the_library(sequence):
    return list(refine(SETTINGS, lambda: (parse_frame(SETTINGS, fields).measurements for fields in sequence)))


def test_the_service_gives_the_library_s_refined_images_and_keeps_the_live_ones(client, http):
    frames = kspace_fields(4)
    session = client.create_session(KSPACE_SHAPE, operator="cartesian")
    live = [session.send(**fields) for fields in frames[:3]]
    image = session.image(0)
    with pytest.raises(ServerError, match="has not been refined"):
        session.image(0, refined=True)
    assert session.refine() == {"status": "done", "frames": 3, "finished": 3, "error": None}
    assert session.refine(wait=False)["status"] == "done"

    session.send(**frames[3], wait=False)
    assert http.get(f"/v1/sessions/{session.id}/frames/3/std.npy?refined=true").status_code == 409
    assert session.refine()["finished"] == 4
    for t, expected in enumerate(refined_by_the_library(frames)):
        np.testing.assert_array_equal(session.image(t, refined=True), expected.image)
        np.testing.assert_array_equal(session.std(t, refined=True), expected.std)
        assert session.result(t, refined=True)["estimated_nmse"] == expected.estimated_nmse
    page = http.get(f"/v1/sessions/{session.id}/frames?refined=true&offset=1").json()
    assert [each["index"] for each in page["frames"] if each["nmse"]] == [1, 2, 3]
    pictures = [http.get(f"/v1/sessions/{session.id}/frames/0/image.png?refined={each}") for each in (0, 1)]
    assert pictures[0].content != pictures[1].raise_for_status().content
    np.testing.assert_array_equal(session.image(0), image)
    assert list(session.results())[:3] == live


def test_what_cannot_be_refined_is_refused(client, http):
    dense, empty = client.create_session(SHAPE), client.create_session(KSPACE_SHAPE, operator="cartesian")
    dense.send(**gaussian_fields())
    assert (dense.info["refinable"], empty.info["refinable"]) == (False, True)
    for session, words in ((dense, "tracking prior"), (empty, "no frames")):
        reply = http.post(f"/v1/sessions/{session.id}/refine")
        assert (reply.status_code, words in reply.text) == (409, True)
        assert http.get(f"/v1/sessions/{session.id}/refine").status_code == 404


def test_a_job_skips_failed_frames_and_resumes_unless_the_release_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(windowing, "MAX_KEPT", 2)
    frames, failed = kspace_fields(7), (0, 3, 6)
    store = SessionStore(tmp_path / "session", SETTINGS)
    store.create()
    for t, fields in enumerate(frames):
        store.append(t, parse_frame(SETTINGS, fields), Continuity(), 0)
        store.write_result(FrameResult(index=t, status="failed" if t in failed else "done"), {})

    def begin():
        return Work(store, Order(store.folder, SETTINGS, "refined", 7, 1)).every_frame(
            lambda tasks: (timed(task, 1) for task in tasks)
        )

    interrupted = begin()
    assert (next(interrupted), next(interrupted)) == (0, 3)
    assert list(begin()) == [6, 7]
    assert [each.index for each in store.refined.read_results(0, 9) if each.status == "failed"] == list(failed)
    expected = refined_by_the_library([frames[1] | {"maps": frames[0]["maps"]}, frames[2], frames[4], frames[5]])
    np.testing.assert_array_equal(store.refined.read_array(5, "image"), expected[-1].image)
    monkeypatch.setattr(sequence, "STATE_VERSION", sequence.STATE_VERSION + 1)
    assert next(begin()) == 0


def test_a_refinement_survives_a_kill_can_be_stopped_and_gives_way(tmp_path):
    env = faulty_environment(tmp_path, STAND_INS)
    env[GATE].touch()
    with Server(tmp_path / "data", env=env) as server, connect(server) as http, Client(server.url) as client:
        session, other = (client.create_session(SHAPE, operator="cartesian") for _ in range(2))
        for each in (session, session, session, other):
            each.send(kspace=np.ones(SHAPE))

        def progress(of=session):
            now = http.get(f"/v1/sessions/{of.id}/refine").json()
            return now["status"], now["finished"]

        def refining_process():
            wait_until(lambda: progress() == ("running", 1))
            return max(server.children(), key=psutil.Process.create_time)

        assert http.post(f"/v1/sessions/{session.id}/refine").status_code == 202
        first = refining_process()
        server.kill()
        wait_until(lambda: not first.is_running() or first.status() == psutil.STATUS_ZOMBIE)
        server.start()
        second = refining_process()
        assert http.get(f"/v1/sessions/{session.id}/frames/1?refined=true").json()["frame_status"] == "queued"
        other.refine(wait=False)
        assert other.send(kspace=np.ones(SHAPE))["status"] == "done" and progress(other) == ("queued", 0)
        other.send(kspace=np.ones(SHAPE), wait=False)  # The first may have waited out a lull, for its worker to start.
        assert sys.platform != "linux" or os.sched_getscheduler(second.pid) == os.SCHED_IDLE
        other.delete()

        assert (session.stop_refining()["status"], second.is_running()) == ("stopped", False)
        (crash := env[GATE].with_suffix(".crash")).touch()
        env[GATE].unlink()
        with pytest.raises(ServerError, match="exit code 7"):
            session.refine()
        crash.unlink()
        assert session.refine()["finished"] == 3
        assert session.image(0, refined=True)[0, 0] == first.pid != session.image(1, refined=True)[0, 0]
