"""What the demo streams."""

import threading
from collections.abc import Iterator
from itertools import chain, cycle, islice

from sblmri import Frame, Settings, parse_frame
from sblmri.data.geometry import Geometry
from sblmri.simulation.phantom import FIELD_MM, FRAME_SECONDS, beating_heart, paper_series
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service.feeding.feeder import Source
from sblmri_service.feeding.origin import Origin

DEFAULT_FRAMES = 800

STORED_BYTES_PER_FRAME = 600_000
"""What a frame of each stream takes in the store, together: measurements, reference, image and uncertainty."""

SIDE = 160
"""As in real-time cine, whose pixels are about 2 mm."""

MAX_LAG_SECONDS = 0.5
AXIAL = (1, 0, 0, 0, 1, 0)
BREATH_MM = 10
LOOP = range(9, 133)
"""Five beats and a breath, from one diastole at rest to another, and a whole number of turns of the pattern."""

PAPER_FRAME_SECONDS = 0.2
PAPER_PAUSE_SECONDS = 4
"""Between its frames while the heart beats, since each takes the time of several of the heart's."""


def demo_origin() -> Origin:
    return Origin(
        source="demo",
        understood="The demo: simulated measurements of a generated phantom. Choose One beat for a clean cine.",
    )


def demo_sources(frames: int = DEFAULT_FRAMES) -> list[Source]:
    """The beating heart in simulated k-space, and then the paper's protocol. Each ends after `frames` frames."""
    heart, paper = Settings((SIDE, SIDE), "cartesian"), Settings((32, 32), "gaussian")
    pixel_mm, heart_ended = FIELD_MM / SIDE, threading.Event()
    return [
        Source(
            "Real-time cine of a breathing heart, 4 coils, 4× interleaved",
            heart,
            Geometry(pixel_spacing_mm=(pixel_mm, pixel_mm), frame_seconds=FRAME_SECONDS, orientation=AXIAL),
            {"max_lag_seconds": MAX_LAG_SECONDS},
            frames=lambda start: islice(_looped_heart(heart.shape, frames, heart_ended), start, None),
            count=frames,
            interval=FRAME_SECONDS,
        ),
        Source(
            "The paper's protocol, 0.6n then 0.3n",
            paper,
            Geometry(frame_seconds=PAPER_FRAME_SECONDS),
            frames=lambda start: islice(_paper_protocol(paper.shape, frames, heart_ended), start, None),
            count=frames,
            interval=PAPER_FRAME_SECONDS,
        ),
    ]


def _paper_protocol(shape: tuple[int, int], frames: int, heart_ended: threading.Event) -> Iterator[Frame]:
    for index, frame in enumerate(simulate(paper_series(shape, frames), Undersampling("gaussian", sparsify=True))):
        if index:
            heart_ended.wait(PAPER_PAUSE_SECONDS)
        yield frame


def _looped_heart(shape: tuple[int, int], frames: int, ended: threading.Event) -> Iterator[Frame]:
    """Simulated before the first frame goes, so that the simulation does not take the solver's time."""
    images = islice(beating_heart(shape, LOOP.stop, BREATH_MM), LOOP.start, LOOP.start + frames)
    first, *rest = simulate(images, Undersampling("interleaved", coils=4))
    again = parse_frame(Settings(shape, "cartesian"), first.fields() | {"maps": None})
    try:
        yield from islice(chain([first], cycle([*rest, again])), frames)
    finally:
        ended.set()
