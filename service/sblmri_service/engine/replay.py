"""Which steps a solver takes, given the log, the checkpoint, the shortcuts and the frames that failed."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from sblmri import InvalidInputError, Result, SolverError, State
from sblmri.data.measurements import LASTING_FIELDS, KspaceMeasurements, Measurements
from sblmri.data.stamp import Stamp
from sblmri.solvers import step as sequence
from sblmri_service.engine.combining import combined
from sblmri_service.engine.lag import Shortcut
from sblmri_service.store.checkpoints import read_checkpoint
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.session import SessionStore

REBUILDING_FRAMES = 16
"""Enough to cover k-space twice at eightfold acceleration, and more than the solvers remember."""

REBUILT = (
    f"The server was upgraded, and rebuilt this session's state from its first frame and its last {REBUILDING_FRAMES}. "
    "The error, and a phase without a reference, may change from here on."
)
PASSED_OVER = "The session's state was rebuilt without frame {index}, which is damaged on the server's disk."
LOST = "the {name} of frame {index} is damaged on the server's disk"
DISPENSABLE = ("noise", "calibration")
"""Lasting fields without which an image is still right, though less good."""


class Step(NamedTuple):
    """`effort` is None for the session's own."""

    measurements: Measurements
    effort: int | None = None

    def taken_from(self, state: State, threads: int | None) -> tuple[State, Result]:
        settings = state.settings
        if self.effort in (None, settings.effort):
            return sequence.step(state, self.measurements, threads=threads)
        hurried = replace(state, settings=replace(settings, effort=self.effort))
        state, result = sequence.step(hurried, self.measurements, threads=threads)
        return replace(state, settings=settings), result


class Inheritance:
    """Coil maps, matrices and the like hold for later frames. Those of a failed frame never reached the state, so they
    pass to the next frame, which would otherwise be solved with older ones without a word.

    `lost` names those that were damaged, with their frame. `warnings` are for the next result, and say how the state
    differs from that of an undisturbed run.
    """

    def __init__(self) -> None:
        self.owed: dict[str, Any] = {}
        self.lost: dict[str, int] = {}
        self.warnings: list[str] = []
        self.sample_times: np.ndarray | None = None

    def given_to(self, measurements: Measurements) -> Measurements:
        for name, index in self.lost.items():
            if getattr(measurements, name) is None:
                raise SolverError(f"{LOST.format(name=name, index=index)}, and this frame needs it; send it again")
        missing = {name: value for name, value in self.owed.items() if getattr(measurements, name) is None}
        return replace(measurements, **missing) if missing else measurements

    def step_of(self, frames: Sequence[Measurements], shortcut: Shortcut) -> Step:
        first = self.given_to(frames[0])
        if len(frames) == 1:
            return Step(first, shortcut.effort)
        timed, times = [], self.sample_times
        for frame in (first, *frames[1:]):
            times = times if (own := getattr(frame, "sample_times", None)) is None else own
            timed.append(frame if times is None else replace(cast(Any, frame), sample_times=times))
        return Step(combined(cast(list[KspaceMeasurements], timed), shortcut.used), shortcut.effort)

    def note(self, frames: Sequence[Measurements], *, failed: bool) -> None:
        if not failed:
            self.owed = {}
        for frame in frames:
            self._take({name: getattr(frame, name, None) for name in LASTING_FIELDS}, is_owed=failed)
        if len(frames) > 1:
            self.owe_sample_times()

    def owe_sample_times(self) -> None:
        """After frames solved together, the state has the times of all their samples."""
        self._take({"sample_times": self.sample_times}, is_owed=True)

    def note_damaged(self, store: SessionStore, index: int) -> None:
        remains = store.read_remains(index)
        self._take(remains, is_owed=True)
        for name in (name for name, value in remains.items() if value is None):
            self.note_lost(name, index)

    def note_lost(self, name: str, index: int) -> None:
        self.owed.pop(name, None)
        if name in DISPENSABLE:
            self.warnings.append(f"This image was made without {LOST.format(name=name, index=index)}.")
        else:
            self.lost[name] = index

    def _take(self, fields: dict[str, Any], is_owed: bool) -> None:
        for name, value in fields.items():
            if value is not None:
                self.lost.pop(name, None)
                self.owed |= {name: value} if is_owed else {}
                self.sample_times = value if name == "sample_times" else self.sample_times


