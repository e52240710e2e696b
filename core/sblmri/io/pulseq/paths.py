"""From the paths of a Pulseq sequence through k-space to lines on a grid, or else to a trajectory."""

import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.raw.epi import MAX_RAMP_SAMPLES
from sblmri.raw.index import ReadoutIndex
from sblmri.raw.protocol import EncodingSpace, Limit, Space
from sblmri.raw.readout import Role
from sblmri.raw.trajectory import same_paths
from sblmri.raw.volume import three_dimensional_radial

STRAIGHT = 0.02
"""How far a straight readout may stray, as a share of its length. EPI's blips overlap its ends."""


class _Steps(NamedTuple):
    """One axis: each readout's counter, and the matrix and field of view as encoded and as asked for."""

    counters: np.ndarray
    encoded: int
    encoded_mm: float
    recon: int
    recon_mm: float

    @property
    def limit(self) -> Limit:
        return Limit(0, self.encoded - 1, self.encoded // 2)


def encode_paths(
    path: Path, index: ReadoutIndex, rows: np.ndarray, paths: list[np.ndarray], fov: np.ndarray
) -> EncodingSpace:
    """Number the `rows` by their (sample, 3) `paths`, in cycles per metre. `fov` is (x, y, z) in mm, or zeros."""
    table, roles = index.table, index.table["role"][rows]
    used = (roles == Role.IMAGE) | (roles == Role.CALIBRATION)
    spans, middles = np.array([[np.ptp(each, axis=0), each[len(each) // 2]] for each in paths]).swapaxes(0, 1)
    if not (np.isfinite(spans[used]).all() and spans[used].any()):
        raise FileError(f"{path.name}: the sequence plays no gradient during its readouts, so the scan holds no image")
    moving, tolerance = spans[used].max(axis=0) > STRAIGHT * spans[used].max(), spans[used].max() / 8192
    if moving.all():
        raise three_dimensional_radial()
    x, y, z = sorted(range(3), key=lambda axis: (not moving[axis], np.ptp(middles[used, axis]) < 8 * tolerance))
    along_y, along_z = (_steps(middles[:, axis], used, fov[axis], tolerance) for axis in (y, z))
    if along_z is None:
        raise FileError(f"{path.name}: the sequence's partitions are unevenly spaced")
    table["partition"][rows] = along_z.counters
    if moving[y] or along_y is None or along_y.encoded == 1:
        if not min(fov[x], fov[y]) > 0:
            raise AmbiguousFileError(f"{path.name} does not define its field of view", "fov_mm", [])
        _attach_paths(index, rows, [each[:, [x, y]] * fov[[x, y]] / 1000 for each in paths])
        reach = max(np.hypot(*each[:, [x, y]].T).max() for each in itertools.compress(paths, used))
        sides = {axis: max(2, 2 * math.ceil(reach * fov[axis] / 1000 - 0.1)) for axis in (y, x)}
        along_y, along_x = (_sized(rows, side, 1000 / fov[axis], fov[axis]) for axis, side in sides.items())
        return _encoding(along_z, along_y, along_x, "non-Cartesian")
    along_x, ramps = _readout(paths, x, int(np.flatnonzero(roles == Role.IMAGE)[0]), fov[x])
    table["line"][rows], table["centre_sample"][rows] = along_y.counters, along_x.counters
    table["centre_ascends"][rows], table["has_trajectory"][rows] = True, False
    table["reversed"][rows] = [each[-1, x] < each[0, x] for each in paths]
    return replace(_encoding(along_z, along_y, along_x, "epi" if ramps else "cartesian"), ramps=ramps)


def _encoding(z: _Steps, y: _Steps, x: _Steps, trajectory: str) -> EncodingSpace:
    encoded = Space((y.encoded, x.encoded), (y.encoded_mm, x.encoded_mm), z.encoded_mm or None, z.encoded)
    recon = Space((y.recon, x.recon), (y.recon_mm, x.recon_mm), z.recon_mm or None, z.recon)
    return EncodingSpace(encoded, recon, trajectory, y.limit, z.limit)


def _attach_paths(index: ReadoutIndex, rows: np.ndarray, paths: list[np.ndarray]) -> None:
    """Repeats, and the partitions of a stack, differ by rounding. They get one line number and the very same path."""
    index.table["has_trajectory"][rows], index.table["reversed"][rows] = True, False
    index.table["centre_sample"][rows] = [np.hypot(*path.T).argmin() for path in paths]
    lines = same_paths(paths)
    firsts = [paths[first].astype(np.float32) for first in np.unique(lines, return_index=True)[1]]
    index.table["line"][rows] = lines
    index.paths |= {row: firsts[line] for row, line in zip(rows.tolist(), lines, strict=True)}


def _steps(positions: np.ndarray, used: np.ndarray, fov_mm: float, tolerance: float) -> _Steps | None:
    """None if the positions lie on no grid. Steps of 1 / field of view are preferred, since lines may be skipped."""
    gaps = np.diff(np.sort(positions[used]))
    if not (gaps := gaps[gaps > 2 * tolerance]).size:
        return _Steps(np.zeros(len(positions), int), 1, 0, 1, 0)
    origin = positions[used][abs(positions[used] - tolerance).argmin()]
    for step in (
        1000 / fov_mm if fov_mm > 0 else 0,
        np.ptp(positions[used]) / round(np.ptp(positions[used]) / gaps.min()),
    ):
        if step and abs((exact := (positions - origin) / step) - exact.round())[used].max() < 0.1:
            steps = np.where(used, exact.round(), 0).astype(int)
            count = _matrix(-int(steps.min()), int(steps.max()))
            counters = steps + count // 2
            # To the FFT of an even matrix, the step N / 2 is -N / 2.
            return _sized(counters % count if counters.min() == 1 else counters, count, step, fov_mm)
    return None


def _readout(paths: list[np.ndarray], x: int, first: int, fov_mm: float) -> tuple[_Steps, tuple[float, ...] | None]:
    """Its counters are each readout's centre sample."""
    ascending = np.sort(paths[first][:, x])
    samples, steps = len(ascending), np.diff(ascending)
    step = float(steps.mean())
    if np.ptp(steps) > 0.02 * step and samples <= MAX_RAMP_SAMPLES:
        return _sized(np.full(len(paths), samples // 2), samples, step, fov_mm), tuple((ascending / step).tolist())
    centres = np.array([np.nan_to_num(-each[:, x].min() / step + 0.05) for each in paths]).round().astype(int)
    return _sized(centres, _matrix(centres.item(first), samples - 1 - centres.item(first)), step, fov_mm), None


def _matrix(before: int, after: int) -> int:
    """From the steps on either side of the centre. Sequences put an even matrix's extra step at either end."""
    if after > before + 1:
        return 2 * (after + after % 2)
    return 2 * max(before, after) + (before == after)


def _sized(counters: np.ndarray, count: int, step: float, fov_mm: float) -> _Steps:
    recon = max(1, round(count * min(1, fov_mm * step / 1000))) if fov_mm > 0 else count
    return _Steps(counters, count, 1000 / step, recon, 1000 / step * recon / count)
