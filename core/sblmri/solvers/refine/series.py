"""A whole series refined: one pass to survey it, then one window after another."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import cast

import numpy as np

from sblmri.calibration.survey import survey_coils
from sblmri.data import checks
from sblmri.data.continuity import Continuity
from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import KspaceMeasurements, Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.solvers.refine.windowing import Window, windows

Pause = Callable[[], None]


def can_refine(settings: Settings) -> bool:
    return settings.prior == "tracking" and not settings.is_dense


def refine(
    settings: Settings,
    read: Callable[[], Iterable[Measurements]],
    *,
    threads: int | None = None,
    pause: Pause | None = None,
) -> Iterator[Result]:
    """The refined frames in order. `read` is called twice, and only one window of what it gives is held."""
    surveyed = survey(settings, read())
    frames, held, stop = iter(read()), list[Measurements](), 0
    for window in windows(int(surveyed["count"])):
        held = [*held, *islice(frames, window.frames.stop - stop)][-len(window.frames) :]
        stop = window.frames.stop
        yield from refine_window(settings, surveyed, held, window, threads=threads, pause=pause)


def survey(settings: Settings, measurements: Iterable[Measurements]) -> dict[str, np.ndarray]:
    """What all the windows share, as plain arrays. `count` is the number of frames."""
    if not can_refine(settings):
        raise InvalidInputError("refine", "k-space under the tracking prior", f"{settings.operator}, {settings.prior}")
    count = 0

    def counted() -> Iterator[KspaceMeasurements]:
        nonlocal count
        continuity = Continuity()
        for frame in measurements:
            checks.instance("measurements", frame, KspaceMeasurements, "parse_frame(settings, fields).measurements")
            continuity, count = continuity.after(frame), count + 1
            yield cast(KspaceMeasurements, frame)

    return survey_coils(settings.shape, counted()) | {"count": np.asarray(count)}


def refine_window(
    settings: Settings,
    surveyed: Mapping[str, np.ndarray],
    measurements: Sequence[Measurements],
    window: Window,
    *,
    threads: int | None = None,
    pause: Pause | None = None,
) -> list[Result]:
    """The results of `window.kept`, from the `measurements` of `window.frames`.

    `pause` is called between any two solves. It may block, to let other work go first, or raise, to stop.
    """
    # Imported on first use, so that a program which only sends frames never loads the compiler.
    from sblmri.solvers.refine.one_window import refined_frames

    return refined_frames(settings, surveyed, measurements, window, threads, pause or (lambda: None))
