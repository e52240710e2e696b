"""The scanner's end of an MRD link, which reads with the `ismrmrd` package's own deserializer."""

import atexit
import functools
import socket
from contextlib import ExitStack, contextmanager

import httpx

from sblmri.io.mrd.library import ismrmrd
from tests.support.server import Server, free_port

TOKEN = "the-token-of-these-tests"


@contextmanager
def mrd_server(data_dir, *flags, **options):
    port = free_port()
    with (
        Server(data_dir, "--mrd-port", port, *flags, **options) as server,
        httpx.Client(base_url=server.url, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=60) as server.http,
    ):
        server.mrd_port = port
        yield server


@functools.cache
def shared_server(base):
    """One for all the folders of tests that only send to it. Its HTTP side needs `TOKEN`."""
    atexit.register((stack := ExitStack()).close)
    return stack.enter_context(mrd_server(base / "shared", env={"SBLMRI_TOKEN": TOKEN}))


class Link:
    """`replies` yields images and texts up to the server's close message, and raises if that never comes."""

    def __init__(self, server, source="127.0.0.1", window=None):
        self.socket = socket.socket()
        if window:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
        self.socket.settimeout(240)
        self.socket.bind((source, 0))
        self.socket.connect(("127.0.0.1", server.mrd_port))
        self._incoming = self.socket.makefile("rb")
        self.send = self.socket.sendall
        self.replies = ismrmrd.ProtocolDeserializer(self._incoming).deserialize()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._incoming.close()
        self.socket.close()


def exchange(server, data, **options):
    """Send everything, and only then read. Returns the images and the texts."""
    with Link(server, **options) as link:
        link.send(data)
        link.socket.shutdown(socket.SHUT_WR)
        replies = list(link.replies)
    return [r for r in replies if not isinstance(r, str)], [r for r in replies if isinstance(r, str)]


def stored_sessions(server, name, **facts):
    sessions = server.http.get("/v1/sessions", params={"limit": 100}).json()["sessions"]
    return [session for session in sessions if {"name": name, **facts}.items() <= session.items()]
