"""A whole series refined: one pass to survey it, then one window after another."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.solvers.refine.windowing import Window, windows
from sblmri.solvers.step import State, step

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
    state, count = State(settings), 0
    for frame in measurements:
        state, count = step(state, frame)[0], count + 1
    return {name: array for name, array in state.arrays.items() if name.startswith("coils_")} | {
        "count": np.asarray(count)
    }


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

    `pause` is called every few milliseconds. It may block, to let other work go first, or raise, to stop.
    """
    state, results = State(settings, surveyed), []
    for frame in (*measurements, *reversed(measurements)):
        if pause:
            pause()
        state, result = step(state, frame, threads=threads)
        results.append(result)
    pairs = [(results[t - window.frames.start], results[window.frames.start - t - 1]) for t in window.kept]
    return [replace(backward, image=(forward.image + backward.image) / 2) for forward, backward in pairs]
