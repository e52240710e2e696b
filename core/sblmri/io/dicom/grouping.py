"""How the stacks of a DICOM folder, each one slice in time, belong together."""

from collections import Counter, defaultdict
from typing import Any

from sblmri.io.dicom.headers import Slot

SAME_SLICE_MM = 0.05

Pairs = list[tuple[list[Slot], list[Slot] | None]]

_PARTNERS = {"P": "", "I": "R"}


def paired(stacks: list[list[Slot]]) -> tuple[Pairs, int]:
    """Each magnitude or real stack with its phase or imaginary one, if any; and the count of phase stacks left over.

    The two may be in different series. Of several that would fit, the nearest by series number is taken.
    """
    partners: dict[int, list[Slot]] = {}
    joined, lone = set(), 0
    for index, second in enumerate(stacks):
        if (wanted := _PARTNERS.get(second[0].contrast[1])) is None:
            continue
        fitting = [
            (abs(second[0].series[0] - first[0].series[0] - 0.25), place)
            for place, first in enumerate(stacks)
            if place not in partners
            and first[0].contrast == (second[0].contrast[0], wanted)
            and len(first) == len(second)
            and _same_slice(first[0], second[0])
        ]
        if fitting:
            partners[min(fitting)[1]] = second
        if fitting or not wanted:
            joined.add(index)
            lone += not fitting
    return [(stack, partners.get(index)) for index, stack in enumerate(stacks) if index not in joined], lone


def counters(stacks: list[list[Slot]]) -> list[dict[str, Any]]:
    """Each stack's `slice` by its place, `contrast` by its echo time within its series, and `set` for what remains."""
    echo_times = defaultdict(set)
    for slot, *_ in stacks:
        echo_times[slot.series].add(slot.contrast[0])
    slices: list[Slot] = []
    seen, found = Counter[tuple[int, int]](), []
    for slot, *_ in stacks:
        number = next((number for number, other in enumerate(slices) if _same_slice(slot, other)), len(slices))
        slices += [slot] * (number == len(slices))
        contrast = sorted(echo_times[slot.series]).index(slot.contrast[0])
        found.append({"slice": number, "contrast": contrast, "set": seen[number, contrast]})
        seen[number, contrast] += 1
    return found


def _same_slice(one: Slot, other: Slot) -> bool:
    alike = (one.shape, one.orientation) == (other.shape, other.orientation)
    return alike and abs(one.position - other.position) <= SAME_SLICE_MM
