"""Which calibration data are kept, and when maps are due to be estimated from them.

Until the centre of k-space has been covered, each frame gives a provisional guess. Then the maps are due whenever the
data have doubled, up to a limit; when the body has moved; and when new data contradict them.
"""

from collections.abc import Mapping

import numpy as np

from sblmri.calibration.centre import Centre, gather_centre, mean_of, with_samples
from sblmri.calibration.estimate import Blocks
from sblmri.calibration.named import Arrays, replaced, within, without
from sblmri.calibration.new_scene import (
    contradicts,
    covariance_of,
    departure,
    has_drifted,
    has_only_moved,
    is_brighter,
    null_space_of,
)
from sblmri.calibration.null_space import count_patches, known_in
from sblmri.calibration.residual import has_whole_lines, peak_of
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators.nufft import Shape

MAX_BLOCKS = 4
"""Frames with a full centre that are stacked; and as many again in which the body has moved somewhere new."""

RIVAL_FRAMES = (8, 24)
"""After this many of them, their mean is tried instead. It is wider and less noisy, but may have ghosts."""

MAX_CYCLES = 16
"""Interleaved frames are averaged over this many times the frames that first covered the centre, and then afresh."""

GHOSTS, GHOSTED_CYCLES = 0.03, 4
"""The share of one cycle's mean that may be ghosts. It falls with the square of the cycles, up to this many."""

MOVED_MEAN, MOVED_FRAME = 0.006, 0.02
"""The body has moved when the mean departs by this share from the one that gave the maps, or a frame from all that did.
Maps are poor where it has not been, though too little to contradict them, and unfolding amplifies that."""

_EVIDENCE = (
    "blocks",
    "pool_",
    "rival_",
    "cycle",
    "used_",
    "has_moved",
    "covariance",
    "job_",
    "next_",
    "peak",
    "settled",
)


def gathered(shape: Shape, before: Arrays, frame: KspaceMeasurements) -> tuple[Arrays, Blocks | None]:
    """The carried arrays with this frame's centre; and the blocks to estimate from, if that is due."""
    if "covariance" in before and not has_drifted(frame, before["covariance"]):
        return before, None
    centre = gather_centre(shape, within(before, "pool_"), frame)
    if centre is None:
        return before, None
    if centre.complete and is_brighter(before, centre.block):
        return gathered(shape, restarted(before), frame)
    carried = replaced(before, "pool_", centre.pool)
    if "cycle" not in before and not centre.complete:
        return carried, None if "settled" in before else _guess(before, centre)
    if centre.averaged:
        carried, blocks = _with_mean(carried, centre, frame)
    else:
        carried, blocks = _with_block(shape, carried, centre, frame)
    if blocks:
        peak = max(peak_of(centre.block), float(carried.get("peak", 0)))
        carried = carried | {"settled": np.asarray(True), "peak": np.asarray(peak)}
    return carried, blocks


def evidence(carried: Mapping[str, np.ndarray]) -> Blocks:
    """The stacked blocks and the mean of interleaved frames, which counts for more as its noise and ghosts fall."""
    blocks, cycles = list(carried.get("blocks", ())), _cycles(carried)
    if cycles >= GHOSTED_CYCLES or not blocks:
        blocks = [*(block / np.float32(max(cycles, 1)) for block in blocks), mean_of(within(carried, "pool_"))]
    ghosts = GHOSTS / (GHOSTED_CYCLES if "blocks" in carried else min(max(cycles, 1), GHOSTED_CYCLES)) ** 2
    return Blocks(np.stack(blocks), ghosts, is_mature=cycles >= GHOSTED_CYCLES)


def rival_evidence(carried: Mapping[str, np.ndarray]) -> Blocks:
    """The mean of the frames that have a full centre."""
    return Blocks(mean_of(within(carried, "rival_"))[None], GHOSTS, is_rival=True)


def restarted(carried: Mapping[str, np.ndarray]) -> Arrays:
    """Forget the calibration data. The maps hold until the next frame replaces them."""
    return without(carried, *_EVIDENCE) | {"new_scene": np.asarray(True)}


