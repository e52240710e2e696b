"""A volume's planes as series, which may be read in any order and from any thread."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sblmri.data.frames import Frame
from sblmri.data.series import MeasuredSeries
from sblmri.raw.volume import PlaneAxis, Planes, plane_geometries


def plane_series(
    whole: MeasuredSeries, volumes: Callable[[], Iterable[Planes]], count: int, along_z: Sequence[float] | None = None
) -> list[MeasuredSeries]:
    """A series for each of `count` planes, numbered from `whole.slice`.

    `whole` has a plane's `shape`, the geometry that `plane_geometries` takes, and all that the planes have in common.
    Its own `frames` is not used.
    """
    axis: PlaneAxis = "x" if whole.operator == "cartesian" else "z"
    spool = _PlaneSpool(volumes, whole.shape)
    return [
        replace(
            whole,
            label=", ".join(filter(None, (whole.label, f"plane {index}"))),
            geometry=geometry,
            slice=whole.slice + index,
            plane_of=axis,
            frames=partial(spool.frames, index),
        )
        for index, geometry in enumerate(plane_geometries(whole.geometry, axis, count, along_z))
    ]


class _Block(NamedTuple):
    """Where an array lies in the spool, and an empty one with the shape and type of its planes."""

    offset: int
    like: np.ndarray


class _PlaneSpool:
    """Every plane needs every readout, so the source is split once, on first use, into a temporary file."""

    def __init__(self, volumes: Callable[[], Iterable[Planes]], shape: tuple[int, int]) -> None:
        self._volumes, self._shape = volumes, shape
        self._lock = threading.Lock()
        self._stored: list[tuple[Planes, dict[str, _Block]]] | None = None

    def frames(self, plane: int) -> Iterator[Frame]:
        with self._lock:
            if self._stored is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                self._stored = [self._write(planes) for planes in self._volumes()]
        for sampling, blocks in self._stored:
            arrays = {name: self._read(block, plane) for name, block in blocks.items()}
            yield replace(sampling, arrays=arrays).frame(0, self._shape)

    def _write(self, planes: Planes) -> tuple[Planes, dict[str, _Block]]:
        blocks = {}
        for name, array in planes.arrays.items():
            blocks[name] = _Block(self._file.tell(), np.empty((0, *array.shape[1:]), array.dtype))
            self._file.writelines(plane.tobytes() for plane in array)
        return replace(planes, arrays={}), blocks

    def _read(self, block: _Block, plane: int) -> np.ndarray:
        array = np.empty((1, *block.like.shape[1:]), block.like.dtype)
        with self._lock:
            self._file.seek(block.offset + plane * array.nbytes)
            self._file.readinto(array.reshape(-1).view(np.uint8).data)
        return array
