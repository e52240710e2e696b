"""Sending the demo's streams to a server at a scanner's pace."""

import asyncio
import itertools
import math
import statistics
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sblmri import SblmriError
from sblmri_service.client import Client, Session
from sblmri_service.client.destination import RemoteDestination
from sblmri_service.feeding.demo import demo_origin, demo_sources
from sblmri_service.feeding.feeder import Feeder, Source
from sblmri_service.feeding.threads import in_own_thread


class Feed:
    """Sends the demo's streams to a server, side by side, and reports on each as it ends."""

    def __init__(self, url: str, token: str | None, frames: int, report: Callable[[str], None]) -> None:
        self._url = url.rstrip("/")
        self._client = Client(url, token)
        self._sources = demo_sources(frames)
        self._report = report
        self._stop = threading.Event()

    def run(self) -> None:
        """Return when every stream has ended, or raise what ended one early."""
        try:
            with self._client:
                asyncio.run(self._send_all())
        except SblmriError:
            if not self._stop.is_set():
                raise

    def stop(self) -> None:
        self._stop.set()

    async def _send_all(self) -> None:
        sending = []
        # The page lists the newest scan first, and that should be the heart.
        for source in reversed(self._sources):
            begun = asyncio.Event()
            sending.append(asyncio.create_task(self._send(source, begun)))
            await asyncio.wait([sending[-1], asyncio.create_task(begun.wait())], return_when=asyncio.FIRST_COMPLETED)
            if not begun.is_set():
                break
        await asyncio.gather(*sending)

    async def _send(self, source: Source, begun: asyncio.Event) -> None:
        times: list[float] = []

        def announce(session: Session) -> None:
            self._report(f"  {source.name}: {self._url}/#/sessions/{session.id}")
            begun.set()

        server = RemoteDestination(self._client, announce, lambda *_: times.append(time.monotonic()))
        feeder = Feeder(server, demo_origin())
        until_stopped = lambda start: itertools.takewhile(lambda _: not self._stop.is_set(), source.frames(start))  # noqa: E731
        await feeder.feed([replace(source, frames=until_stopped)])
        if not self._stop.is_set():
            await feeder.end("done")
            [session] = server.sessions.values()
            self._report(f"{source.name}: {_summary(await in_own_thread(lambda: list(session.results())), times)}")


def _summary(results: list[dict[str, Any]], times: list[float]) -> str:
    done = [result for result in results if result["status"] == "done"]
    text = f"{len(done)} of {len(results)} frames reconstructed"
    if len(done) < 3:
        return text
    nmse, seconds = (statistics.median(result[name] for result in done) for name in ("nmse", "seconds"))
    pace = (len(times) - 2) / max(times[-1] - times[1], 1e-3)  # The first frame may have waited for a compilation.
    decibels = 10 * math.log10(nmse or 1e-30)
    return f"{text}, {pace:.1f} a second; median NMSE {decibels:.0f} dB, and {seconds * 1e3:.0f} ms in the solver"
