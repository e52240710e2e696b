"""Placing Cartesian readouts on the solver's grid, each by its centre."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from sblmri.data.errors import InvalidInputError
from sblmri.raw.grid import Grid
from sblmri.raw.protocol import EncodingSpace, Limit
from sblmri.raw.readout import Head, Readout
from sblmri.raw.trajectory import is_along_axis

OVERHANG = 1.25
"""How far past the encoded matrix a readout may reach before the header is taken to describe another scan."""
REPEATS = (
    "This frame's readouts come {} times over with the same counters, and were averaged. "
    "If the repeats are frames or contrasts, they need the repetition, phase or set counter."
)


class PlacedLines(NamedTuple):
    """`kspace` is (coil, line, x), and `measured` (line, x). The lines lie where the (z, y) `mask` is set."""

    kspace: np.ndarray
    measured: np.ndarray
    mask: np.ndarray

    def fields(self) -> dict[str, np.ndarray]:
        """Those of a 2-D frame."""
        fields = {"kspace": self.kspace, "lines": np.flatnonzero(self.mask)}
        if not self.measured.all():
            fields["mask"] = np.zeros((self.mask.size, self.measured.shape[1]), bool)
            fields["mask"][fields["lines"]] = self.measured
        return fields


def place_lines(readouts: Sequence[Readout], encoding: EncodingSpace, grid: Grid) -> PlacedLines:
    """What is measured twice is averaged, and what lies beyond the grid is cut."""
    mask, width = np.zeros((grid.z.kspace if grid.z else 1, grid.y.kspace), bool), grid.x.kspace
    ky, kz = phase_encodes(readouts, encoding, grid.z is not None)
    y, z = ky + mask.shape[1] // 2, kz + len(mask) // 2
    inside = (y >= 0) & (y < mask.shape[1]) & (z >= 0) & (z < len(mask))
    # GE's converter writes the lines that were skipped as zeros.
    filled = np.array([readout.data[0, 0] != 0 or readout.data.any() for readout in readouts])
    inside &= filled | ~filled[inside].any()
    cells, places = np.unique((z * mask.shape[1] + y)[inside], return_inverse=True)
    mask.flat[cells] = True
    kspace = np.zeros((len(readouts[0].data), len(cells), width), np.complex64)
    counts = np.zeros((len(cells), width), np.float32)
    centres = echo_samples(readouts, encoding)
    placed: set[int] = set()
    for index, place in zip(np.flatnonzero(inside).tolist(), places.tolist(), strict=True):
        samples, start = readouts[index].ascending, width // 2 - centres[index]
        first, stop = max(start, 0), min(start + samples.shape[1], width)
        if first < stop:
            part = samples[:, first - start : stop - start]
            kspace[:, place, first:stop] = part + kspace[:, place, first:stop] if place in placed else part
            placed.add(place)
            counts[place, first:stop] += 1
    if counts.max(initial=0) > 1:
        kspace /= np.maximum(counts, 1)
    measured = counts > 0
    if width != grid.x.solved:
        kspace, measured = _without_oversampling(kspace, measured, grid.x.solved)
    if grid.gain != 1:
        kspace *= np.float32(grid.gain)
    return PlacedLines(kspace, measured, mask)


def repeat_warnings(readouts: Sequence[Readout], lines: Sequence[int]) -> tuple[str, ...]:
    """`lines` numbers each readout's line or path. A sequence may tell its images apart by counters of its own."""
    places = {(line, each.head.partition, each.head.average) for line, each in zip(lines, readouts, strict=True)}
    times = len(readouts) // len(places)
    return (REPEATS.format(times),) * (times > 1)


