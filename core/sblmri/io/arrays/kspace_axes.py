"""Which axis of Cartesian k-space is which, where its format does not say."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from sblmri.data import limits
from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import Axes, spelled
from sblmri.io.arrays.evidence import Pair
from sblmri.io.arrays.layout import OUTER_AXES, PLAIN_FOCUS, USUAL_SHARE, Survey, ask_axes
from sblmri.io.arrays.neighbours import Neighbours
from sblmri.io.arrays.stored import NamedArray
from sblmri.io.arrays.variables import SMALLEST_IMAGE_SIDE

USUAL_COILS = 64
"""Few arrays have more."""


class ChosenAxes(NamedTuple):
    named: NamedArray
    reason: str = ""
    doubts: tuple[str, ...] = ()


def kspace_pair(survey: Survey) -> Pair:
    """The axes along which the energy gathers at the centre."""
    best = survey.best
    if survey.scores.get(survey.usual, -1) >= USUAL_SHARE * survey.scores[best] or len(survey.scores) == 1:
        return survey.usual if survey.usual in survey.scores else best
    if survey.usual in survey.scores:
        is_long = min(survey.array.shape[axis] for axis in survey.usual) >= evidence.LONG_AXIS
        is_off_centre = is_long and evidence.loose_focus(survey.planes[survey.usual]) > survey.scores[best]
        if is_off_centre or survey.scores[best] < PLAIN_FOCUS:
            return survey.usual
    rivals = [pair for pair, score in survey.scores.items() if score >= 0.7 * survey.scores[best]]
    if len(rivals) > 1:
        choices = kspace_choices(survey, best) if _partitions(survey, best) else list(map(survey.filled, rivals))
        raise ask_axes(survey.array, "does not show which two axes are y and x", choices)
    return best


def kspace_axes(survey: Survey, hints: Mapping[str, int], is_our_layout: bool) -> ChosenAxes:
    """The axes of Cartesian k-space. `hints` are lengths that other arrays imply."""
    pair, shape = kspace_pair(survey), survey.array.shape
    rest = [axis for axis in survey.long_axes if axis not in pair]
    is_usual = not survey.array.column_major and len(shape) == 4 and pair == (2, 3)
    if len(rest) > 2:
        raise ask_axes(survey.array, "has more axes than frame, coil, y and x", kspace_choices(survey, pair))
    if _partitions(survey, pair):
        raise ask_axes(
            survey.array, "peaks in the middle of three axes, as a volume's k-space does", kspace_choices(survey, pair)
        )
    along = {axis: Neighbours(survey.array, pair, axis, survey.planes[pair]) for axis in rest}
    orders = itertools.permutations(("coil", "frame"), len(rest))
    readings = [survey.named(pair, dict(zip(rest, order, strict=True))) for order in orders]
    possible = [named for named in readings if named.size("coil") <= limits.MAX_COILS] or readings
    agreeing = [named for named in possible if all(named.size(name) == n for name, n in hints.items())]
    if is_usual:
        named, reason = NamedArray(survey.array, ("frame", "coil", "y", "x")), ""
    elif len(possible) == 1:
        named, reason = possible[0], f"no more than {limits.MAX_COILS} coils are possible" * bool(rest)
    elif len(agreeing) == 1:
        named, reason = agreeing[0], "the arrays that go with it have those lengths"
    else:
        named, reason = _with_time(survey, pair, possible, along)
    unproven = {named.axes[axis]: along[axis] for axis in rest if hints.get(named.axes[axis]) != shape[axis]}
    return ChosenAxes(named, reason, _doubts(survey, pair, named, unproven, is_usual and is_our_layout))


def _doubts(
    survey: Survey, pair: Pair, named: NamedArray, along: dict[str, Neighbours], is_stated: bool
) -> tuple[str, ...]:
    """What the values say against a reading. That is a question, or if it is little or the layout stated, a warning."""
    coils, frames = along.get("coil"), along.get("frame")
    is_time = coils is not None and coils.like_time
    if coils and (coils.resampled or (is_time and frames and frames.differ_by_gains and not frames.sign_of_time)):
        problem = f"is k-space, but its axis of {named.size('coil')} looks like frames, not coils"
        choices = sorted(kspace_choices(survey, pair), key=lambda axes: axes[named.axes.index("coil")] != "frame")
        raise ask_axes(survey.array, problem, choices)
    for name, own in along.items():
        is_odd = own.unlike_coils if name == "coil" else own.unlike_time
        finding = f"axis of {named.size(name)} does not look like {name}s"
        if is_odd and not is_stated:
            raise ask_axes(survey.array, f"is k-space, but its {finding}", kspace_choices(survey, pair))
        if is_odd or (name == "coil" and is_time):
            likely = {"coil": "frame", "frame": "slice"} if is_time else {name: "slice"}
            axes = spelled([likely.get(one, one) if named.size(one) > 1 else "" for one in named.axes])
            return (f"The {finding}, but was read so. If that is wrong, name the axes, as in --axes {axes}.",)
    return ()


def _with_time(
    survey: Survey, pair: Pair, readings: list[NamedArray], along: dict[int, Neighbours]
) -> tuple[NamedArray, str]:
    signs = {axis: sign for axis in along if (sign := along[axis].sign_of_time)}
    long = [axis for axis in along if survey.array.shape[axis] > USUAL_COILS]
    if len(long) == 1 and along[long[0]].like_coils:
        signs.pop(long[0], None)
    elif len(long) == 1:
        signs = {long[0]: "it is long, and does not look like coils"}
    if len(signs) != 1:
        raise ask_axes(survey.array, "is k-space, but does not show coils from frames", kspace_choices(survey, pair))
    ((axis, sign),) = signs.items()
    return next(named for named in readings if named.axes[axis] == "frame"), f"axis {axis} is time: {sign}"


def _partitions(survey: Survey, pair: Pair, fewest: int = SMALLEST_IMAGE_SIDE) -> list[int]:
    long = [axis for axis in survey.long_axes if axis not in pair and survey.array.shape[axis] >= fewest]
    return [axis for axis in long if evidence.gathers_along(survey.array, pair, axis)][:1]


def kspace_choices(survey: Survey, pair: Pair) -> list[Axes]:
    """Every plausible reading around `pair`. Those of a volume come first, unless it would be very thin."""
    planes = [{pair[0]: "y", pair[1]: "x"}]
    for third in _partitions(survey, pair) or _partitions(survey, pair, 4):
        names = ("x", "y", "kz") if survey.array.column_major else ("kz", "y", "x")
        is_likely = survey.array.shape[third] >= SMALLEST_IMAGE_SIDE
        planes.insert(0 if is_likely else 1, dict(zip(sorted((*pair, third)), names, strict=True)))
    choices = []
    for known in planes:
        rest = [axis for axis in survey.long_axes if axis not in known]
        rest = rest if survey.array.column_major else rest[::-1]
        for order in _orders(len(rest)):
            named = known | dict(zip(rest, order, strict=True))
            if all(survey.array.shape[axis] <= limits.MAX_COILS for axis in rest if named[axis] == "coil"):
                choices.append(tuple(named.get(axis, "") for axis in range(len(survey.array.shape))))
    return choices or [survey.filled(pair)]


def _orders(count: int) -> list[Axes]:
    """Likely names for so many axes besides those of space, from the innermost."""
    if count > 3:
        outer = OUTER_AXES[: count - 1]
        orders = [outer, (outer[1], outer[0], *outer[2:]), (outer[0], outer[2], outer[1], *outer[3:])]
        orders += [(*outer[:2], "set")] * (count == 4)
        return [("coil", *order[::-1]) for order in orders]
    usual = list(itertools.permutations(("coil", "frame", "slice"), count))
    pairs = [pair for name in ("echo", "set") for pair in ((name, "frame"), ("frame", name))]
    return usual + [("coil", *pair) for pair in pairs if count == 3] + [("coil", "echo")] * (count == 2)
