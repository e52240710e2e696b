"""The two ways in: a real-time scan of many beats, and a gated cine."""

from collections.abc import Callable, Iterable
from numbers import Integral, Real

from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.solvers.beat.parameters import DEFAULTS, BeatParameters
from sblmri.solvers.beat.report import Beat
from sblmri.solvers.refine import can_refine
from sblmri.solvers.tracking.model import Model, model_for

MAX_PHASES = 64


def check_phases(phases: object) -> None:
    if not (isinstance(phases, Integral) and 2 <= int(phases) <= MAX_PHASES):
        raise InvalidInputError("phases", f"a whole number from 2 to {MAX_PHASES}", repr(phases))


def solve_beat(
    settings: Settings,
    read: Callable[[], Iterable[Measurements]],
    phases: int,
    *,
    frame_seconds: float | None = None,
    threads: int | None = None,
    pause: Callable[[], None] | None = None,
    draws: int = 0,
    seed: int = 0,
    model: Model | None = None,
    parameters: BeatParameters = DEFAULTS,
) -> Beat:
    """One clean beat of `phases` images, from every normal beat of a free-breathing real-time scan.

    `read` gives the frames anew each time that it is called. They need `time_seconds`, or else are `frame_seconds`
    apart. Without `trigger_seconds` the beats are found in the images, and `NoRhythmError` says that there are none.
    `pause` is called often. It may block, to let other work go first, or raise, to stop.
    """
    check_phases(phases)
    _check(settings, draws, seed)
    if frame_seconds is not None and not (isinstance(frame_seconds, Real) and 0 < frame_seconds < float("inf")):
        raise InvalidInputError("frame_seconds", "a positive number", repr(frame_seconds))
    # Imported on first use, so that a program which only sends frames never loads the compiler.
    from sblmri.solvers.beat import pipeline

    job = pipeline.Job(
        settings, read, threads, pause or (lambda: None), model_for(settings, model), parameters, draws, seed
    )
    return pipeline.free_breathing(job, int(phases), frame_seconds)


def solve_cycle(
    settings: Settings,
    read: Callable[[], Iterable[Measurements]],
    *,
    threads: int | None = None,
    pause: Callable[[], None] | None = None,
    draws: int = 0,
    seed: int = 0,
    model: Model | None = None,
    parameters: BeatParameters = DEFAULTS,
) -> list[Result]:
    """A gated cine, whose frames are the phases of one beat, so that the first follows the last."""
    _check(settings, draws, seed)
    from sblmri.solvers.beat import pipeline

    job = pipeline.Job(
        settings, read, threads, pause or (lambda: None), model_for(settings, model), parameters, draws, seed
    )
    return pipeline.gated(job)


def _check(settings: Settings, draws: int, seed: int) -> None:
    if not can_refine(settings):
        raise InvalidInputError("phases", "k-space under the tracking prior", f"{settings.operator}, {settings.prior}")
    for name, value in (("draws", draws), ("seed", seed)):
        if not (isinstance(value, Integral) and value >= 0):
            raise InvalidInputError(name, "a whole number from 0", repr(value))