def phase_encodes(readouts: Sequence[Readout], encoding: EncodingSpace, volume: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each readout's ky and kz, counted from the centre of k-space."""
    for readout in readouts:
        if readout.head.has_trajectory:
            _check_straight(readout)
    lines, partitions = np.array([(readout.head.line, readout.head.partition) for readout in readouts]).T
    ky = from_centre("kspace_encode_step_1", lines, encoding.line_range, encoding.encoded.matrix[0])
    if not volume:
        return ky, np.zeros_like(ky)
    return ky, from_centre("kspace_encode_step_2", partitions, encoding.partition_range, encoding.encoded.depth)


def from_centre(name: str, counters: np.ndarray, limit: Limit, count: int) -> np.ndarray:
    beyond = ((counters < limit.minimum) | (counters > limit.maximum)) & (abs(counters - limit.centre) > count // 2)
    if beyond.any():
        expected = f"a step within the encoded matrix, which has {count} about step {limit.centre}"
        raise InvalidInputError(name, expected, str(counters[beyond][0]))
    return counters - limit.centre


def echo_samples(readouts: Sequence[Readout], encoding: EncodingSpace) -> list[int]:
    """Where kx = 0 lies among each readout's ascending samples."""
    width = encoding.encoded.matrix[1]
    kinds = [(*_stated_centre(readout.head, width), readout.head.reversed) for readout in readouts]
    groups: dict[tuple[int, int, bool], list[Readout]] = {}
    for kind, readout in zip(kinds, readouts, strict=True):
        groups.setdefault(kind, []).append(readout)
    forward = {length: centre for centre, length, backward in groups if not backward}
    centres = {
        (centre, length, backward): _reversed_centre(group, centre, length, forward.get(length)) if backward else centre
        for (centre, length, backward), group in groups.items()
    }
    return [centres[kind] for kind in kinds]


def _without_oversampling(kspace: np.ndarray, measured: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut (or widen) the field of view along x. A new sample counts as measured if the nearest old one was.

    The centring shifts of the two transforms become one phase ramp, which saves four copies of the frame.
    """
    wide = kspace.shape[-1]
    x = np.fft.ifftshift(np.arange(width) - width // 2)
    inside = (-(wide // 2) <= x) & (x < wide - wide // 2)
    image = scipy.fft.ifft(kspace, norm="ortho", overwrite_x=True).take(x % wide, axis=-1)
    image *= (inside * np.exp(2j * np.pi * x * (width // 2 / width - wide // 2 / wide))).astype(np.complex64)
    narrow = scipy.fft.fft(image, norm="ortho", overwrite_x=True)
    nearest = np.rint((np.arange(width) - width // 2) * wide / width).astype(int) + wide // 2
    return narrow, measured[:, nearest.clip(0, wide - 1)]


def _check_straight(readout: Readout) -> None:
    if not is_along_axis(readout.trajectory[readout.head.kept]):
        received = "oblique readouts; for those, the header's trajectory must be radial, spiral or other"
        raise InvalidInputError("trajectory", "straight rows, since the header says cartesian", received)


def _stated_centre(head: Head, width: int) -> tuple[int, int]:
    """`centre_sample` among the kept samples, and their number."""
    kept = head.kept
    centre, length = head.centre_sample - kept.start, kept.stop - kept.start
    if head.centre_sample == 0 and length > width - width // 2:
        centre = length // 2  # It was never set: no half echo is this long.
    if max(centre, length - 1 - centre) > OVERHANG * width / 2 + 1 or not -width // 2 < centre < length + width // 2:
        expected = f"a readout that fits the header's encoded matrix, {width} wide"
        raise InvalidInputError("number_of_samples", expected, f"{length} samples about sample {centre}")
    return centre, length


def _reversed_centre(group: Sequence[Readout], stated: int, length: int, forward: int | None) -> int:
    """Writers differ on whether `center_sample` counts a reversed readout as stored or as turned round.

    For a symmetric echo the two are a sample apart, and the one that lines up with the forward readouts is right.
    For an asymmetric echo they are far apart, and the echo itself shows which.
    """
    if group[0].head.centre_ascends:
        return stated
    candidates = (stated, length - 1 - stated)
    if abs(candidates[0] - candidates[1]) <= 3:
        aim = length // 2 if forward is None else forward
        return min(candidates, key=lambda centre: abs(centre - aim))
    energy = sum((abs(readout.ascending.astype(np.complex128)) ** 2).sum(axis=0) for readout in group)
    return min(candidates, key=lambda centre: abs(centre - int(np.argmax(energy))))
