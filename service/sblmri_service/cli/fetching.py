"""What a server made of the frames that `send` gave it."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from sblmri import Frame, SolverError
from sblmri.data.cycle import Cycle, Heartbeat
from sblmri.reconstruction.collecting import Quantity, SolvedFrame
from sblmri.reconstruction.figures import Figures, energy
from sblmri.reconstruction.plan import Assignment
from sblmri_service.client import Session
from sblmri_service.errors import ServerError


def noted(frame: Frame) -> SolvedFrame:
    """What the sender knows of a frame before it is solved."""
    reference_energy = None if frame.reference is None else energy(frame.reference)
    return SolvedFrame(Figures(warnings=frame.warnings, reference_energy=reference_energy), frame.stamp)


def fetched(
    session: Session, assignment: Assignment, notes: list[SolvedFrame], wanted: Collection[Quantity]
) -> Iterator[SolvedFrame | SolverError]:
    """The frames with the `wanted` arrays, once the server is through. A frame that failed there comes as its error."""
    plan, is_beat = assignment.plan, assignment.way == "one beat"
    series = {"refined": assignment.stage == "refined", "beat": is_beat}
    if is_beat:
        job = _done(session, "beat", session.make_beat(assignment.count or 0, draws=plan.draws, seed=plan.seed))
        notes = _phases(notes, job["report"])
    elif series["refined"]:
        _done(session, "refinement", session.refine())
        if plan.draws:
            _done(session, "drawing", session.make_draws(plan.draws, seed=plan.seed))
    later = (session.result(index, **series) for index in range(len(notes)))
    results = later if any(series.values()) else session.results()
    for index, (note, result) in enumerate(zip(notes, results, strict=False)):
        if result["status"] != "done":
            yield SolverError(f"frame {index}: {result['error'] or result['status']}")
            continue
        image = session.image(index, **series) if "image" in wanted else None
        figures = note.figures._replace(
            **{name: result[name] for name in ("nmse", "estimated_nmse", "seconds")},
            warnings=tuple(dict.fromkeys([*note.figures.warnings, *result["warnings"]])),
            energy=None if image is None else energy(image),
        )
        std = session.std(index, **series) if "std" in wanted else None
        draws = session.draws(index, beat=is_beat) if 0 in wanted else None
        yield note._replace(figures=figures, image=image, std=std, draws=draws)


def _done(session: Session, what: str, job: dict[str, Any]) -> dict[str, Any]:
    if job["status"] != "done":
        raise ServerError(f"the {what} of session {session.id} was {job['status']} on the server")
    return job


def _phases(notes: list[SolvedFrame], report: Any) -> list[SolvedFrame]:
    """The notes of one beat's images, from those of the scan's frames."""
    beats = tuple(Heartbeat(one["start_seconds"], one["rr_seconds"], one["reason"] or None) for one in report["beats"])
    cycle = Cycle(report["phases"], report["mean_rr_seconds"], beats)
    warnings = (*dict.fromkeys(warning for note in notes for warning in note.figures.warnings), *report["warnings"])
    stamps = (
        replace(notes[0].stamp, time_seconds=None, trigger_seconds=phase / cycle.phases * report["mean_rr_seconds"])
        for phase in range(cycle.phases)
    )
    return [SolvedFrame(Figures(warnings=warnings), stamp, cycle=cycle, beat_report=report) for stamp in stamps]
