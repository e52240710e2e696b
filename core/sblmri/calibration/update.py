"""The coils' part of a step: which maps apply to a frame, and when estimated ones are renewed.

Maps are estimated from the first frame that has signal, again whenever the calibration data have doubled, up to
`MAX_BLOCKS` blocks, and from then on only when a frame contradicts them.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.calibration import maps as estimation
from sblmri.calibration.centre import Centre, gather_centre
from sblmri.calibration.compression import compress, compression_matrix
from sblmri.calibration.delay import with_delay_corrected
from sblmri.calibration.null_space import NullSpace, count_patches, find_null_space, kernel_side, violation
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.fourier import to_image
from sblmri.operators.nufft import Shape

PREFIX = "coils_"
MAX_BLOCKS = 8
CONTRADICTION = (3.0, 3e-4)
"""A block contradicts the maps when it breaks their relations by this much more than noise, and by this share."""

NO_CENTRE = (
    "The centre of k-space has too many gaps to estimate coil maps from, so the image may be aliased. "
    "Send maps, or measure the six central lines, in one frame or over several."
)

Carried = dict[str, np.ndarray]


class Coils(NamedTuple):
    """The coil model for one frame.

    `arrays` are the ones passed in, with those whose names start with `coils_` renewed. `measurements` and `maps`
    (virtual coil, y, x) have been through `compression` (virtual coil, coil), and a radial trajectory is corrected for
    the gradient delay. `changed` says that the maps or the
    compression differ from the previous frame's, and `estimated` that the image's phase has no reference.
    """

    arrays: dict[str, np.ndarray]
    measurements: KspaceMeasurements
    maps: np.ndarray
    compression: np.ndarray
    changed: bool
    estimated: bool
    warnings: tuple[str, ...]
    provisional: bool = False
    second_maps: np.ndarray | None = None
    unexplained: float = 0.0


def update_coils(shape: Shape, arrays: Mapping[str, np.ndarray], measurements: KspaceMeasurements) -> Coils:
    """Take one frame into the coil model. Given maps hold until others are given; one coil needs none."""
    before = _within(arrays, PREFIX)
    with single_threaded_blas():
        if isinstance(measurements, NoncartesianMeasurements):
            measurements = with_delay_corrected(measurements)
        if measurements.maps is not None:
            carried = _given(before, measurements.maps)
        elif "given" in before:
            carried = before
        elif len(measurements.kspace) == 1:
            carried = _given(before, np.ones((1, *shape), np.complex64))
        else:
            carried = _estimated(shape, before or _uniform(shape, len(measurements.kspace)), measurements)
        kspace = compress(carried["compression"], measurements.kspace)
    return Coils(
        _without(arrays, PREFIX) | _prefixed(carried, PREFIX),
        replace(measurements, kspace=kspace, maps=None),
        carried["maps"],
        carried["compression"],
        carried["maps"] is not before.get("maps"),
        "given" not in carried,
        (NO_CENTRE,) if _lacks_centre(carried) else (),
        "given" not in carried and "blocks" not in carried,
    )


def maps_from_calibration(shape: Shape, scan: CartesianMeasurements) -> np.ndarray | None:
    """Maps (coil, y, x) of unit root-sum-of-squares from a separate scan; None if its centre has too many gaps."""
    centre = gather_centre(shape, {}, scan)
    if centre is None or kernel_side(centre.block[None]) == 1:
        return None
    with single_threaded_blas():
        coarse, _ = estimation.coarse_maps(shape, find_null_space(centre.block[None]), centre.block)
        return estimation.interpolate(coarse, shape)


def _given(before: Carried, maps: np.ndarray) -> Carried:
    compression = compression_matrix(maps)
    carried = {"given": np.asarray(True), "compression": compression, "maps": compress(compression, maps).copy()}
    return (
        before if all(name in before and np.array_equal(before[name], carried[name]) for name in carried) else carried
    )


def _uniform(shape: Shape, coils: int) -> Carried:
    """What stands in until a frame has signal."""
    maps = np.full((coils, *shape), coils**-0.5, np.complex64)
    return {"maps": maps, "compression": np.eye(coils, dtype=np.complex64)}


def _estimated(shape: Shape, before: Carried, frame: KspaceMeasurements) -> Carried:
    centre = gather_centre(shape, _within(before, "pending_"), frame)
    if centre is None:
        return before
    carried = _without(before, "pending_")
    if centre.full or (centre.stalled and kernel_side(centre.block[None]) > 1):
        return carried | _with_block(shape, before, centre, frame)
    carried |= _prefixed(centre.pending, "pending_")
    return carried | _estimate(shape, before, centre.block[None], frame) if _is_best_so_far(before, centre) else carried


def _is_best_so_far(before: Carried, centre: Centre) -> bool:
    """Whether an unfinished block is worth provisional maps."""
    return "blocks" not in before and (not centre.stalled or _contradicts(before, centre.block))


def _with_block(shape: Shape, before: Carried, centre: Centre, frame: KspaceMeasurements) -> Carried:
    """Only full blocks are stacked: one that stalled would repeat the same error, and pass it off as signal."""
    if "blocks" not in before or _contradicts(before, centre.block):
        blocks = centre.block[None]
    elif centre.full and len(before["blocks"]) < MAX_BLOCKS:
        blocks = np.concatenate([before["blocks"], centre.block[None]])
        if len(blocks) < MAX_BLOCKS and count_patches(blocks, _null_space(before).side) < 2 * before["patches"]:
            return {"blocks": blocks}
    else:
        return {}
    return {"blocks": blocks} | _estimate(shape, before, blocks, frame)


def _contradicts(before: Carried, block: np.ndarray) -> bool:
    over_noise, share = violation(_null_space(before), block)
    return over_noise > CONTRADICTION[0] and share > CONTRADICTION[1]


def _estimate(shape: Shape, before: Carried, blocks: np.ndarray, frame: KspaceMeasurements) -> Carried:
    null_space = find_null_space(blocks)
    widest = blocks[np.argmax(blocks.any(axis=1).sum(axis=(1, 2)))]
    coarse, signal = estimation.coarse_maps(shape, null_space, widest)
    if "coarse" in before:
        coarse = estimation.in_phase_with(coarse, before["coarse"])
    maps = estimation.interpolate(coarse, shape)
    if isinstance(frame, CartesianMeasurements) and frame.mask is None and len(frame.lines) == shape[0]:
        maps, signal = estimation.corrected_by(maps, to_image(frame.kspace / abs(frame.kspace).max()))
        compression = compression_matrix(maps, signal)
    else:
        compression = compression_matrix(coarse, signal)
    return _prefixed(null_space._asdict(), "relations_") | {
        "patches": np.asarray(count_patches(blocks, null_space.side)),
        "coarse": coarse,
        "compression": compression,
        "maps": compress(compression, maps),
    }


def _lacks_centre(carried: Carried) -> bool:
    return "coarse" in carried and "blocks" not in carried and _null_space(carried).side == 1


def _null_space(carried: Carried) -> NullSpace:
    return NullSpace(**_within(carried, "relations_"))


def _within(arrays: Mapping[str, np.ndarray], prefix: str) -> Carried:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _without(arrays: Mapping[str, np.ndarray], prefix: str) -> Carried:
    return {name: array for name, array in arrays.items() if not name.startswith(prefix)}


def _prefixed(arrays: Mapping[str, np.ndarray], prefix: str) -> Carried:
    return {prefix + name: array for name, array in arrays.items()}
