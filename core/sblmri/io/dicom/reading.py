"""DICOM images, classic or enhanced, sorted into slices by their position and into frames by their time."""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sblmri.data.file_errors import MAX_FRAMES, MAX_SERIES, FileError, check_size, parsing, quiet_library
from sblmri.data.geometry import Geometry
from sblmri.data.series import ImageSeries, Series
from sblmri.io.complex_images import joined, lone_phase
from sblmri.io.dicom.grouping import SAME_SLICE_MM, counters, paired
from sblmri.io.dicom.headers import Slot, read_slots
from sblmri.io.pictures.luminance import luminance

DICOM_SUFFIXES = (".dcm", ".ima", ".dicom")
LONGEST_HEARTBEAT_SECONDS = 3


def is_dicom(path: Path) -> bool:
    """By its mark, or by the first tag where there is no preamble. A `.dcm` cut short counts, to be refused later."""
    with path.open("rb") as file:
        start = file.read(132)
    cut = path.suffix.lower() in DICOM_SUFFIXES and len(start) < 132 and not start[:128].strip(b"\0")
    return cut or start[128:] == b"DICM" or (start[:2] == b"\x08\x00" and start[3:4] == b"\0" and len(start) == 132)


def read_dicom(source: Path, files: list[Path], strays: int) -> list[Series]:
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
    skipped = strays + len(files) - len(used)
    pairs, lone = paired(stacks)
    if not pairs:
        raise lone_phase(source.name)
    stacks, found = [first for first, _ in pairs], []
    for (first, second), label, place in zip(pairs, _labels(stacks), counters(stacks), strict=True):
        series: Series = replace(_series(source, first, label, skipped), **place)
        if second:
            is_polar = second[0].contrast[1] == "P"
            note = "complex, from " + ("magnitude and phase" if is_polar else "real and imaginary parts")
            (series,) = joined([series], [_series(source, second, label, skipped)], is_polar, second[0].intercept, note)
        doubt = f"{lone} series of phase images had no magnitude images to go with, and were left out."
        found.append(replace(series, doubts=(doubt,) * bool(lone)))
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


def _series(source: Path, stack: list[Slot], label: str, skipped: int) -> ImageSeries:
    clocks = {name: np.array([slot.clocks[name] for slot in stack], float) for name in stack[0].clocks}
    # The trigger time starts again with each heartbeat, so it cannot order a scan that lasts many.
    acquired, beat = clocks["acquisition time"], max(LONGEST_HEARTBEAT_SECONDS, 2 * np.ptp(clocks["trigger time"]))
    if _distinct(acquired) and np.ptp(acquired) > beat:
        del clocks["trigger time"]
    usable = {name: values for name, values in clocks.items() if _distinct(values)}
    in_file = np.array([(slot.clocks["instance number"] or 0) * MAX_FRAMES + slot.index for slot in stack])
    if len({slot.path for slot in stack}) < len(stack) and _distinct(in_file):
        usable["place in the file"] = in_file
    if len(stack) > 1 and not usable:
        raise FileError(
            f"{source.name}: {len(stack)} images of one slice have no times or numbers that put them in order"
        )
    name = next(iter(usable), "")
    order = np.argsort(usable[name]) if usable else [0]
    geometry = stack[0].geometry
    times = [usable[clock][order] for clock in ("trigger time", "acquisition time") if clock in usable]
    if len(stack) > 1 and not geometry.frame_seconds:
        seconds = round(float(np.median(np.diff(times[0]))), 6) if times else stack[0].stated_frame_seconds
        geometry = replace(geometry, frame_seconds=Geometry.checked(frame_seconds=seconds).frame_seconds)
    understood = "DICOM images" + f", in order of {name}" * (len(stack) > 1)
    understood += f"; {skipped} other or repeated file{'s' * (skipped > 1)} skipped" * bool(skipped)
    images = functools.partial(_images, [stack[index] for index in order])
    return ImageSeries(
        shape=stack[0].shape,
        count=len(stack),
        understood=understood,
        label=label,
        geometry=geometry,
        images=images,
        identity=stack[0].identity,
    )


def _distinct(values: np.ndarray) -> bool:
    return not np.isnan(values).any() and len(np.unique(values)) == len(values)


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
