"""Which measurements a solver is fed, given the log, the checkpoint and the frames that failed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from sblmri import State
from sblmri.data.measurements import LASTING_FIELDS, Measurements
from sblmri_service.store.checkpoints import read_checkpoint
from sblmri_service.store.session import SessionStore

REBUILDING_FRAMES = 16
"""Enough to cover k-space twice at eightfold acceleration, and more than the solvers remember."""


class Inheritance:
    """Coil maps, matrices and the like hold for later frames. Those of a failed frame never reached the state, so they
    pass to the next frame, which would otherwise be solved with older ones without a word."""

    def __init__(self) -> None:
        self.owed: dict[str, Any] = {}

    def given_to(self, measurements: Measurements) -> Measurements:
        missing = {name: value for name, value in self.owed.items() if getattr(measurements, name) is None}
        return replace(measurements, **missing) if missing else measurements

    def note(self, measurements: Measurements, *, failed: bool) -> None:
        lasting = {name: getattr(measurements, name, None) for name in LASTING_FIELDS}
        self.owed = {name: value for name, value in lasting.items() if failed and value is not None}


class Restoration(NamedTuple):
    """A state, and the steps that bring it up to date. Unless `is_exact`, some frames are left out."""

    state: State
    steps: Iterator[Measurements]
    is_exact: bool = True


def restoration(store: SessionStore, index: int, inheritance: Inheritance) -> Restoration:
    """The way to the state before frame `index`.

    Another release's state cannot be had again bit for bit, so a long session is not replayed in the attempt.
    """
    position, state = read_checkpoint(store.folder, store.settings, index)
    if state is not None:
        return Restoration(state, replayed(store, position, index, inheritance))
    if index <= REBUILDING_FRAMES + 1:
        return Restoration(State(store.settings), replayed(store, 0, index, inheritance))
    return Restoration(State(store.settings), _first_and_latest(store, index, inheritance), is_exact=False)


def replayed(store: SessionStore, start: int, stop: int, inheritance: Inheritance) -> Iterator[Measurements]:
    """The steps that lead from the state before frame `start` to that before frame `stop`."""
    for index in range(start, stop):
        measurements = inheritance.given_to(store.read_frame(index).measurements)
        failed = store.read_result(index).status == "failed"
        inheritance.note(measurements, failed=failed)
        if not failed:
            yield measurements


def _first_and_latest(store: SessionStore, stop: int, inheritance: Inheritance) -> Iterator[Measurements]:
    """The first frame, which is often measured more fully, and the latest, with what those between left in force."""
    yield from replayed(store, 0, 1, inheritance)
    start = stop - REBUILDING_FRAMES
    for name in LASTING_FIELDS:
        if (value := store.read_latest(name, range(1, start))) is not None:
            inheritance.owed[name] = value
    yield from replayed(store, start, stop, inheritance)
