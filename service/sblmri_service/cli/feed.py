"""Sending the demo's streams to a server at a scanner's pace."""

import math
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from sblmri import Frame, SblmriError
from sblmri_service.client import Client, Session
from sblmri_service.demo import DemoStream, demo_streams
from sblmri_service.engine.schedule import next_due


class Feed:
    """Sends the demo's streams to a server, side by side, and reports on each as it ends."""

    def __init__(self, url: str, token: str | None, frames: int, report: Callable[[str], None]) -> None:
        self._url = url
        self._client = Client(url, token)
        self._streams = demo_streams(frames)
        self._report = report
        self._stop = threading.Event()
        self._failures: list[SblmriError] = []

    def run(self) -> None:
        """Return when every stream has ended, or raise what ended one early."""
        with self._client:
            self._send_all()
        if self._failures and not self._stop.is_set():
            raise self._failures[0]

    def stop(self) -> None:
        self._stop.set()

    def _send_all(self) -> None:
        # The page lists the newest session first, and that should be the heart.
        sessions = [self._create(stream) for stream in reversed(self._streams)][::-1]
        senders = []
        for stream, session in zip(self._streams, sessions, strict=True):
            self._report(f"  {stream.name}: {self._url.rstrip('/')}/#/sessions/{session.id}")
            senders.append(threading.Thread(target=self._send, args=(stream, session), daemon=True))
            senders[-1].start()
        for sender in senders:
            sender.join()

    def _create(self, stream: DemoStream) -> Session:
        return self._client.create_session(
            name=stream.name, geometry=stream.geometry.to_json(), **vars(stream.settings)
        )

    def _send(self, stream: DemoStream, session: Session) -> None:
        try:
            results = [session.send(frame) | {"at": time.monotonic()} for frame in self._paced(stream)]
        except SblmriError as error:
            self._failures.append(error)
        else:
            if not self._stop.is_set():
                self._report(f"{stream.name}: {_summary(results)}")

    def _paced(self, stream: DemoStream) -> Iterator[Frame]:
        due = float("-inf")
        for frame in stream.frames():
            due = next_due(due, stream.geometry.frame_seconds or 0)
            if self._stop.wait(max(0, due - time.monotonic())):
                return
            yield frame


def _summary(results: list[dict[str, Any]]) -> str:
    done = [result for result in results if result["status"] == "done"]
    text = f"{len(done)} of {len(results)} frames reconstructed"
    if len(done) < 2:
        return text
    nmse, seconds = (statistics.median(result[name] for result in done) for name in ("nmse", "seconds"))
    pace = (len(done) - 1) / max(done[-1]["at"] - done[0]["at"], 1e-3)
    decibels = 10 * math.log10(nmse or 1e-30)
    return f"{text}, {pace:.1f} a second; median NMSE {decibels:.0f} dB, and {seconds * 1e3:.0f} ms in the solver"
