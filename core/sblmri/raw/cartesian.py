"""Placing Cartesian readouts on the solver's grid, each by its centre."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from sblmri.data.errors import InvalidInputError
from sblmri.raw.grid import Grid, line_range
from sblmri.raw.header import Encoding
from sblmri.raw.readout import Readout, is_reversed

OVERHANG = 1.25
"""How far past the encoded matrix a readout may reach before the header is taken to describe another scan."""


def cartesian_fields(readouts: Sequence[Readout], encoding: Encoding, grid: Grid) -> dict[str, np.ndarray]:
    """A frame's `kspace` and `lines`, and its `mask` if rows are not whole. What is measured twice is averaged."""
    height, width = grid.padded
    rows = [_row(readout, encoding) + height // 2 for readout in readouts]
    lines = sorted({row for row in rows if 0 <= row < height})
    places = {row: place for place, row in enumerate(lines)}
    kspace = np.zeros((len(readouts[0].data), len(lines), width), np.complex64)
    counts = np.zeros((len(lines), width), np.float32)
    for readout, row, centre in zip(readouts, rows, _centres(readouts, encoding), strict=True):
        if row in places:
            samples = _samples(readout)
            start = width // 2 - centre
            first, stop = max(start, 0), min(start + samples.shape[1], width)
            if first < stop:
                kspace[:, places[row], first:stop] += samples[:, first - start : stop - start]
                counts[places[row], first:stop] += 1
    if counts.max(initial=0) > 1:
        kspace /= np.maximum(counts, 1)
    measured = counts > 0
    if width != grid.shape[1]:
        kspace, measured = _without_oversampling(kspace, measured, grid.shape[1])
    if grid.gain != 1:
        kspace *= np.float32(grid.gain)
    fields: dict[str, np.ndarray] = {"kspace": kspace, "lines": np.array(lines, np.int64)}
    if not measured.all():
        fields["mask"] = np.zeros(grid.shape, bool)
        fields["mask"][lines] = measured
    return fields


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


def _row(readout: Readout, encoding: Encoding) -> int:
    """Counted from the centre of k-space."""
    first, last, centre = line_range(encoding)
    height = encoding.encoded.matrix[0]
    if not (first <= readout.line <= last or abs(readout.line - centre) <= height // 2):
        expected = f"a line within the encoded matrix, which has {height} about line {centre}"
        raise InvalidInputError("kspace_encode_step_1", expected, str(readout.line))
    if readout.trajectory.shape[1] >= 2:
        along, across = np.ptp(readout.trajectory[readout.kept, :2], axis=0)
        if min(along, across) > 0.05 * max(along, across):
            raise InvalidInputError("trajectory", "straight rows, since the header says cartesian", "oblique readouts")
    return readout.line - centre


def _samples(readout: Readout) -> np.ndarray:
    """The kept samples, in ascending kx."""
    samples = readout.data[:, readout.kept]
    return samples[:, ::-1] if is_reversed(readout.head) else samples


def _centres(readouts: Sequence[Readout], encoding: Encoding) -> list[int]:
    """Where kx = 0 lies in each readout's `_samples`."""
    width = encoding.encoded.matrix[1]
    kinds = [(*_stated_centre(readout, width), is_reversed(readout.head)) for readout in readouts]
    groups: dict[tuple[int, int, bool], list[Readout]] = {}
    for kind, readout in zip(kinds, readouts, strict=True):
        groups.setdefault(kind, []).append(readout)
    forward = {length: centre for centre, length, backward in groups if not backward}
    centres = {
        (centre, length, backward): _reversed_centre(group, centre, length, forward.get(length)) if backward else centre
        for (centre, length, backward), group in groups.items()
    }
    return [centres[kind] for kind in kinds]


def _stated_centre(readout: Readout, width: int) -> tuple[int, int]:
    """`center_sample` among the kept samples, and their number."""
    kept = readout.kept
    centre, length = readout.head.center_sample - kept.start, kept.stop - kept.start
    if readout.head.center_sample == 0 and length > width - width // 2:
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
    candidates = (stated, length - 1 - stated)
    if abs(candidates[0] - candidates[1]) <= 3:
        aim = length // 2 if forward is None else forward
        return min(candidates, key=lambda centre: abs(centre - aim))
    energy = sum((abs(_samples(readout).astype(np.complex128)) ** 2).sum(axis=0) for readout in group)
    return min(candidates, key=lambda centre: abs(centre - int(np.argmax(energy))))
