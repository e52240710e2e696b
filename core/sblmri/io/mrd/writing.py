"""MRD images out. Importing this needs the `mrd` extra."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.io.mrd.images import make_image, placed_header
from sblmri.io.mrd.library import ismrmrd
from sblmri.io.solved import Solved
from sblmri.raw.timing import ticks


def write_mrd_scan(path: Path, stacks: Sequence[Sequence[Solved]]) -> None:
    """HDF5 with the images under /dataset/image_0, where Gadgetron's client puts them too.

    A group holds images of one size and type, so any others go to image_1 and on.
    """
    path.unlink(missing_ok=True)
    groups: dict[tuple[tuple[int, int], bool], int] = {}
    times = (stamp.time_seconds for stack in stacks for series in stack for stamp in series.timeline)
    origin = _clock_origin([seconds for seconds in times if seconds is not None])
    with ismrmrd.Dataset(str(path)) as dataset:
        for number, stack in enumerate(stacks):
            for series in stack:
                is_complex = any(np.iscomplexobj(image) for image in series.images)
                group = groups.setdefault((series.shape, is_complex), len(groups))
                for index, pixels in enumerate(series.images):
                    values = pixels.astype(np.complex64 if is_complex else np.float32)
                    image = make_image(values, series.geometry_at(index), _header(series, index, origin), index, number)
                    dataset.append_image(f"image_{group}", image)


def _header(series: Solved, index: int, origin: float) -> Any:
    """The frames of a heartbeat count as phases, and others as repetitions."""
    repetition, phase = divmod(index, series.cycle.phases if series.cycle else 1)
    header = placed_header(series.geometry_at(index), series.slice, series.contrast, series.set, repetition)
    header.idx.phase, stamp = phase, series.timeline[index]
    if stamp.time_seconds is not None:
        header.acquisition_time_stamp = ticks(stamp.time_seconds - origin)
    if stamp.trigger_seconds is not None:
        header.physiology_time_stamp[0] = ticks(stamp.trigger_seconds)
    return header


def _clock_origin(times: list[float]) -> float:
    """Times keep their own origin if MRD's unsigned 32 bits can hold them. Otherwise they count from the first."""
    return 0 if all(0 <= ticks(seconds) < 2**32 for seconds in times) else min(times)
