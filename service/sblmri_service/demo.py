"""What the demo streams, and the loop that sends a stream to a server at a scanner's pace."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

from sblmri import Frame, Settings
from sblmri.phantom import FIELD_MM, FRAME_SECONDS, beating_heart, paper_series
from sblmri.simulation import Undersampling, simulate
from sblmri_service.formats.series import Geometry

if TYPE_CHECKING:
    from sblmri_service import Client

DEFAULT_FRAMES = 800

STORED_BYTES_PER_FRAME = 1_800_000
"""What a frame of each stream takes in the store, together: measurements, reference, image and uncertainty."""

PAPER_FRAME_SECONDS = 0.2
"""Slow, to leave the cores to the heart."""


class DemoStream(NamedTuple):
    name: str
    settings: Settings
    geometry: Geometry
    frames: Callable[[], Iterator[Frame]]


def demo_streams(frames: int = DEFAULT_FRAMES) -> list[DemoStream]:
    """The beating heart in simulated k-space, and then the paper's protocol. Each ends after `frames` frames."""
    heart, paper = Settings((256, 256), "cartesian"), Settings((32, 32), "gaussian")
    pixel_mm = FIELD_MM / 256
    return [
        DemoStream(
            "Beating heart: 4 coils, 30% of lines",
            heart,
            Geometry(pixel_spacing_mm=(pixel_mm, pixel_mm), frame_seconds=FRAME_SECONDS),
            lambda: simulate(beating_heart(heart.shape, frames), Undersampling("cartesian", coils=4)),
        ),
        DemoStream(
            "The paper's protocol: 60%, then 30% Gaussian measurements",
            paper,
            Geometry(frame_seconds=PAPER_FRAME_SECONDS),
            lambda: simulate(paper_series(paper.shape, frames), Undersampling("gaussian", sparsify=True)),
        ),
    ]


def create_session(client: "Client", stream: DemoStream) -> Any:
    return client.create_session(name=stream.name, geometry=asdict(stream.geometry), **asdict(stream.settings))


def paced(stream: DemoStream, stop: threading.Event) -> Iterator[Frame]:
    """The stream's frames, no faster than its frame time, until `stop` is set. Lost time is not made up."""
    due = time.monotonic()
    for frame in stream.frames():
        if stop.wait(max(0, due - time.monotonic())):
            return
        due = max(due + (stream.geometry.frame_seconds or 0), time.monotonic())
        yield frame
