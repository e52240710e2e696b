"""The memory that solving takes: what a frame or a job will need, and whose turn it is when there is too little."""

import asyncio
import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sblmri import Settings
from sblmri.data.limits import MAX_DENSE_PIXELS
from sblmri.data.measurements import (
    GaussianMeasurements,
    KspaceMeasurements,
    MatrixMeasurements,
    Measurements,
    NoncartesianMeasurements,
)
from sblmri_service.errors import TooLargeError

MEBIBYTE = 2**20
PROCESS_BYTES = 256 * MEBIBYTE
"""A worker process with the solver loaded."""

LARGE_SHARE, KEPT_FOR_SMALL = 1 / 16, 1 / 8
"""Work that needs more than the first of these shares is large, and may not touch the last of the second."""
IDLE_SECONDS = 1
TURN_SECONDS = 10
"""For so long a busy session keeps its memory while another waits. Changing over costs a checkpoint."""
POLL_SECONDS = 0.05


def bytes_of(measurements: Measurements) -> int:
    return sum(getattr(value, "nbytes", 0) for value in vars(measurements).values())


def frame_need(settings: Settings, measurements: Measurements, together: int = 1) -> int:
    """A bound on a session's state, its next one, and the scratch between them, for so many such frames as one."""
    pixels = settings.pixels
    if isinstance(measurements, GaussianMeasurements | MatrixMeasurements):
        entries = len(measurements.y) * pixels
        factorised = (160 if np.iscomplexobj(measurements.y) else 64) * entries * (pixels <= MAX_DENSE_PIXELS)
        return MEBIBYTE + 2000 * pixels + max(6 * entries, factorised)
    coils, samples = len(measurements.kspace), bytes_of(measurements) + together * measurements.kspace.nbytes
    images = ((1500 if settings.prior == "tracking" else 2000) + 2 * coils) * pixels
    is_gridded = isinstance(measurements, NoncartesianMeasurements)
    gridding = (4 * MEBIBYTE + 1500 * together * measurements.kspace.shape[1]) * is_gridded
    return MEBIBYTE + images + 3000 * coils**2 + 8 * samples + gridding


def job_need(settings: Settings, measurements: KspaceMeasurements, frames: int, draws: int = 0) -> int:
    """For a job that holds `frames` like this one at a time, of which a bounded block is solved jointly."""
    each = (150 + 24 * draws) * settings.pixels + 6 * measurements.kspace.nbytes
    jointly = min(frames * settings.pixels, max(2**20, 8 * settings.pixels))
    return frame_need(settings, measurements) + frames * each + 300 * jointly


class Holder(Protocol):
    @property
    def idle_seconds(self) -> float: ...

    def give_up_memory(self) -> None:
        """Begin to let go of it, and `release` it in the end. This may be called again meanwhile."""


@dataclass
class _Share:
    size: int
    since: float
    is_live: bool


class Budget:
    """Large work is admitted in the order of its coming. Small work passes it, and live frames pass jobs."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.most = int(total * (1 - KEPT_FOR_SMALL))
        self.waiting: dict[Holder, _Share] = {}
        self._shares: dict[Holder, _Share] = {}

    @property
    def used(self) -> int:
        return sum(share.size for share in self._shares.values())

    def check(self, field: str, need: int) -> None:
        """Refuse work whose turn could never come."""
        if need > self.most:
            limit = f"{self.most // MEBIBYTE} MiB of memory to solve"
            raise TooLargeError.over(field, limit, "max_memory_bytes", f"a need of about {-(-need // MEBIBYTE)} MiB")

    def grow(self, holder: Holder, need: int) -> bool:
        """Whether the holder has, or at once gets, so much."""
        if (share := self._shares.get(holder)) is None:
            return False
        need = min(need, self.most)
        if need > share.size and self._shortfall(need) > share.size:
            return False
        share.size = max(need, share.size)
        return True

    async def reserve(self, holder: Holder, need: int, *, is_live: bool = True) -> None:
        """The holder must hold nothing. Stored work that a smaller budget cannot fit gets all that there is."""
        wish = self.waiting[holder] = _Share(min(need, self.most), 0, is_live)
        try:
            while not self._is_next(wish) or not self._make_room(wish):
                await asyncio.sleep(POLL_SECONDS)
        finally:
            del self.waiting[holder]
        wish.since = time.monotonic()
        self._shares[holder] = wish

    def release(self, holder: Holder) -> None:
        self._shares.pop(holder, None)

    def _is_large(self, size: int) -> bool:
        return size > LARGE_SHARE * self.total

    def _shortfall(self, need: int) -> int:
        return self.used + need - (self.most if self._is_large(need) else self.total)

    def _is_next(self, wish: _Share) -> bool:
        large = (each for each in self.waiting.values() if self._is_large(each.size))
        return not self._is_large(wish.size) or min(large, key=lambda each: not each.is_live) is wish

    def _make_room(self, wish: _Share) -> bool:
        """Whether it fits. If not, enough others are asked to let go, the longest idle first."""
        if (lacking := self._shortfall(wish.size)) <= 0:
            return True
        for holder, share in sorted(self._shares.items(), key=lambda item: -item[0].idle_seconds):
            had_its_turn = not share.is_live or time.monotonic() - share.since > TURN_SECONDS
            must_yield = wish.is_live and had_its_turn and self._is_large(share.size) >= self._is_large(wish.size)
            if lacking > 0 and (must_yield or holder.idle_seconds > IDLE_SECONDS):
                holder.give_up_memory()
                lacking -= share.size
        return False
