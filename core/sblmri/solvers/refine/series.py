"""A whole series refined: one pass to survey it, then one window after another."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, islice
from operator import itemgetter
from typing import cast

import numpy as np

from sblmri.calibration.survey import survey_coils
from sblmri.data import checks
from sblmri.data.continuity import Continuity
from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import KspaceMeasurements, Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.data.stamp import MoveKind, Stamp, move_between
from sblmri.solvers.refine.windowing import Window, windows
from sblmri.solvers.tracking.model import Model, model_for

Pause = Callable[[], None]

_ACROSS_PLANES = ("noise", "sample_times")


def can_refine(settings: Settings) -> bool:
    return settings.prior == "tracking" and not settings.is_dense


def refine(
    settings: Settings,
    read: Callable[[], Iterable[Measurements]],
    *,
    threads: int | None = None,
    pause: Pause | None = None,
    model: Model | None = None,
    draws: int = 0,
    seed: int = 0,
) -> Iterator[Result]:
    """The refined frames in order. `read` is called twice, and only one window of what it gives is held."""
    surveyed = survey(settings, read(), model)
    frames, held, stop = iter(read()), list[Measurements](), 0
    for window in windows(int(surveyed["count"])):
        held = [*held, *islice(frames, window.frames.stop - stop)][-len(window.frames) :]
        stop = window.frames.stop
        yield from refine_window(
            settings, surveyed, held, window, threads=threads, pause=pause, model=model, draws=draws, seed=seed
        )


def survey(
    settings: Settings, measurements: Iterable[Measurements], model: Model | None = None
) -> dict[str, np.ndarray]:
    """What all the windows share, as plain arrays. `count` is the number of frames.

    `moves` are the frames at which the slice has moved, and `planes` those at which it has new coil maps for that.
    """
    if not can_refine(settings):
        raise InvalidInputError("refine", "k-space under the tracking prior", f"{settings.operator}, {settings.prior}")
    model, continuity = model_for(settings, model), Continuity()
    planes, moves, count = [0], list[int](), 0

    def in_planes() -> Iterator[tuple[int, KspaceMeasurements]]:
        """Each plane's first frame brings the fields that only the scan's first need have."""
        nonlocal continuity, count
        start, place, lasting = Stamp(), Stamp(), dict[str, np.ndarray]()
        for given in measurements:
            checks.instance("measurements", given, KspaceMeasurements, "parse_frame(settings, fields).measurements")
            frame, continuity = cast(KspaceMeasurements, given), continuity.after(given)
            lasting |= {name: value for name in _ACROSS_PLANES if (value := getattr(frame, name, None)) is not None}
            before, place = place, Stamp.of(frame).following(place)
            start = start.following(place)
            moves.extend([count] * bool(move_between(before, place)))
            if move_between(start, place).kind == MoveKind.PLANE:
                start, frame = place, replace(frame, **lasting)  # type: ignore[arg-type]
                planes.append(count)
            count += 1
            yield len(planes) - 1, frame

    from sblmri.solvers.kspace_step import may_widen

    surveyed: dict[str, np.ndarray] = {}
    for plane, frames in groupby(in_planes(), itemgetter(0)):
        found = survey_coils(
            settings.shape,
            map(itemgetter(1), frames),
            model.parameters.calibration,
            model.encoding,
            may_widen(settings, model),
        )
        surveyed |= {f"plane_{plane}_{name}": array for name, array in found.items()}
    return surveyed | {"count": np.asarray(count), "planes": np.array(planes), "moves": np.array(moves, np.int64)}


def refine_window(
    settings: Settings,
    surveyed: Mapping[str, np.ndarray],
    measurements: Sequence[Measurements],
    window: Window,
    *,
    threads: int | None = None,
    pause: Pause | None = None,
    model: Model | None = None,
    draws: int = 0,
    seed: int = 0,
) -> list[Result]:
    """The results of `window.kept`, from the `measurements` of `window.frames`.

    `pause` is called between any two solves. It may block, to let other work go first, or raise, to stop.
    Each result gets that many `draws`, which the `seed` fixes. Draw k of all frames is one plausible series.
    """
    # Imported on first use, so that a program which only sends frames never loads the compiler.
    from sblmri.solvers.refine.one_window import refined_frames

    return refined_frames(
        settings,
        surveyed,
        measurements,
        window,
        threads,
        pause or (lambda: None),
        model_for(settings, model),
        draws,
        seed,
    )
