"""DICOM images, classic or enhanced, sorted into slices by their position and into frames by their time."""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sblmri.data.file_errors import MAX_FRAMES, MAX_SERIES, FileError, check_size, parsing, quiet_library
from sblmri.data.series import ImageSeries, Series
from sblmri.io.complex_images import joined, lone_phase
from sblmri.io.dicom.grouping import SAME_SLICE_MM, counters, paired
from sblmri.io.dicom.headers import Slot, read_slots
from sblmri.io.dicom.timing import DAY_SECONDS, Timeline, timeline
from sblmri.io.pictures.luminance import luminance

DICOM_SUFFIXES = (".dcm", ".ima", ".dicom")
MISSING = (
    "Images are missing: {}. The others keep their own times, but a format with one frame time, such as NIfTI or GIF, "
    "shows the later ones too early."
)
UNREADABLE = " These files are blank, and were skipped: {}."


def is_dicom(path: Path) -> bool:
    """By its mark, or by the first tag where there is no preamble. A `.dcm` cut short counts, to be refused later."""
    with path.open("rb") as file:
        start = file.read(132)
    cut = path.suffix.lower() in DICOM_SUFFIXES and len(start) < 132 and not start[:128].strip(b"\0")
    return cut or start[128:] == b"DICM" or (start[:2] == b"\x08\x00" and start[3:4] == b"\0" and len(start) == 132)


def read_dicom(source: Path, files: list[Path], strays: list[Path]) -> list[Series]:
    """A series for each slice and contrast. Those of the DICOM series with the most images come first."""
    slots: dict[tuple[object, ...], Slot] = {}
    used = set()
    for path in files:
        for slot in read_slots(path):
            # A second copy of a file is not a second frame.
            key = (slot.instance, slot.index, slot.position, slot.contrast, *slot.clocks.values())
            used.add(slots.setdefault(key, slot).path)
        check_size(source, "or more images", len(slots), MAX_FRAMES)
    if not slots:
        raise FileError(f"{source.name}: holds DICOM, but no images")
    stacks = _stacks(list(slots.values()))
    check_size(source, "slices and contrasts", len(stacks), MAX_SERIES)
    skipped = len(strays) + len(files) - len(used)
    suffixes = {path.suffix.lower() for path in used}
    alike = (path for path in strays if path.suffix.lower() in suffixes or not path.suffix[1:].isalpha())
    unreadable = [path.name for path in alike if _is_blank(path)]
    times = [time for slot in slots.values() if (time := slot.clocks["acquisition time"]) is not None]
    midnight = min(times, default=0) // DAY_SECONDS * DAY_SECONDS

    def stack_series(stack: list[Slot], label: str) -> ImageSeries:
        return _series(timeline(source, stack, midnight), label, skipped, unreadable)

    pairs, lone = paired(stacks)
    if not pairs:
        raise lone_phase(source.name)
    stacks, found = [first for first, _ in pairs], []
    for (first, second), label, place in zip(pairs, _labels(stacks), counters(stacks), strict=True):
        series: Series = replace(stack_series(first, label), **place)
        if second:
            is_polar = second[0].contrast[1] == "P"
            note = "complex, from " + ("magnitude and phase" if is_polar else "real and imaginary parts")
            (series,) = joined([series], [stack_series(second, label)], is_polar, second[0].intercept, note)
        doubt = f"{lone} series of phase images had no magnitude images to go with, and were left out."
        found.append(replace(series, doubts=series.doubts + (doubt,) * bool(lone)))
    return found


def _stacks(slots: list[Slot]) -> list[list[Slot]]:
    # Some anonymisers give every file a series UID of its own.
    if len({slot.series for slot in slots}) == len({slot.path for slot in slots}):
        slots = [replace(slot, series=(slot.series[0], "")) for slot in slots]
    groups = defaultdict(list)
    for slot in slots:
        groups[slot.series, slot.shape, slot.orientation, slot.contrast].append(slot)
    sizes = Counter((slot.series, slot.shape) for slot in slots)
    stacks: list[list[Slot]] = []
    for key in sorted(groups, key=lambda key: (-sizes[key[:2]], key)):
        position = -np.inf
        for slot in sorted(groups[key], key=lambda slot: slot.position):
            if slot.position - position > SAME_SLICE_MM:
                stacks.append([])
            stacks[-1].append(slot)
            position = slot.position
    return stacks


def _labels(stacks: list[list[Slot]]) -> list[str]:
    """Whatever tells the stacks apart."""
    parts = [
        (
            f"series {slot.series[0]:g}",
            f"{slot.position:.1f} mm",
            f"TE {slot.contrast[0]:g} ms {slot.contrast[1]}".strip(),
        )
        for slot, *_ in stacks
    ]
    differing = [column for column in range(3) if len({part[column] for part in parts}) > 1]
    details = [", ".join(part[column] for column in differing) for part in parts]
    return [f"slice {i}" + f" ({detail})" * bool(detail) if len(stacks) > 1 else "" for i, detail in enumerate(details)]


def _series(line: Timeline, label: str, skipped: int, unreadable: list[str]) -> ImageSeries:
    first, count = line.slots[0], len(line.slots)
    understood = "DICOM images" + f", in order of {line.clock}" * (count > 1)
    understood += f"; {skipped} other or repeated file{'s' * (skipped > 1)} skipped" * bool(skipped)
    doubt = MISSING.format("; ".join(line.gaps)) * bool(line.gaps)
    doubt += UNREADABLE.format(", ".join(unreadable[:5])) * bool(unreadable)
    return ImageSeries(
        shape=first.shape,
        count=count,
        understood=understood,
        label=label,
        geometry=replace(first.geometry, frame_seconds=line.frame_seconds),
        doubts=(doubt.strip(),) * bool(doubt),
        cycle=line.cycle,
        identity=first.identity,
        images=functools.partial(_images, line.slots),
        stamps=line.stamps,
    )


def _is_blank(path: Path) -> bool:
    """As a copy that failed leaves a file: empty, or full of zeros."""
    with path.open("rb") as file:
        return not file.read(4096).strip(b"\0")


def _images(slots: list[Slot]) -> Iterator[np.ndarray]:
    for path, run in itertools.groupby(slots, lambda slot: slot.path):
        in_file = list(run)
        frames = _pixels(path, [slot.index for slot in in_file])
        for slot in in_file:
            with parsing(path, "DICOM"):
                values = next(frames)
                values = (luminance(values) if values.ndim == 3 else values).reshape(slot.shape)
                image = values * np.float64(slot.slope) + slot.intercept
            yield image


def _pixels(path: Path, indices: list[int]) -> Iterator[np.ndarray]:
    pydicom = quiet_library("pydicom")
    with path.open("rb") as file:
        source = file
        if file.read(132)[128:] != b"DICM":
            source = pydicom.dcmread(path, force=True)
            implicit = source.original_encoding[0]
            syntax = pydicom.uid.ImplicitVRLittleEndian if implicit else pydicom.uid.ExplicitVRLittleEndian
            source.file_meta.TransferSyntaxUID = syntax
        yield from pydicom.pixels.iter_pixels(source, indices=indices)
