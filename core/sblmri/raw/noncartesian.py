"""Radial and spiral readouts, with the trajectories that they carry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sblmri.data import checks, limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import TrajectoryUnits
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.operators.nufft import in_band
from sblmri.raw.cartesian import from_centre, repeat_warnings
from sblmri.raw.grid import Grid, fit_middle
from sblmri.raw.outside import widening
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import Readout
from sblmri.raw.timing import sample_times
from sblmri.raw.trajectory import detect_units, same_paths, unit_scale
from sblmri.raw.volume import three_dimensional_radial

MAX_STACK_VALUES = 2**29
SPOKES_LEFT_OUT = "Some spokes or arms of this frame lack partitions, and were left out."


@dataclass(frozen=True, eq=False)
class Scale:
    """The (ky, kx) factors from a trajectory's `units` to cycles per recon field of view."""

    units: TrajectoryUnits
    factors: np.ndarray


class Samples(NamedTuple):
    """A frame's (coil, kz, sample) k-space, its trajectory, and each sample's time since its excitation if known."""

    kspace: np.ndarray
    trajectory: np.ndarray
    times: np.ndarray | None
    warnings: tuple[str, ...]


def find_scale(readouts: Sequence[Readout], grid: Grid, given: TrajectoryUnits | None) -> Scale:
    """The reading of a trajectory that best reaches the edge of k-space, in the `given` units if any.

    Beside the units, this settles which field of view they refer to: the recon one, the encoded one, or on both axes
    that of the oversampled readout.
    """
    trajectory = np.concatenate([_trajectory(readout) for readout in readouts])
    wider, fov = np.array(grid.encoding.oversampling), grid.encoding.recon.fov_mm
    resolution = np.array([grid.y.kspace, grid.x.kspace])
    if fov is None and (
        given == "cycles-per-metre" or (not given and abs(trajectory).max() > resolution.max() * wider.max())
    ):
        raise AmbiguousFileError("a trajectory in cycles per metre needs the field of view", "fov_mm", [])
    scales, question = [], None
    for ratio in (np.ones(2), wider, wider[[1, 1]]):
        height, width = (max(1, round(n)) for n in resolution * ratio)
        span = fov and (fov[0] * ratio[0], fov[1] * ratio[1])
        try:
            units = given or detect_units(trajectory, (height, width), span)
        except AmbiguousFileError as error:
            question = question or error
        else:
            scales.append(Scale(units, unit_scale(units, (height, width), span) / ratio))
    reach = abs(trajectory).max(axis=0) / (resolution / 2)
    best = min(scales, key=lambda scale: round(abs(reach * scale.factors - 1).sum(), 2), default=None)
    # One of several readings may fit by chance, so it overrules a doubt only if it fits closely.
    if question and (best is None or abs((reach * best.factors).max() - 1) > 0.05):
        raise question
    assert best is not None
    return best


def body_width(readouts: Sequence[Readout], grid: Grid, scale: Scale) -> float:
    """In recon fields of view. A stack is judged by its strongest partition."""
    strongest = max(readouts, key=lambda readout: np.linalg.norm(readout.kept)).head.partition
    spokes = [(r.kept, _trajectory(r) * scale.factors) for r in readouts if r.head.partition == strongest]
    return widening(spokes, grid.shape)


def gather_samples(readouts: Sequence[Readout], grid: Grid, scale: Scale, protocol: ScanProtocol) -> Samples:
    """Repeats of a path are averaged."""
    paths: dict[int, dict[int, list[Readout]]] = {}
    numbers = same_paths([_trajectory(readout) for readout in readouts])
    for path, readout in zip(numbers, readouts, strict=True):
        paths.setdefault(path, {}).setdefault(readout.head.partition if grid.z else 0, []).append(readout)
    if grid.z is None:
        _check_one_level(readouts)
    partitions = sorted({partition for path in paths.values() for partition in path})
    whole = [path for path in paths.values() if len(path) == len(partitions)]
    if 2 * len(whole) < len(paths) or (np.diff(partitions) > 1).any():
        expected = "the same spokes or arms in every partition of a stack"
        raise InvalidInputError("kspace_encode_step_2", expected, "a stack that is rotated or undersampled along kz")
    firsts = [path[partitions[0]][0] for path in whole]
    arms = [_trajectory(readout) * scale.factors for readout in firsts]
    trajectory = np.concatenate(arms) * np.divide(grid.shape, grid.image_shape)
    times = sample_times(protocol, [readout.head for readout in firsts], arms)
    inside = in_band(trajectory, grid.shape)
    if not 1 <= inside.sum() <= limits.MAX_SAMPLES:
        expected = f"1 to {limits.MAX_SAMPLES} samples within the recon matrix, in {scale.units}"
        raise InvalidInputError("trajectory", expected, str(inside.sum()))
    rows = [
        np.concatenate([sum(r.kept for r in path[partition]) / len(path[partition]) for path in whole], axis=1)
        for partition in partitions
    ]
    kspace = np.stack(rows, axis=1)[..., inside] * np.float32(grid.gain)
    times, warnings = None if times is None else times[inside], (SPOKES_LEFT_OUT,) * (len(whole) < len(paths))
    return Samples(
        _on_grid(kspace, partitions, grid), trajectory[inside], times, warnings + repeat_warnings(readouts, numbers)
    )


def _on_grid(kspace: np.ndarray, partitions: list[int], grid: Grid) -> np.ndarray:
    """With kz centred, zero-filled to the recon resolution, and without the slab's oversampling."""
    if grid.z is None:
        return kspace
    encoding, (coils, _, samples) = grid.encoding, kspace.shape
    if (values := coils * max(grid.z.kspace, grid.z.solved) * samples) > MAX_STACK_VALUES:
        raise InvalidInputError("kspace", f"at most {MAX_STACK_VALUES:,} values in a frame of a stack", f"{values:,}")
    kz = from_centre("kspace_encode_step_2", np.array(partitions), encoding.partition_range, encoding.encoded.depth)
    places = kz + grid.z.kspace // 2
    inside = (places >= 0) & (places < grid.z.kspace)
    padded = np.zeros((coils, grid.z.kspace, samples), np.complex64)
    padded[:, places[inside]] = kspace[:, inside]
    if grid.z.kspace == grid.z.solved:
        return padded
    return to_kspace(fit_middle(to_image(padded, (1,)), (grid.z.solved, samples)), (1,))


def _trajectory(readout: Readout) -> np.ndarray:
    """(sample, 2) as (ky, kx). A third column is density weights, or kz, which must be constant along a readout."""
    stored = readout.trajectory[readout.head.kept]
    if stored.shape[1] < 2:
        raise InvalidInputError("trajectory", "(kx, ky) on every readout", f"{stored.shape[1]} dimensions")
    points = checks.finite("trajectory", stored[:, 1::-1])
    if stored.shape[1] > 2 and min(-stored[:, 2].min(), np.ptp(stored[:, 2])) > 0.01 * abs(points).max():
        raise three_dimensional_radial()
    return points


def _check_one_level(readouts: Sequence[Readout]) -> None:
    """Readouts at several kz would otherwise be averaged into one slice."""
    levels = [readout.trajectory[readout.head.kept.start, 2] for readout in readouts if readout.trajectory.shape[1] > 2]
    if levels and min(-min(levels), np.ptp(levels)) > 0.01 * abs(_trajectory(readouts[0])).max():
        raise InvalidInputError(
            "kspace_encode_step_2", "the partition of each readout of a stack", "one for several kz"
        )
