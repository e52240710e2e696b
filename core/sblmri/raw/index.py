"""All the readouts of a file, of any vendor, in a table that may be corrected before they are sorted into frames."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, fields, replace
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import numpy as np

from sblmri.raw.readout import Head, Readout, Role
from sblmri.raw.recording import ReadoutSource

Opener = Callable[[], AbstractContextManager[ReadoutSource]]

SERIES_COUNTERS = ("encoding", "slice", "contrast", "set")
FRAME_COUNTERS = (*SERIES_COUNTERS, "repetition", "phase")

_COLUMNS = np.dtype(
    [("role", object), ("sample_seconds", float)]
    + [(name, bool) for name in ("centre_ascends", "has_trajectory", "reversed", "surface_coil")]
    + [(name, np.int32) for name in ("samples", "centre_sample", "discard_pre", "discard_post")]
    + [(name, np.int32) for name in (*FRAME_COUNTERS, "average", "line", "partition")]
)
"""The fields of `Head` that checks read or correct."""


class HeadTable(dict[str, np.ndarray]):
    """Fields of `Head`, as columns with a row for each readout."""

    def head(self, row: int) -> Head:
        return Head(**{name: column.item(row) for name, column in self.items()})

    def groups(self, rows: np.ndarray, *names: str) -> np.ndarray:
        """For each of `rows`, a number from 0 that it shares with those that have the same values under `names`."""
        return np.unique(np.column_stack([self[name][rows] for name in names]), axis=0, return_inverse=True)[1].ravel()


def occurrences(groups: np.ndarray) -> np.ndarray:
    """How many earlier members each has in its group."""
    order = np.argsort(groups, kind="stable")
    earlier = np.empty(len(groups), int)
    earlier[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return earlier


@dataclass(eq=False)
class ReadoutIndex:
    """A row for each stored readout, in the order of acquisition. What is changed here overrules the file.

    `places` say where `opener` finds each row. `paths` has a (sample, 2) trajectory for rows that carry none, and
    `pieces` the later rows that continue a row. Without `placed`, the file's positions and centres are not believed.
    `noise` is another measurement, whose noise scans serve this one. `notes` say how the file was read, and
    `warnings` what the user should check.
    """

    path: Path
    description: str
    stored: np.ndarray
    stored_heads: Callable[[], Iterable[Head]]
    places: np.ndarray
    opener: Opener
    placed: bool = True
    paths: dict[int, np.ndarray] = field(default_factory=dict)
    pieces: dict[int, list[int]] = field(default_factory=dict)
    noise: "ReadoutIndex | None" = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.table = HeadTable({name: self.stored[name].copy() for name in _COLUMNS.names or ()})

    @classmethod
    def of_table(cls, path: Path, description: str, table: HeadTable, opener: Opener) -> Self:
        """For a reader that has whole heads in a `table`, and whose `opener` finds a readout by its row."""
        rows, defaults = np.arange(len(table["role"])), {each.name: each.default for each in fields(Head)}
        stored = np.empty(len(rows), _COLUMNS)
        for name in _COLUMNS.names or ():
            stored[name] = table.get(name, defaults[name])
        return cls(path, description, stored, lambda: map(table.head, range(len(rows))), rows, opener)

    @classmethod
    def of_heads(
        cls, path: Path, heads: Iterable[tuple[int, Head]], opener: Callable[[], AbstractContextManager[Any]]
    ) -> Self:
        """For a reader that walks its file. What `opener` opens gives the same `heads()` again, each with its place."""

        def again() -> Iterator[Head]:
            with opener() as source:
                yield from (head for _, head in source.heads())

        values = attrgetter(*_COLUMNS.names or ())
        found = np.fromiter(((place, values(head)) for place, head in heads), [("place", int), ("head", _COLUMNS)])
        return cls(path, "", found["head"], again, found["place"], opener)

    def __len__(self) -> int:
        return len(self.places)

    def rows(self, role: Role) -> np.ndarray:
        """Without those that only continue another."""
        return np.setdiff1d(np.flatnonzero(self.table["role"] == role), list(itertools.chain(*self.pieces.values())))

    def join(self, rows: Sequence[int]) -> None:
        """Make one readout of several, as which the scanner stored a long ADC."""
        self.pieces[rows[0]] = list(rows[1:])
        self.table["samples"][rows[0]] = self.table["samples"][rows].sum()
        self.table["discard_post"][rows[0]] = self.table["discard_post"][rows[-1]]

    def corrected(self) -> "CorrectedReadouts":
        changed = {name: column for name, column in self.table.items() if not np.array_equal(column, self.stored[name])}
        return CorrectedReadouts(self, changed)

    def read(self, rows: Iterable[int]) -> list[Readout]:
        """A few readouts, for a check to look at."""
        with self.corrected().opened() as source:
            return list(source.readouts([int(row) for row in rows]))


@dataclass(frozen=True)
class CorrectedReadouts:
    """An index's readouts with the `changed` columns applied. Rows from `len(index)` on are those of its `noise`."""

    index: ReadoutIndex
    changed: dict[str, np.ndarray]
    source: Any = None

    def heads(self) -> Iterator[tuple[int, Head]]:
        index, later = self.index, set(itertools.chain(*self.index.pieces.values()))
        if index.noise:
            heads = index.noise.corrected().heads()
            yield from ((len(index) + row, head) for row, head in heads if head.role is Role.NOISE)
        yield from ((row, self._head(row, head)) for row, head in enumerate(index.stored_heads()) if row not in later)

    @contextmanager
    def opened(self) -> Iterator[Self]:
        with self.index.opener() as source:
            yield replace(self, source=source)

    def readouts(self, places: Sequence[int]) -> Iterator[Readout]:
        index = self.index
        if index.noise and len(places) and places[0] >= len(index):
            yield from index.noise.read(row - len(index) for row in places)
            return
        wanted = [piece for row in places for piece in (row, *index.pieces.get(row, ()))]
        stored = self.source.readouts(index.places[wanted].tolist())
        for row, readout in zip(places, stored, strict=False):
            data, trajectory = readout.data, readout.trajectory
            if rest := list(itertools.islice(stored, len(index.pieces.get(row, ())))):
                data = np.concatenate([data, *(piece.data for piece in rest)], axis=1)
            head = self._head(row, readout.head)
            if rest or not head.has_trajectory:
                trajectory = np.empty((head.samples, 0))
            yield Readout(head, data, index.paths.get(row, trajectory))

    def _head(self, row: int, head: Head) -> Head:
        for name, column in self.changed.items():
            setattr(head, name, column.item(row))
        if not self.index.placed:
            head.placement, head.centres = None, (0, 0)
        return head
