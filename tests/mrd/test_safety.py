"""Limits, access, and what becomes of a scan when its connection or the server ends."""

import asyncio
import contextlib
import socket
import struct

import psutil
import pytest

from sblmri.data.limits import MAX_COILS
from sblmri.io.mrd.library import ismrmrd
from sblmri_service.config import Config
from sblmri_service.errors import StartupError
from sblmri_service.scanner import serve_mrd
from tests.support.scanner import Link, exchange, mrd_server, stored_sessions
from tests.support.scans import CLOSE, error_of, header, kspace_of, messages, opening, picture, readouts, stream
from tests.support.server import wait_until

KSPACE = kspace_of(picture())
SCAN = stream(header(), readouts(KSPACE))
ALLOWED = "127.0.0.2"


@pytest.fixture(scope="module")
def strict_server(tmp_path_factory):
    limits = ["--max-mrd-message-bytes", "100KB", "--max-buffered-bytes", "1MB", "--max-mrd-connections", 3]
    flags = ["--mrd-allow", f"{ALLOWED}/32", "--mrd-timeout-seconds", 3, *limits]
    with mrd_server(tmp_path_factory.mktemp("strict"), *flags) as server:
        yield server


def message(identifier, *parts):
    return struct.pack("<H", identifier) + b"".join(map(bytes, parts))


def unfinished_cine(name):
    """The first of two segments of two phases, then a whole frame of another slice, whose image shows both arrived."""
    lines = [line for phase in range(2) for line in readouts(KSPACE, range(4, 20), phase=phase)]
    return opening(header(phase=1, segment=1), f'{{"name": "{name}"}}') + messages(*lines, *readouts(KSPACE, slice=1))


def test_only_listed_addresses_may_connect(strict_server):
    images, (text,) = exchange(strict_server, SCAN)
    assert not images
    assert "127.0.0.1 is not among" in text
    assert len(exchange(strict_server, SCAN, source=ALLOWED)[0]) == 1


@pytest.mark.parametrize(
    ("declared", "named"),
    [
        (message(3, b"\xff" * 4), "at most 100000 bytes"),
        (message(2, b"\xff" * 4), "at most 100000 bytes"),
        (message(1008, ismrmrd.AcquisitionHeader(number_of_samples=65535, active_channels=64)), "at most 100000"),
        (message(1008, ismrmrd.AcquisitionHeader(number_of_samples=1, active_channels=65535)), f"{MAX_COILS} coils"),
        (message(1008, ismrmrd.AcquisitionHeader(flags=1 << 53)), "compression"),
        (message(1022, ismrmrd.ImageHeader(), b"\xff" * 8), "at most 100000"),
        (message(1022, ismrmrd.ImageHeader(data_type=8, channels=9, matrix_size=(65535,) * 3), 8), "at most 100000"),
        (message(1026, ismrmrd.WaveformHeader(channels=65535, number_of_samples=65535)), "at most 100000"),
        (message(1030, struct.pack("<3H2Q", 5, 0, 2, 2**63, 2**63)), "at most 100000"),
    ],
    ids=["header", "config", "samples", "coils", "compressed", "attributes", "image", "waveform", "array"],
)
def test_a_declared_size_is_refused_before_its_bytes_come(strict_server, declared, named):
    with Link(strict_server, ALLOWED) as link:
        link.send(declared)
        (text,) = link.replies
    assert named in text


def test_unfinished_frames_are_bounded_and_still_stored(strict_server):
    endless = opening(header(average=9)) + messages(*readouts(KSPACE)) * 100 + CLOSE
    (image,), (text,) = exchange(strict_server, endless, source=ALLOWED)
    assert "max_buffered_bytes" in text
    assert error_of(image.data[0, 0], picture()) < 0.02


def test_silent_clients_give_up_their_places_and_then_time_out(strict_server):
    with contextlib.ExitStack() as stack:
        silent = [stack.enter_context(Link(strict_server, ALLOWED)) for _ in range(3)]
        assert len(exchange(strict_server, SCAN, source=ALLOWED)[0]) == 1
        reasons = ["".join(link.replies) for link in silent]
    assert "max_mrd_connections" in reasons[0]
    assert "mrd_timeout_seconds" in reasons[2]


def test_a_stalled_sender_holds_up_nobody(scanner_server):
    with contextlib.ExitStack() as stack:
        stalled = [stack.enter_context(Link(scanner_server)) for _ in range(40)]
        for link in stalled:
            link.send(SCAN[:-900])
        assert len(exchange(scanner_server, SCAN)[0]) == 1
        assert scanner_server.http.get("/healthz").is_success
        stalled[0].send(SCAN[-900:])
        (image,) = stalled[0].replies
        assert error_of(image.data[0, 0], picture()) < 0.02


@pytest.mark.parametrize("reset", [False, True])
def test_a_broken_connection_loses_no_frame(scanner_server, reset):
    name = f"broken {reset}"
    with Link(scanner_server) as link:
        link.send(unfinished_cine(name) + message(1008, 100))
        assert next(link.replies).slice == 1
        if reset:
            link.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    (session,) = wait_until(lambda: stored_sessions(scanner_server, name, finished=2))
    results = scanner_server.http.get(f"/v1/sessions/{session['id']}/frames").json()["frames"]
    assert all(result["status"] == "done" and "broke off" in str(result["warnings"]) for result in results)


@pytest.mark.parametrize("reset", [False, True])
def test_a_client_that_sends_and_vanishes_loses_no_frame(scanner_server, reset):
    """The server is still far behind when the connection ends, and the images have nowhere to go."""
    lines = [line for t in range(8) for line in readouts(KSPACE, range(9, 15), last="LAST_IN_SLICE", repetition=t)]
    name = f"vanished {reset}"
    with Link(scanner_server) as link:
        link.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
        link.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.send(opening(header(), f'{{"name": "{name}"}}') + messages(*readouts(KSPACE, slice=1)))
        next(link.replies)
        link.send(messages(*lines))
    assert wait_until(lambda: stored_sessions(scanner_server, name, finished=8, failed=0))


def test_sigterm_stores_what_has_come_and_tells_the_client_and_mrd_is_off_unless_asked_for(tmp_path):
    with mrd_server(tmp_path) as server, Link(server) as silent, Link(server) as link:
        link.send(unfinished_cine("cine"))
        assert next(link.replies).slice == 1
        assert server.stop() == 0
        assert "stopping" in list(link.replies)[-1]
        assert "stopping" in next(silent.replies)
        assert "Traceback" not in server.log()
        server.flags = []
        server.start()
        assert wait_until(lambda: stored_sessions(server, "cine", finished=2, failed=0))
        sockets = psutil.Process(server.pid).net_connections()
        assert [each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN] == [server.port]


def test_a_taken_port_is_named(scanner_server):
    listener = serve_mrd(None, Config(mrd_port=scanner_server.mrd_port))
    with pytest.raises(StartupError, match=f"cannot listen for MRD on 127.0.0.1:{scanner_server.mrd_port}"):
        asyncio.run(listener.__aenter__())
