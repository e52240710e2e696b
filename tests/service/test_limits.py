"""Each limit, against a server whose memory is capped. A refusal that does not come times the test out."""

import io
import re
import resource
import socket
import zipfile

import numpy as np
import psutil
import pytest

from sblmri_service import Client
from tests.service.faults import GATE, WAITS, faulty_environment, seeded
from tests.service.samples import as_json, connect, gaussian_fields, metric, new_session, npz, post
from tests.support.server import Server, wait_until

pytestmark = pytest.mark.timeout(120)

MEMORY_HEADROOM = 400 * 2**20
FLAGS = "--max-body-bytes 4MiB --max-buffered-bytes 6MiB --max-json-values 1000000 --max-image-side 64"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    env = faulty_environment(folder) | {"SBLMRI_MAX_QUEUE_DEPTH": 2, "SBLMRI_MAX_LIVE_SESSIONS": 2}
    with Server(folder / "data", *FLAGS.split(), env=env) as running, connect(running) as http:
        post(http, new_session(http), gaussian_fields())
        if hasattr(resource, "prlimit"):
            cap = psutil.Process(running.pid).memory_info().data + MEMORY_HEADROOM
            resource.prlimit(running.pid, resource.RLIMIT_DATA, (cap, cap))
        yield running
        assert post(http, new_session(http), gaussian_fields()).json()["status"] == "done"


@pytest.fixture
def gate(server):
    server.env[GATE].touch()
    yield server.env[GATE]
    server.env[GATE].unlink(missing_ok=True)
    with connect(server) as http:
        wait_until(lambda: metric(http, "queue_depth") == 0)


def declared(shape, descr="<f8", data=(), compression=zipfile.ZIP_DEFLATED):
    """An .npz whose one array claims this shape."""
    body = io.BytesIO()
    with zipfile.ZipFile(body, "w", compression, compresslevel=1) as archive, archive.open("y.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": descr, "fortran_order": False, "shape": shape})
        file.writelines(data)
    return body.getvalue()


def begin_request(server, path, headers):
    connection = socket.create_connection(("127.0.0.1", server.port))
    connection.sendall(f"POST {path} HTTP/1.1\r\nHost: localhost\r\n{headers}".encode())
    return connection


BODIES = {
    "streamed body": (lambda: (bytes(2**16) for _ in range(80)), 413, "max_body_bytes"),
    "packed zeros": (lambda: declared((2**27,), "|u1", [bytes(2**20)] * 2**7), 413, "max_unpacked_bytes"),
    "huge shape": (lambda: declared((2**20, 2**20)), 422, "got 0 bytes"),
    "huge empty shape": (lambda: declared((0, 2**62, 2**62)), 413, "max_unpacked_bytes"),
    "other compression": (lambda: declared((1,), compression=zipfile.ZIP_BZIP2), 422, "compression"),
    "many arrays": (lambda: npz({f"a{n}": 0 for n in range(6000)}), 422, "at most 16 arrays, got far more"),
    "deep lists": (lambda: b'{"y":' + b"[" * 10**6, 422, "max_json_depth"),
    "deep objects": (lambda: b'{"y":' * 10**5, 422, "max_json_depth"),
    "many values": (lambda: b'{"y":[' + b"0," * 1_500_000 + b"0]}", 413, "max_json_values"),
    "many lists": (lambda: b'{"y":[' + b"[]," * 900_000 + b"[]]}", 413, "max_json_values"),
    "wide text": (lambda: b'{"y":["' + b"x" * 10**6 + b'"' + b",0" * 500_000 + b"]}", 422, "text"),
    "long number": (lambda: b'{"seed":' + b"9" * 10**6 + b"}", 422, "digits"),
}


@pytest.mark.parametrize("name", BODIES)
def test_a_body_over_a_limit_is_refused_by_name(http, name):
    body, status, words = BODIES[name]
    reply = http.post(f"{new_session(http)}/frames", content=body())
    assert (reply.status_code, words in reply.json()["detail"]) == (status, True), reply.text


