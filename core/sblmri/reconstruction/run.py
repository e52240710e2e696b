"""One series solved: live, refined, as a cycle, or into one beat."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sblmri.data.errors import InvalidInputError, SolverError
from sblmri.data.frames import Frame
from sblmri.data.measurements import Measurements
from sblmri.data.result import Result
from sblmri.data.scoring import score
from sblmri.data.stamp import Stamp
from sblmri.io.spool import Spool, Spooled
from sblmri.reconstruction.collecting import SolvedFrame
from sblmri.reconstruction.figures import Figures, energy
from sblmri.reconstruction.plan import Assignment
from sblmri.solvers.beat import solve_beat, solve_cycle
from sblmri.solvers.refine import refine
from sblmri.solvers.step import State, step


class _Note(NamedTuple):
    """What is kept of a frame until its result comes. `reference` is the index of that among those on disk."""

    stamp: Stamp
    warnings: tuple[str, ...]
    reference: int | None


class Run:
    """An assignment's frames in order. `pause` is called between any two solves, and may raise to stop."""

    def __init__(
        self, assignment: Assignment, threads: int, pause: Callable[[], None], clock: Callable[[], float]
    ) -> None:
        self._assignment, self._pause, self._clock = assignment, pause, clock
        self._since, plan = clock(), assignment.plan
        self._keywords: dict[str, Any] = {"threads": threads, "model": plan.model}

    def __iter__(self) -> Iterator[SolvedFrame]:
        for frame in self._live() if self._assignment.way == "live" else self._with_hindsight():
            yield frame._replace(figures=frame.figures._replace(seconds=self._clock() - self._since))
            self._since = self._clock()

    def _live(self) -> Iterator[SolvedFrame]:
        state = State(self._assignment.settings)
        for index, frame in enumerate(self._frames()):
            try:
                state, result = step(state, frame.measurements, **self._keywords)
            except SolverError as error:
                raise SolverError(f"{self._assignment.label}, frame {index}: {error}".removeprefix(", ")) from error
            yield _solved(result, frame.stamp, frame.warnings, frame.reference)

    def _with_hindsight(self) -> Iterator[SolvedFrame]:
        """The references wait on disk, since the frames are read long before their results come."""
        assignment, plan = self._assignment, self._assignment.plan
        keywords: dict[str, Any] = {**self._keywords, "draws": plan.draws, "seed": plan.seed, "pause": self._pause}
        with Spool() as spool:
            references, notes = Spooled(spool), list[_Note]()

            def read() -> Iterator[Measurements]:
                for index, frame in enumerate(self._frames()):
                    if index == len(notes):
                        is_scored = frame.reference is not None and assignment.way != "one beat"
                        notes.append(_Note(frame.stamp, frame.warnings, len(references) if is_scored else None))
                        if frame.reference is not None and is_scored:
                            references.append(frame.reference)
                    yield frame.measurements

            if assignment.way == "one beat":
                yield from self._one_beat(read, notes, keywords)
                return
            solve = solve_cycle if assignment.way == "cycle" else refine
            for index, result in enumerate(solve(assignment.settings, read, **keywords)):
                stamp, warnings, place = notes[index]
                yield _solved(result, stamp, warnings, None if place is None else references[place])

    def _one_beat(
        self, read: Callable[[], Iterator[Measurements]], notes: list[_Note], keywords: dict[str, Any]
    ) -> Iterator[SolvedFrame]:
        """Its images stem from the whole scan, so they have a trigger time but no time of acquisition."""
        assignment, phases = self._assignment, self._assignment.count or 0
        if assignment.frame_seconds is None and next(self._frames()).stamp.time_seconds is None:
            raise InvalidInputError("--phases", "frames that have their times, or else --frame-ms", "neither")
        beat = solve_beat(assignment.settings, read, phases, frame_seconds=assignment.frame_seconds, **keywords)
        warnings = (*dict.fromkeys(warning for note in notes for warning in note.warnings), *beat.report["warnings"])
        for result, seconds in zip(beat.results, beat.trigger_seconds, strict=True):
            stamp = replace(notes[0].stamp, time_seconds=None, trigger_seconds=seconds)
            yield _solved(result, stamp, warnings, None)._replace(cycle=beat.cycle, beat_report=beat.report)

    def _frames(self) -> Iterator[Frame]:
        """The time spent on reading does not count as solving."""
        frames = self._assignment.read()
        while True:
            self._pause()
            start = self._clock()
            if (frame := next(frames, None)) is None:
                return
            self._since += self._clock() - start
            yield frame


def _solved(result: Result, stamp: Stamp, warnings: tuple[str, ...], reference: np.ndarray | None) -> SolvedFrame:
    figures = Figures(
        nmse=score(result, reference),
        estimated_nmse=result.estimated_nmse,
        warnings=tuple(dict.fromkeys((*warnings, *result.warnings))),
        energy=energy(result.image),
        reference_energy=None if reference is None else energy(reference),
    )
    return SolvedFrame(figures, stamp, result.image, result.std, result.draws)
