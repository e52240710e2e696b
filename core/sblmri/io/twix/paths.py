"""From the paths of a Pulseq sequence through k-space to lines on a grid, or else to a trajectory."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.io.twix.source import TwixIndex
from sblmri.raw.epi import MAX_RAMP_SAMPLES
from sblmri.raw.protocol import EncodingSpace, Limit, Space
from sblmri.raw.readout import Role
from sblmri.raw.volume import three_dimensional_radial

STRAIGHT = 0.02
"""How far a straight readout may stray, as a share of its length. EPI's blips overlap its ends."""


class _Steps(NamedTuple):
    """A phase-encoded axis: each readout's counter, and the matrix and field of view as encoded and as asked for."""

    counters: np.ndarray
    encoded: int
    encoded_mm: float | None
    recon: int
    recon_mm: float | None

    @property
    def limit(self) -> Limit:
        return Limit(0, self.encoded - 1, self.encoded // 2)


def encode_paths(
    path: Path, index: TwixIndex, rows: np.ndarray, paths: list[np.ndarray], fov: np.ndarray
) -> EncodingSpace:
    """Number the `rows` by their (sample, 3) `paths`, in cycles per metre. `fov` is (x, y, z) in mm, or zeros."""
    table = index.table
    used = np.isin(table["role"][rows], (Role.IMAGE, Role.CALIBRATION))  # type: ignore[arg-type]
    spans, middles = np.array([[np.ptp(each, axis=0), each[len(each) // 2]] for each in paths]).swapaxes(0, 1)
    if not (np.isfinite(spans[used]).all() and spans[used].any()):
        raise FileError(f"{path.name}: the sequence plays no gradient during its readouts")
    moving = spans[used].max(axis=0) > STRAIGHT * spans[used].max()
    if moving.all():
        raise three_dimensional_radial()
    tolerance = spans[used].max() / 8192
    x, y, z = sorted(range(3), key=lambda axis: (not moving[axis], np.ptp(middles[used, axis]) < 8 * tolerance))
    along_y, along_z = (_steps(middles[:, axis], used, fov[axis], tolerance) for axis in (y, z))
    if along_z is None:
        raise FileError(f"{path.name}: the sequence's partitions are unevenly spaced")
    table["partition"][rows] = along_z.counters
    ramps = None
    if moving[y] or along_y is None or along_y.encoded == 1:
        if not (fov[x] > 0 and fov[y] > 0):
            raise AmbiguousFileError(f"{path.name} does not define its field of view", "fov_mm", [])
        index.paths = [np.zeros((samples, 2)) for samples in table["samples"].tolist()]
        ends: dict[bytes, int] = {}
        for row, each in zip(rows.tolist(), paths, strict=True):
            # Rounding gives the partitions of a stack, and repeats, the very same path.
            index.paths[row] = (each[:, [x, y]] * fov[[x, y]] / 1000).round(3).astype(np.float32) + 0
            table["line"][row] = ends.setdefault((index.paths[row][[0, -1]].round(1) + 0).tobytes(), len(ends))
        first = {line: row for row, line in zip(rows.tolist(), table["line"][rows].tolist(), strict=True)}
        for row in rows.tolist():
            if (same := index.paths[first[table["line"][row]]]).shape == index.paths[row].shape:
                index.paths[row] = same
        reach = max(np.hypot(*each[:, [x, y]].T).max() for each, use in zip(paths, used, strict=True) if use)
        height, width = (max(2, 2 * math.ceil(reach * fov[axis] / 1000 - 0.1)) for axis in (y, x))
        along_y, along_x = (_Steps(rows, n, fov[axis], n, fov[axis]) for n, axis in ((height, y), (width, x)))
        kind = "non-Cartesian"
    else:
        table["line"][rows] = along_y.counters
        table["reversed"][rows] = [each[-1, x] < each[0, x] for each in paths]
        first_line = int(np.flatnonzero(table["role"][rows] == Role.IMAGE)[0])
        along_x, ramps = _readout(paths, x, first_line, fov[x])
        table["centre_sample"][rows] = along_x.counters
        kind = "epi" if ramps else "cartesian"
    thickness = (along_z.encoded_mm, along_z.recon_mm) if along_z.encoded > 1 else (None, None)
    encoded, recon = (
        Space((rows_, columns), (down, across) if down and across else None, thick, depth)
        for rows_, columns, down, across, thick, depth in (
            (along_y.encoded, along_x.encoded, along_y.encoded_mm, along_x.encoded_mm, thickness[0], along_z.encoded),
            (along_y.recon, along_x.recon, along_y.recon_mm, along_x.recon_mm, thickness[1], along_z.recon),
        )
    )
    return EncodingSpace(encoded, recon, kind, along_y.limit, along_z.limit, ramps=ramps)


def _steps(positions: np.ndarray, used: np.ndarray, fov_mm: float, tolerance: float) -> _Steps | None:
    """None if the positions lie on no grid. Steps of 1 / field of view are preferred, since lines may be skipped."""
    gaps = np.diff(np.sort(positions[used]))
    if not (gaps := gaps[gaps > 2 * tolerance]).size:
        return _Steps(np.zeros(len(positions), int), 1, None, 1, None)
    origin = positions[used][abs(positions[used] - tolerance).argmin()]
    for step in (
        1000 / fov_mm if fov_mm > 0 else 0,
        np.ptp(positions[used]) / round(np.ptp(positions[used]) / gaps.min()),
    ):
        if step and abs((exact := (positions - origin) / step) - exact.round())[used].max() < 0.1:
            steps = np.where(used, exact.round(), 0).astype(int)
            count = max(-2 * steps.min(), 2 * steps.max() + 1)
            return _sized(steps + count // 2, int(count), step, fov_mm)
    return None


def _readout(paths: list[np.ndarray], x: int, first: int, fov_mm: float) -> tuple[_Steps, tuple[float, ...] | None]:
    """Its counters are each readout's centre sample."""
    ascending = np.sort(paths[first][:, x])
    samples, steps = len(ascending), np.diff(ascending)
    step = float(steps.mean())
    if np.ptp(steps) > 0.02 * step and samples <= MAX_RAMP_SAMPLES:
        return _sized(np.full(len(paths), samples // 2), samples, step, fov_mm), tuple((ascending / step).tolist())
    centres = np.array([np.nan_to_num(-each[:, x].min() / step + 0.05) for each in paths]).round().astype(int)
    return _sized(centres, max(2 * centres.item(first), 2 * (samples - centres.item(first)) - 1), step, fov_mm), None


def _sized(counters: np.ndarray, count: int, step: float, fov_mm: float) -> _Steps:
    recon = max(1, round(count * min(1, fov_mm * step / 1000))) if fov_mm > 0 else count
    return _Steps(counters, count, 1000 / step, recon, 1000 / step * recon / count)
