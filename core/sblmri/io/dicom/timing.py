"""The order and the times of one slice's images, and which of them are missing."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from sblmri.data.cycle import Cycle
from sblmri.data.file_errors import MAX_FRAMES, FileError
from sblmri.data.geometry import Geometry
from sblmri.data.limits import MAX_TRIGGER_SECONDS
from sblmri.data.stamp import Stamp, move_between
from sblmri.io.dicom.headers import Slot

LONGEST_HEARTBEAT_SECONDS = 3
DAY_SECONDS = 86_400
JITTER = 0.2
"""By what share of a step a regular clock's readings may stray."""
MOST_GAPS_NAMED = 3


class Timeline(NamedTuple):
    """`slots` are in order of `clock`. `gaps` says in words which images are missing."""

    slots: list[Slot]
    clock: str
    frame_seconds: float | None
    stamps: tuple[Stamp, ...]
    cycle: Cycle | None
    gaps: list[str]


def timeline(source: Path, stack: list[Slot], midnight: float) -> Timeline:
    """Acquisition times are counted from `midnight`."""
    clocks = {name: np.array([slot.clocks[name] for slot in stack], float) for name in stack[0].clocks}
    usable = {name: values for name, values in clocks.items() if _distinct(values)}
    # The trigger time starts again with each heartbeat, so it cannot order a scan that lasts many.
    beat = max(LONGEST_HEARTBEAT_SECONDS, 2 * np.ptp(clocks["trigger time"]))
    if "acquisition time" in usable and np.ptp(usable["acquisition time"]) > beat:
        usable.pop("trigger time", None)
    in_file = np.array([(slot.clocks["instance number"] or 0) * MAX_FRAMES + slot.index for slot in stack])
    if len({slot.path for slot in stack}) < len(stack) and _distinct(in_file):
        usable["place in the file"] = in_file
    if len(stack) > 1 and not usable:
        raise FileError(
            f"{source.name}: {len(stack)} images of one slice have no times or numbers that put them in order"
        )
    name = next(iter(usable), "")
    order = np.argsort(usable[name]) if usable else np.arange(1)
    slots, usable = [stack[index] for index in order], {clock: values[order] for clock, values in usable.items()}
    steps, seconds = _steps(usable, len(slots)), stack[0].geometry.frame_seconds
    if len(slots) > 1 and not seconds:
        times = [usable[clock] for clock in ("trigger time", "acquisition time") if clock in usable]
        typical = round(float(np.median(np.diff(times[0]) / steps)), 6) if times else stack[0].stated_frame_seconds
        seconds = Geometry.checked(frame_seconds=typical).frame_seconds
    acquired = usable["acquisition time"] - midnight if "acquisition time" in usable else None
    if acquired is None and seconds and (steps > 1).any():
        acquired = seconds * np.cumsum([0, *steps])
    triggers, phases = clocks["trigger time"][order], slots[0].phases
    longest = max(LONGEST_HEARTBEAT_SECONDS, 2 * (slots[0].rr_seconds or 0))
    # Some scanners write the time since the scan began as the trigger time of a series that is not gated.
    is_triggered = triggers.min() >= 0 and 0 < triggers.max() <= min(longest, MAX_TRIGGER_SECONDS)
    if acquired is None and "trigger time" in usable and len(slots) > 1 and not is_triggered:
        acquired = triggers
    cycle = Cycle(phases, slots[0].rr_seconds, closed=False) if is_triggered and phases == len(slots) > 1 else None
    stamps = _stamps(slots, acquired, triggers if is_triggered else None)
    return Timeline(slots, name, seconds, stamps, cycle, _gaps(slots, steps))


def _stamps(slots: list[Slot], times: np.ndarray | None, triggers: np.ndarray | None) -> tuple[Stamp, ...]:
    """A slice that stays where it is has its place in its geometry."""
    places, unknown = [slot.geometry for slot in slots], [None] * len(slots)
    moves = all(place.is_placed for place in places) and any(move_between(places[0], place) for place in places)
    if times is None and triggers is None and not moves:
        return ()
    columns = (unknown if values is None else values.tolist() for values in (times, triggers))
    return tuple(
        Stamp(time, trigger).following(place if moves else Geometry())
        for time, trigger, place in zip(*columns, places, strict=True)
    )


def _steps(clocks: dict[str, np.ndarray], count: int) -> np.ndarray:
    """How many frames lie from each image to the next, by the most telling clock that runs evenly.

    A scan may pause, and instance numbers may skip, so a gap in one of those must not be denied by the other.
    """
    found = {name: steps for name, values in clocks.items() if (steps := _whole_steps(values)) is not None}
    for name in ("temporal position", "trigger time"):
        if name in found:
            return found[name]
    weak = [found[name] for name in ("instance number", "acquisition time") if name in found]
    return np.min(weak, axis=0) if "instance number" in found else np.ones(count - 1)


def _whole_steps(values: np.ndarray) -> np.ndarray | None:
    differences = np.diff(values)
    if not len(differences) or differences.min() <= 0:
        return None
    steps = differences / np.quantile(differences, 0.5, method="lower")
    is_even = abs(steps - steps.round()).max() <= JITTER and steps.min() > 0.5 and steps.sum() < 3 * len(steps)
    return steps.round() if is_even else None


def _gaps(slots: list[Slot], steps: np.ndarray) -> list[str]:
    gaps = [
        f"{steps[n] - 1:.0f} between {slots[n].path.name} and {slots[n + 1].path.name} (after frame {n})"
        for n in np.flatnonzero(steps > 1).tolist()
    ]
    spanned, stated = 1 + int(steps.sum()), slots[0].phases or slots[0].temporal_positions
    if len(slots) > 1 and spanned < stated < 2 * spanned:
        gaps.append(f"{stated - spanned} of {stated} before {slots[0].path.name} or after {slots[-1].path.name}")
    more = len(gaps) - MOST_GAPS_NAMED
    return gaps if more <= 1 else [*gaps[:MOST_GAPS_NAMED], f"{more} more gaps"]


def _distinct(values: np.ndarray) -> bool:
    return not np.isnan(values).any() and len(np.unique(values)) == len(values)