def _guess(before: Arrays, centre: Centre) -> Blocks | None:
    if centre.stalled and "null_space_basis" in before and not contradicts(before, centre.block):
        return None
    return Blocks(centre.block[None], 1 if centre.pool.get("frames", 1) > 1 else GHOSTS)


def _cycles(carried: Mapping[str, np.ndarray]) -> float:
    return float(carried.get("pool_frames", 0) / carried["cycle"]) if "cycle" in carried else 0


def _with_mean(carried: Arrays, centre: Centre, frame: KspaceMeasurements) -> tuple[Arrays, Blocks | None]:
    carried, blocks = {"cycle": carried["pool_frames"]} | carried, None
    cycles = _cycles(carried)
    growth = 2 if carried["cycle"] > 1 else 4  # A centre from a single frame has no ghosts to lose.
    if cycles >= max(growth * int(carried.get("used_cycles", 0)), GHOSTED_CYCLES if "blocks" in carried else 1):
        carried, blocks = carried | {"used_cycles": np.asarray(int(cycles))}, evidence(carried)
    elif cycles >= MAX_CYCLES and contradicts(carried, centre.block):
        carried = without(carried, "blocks") | {"new_scene": np.asarray(True)}
        blocks = evidence(carried)
    elif has_whole_lines(frame) and _mean_has_moved(carried, centre.block):
        carried, blocks = carried | {"has_moved": np.asarray(True)}, evidence(carried)
    if blocks:
        carried = carried | {"used_mean": centre.block}
    return (without(carried, "pool_") if cycles >= MAX_CYCLES else carried), blocks


def _mean_has_moved(carried: Arrays, mean: np.ndarray) -> bool:
    """Asked at the end of a cycle, where the mean has the fewest ghosts."""
    cycles = _cycles(carried)
    if cycles % 1 or cycles < (GHOSTED_CYCLES if "blocks" in carried else 2):
        return False
    return "used_mean" in carried and departure(mean, carried["used_mean"]) > MOVED_MEAN


def _fold_has_moved(carried: Arrays, block: np.ndarray) -> bool:
    """The null space cannot tell, since it admits the second set beyond the extent that the maps give it."""
    if "second" not in carried or "job_wait" in carried:
        return False
    return all(departure(block, stacked) > MOVED_FRAME for stacked in carried["blocks"][::-1])


def _stacked_on(carried: Arrays, block: np.ndarray) -> Arrays:
    return carried | {"blocks": np.concatenate([carried["blocks"], block[None]])[-2 * MAX_BLOCKS :]}


def _with_block(
    shape: Shape, carried: Arrays, centre: Centre, frame: KspaceMeasurements
) -> tuple[Arrays, Blocks | None]:
    """Only full blocks are stacked: one that stalled would repeat the same error, and pass it off as signal."""
    block, on_grid = centre.block, isinstance(frame, CartesianMeasurements)
    if "blocks" in carried and contradicts(carried, block):
        if not has_only_moved(shape, carried, frame):
            carried = restarted(carried)
        elif "job_wait" not in carried:
            carried = _stacked_on(without(carried, "rival_"), block)
            return carried, evidence(carried)
    stack, count = carried.get("blocks", block[None][:0]), int(carried.get("rival_frames", 0)) + 1
    if has_whole_lines(frame) and count <= RIVAL_FRAMES[-1]:
        rival = with_samples(within(carried, "rival_"), block, known_in(block))
        carried = replaced(carried, "rival_", rival)
        if count in RIVAL_FRAMES:
            return carried, rival_evidence(carried)
    if len(stack) >= MAX_BLOCKS and centre.full and _fold_has_moved(carried, block):
        carried = _stacked_on(carried, block)
        return carried, evidence(carried)._replace(is_rival=True)
    is_wanted = len(stack) < MAX_BLOCKS and (centre.full or not len(stack))
    if not on_grid and (not is_wanted or len(stack) == MAX_BLOCKS - 1):
        carried = carried | {"covariance": covariance_of(frame)}
    if not is_wanted:
        return carried, None
    carried = carried | {"blocks": np.concatenate([stack, block[None]])}
    is_due = len(stack) in (0, MAX_BLOCKS - 1) or (
        on_grid and count_patches(carried["blocks"], null_space_of(carried).side) >= 2 * carried["patches"]
    )
    return carried, evidence(carried) if is_due else None