def test_a_body_declared_too_large_is_refused_unread(http, server):
    with begin_request(server, f"{new_session(http)}/frames", f"Content-Length: {10**12}\r\n\r\n") as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_connection_goes_on_after_a_body_that_was_read_in_place_or_refused_midway(http, server):
    path, body = f"{new_session(http)}/frames", as_json(gaussian_fields()).ljust(3 * 2**20)
    head = f"Content-Length: {len(body)}\r\n\r\n"
    last = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"

    def statuses():
        with begin_request(server, path, head) as connection, connection.makefile("rb") as replies:
            connection.sendall(body + last)
            return re.findall(rb"HTTP/1.1 (\d+)", replies.read())

    assert statuses() == [b"201", b"200"]
    with begin_request(server, path, f"Content-Length: {4 * 2**20}\r\n\r\n") as stalled:
        stalled.sendall(bytes(4 * 2**20 - 1))
        wait_until(lambda: metric(http, "buffered_bytes") == 4 * 2**20 - 1)
        assert statuses() == [b"429", b"200"]
    wait_until(lambda: metric(http, "buffered_bytes") == 0)


def test_endless_headers_are_cut_off(server):
    with begin_request(server, "/v1/sessions", "X-Long: ") as connection, pytest.raises(ConnectionError):
        for _ in range(1024):
            connection.sendall(b"x" * 2**16)


def test_the_image_size_can_be_lowered(http):
    reply = http.post("/v1/sessions", json={"shape": [65, 8], "operator": "cartesian"})
    assert (reply.status_code, reply.json()["expected"]) == (422, "at most 64×64 (the server's max_image_side)")


def test_a_stalled_sender_holds_up_nobody_and_counts_only_for_what_it_sent(http, server):
    session, large = new_session(http), b" " * 3 * 2**20
    with begin_request(server, f"{session}/frames", f"Content-Length: {4 * 2**20}\r\n\r\n{{"):
        assert post(http, session, gaussian_fields()).status_code == 201
        assert http.post(f"{session}/frames", content=large).status_code == 422
    wait_until(lambda: metric(http, "buffered_bytes") == 0)


def test_a_full_queue_asks_for_a_retry_and_holds_up_nobody(http, gate):
    session = new_session(http)
    replies = [post(http, session, seeded(WAITS), "?wait=false") for _ in range(3)]
    assert [reply.status_code for reply in replies] == [202, 202, 429]
    assert replies[2].headers["Retry-After"] == "1"
    assert post(http, session, seeded(WAITS) | {"index": 1}, "?wait=false").json()["status"] == "queued"
    assert http.get(f"{session}/frames/0/image.png").json()["frame_status"] == "queued"
    assert metric(http, "queue_depth") == 2
    assert post(http, new_session(http), gaussian_fields()).status_code == 201
    assert http.delete(session).status_code == 204


def test_live_sessions_are_limited_only_while_they_work(http, gate):
    for _ in range(2):
        wait_until(lambda: post(http, new_session(http), seeded(WAITS), "?wait=false").status_code == 202)
    third = new_session(http)
    reply = post(http, third, gaussian_fields())
    assert (reply.status_code, "max_live_sessions" in reply.text, reply.headers["Retry-After"]) == (429, True, "1")
    gate.unlink()
    with Client(str(http.base_url)) as client:
        assert client.session(third.rpartition("/")[2]).send(**gaussian_fields())["index"] == 0


def test_a_viewer_that_never_reads_holds_up_nobody(http, server):
    session = new_session(http)
    post(http, session, gaussian_fields())
    with socket.socket() as viewer:
        viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        viewer.connect(("127.0.0.1", server.port))
        # Megabytes of replies, which fill the connection's buffers ahead of its stream of events.
        for path in ["/openapi.json"] * 200 + [f"{session}/events"]:
            viewer.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        assert [post(http, session, gaussian_fields(t)).status_code for t in (1, 2)] == [201, 201]
