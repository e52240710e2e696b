"""Radial and spiral readouts, with the trajectories that they carry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sblmri.data import checks, limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import TrajectoryUnits
from sblmri.operators.nufft import in_band
from sblmri.raw.grid import Grid, oversampling
from sblmri.raw.header import Encoding, three_dimensional
from sblmri.raw.readout import Readout
from sblmri.raw.trajectory import detect_units, unit_scale


@dataclass(frozen=True, eq=False)
class Scale:
    """The (ky, kx) factors from a trajectory's `units` to cycles per recon field of view."""

    units: TrajectoryUnits
    factors: np.ndarray


def find_scale(readouts: Sequence[Readout], encoding: Encoding, grid: Grid, given: TrajectoryUnits | None) -> Scale:
    """The reading of a trajectory that best reaches the edge of k-space, in the `given` units if any.

    Beside the units, this settles which field of view they refer to: the recon one, the encoded one, or on both axes
    that of the oversampled readout.
    """
    trajectory = np.concatenate([_trajectory(readout) for readout in readouts])
    wider, fov = oversampling(encoding), encoding.recon.fov_mm
    scales, question = [], None
    for ratio in (np.ones(2), wider, wider[[1, 1]]):
        height, width = (max(1, round(n)) for n in grid.resolution * ratio)
        span = fov and (fov[0] * ratio[0], fov[1] * ratio[1])
        try:
            units = given or detect_units(trajectory, (height, width), span)
        except AmbiguousFileError as error:
            question = question or error
        else:
            scales.append(Scale(units, unit_scale(units, (height, width), span) / ratio))
    reach = abs(trajectory).max(axis=0) / (np.array(grid.resolution) / 2)
    best = min(scales, key=lambda scale: round(abs(reach * scale.factors - 1).sum(), 2), default=None)
    # One of several readings may fit by chance, so it overrules a doubt only if it fits closely.
    if question and (best is None or abs((reach * best.factors).max() - 1) > 0.05):
        raise question
    assert best is not None
    return best


def noncartesian_fields(readouts: Sequence[Readout], grid: Grid, scale: Scale) -> dict[str, np.ndarray]:
    """A frame's `kspace` and `trajectory`. Readouts along the same path are averaged."""
    paths: dict[bytes, list[Readout]] = {}
    for readout in readouts:
        paths.setdefault(readout.trajectory[readout.kept, :2].tobytes(), []).append(readout)
    trajectory = np.concatenate([_trajectory(group[0]) for group in paths.values()]) * scale.factors
    inside = in_band(trajectory, grid.shape)
    if not 1 <= inside.sum() <= limits.MAX_SAMPLES:
        expected = f"1 to {limits.MAX_SAMPLES} samples within the recon matrix, in {scale.units}"
        raise InvalidInputError("trajectory", expected, str(inside.sum()))
    means = [sum(readout.data[:, readout.kept] for readout in group) / len(group) for group in paths.values()]
    kspace = np.concatenate(means, axis=1)[:, inside] * np.float32(grid.gain)
    return {"kspace": kspace, "trajectory": trajectory[inside]}


def _trajectory(readout: Readout) -> np.ndarray:
    """(sample, 2) as (ky, kx). MRD stores kx first, and a third column is either density weights or kz."""
    stored = readout.trajectory[readout.kept]
    if stored.shape[1] < 2:
        raise InvalidInputError("trajectory", "(kx, ky) on every readout", f"{stored.shape[1]} dimensions")
    points = checks.finite("trajectory", stored[:, 1::-1])
    if stored.shape[1] > 2 and stored[:, 2].min() < -0.01 * abs(points).max():
        raise three_dimensional("a trajectory with kz")
    return points
