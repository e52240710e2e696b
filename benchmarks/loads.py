"""Phantom frames, made beforehand and played to and fro, so that a load costs its sender little."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from sblmri import Frame
from sblmri.simulation.phantom import beating_heart, paper_series
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service import Client, Session

DISTINCT_FRAMES = 40


@dataclass
class Load:
    name: str
    side: int
    plan: Undersampling

    @cached_property
    def _frames(self) -> list[Frame]:
        series = paper_series if self.plan.sampling == "gaussian" else beating_heart
        return list(simulate(series((self.side, self.side), DISTINCT_FRAMES), self.plan))

    def begin(self, client: Client) -> tuple[Session, Iterator[Frame]]:
        """A session that has solved its first frame, and the endless frames to follow."""
        first, *later = self._frames
        session = client.create_session((self.side, self.side), operator=self.plan.operator, name=self.name)
        solved(session, first)
        return session, itertools.cycle(later + later[-2:0:-1])


PAPER = Load("32×32, the paper's protocol", 32, Undersampling("gaussian", sparsify=True))
HEART_1 = Load("256×256, 1 coil", 256, Undersampling())
HEART_8 = Load("256×256, 8 coils", 256, Undersampling(coils=8))
LOADS = {"paper": PAPER, "heart-1": HEART_1, "heart-8": HEART_8}


def solved(session: Session, frame: Frame) -> tuple[float, float]:
    """Send a frame, and return the seconds until its result came, and those of them spent in the solver."""
    started = time.perf_counter()
    result = session.send(frame)
    if result["status"] != "done":
        raise RuntimeError(f"frame {result['index']} is {result['status']}: {result['error']}")
    return time.perf_counter() - started, result["seconds"]


def folder_bytes(folder: Path) -> int:
    """What the sessions' files hold. Their logs and checkpoints are of bounded size, and come and go."""
    return sum(path.stat().st_size for pattern in ("*.sqlite", "*.bin") for path in folder.rglob(pattern))
