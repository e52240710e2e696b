"""The cold start: a scan's first frames are pooled until its sampling has been once round k-space.

One frame of an interleaved pattern has no unique solution. A sparse solver would commit to a wrong one, and later
frames would inherit it.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from sblmri.calibration.centre import lacks_centre
from sblmri.data.measurements import CartesianMeasurements

MAX_FRAMES = 16


class Pool(NamedTuple):
    """`kspace` (coil, y, x) holds each sample's latest value, and `turns` (y, x) the number of its frame, from 1."""

    kspace: np.ndarray
    turns: np.ndarray

    @classmethod
    def empty(cls, coils: int, shape: tuple[int, int]) -> Self:
        return cls(np.zeros((coils, *shape), np.complex64), np.zeros(shape, np.uint8))

    @property
    def frames(self) -> int:
        return int(self.turns.max())

    def wants(self, frame: CartesianMeasurements) -> bool:
        """Whether a frame goes on with the first round: by filling in the centre, or as the next interleave."""
        held, new = self.turns > 0, _measured(frame, self.turns.shape)
        if not (new & ~held).any() or self.frames >= MAX_FRAMES:
            return False
        shared = np.flatnonzero((new & held).any(axis=1))
        return lacks_centre(held) or (frame.mask is None and _is_unbroken(shared) and is_lattice(frame.lines))

    def with_frame(self, frame: CartesianMeasurements) -> Self:
        new, kspace = _measured(frame, self.turns.shape), self.kspace.copy()
        kspace[:, frame.lines] = np.where(new[frame.lines], frame.kspace, kspace[:, frame.lines])
        return type(self)(kspace, np.where(new, np.uint8(self.frames + 1), self.turns))

    def is_open(self, latest: CartesianMeasurements) -> bool:
        """Whether k-space is known to be waiting for more frames. One frame with a full centre may be all there is."""
        held = self.turns > 0
        if self.frames >= MAX_FRAMES:
            return False
        has_gaps = not _is_unbroken(np.flatnonzero(held.any(axis=1)))
        return lacks_centre(held) or (self.frames > 1 and has_gaps and is_lattice(latest.lines))

    def measurements(self, turn: int | None = None) -> CartesianMeasurements:
        """All of the pool, or what it holds of one frame."""
        mask = self.turns > 0 if turn is None else self.turns == turn
        lines = np.flatnonzero(mask.any(axis=1))
        return CartesianMeasurements(self.kspace[:, lines] * mask[lines], lines, None if mask[lines].all() else mask)

    def replay(self) -> Iterator[CartesianMeasurements]:
        """The frames from the last but one back to the first, and on again to the last but one."""
        turns = np.unique(self.turns[self.turns > 0])[:-1]
        return map(self.measurements, (*turns[:0:-1], *turns))


def _measured(frame: CartesianMeasurements, shape: tuple[int, ...]) -> np.ndarray:
    if frame.mask is not None:
        return frame.mask
    measured = np.zeros(shape, bool)
    measured[frame.lines] = True
    return measured


def _is_unbroken(lines: np.ndarray) -> bool:
    return bool((np.diff(lines) == 1).all())


def is_lattice(lines: np.ndarray) -> bool:
    """Evenly spaced, but for a block of neighbours and the gap on each side of it."""
    gaps = np.diff(lines)
    gaps = gaps[gaps > 1]
    return len(gaps) > 2 and int(np.count_nonzero(gaps != gaps.max())) <= 2
