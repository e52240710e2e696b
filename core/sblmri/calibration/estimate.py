"""From calibration blocks to the maps that a solver takes: one set or two, compressed, at the image's size."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration import fold_over, maps
from sblmri.calibration.compression import compress, compression_matrix
from sblmri.calibration.fold_evidence import is_needed
from sblmri.calibration.fold_over import TwoSets
from sblmri.calibration.fold_room import meets_the_edge, with_room
from sblmri.calibration.named import Arrays, replaced
from sblmri.calibration.null_space import count_patches, find_null_space
from sblmri.calibration.residual import peak_of
from sblmri.calibration.stages import Stages
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators.fourier import to_image
from sblmri.operators.nufft import Shape


class Blocks(NamedTuple):
    """(block, coil, y, x) calibration data, and the share of them that ghosts of motion may hold.

    The maps of a rival take over only if they fit the frame at hand better than the present ones. A mean that is
    `mature` has few enough ghosts to overrule an earlier second set.
    """

    samples: np.ndarray
    ghosts: float
    is_mature: bool = False
    is_rival: bool = False


def estimate(
    shape: Shape, blocks: Blocks, earlier: Mapping[str, np.ndarray], frame: KspaceMeasurements
) -> Stages[Arrays]:
    """`maps`, `compression`, `second_maps` if the object folds, and what a later estimate needs of this one.

    The maps take their phase from `earlier["phase_reference"]`, if there is one. `frame` tests for fold-over.
    """
    null_space = yield from find_null_space(blocks.samples)
    basis, positions = null_space.basis, grid.positions_of(shape)
    widest = max(blocks.samples, key=lambda block: (block.any(axis=0).sum(), abs(block).max()))
    widest = compress(basis, widest * (1 / peak_of(widest)))
    images = grid.blurred_images(widest, positions)
    first, signal, two = maps.first_guess(images, positions), grid.energy_of(images), None
    frame = replace(frame, kspace=compress(basis, frame.kspace))
    if null_space.side > 1:
        yield
        matrices = maps.image_space(null_space, positions)
        guess, first = first, maps.one_set(matrices, first)
        may_fold = isinstance(frame, CartesianMeasurements) and blocks.ghosts < 1 and min(shape) >= fold_over.MIN_SIDE
        may_fold = may_fold and fold_over.can_show_a_fold(widest)
        if may_fold:
            yield
            two = fold_over.candidate(matrices, guess, widest, positions)
        yield
        # A fold stays, but what ghosts may have feigned is tested again once they have faded.
        is_known = "second" in earlier and "new_scene" not in earlier and not blocks.is_mature
        if two and not is_known and not is_needed(shape, first, two, blocks.ghosts, None if blocks.is_rival else frame):
            two = None
        # A second set doubles a frame's time, so none is begun for a body that keeps still and clear of the edge.
        if two or (may_fold and (is_known or "has_moved" in earlier or meets_the_edge(signal))):
            two = with_room(first, signal, two)
        if two:
            first = two.first
            yield
    if "phase_reference" in earlier:
        first = grid.in_phase_with(first, compress(basis, earlier["phase_reference"]))
    found = {"first": compress(basis.conj().T, first)}
    if two:
        second = (
            grid.in_phase_with(two.second, compress(basis, earlier["second"])) if "second" in earlier else two.second
        )
        found |= _two_sets(shape, two._replace(first=first, second=second), signal)
        found["second"] = compress(basis.conj().T, second)
    else:
        found |= _one_set(shape, first, signal, frame)
    found["patches"] = np.asarray(count_patches(blocks.samples, null_space.side))
    found["compression"] = found["compression"] @ basis
    return replaced(found, "null_space_", null_space._asdict())


def _one_set(shape: Shape, coarse: np.ndarray, signal: np.ndarray, frame: KspaceMeasurements) -> Arrays:
    if isinstance(frame, CartesianMeasurements) and frame.mask is None and len(frame.lines) == shape[0]:
        images = to_image(frame.kspace / (abs(frame.kspace).max() or 1))
        if images.any():
            full, signal = maps.corrected_by(grid.unit(grid.interpolate(coarse, shape)), images)
            compression = compression_matrix(full, signal)
            return {"compression": compression, "maps": compress(compression, full)}
    compression = compression_matrix(coarse, signal)
    direction, norm = _compressed(shape, compression, coarse)
    return {"compression": compression, "maps": direction * norm}


def _two_sets(shape: Shape, two: TwoSets, signal: np.ndarray) -> Arrays:
    both = np.concatenate([two.first, two.second], axis=1)
    compression = compression_matrix(both, np.concatenate([signal, two.signal]), sets=2)
    direction, norm = _compressed(shape, compression, two.first)
    second = fold_over.at_full_size(direction, compress(compression, two.second), two.extent, shape)
    return {"compression": compression, "maps": direction * norm, "second_maps": second}


def _compressed(shape: Shape, compression: np.ndarray, coarse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit maps of the virtual coils at full size, and the share of the sensitivity that they keep."""
    virtual = compress(compression, coarse)
    norm = grid.interpolate(np.sqrt(grid.energy_of(virtual)), shape).clip(0, 1)
    return grid.unit(grid.interpolate(virtual, shape)), norm
