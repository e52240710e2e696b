"""Several k-space frames as one, for a session that has no time to solve each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from sblmri.data.measurements import (
    LASTING_FIELDS,
    CartesianMeasurements,
    KspaceMeasurements,
    Measurements,
    NoncartesianMeasurements,
)
from sblmri.data.stamp import Stamp, move_between

_MODEL_FIELDS = tuple(name for name in LASTING_FIELDS if name != "sample_times")


def can_join(first: Measurements, later: Measurements) -> bool:
    """Whether `later` was measured at the same place as `first`, and under the same coil maps and the like."""
    for name in _MODEL_FIELDS:
        own, new = getattr(first, name, None), getattr(later, name, None)
        if new is not None and (own is None or not np.array_equal(own, new)):
            return False
    before, after = Stamp.of(first), Stamp.of(later)
    return not move_between(before, after) and before.following(after) == before


def combined(frames: Sequence[KspaceMeasurements], used: int) -> KspaceMeasurements:
    """The samples of the last `used` frames, at their mean time, with all else as the first frame has it.

    A place of k-space that several measured gets their mean. If any frame has `sample_times`, all must have them.
    """
    taken = frames[-used:]
    times = [frame.time_seconds for frame in taken if frame.time_seconds is not None]
    fields: dict[str, Any] = {
        "time_seconds": np.mean(times) if times else None,
        "trigger_seconds": taken[len(taken) // 2].trigger_seconds,
    }
    if isinstance(frames[0], CartesianMeasurements):
        return replace(frames[0], **fields, **_averaged(cast(Sequence[CartesianMeasurements], taken)))
    return replace(frames[0], **fields, **_joined(cast(Sequence[NoncartesianMeasurements], taken)))


def _averaged(frames: Sequence[CartesianMeasurements]) -> dict[str, Any]:
    lines, (coils, _, width) = np.unique(np.concatenate([frame.lines for frame in frames])), frames[0].kspace.shape
    total, counts = np.zeros((coils, len(lines), width), np.complex64), np.zeros((len(lines), width), np.float32)
    for frame in frames:
        rows = np.searchsorted(lines, frame.lines)
        for place, row in enumerate(rows):  # An index of all rows would copy the frame twice.
            total[:, row] += frame.kspace[:, place]
        counts[rows] += 1 if frame.mask is None else frame.mask[frame.lines]
    for row in np.flatnonzero(counts.max(axis=1, initial=0) > 1):
        total[:, row] *= 1 / np.maximum(counts[row], 1)
    if counts.all():
        return {"kspace": total, "lines": lines, "mask": None}
    height = next(len(frame.mask) for frame in frames if frame.mask is not None)
    mask = np.zeros((height, width), bool)
    mask[lines] = counts > 0
    return {"kspace": total, "lines": lines, "mask": mask}


def _joined(frames: Sequence[NoncartesianMeasurements]) -> dict[str, Any]:
    times = [frame.sample_times for frame in frames if frame.sample_times is not None]
    return {
        "kspace": np.concatenate([frame.kspace for frame in frames], axis=1),
        "trajectory": np.concatenate([frame.trajectory for frame in frames]),
        "sample_times": np.concatenate(times) if times else None,
    }
