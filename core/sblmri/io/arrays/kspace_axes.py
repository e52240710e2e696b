"""Which axis of Cartesian k-space is which, where its format does not say."""

import itertools
from collections.abc import Mapping

from sblmri.data import limits
from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import Axes
from sblmri.io.arrays.evidence import Pair
from sblmri.io.arrays.layout import PLAIN_FOCUS, USUAL_SHARE, Survey, ask_axes
from sblmri.io.arrays.neighbours import Neighbours
from sblmri.io.arrays.stored import NamedArray
from sblmri.io.arrays.variables import SMALLEST_IMAGE_SIDE

USUAL_COILS = 64
"""Few arrays have more."""


def kspace_pair(survey: Survey) -> Pair:
    """The axes along which the energy gathers at the centre."""
    best = max(survey.scores, key=survey.scores.__getitem__)
    if survey.scores.get(survey.usual, -1) >= USUAL_SHARE * survey.scores[best] or len(survey.scores) == 1:
        return survey.usual if survey.usual in survey.scores else best
    if survey.scores[best] < PLAIN_FOCUS and survey.usual in survey.scores:
        return survey.usual
    rivals = [pair for pair, score in survey.scores.items() if score >= 0.7 * survey.scores[best]]
    if len(rivals) > 1:
        choices = _kspace_choices(survey, best) if _partitions(survey, best) else list(map(survey.filled, rivals))
        raise ask_axes(survey.array, "does not show which two axes are y and x", choices)
    return best


def kspace_axes(survey: Survey, hints: Mapping[str, int], is_our_layout: bool) -> tuple[NamedArray, str]:
    """The axes of Cartesian k-space, and the reason for them. `hints` are lengths that other arrays imply."""
    pair, shape = kspace_pair(survey), survey.array.shape
    rest = [axis for axis in survey.long_axes if axis not in pair]
    is_usual = not survey.array.column_major and len(shape) == 4 and pair == (2, 3)
    if len(rest) > 2:
        raise ask_axes(survey.array, "has more axes than frame, coil, y and x", _kspace_choices(survey, pair))
    if _partitions(survey, pair):
        raise ask_axes(
            survey.array, "peaks in the middle of three axes, as a volume's k-space does", _kspace_choices(survey, pair)
        )
    if is_usual and is_our_layout:
        return NamedArray(survey.array, ("frame", "coil", "y", "x")), ""
    found = evidence.focus(survey.planes[pair])
    along = {axis: Neighbours(survey.array, pair, axis, found.ends.prod() > found.middle.prod()) for axis in rest}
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
    for axis in rest:
        name = named.axes[axis]
        is_hinted = hints.get(name) == shape[axis]
        if not is_hinted and (along[axis].unlike_coils if name == "coil" else along[axis].unlike_time):
            problem = f"is k-space, but its axis of {shape[axis]} does not look like {name}s"
            raise ask_axes(survey.array, problem, _kspace_choices(survey, pair))
    return named, reason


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
        raise ask_axes(survey.array, "is k-space, but does not show coils from frames", _kspace_choices(survey, pair))
    ((axis, sign),) = signs.items()
    return next(named for named in readings if named.axes[axis] == "frame"), f"axis {axis} is time: {sign}"


def _partitions(survey: Survey, pair: Pair) -> list[int]:
    long = [axis for axis in survey.long_axes if axis not in pair and survey.array.shape[axis] >= SMALLEST_IMAGE_SIDE]
    return [axis for axis in long if evidence.gathers_along(survey.array, pair, axis)][:1]


def _kspace_choices(survey: Survey, pair: Pair) -> list[Axes]:
    """Every plausible reading around `pair`, with those of a volume first if the values show one."""
    planes = [{pair[0]: "y", pair[1]: "x"}]
    for third in _partitions(survey, pair):
        names = ("x", "y", "kz") if survey.array.column_major else ("kz", "y", "x")
        planes.insert(0, dict(zip(sorted((*pair, third)), names, strict=True)))
    choices = []
    for known in planes:
        rest = [axis for axis in survey.long_axes if axis not in known]
        rest = rest if survey.array.column_major else rest[::-1]
        for order in itertools.permutations(("coil", "frame", "slice"), len(rest)):
            named = known | dict(zip(rest, order, strict=True))
            if all(survey.array.shape[axis] <= limits.MAX_COILS for axis in rest if named[axis] == "coil"):
                choices.append(tuple(named.get(axis, "") for axis in range(len(survey.array.shape))))
    return choices or [survey.filled(pair)]