Steps = Iterator[tuple[range, Step]]
"""Each with the frames that it solves."""


def restoration(store: SessionStore, index: int, inheritance: Inheritance) -> tuple[State, Steps]:
    """A state, and the steps that lead from it to the one before frame `index`.

    Another release's state cannot be had again bit for bit, so a long session is not replayed in the attempt.
    """
    position, state = read_checkpoint(store.folder, store.settings, index)
    if state is None and index > REBUILDING_FRAMES + 1:
        inheritance.warnings.append(REBUILT)
        return State(store.settings), _first_and_latest(store, index, inheritance)
    return state or State(store.settings), replayed(store, position, index, inheritance)


def replayed(store: SessionStore, start: int, stop: int, inheritance: Inheritance) -> Steps:
    """The steps that were taken from the state before frame `start` to that before frame `stop`."""
    shortcuts = {noted[0]: Shortcut(*noted) for noted in store.read_shortcuts()}
    if start and store.settings.operator == "noncartesian":
        with suppress(DamagedError):  # The state has them, so this matters only to frames that are solved together.
            inheritance.sample_times = store.read_latest("sample_times", range(start))
        if any(each.first < each.last == start - 1 for each in shortcuts.values()):
            inheritance.owe_sample_times()
    while start < stop:
        shortcut = shortcuts.get(start) or Shortcut.none(start, store.settings)
        if step := _step_again(store, shortcut, inheritance):
            yield shortcut.frames, step
        start = shortcut.last + 1


def sound_frames(store: SessionStore, stop: int) -> Iterator[tuple[int, Measurements]]:
    """Each frame by itself, as a job wants them, but for those that failed or are damaged."""
    inheritance = Inheritance()
    for index in range(stop):
        if step := _step_again(store, Shortcut.none(index, store.settings), inheritance):
            yield index, step.measurements


def stamps_of(store: SessionStore, stop: int) -> list[Stamp]:
    """Each frame's time and place. One that names no place is where the one before it was."""
    return list(accumulate(store.read_stamps(0, stop), lambda earlier, own: own.following(earlier)))


def solved_again(store: SessionStore, indices: Collection[int]) -> Iterator[tuple[int, Result]]:
    """The live results of those of these frames that can be solved, with the same bits unless they say otherwise."""
    position, state = read_checkpoint(store.folder, store.settings, min(indices, default=0))
    state, inheritance = state or State(store.settings), Inheritance()
    for frames, step in replayed(store, position, max(indices, default=-1) + 1, inheritance):
        with suppress(SolverError, InvalidInputError):
            state, result = step.taken_from(state, None)
            result = replace(result, warnings=(*result.warnings, *inheritance.warnings))
            yield from ((index, result) for index in frames if index in indices)


def _step_again(store: SessionStore, shortcut: Shortcut, inheritance: Inheritance) -> Step | None:
    failed, frames, step = False, [], None
    with suppress(DamagedError):
        failed = store.read_result(shortcut.first).status == "failed"
    for index in shortcut.frames:
        try:
            frames.append(store.read_frame(index).measurements)
        except DamagedError:
            inheritance.note_damaged(store, index)
            inheritance.warnings += [PASSED_OVER.format(index=index)] * (not failed and not inheritance.warnings)
    if frames and not failed:
        with suppress(SolverError):
            step = inheritance.step_of(frames, shortcut)
    inheritance.note(frames, failed=step is None)
    return step


def _first_and_latest(store: SessionStore, stop: int, inheritance: Inheritance) -> Steps:
    """The first frame, which is often measured more fully, and the latest, with what those between left in force."""
    if step := _step_again(store, Shortcut.none(0, store.settings), inheritance):
        yield range(1), step
    start = stop - REBUILDING_FRAMES
    for name in LASTING_FIELDS:
        try:
            if (value := store.read_latest(name, range(1, start))) is not None:
                inheritance.owed[name] = value
        except DamagedError as error:
            inheritance.note_lost(name, error.index)
    yield from replayed(store, start, stop, inheritance)
