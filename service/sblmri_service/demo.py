"""What the demo streams."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from sblmri import Frame, Settings
from sblmri.data.geometry import Geometry
from sblmri.simulation.phantom import FIELD_MM, FRAME_SECONDS, beating_heart, paper_series
from sblmri.simulation.undersampling import Undersampling, simulate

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
            "Beating heart, 4 coils, 30% of lines",
            heart,
            Geometry(pixel_spacing_mm=(pixel_mm, pixel_mm), frame_seconds=FRAME_SECONDS),
            lambda: simulate(beating_heart(heart.shape, frames), Undersampling("cartesian", coils=4)),
        ),
        DemoStream(
            "The paper's protocol, 0.6n then 0.3n",
            paper,
            Geometry(frame_seconds=PAPER_FRAME_SECONDS),
            lambda: simulate(paper_series(paper.shape, frames), Undersampling("gaussian", sparsify=True)),
        ),
    ]
