import resource
from socket import create_connection

import pytest

from benchmarks.kills import stream_through_kills
from sblmri_service.errors import StartupError
from sblmri_service.store.catalog import Catalog
from tests.service.faults import GATE, WAITS, faulty_environment, seeded
from tests.service.samples import (
    KSPACE_SHAPE,
    SHAPE,
    assert_last_image_follows,
    connect,
    gaussian_fields,
    kspace_fields,
    metric,
    new_session,
    npy,
    post,
)
from tests.support.server import Server, wait_until


def test_kills_at_random_moments_lose_and_change_nothing(tmp_path):
    report = stream_through_kills(tmp_path, kills=3, side=32, seed=0)
    assert report.acknowledged > 0
    assert (report.kills, report.lost, report.changed) == (3, 0, 0)


def test_a_restart_replays_only_from_the_checkpoint_and_keeps_maps_that_were_put(tmp_path):
    sequence = kspace_fields(6)
    maps = sequence[0]["maps"][::-1]
    with Server(tmp_path, "--checkpoint-frames", 4, "--checkpoint-seconds", 1e6) as server, connect(server) as http:
        session = new_session(http, KSPACE_SHAPE, operator="cartesian")
        results = [post(http, session, fields).json() for fields in sequence[:5]]
        http.put(f"{session}/coil-maps", content=npy(maps))
        wait_until(lambda: list(tmp_path.rglob("checkpoint.npz")))
        server.restart()
        assert http.get(f"{session}/frames").json()["frames"] == results
        post(http, session, sequence[5])
        assert metric(http, "frames_replayed_total") == 1
        assert_last_image_follows(http, session, 5, [*sequence[:5], sequence[5] | {"maps": maps}], "cartesian")


def test_a_stop_is_prompt_and_a_frame_interrupted_again_and_again_is_still_solved(tmp_path):
    env = faulty_environment(tmp_path)
    env[GATE].touch()
    with Server(tmp_path / "data", env=env) as server, connect(server) as http:
        session = new_session(http)
        post(http, session, seeded(WAITS), "?wait=false")
        with http.stream("GET", f"{session}/events") as viewer, create_connection(("127.0.0.1", server.port)) as sender:
            sender.sendall(f"POST {session}/frames HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{{".encode())
            http.get("/healthz")
            assert server.stop() == 0
            assert "deleted" not in viewer.read().decode()
            assert sender.recv(100).startswith(b"HTTP/1.1 503")
        server.start().restart()
        env[GATE].unlink()
        assert post(http, session, seeded(WAITS) | {"index": 0}).json()["status"] == "done"


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit another process's files")
def test_a_disk_that_refuses_writes_gives_507_and_corrupts_nothing(tmp_path):
    env = faulty_environment(tmp_path)
    with Server(tmp_path / "data", env=env) as server, connect(server) as http:

        def allow_files_of(size):
            resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

        session, sequence = new_session(http), [gaussian_fields(0), seeded(WAITS), gaussian_fields(2)]
        post(http, session, sequence[0])
        spare, idle = new_session(http), new_session(http)  # Meanwhile that result is committed.
        allow_files_of(4096)
        assert post(http, session, gaussian_fields(7)).status_code == 507
        assert http.post("/v1/sessions", json={"shape": SHAPE}).status_code == 507
        assert post(http, idle, sequence[0]).status_code == 507
        assert http.delete(spare).status_code == 204

        # Now the frame fits and its result does not.
        allow_files_of(resource.RLIM_INFINITY)
        env[GATE].touch()
        post(http, session, sequence[1], "?wait=false")
        allow_files_of(4096)
        env[GATE].unlink()
        assert post(http, session, sequence[1] | {"index": 1}).status_code == 201
        assert_last_image_follows(http, session, 1, sequence[:2])
        assert post(http, session, sequence[2]).status_code == 507

        allow_files_of(resource.RLIM_INFINITY)
        wait_until(lambda: post(http, session, sequence[2]).status_code == 201)
        server.restart()
        assert [each["finished"] for each in http.get("/v1/sessions").json()["sessions"]] == [0, 3]
        assert_last_image_follows(http, session, 2, sequence)


def test_a_second_server_on_the_directory_is_refused(server):
    with pytest.raises(StartupError, match=r"the data directory .* is in use by another sblmri server"):
        Catalog(server.data_dir)
