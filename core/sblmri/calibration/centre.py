"""The centre of k-space, from which maps are estimated: a block (coil, y, x), zero where nothing is known.

ESPIRiT rests on relations between neighbouring samples, which hold only within one image. A frame that has a full
centre is such an image. Interleaved frames are averaged, line by line: the mean of a moving object is an image too, as
long as all lines see the same mean. A plain mean leaves ghosts, since each line begins and ends at another time. The
weights t³ (T + 1 − t)² for frames t = 1 … T fade in and out, which cancels them, and hides first frames that are far
from the steady state. They need only three running means, under the weights t³, t⁴ and t⁵.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sblmri.calibration.gridding import middle, onto_grid
from sblmri.calibration.null_space import KERNEL_SIDES, kernel_side, known_in
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators import nufft
from sblmri.operators.nufft import Shape

BLOCK_SIDE = 32
FULL_CENTRE_SIDE = 6
"""A centre is full once it has the disc within this square. Scattered masks often lack the corners."""

FULL_GRIDDED_SHARE = 0.3
FIRST_GRIDDED_SAMPLES = 100
"""A gridded block is full with that share of its samples. The first, which the maps wait for, needs only these."""

MAX_POOLED_SAMPLES = 2**14

Pool = dict[str, np.ndarray]


class Centre(NamedTuple):
    """The block so far, and the pool to carry to the next frame.

    `full`: its middle has no gaps. `stalled`: the last frame only repeated positions. `averaged`: it is the mean of
    interleaved frames, and goes on improving once it is full.
    """

    block: np.ndarray
    full: bool
    stalled: bool
    averaged: bool
    pool: Pool

    @property
    def complete(self) -> bool:
        """Whether it is full, or usable and as full as it will get."""
        return self.full or (self.stalled and kernel_side(self.block[None]) > 1)


def gather_centre(shape: Shape, pool: Mapping[str, np.ndarray], frame: KspaceMeasurements) -> Centre | None:
    """Add a frame to the pool. None if it holds nothing near the centre; exact zeros count as nothing."""
    if isinstance(frame, CartesianMeasurements):
        return _cartesian(pool, _block_of(shape, frame.kspace, frame.lines))
    return _noncartesian(_block_shape(shape), pool, frame)


def lacks_centre(known: np.ndarray) -> bool:
    """Whether a centred (y, x) mask has gaps in its middle."""
    return not known[_core(known.shape)].all()


def calibration_block(shape: Shape, calibration: np.ndarray) -> np.ndarray:
    """The block of a centred (coil, y, x) array that is no larger than the image."""
    block = np.zeros((len(calibration), *_block_shape(shape)), np.complex64)
    common = np.minimum(block.shape[1:], calibration.shape[1:])
    block[:, *map(middle, block.shape[1:], common)] = calibration[:, *map(middle, calibration.shape[1:], common)]
    return block


def with_samples(pool: Mapping[str, np.ndarray], samples: np.ndarray, known: np.ndarray) -> Pool:
    """Add the next frame to a weighted mean. `samples` are zero where they are not `known`."""
    time = int(pool.get("frames", 0)) + 1
    powers, rows = float(time) ** np.arange(3, 6), np.flatnonzero(known.any(axis=1))
    added = np.multiply.outer(powers, known)
    weights = pool.get("weights", 0) + added
    means = pool["means"].copy() if pool else np.zeros((3, *samples.shape), np.complex64)
    steps = (added[:, None, rows] / np.maximum(weights[:, None, rows], 1)).astype(np.float32)
    held = means.take(rows, axis=2)
    means[:, :, rows] = held + steps * (samples.take(rows, axis=1) - held)
    return {"frames": np.asarray(time), "means": means, "weights": weights}


def mean_of(pool: Mapping[str, np.ndarray]) -> np.ndarray:
    """The weighted mean of interleaved frames."""
    end, (first, *others) = float(pool["frames"] + 1), pool["means"]
    terms = pool["weights"] * np.array([end**2, -2 * end, 1])[:, None, None]
    shares = (terms[1:, None] / np.maximum(terms.sum(axis=0), 1)).astype(np.float32)
    return first + (shares * (others - first)).sum(axis=0)


def _block_shape(shape: Shape) -> Shape:
    return min(shape[0], BLOCK_SIDE), min(shape[1], BLOCK_SIDE)


def _block_of(shape: Shape, kspace: np.ndarray, lines: np.ndarray) -> np.ndarray:
    rows, columns = (middle(size, BLOCK_SIDE) for size in shape)
    first, last = np.searchsorted(lines, [rows.start, rows.stop])
    block = np.zeros((len(kspace), *_block_shape(shape)), np.complex64)
    block[:, lines[first:last] - rows.start] = kspace[:, first:last, columns]
    return block


def _cartesian(before: Mapping[str, np.ndarray], block: np.ndarray) -> Centre | None:
    known, core = known_in(block), _core(block.shape[1:])
    if not known.any():
        return None
    # Scattered samples with a small centre do better in the mean, although each frame has that centre.
    if known[core].all() and (known[core.any(axis=1)].all() or kernel_side(block[None]) == KERNEL_SIDES[0]):
        return Centre(block, full=True, stalled=False, averaged=False, pool=dict(before))
    pool, stalled = with_samples(before, block, known), bool(before and before["weights"][0][known].all())
    return Centre(mean_of(pool), not lacks_centre(pool["weights"][0] > 0), stalled, averaged=True, pool=pool)


@lru_cache(4)
def _core(shape: tuple[int, ...]) -> np.ndarray:
    y, x = np.ix_(*(np.arange(size) - size // 2 for size in shape))
    radius = FULL_CENTRE_SIDE // 2
    return (y**2 + x**2 <= radius**2) & (y < radius) & (x < radius)


def _noncartesian(shape: Shape, before: Mapping[str, np.ndarray], frame: NoncartesianMeasurements) -> Centre | None:
    """Gridding is slow, so after the first block it waits for as many pooled samples as seem `ample`."""
    near = np.flatnonzero(nufft.in_band(frame.trajectory, shape))
    near = near[known_in(frame.kspace.take(near, axis=1)[:, None])[0]]
    if not len(near):
        return None
    samples, points, stalled = frame.kspace.take(near, axis=1), frame.trajectory[near], False
    if "points" in before:
        earlier, present = _labels(before["points"]), _labels(points)
        stalled = bool(np.isin(present, earlier).all())
        kept = np.flatnonzero(~np.isin(earlier, present))[-MAX_POOLED_SAMPLES:]
        samples = np.concatenate([before["samples"].take(kept, axis=1), samples], axis=1)
        points = np.concatenate([before["points"][kept], points])
    pool = {**before, "samples": samples, "points": points}
    if not stalled and len(points) < min(float(before.get("ample", 0)), MAX_POOLED_SAMPLES):
        return Centre(np.zeros((len(samples), *shape), np.complex64), False, stalled, averaged=False, pool=pool)
    block = onto_grid(samples, points, shape)
    known, wanted = np.count_nonzero(known_in(block)), FULL_GRIDDED_SHARE * block[0].size
    is_full = known >= (wanted if "ample" in before else min(wanted, FIRST_GRIDDED_SAMPLES))
    centre = Centre(block, bool(is_full), stalled, averaged=False, pool=pool)
    ample = 0.9 * len(points) * (wanted / max(known, 1)) ** 0.5  # The area grows with the square of the readouts.
    return centre._replace(pool={"ample": np.asarray(ample)}) if centre.complete else centre


def _labels(points: np.ndarray) -> np.ndarray:
    """One number for each position, to a twentieth of a cell."""
    return np.rint(points * 20) @ np.array([4096.0, 1.0])
