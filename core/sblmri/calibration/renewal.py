"""When estimated maps are renewed, and from which data.

Until the centre of k-space has been covered, each frame gives a provisional guess. Then the maps are renewed whenever
the calibration data have doubled, up to a limit, and after that only when new data contradict them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from sblmri.calibration.centre import Centre, calibration_block, gather_centre, mean_of
from sblmri.calibration.compression import compress
from sblmri.calibration.estimate import Blocks, estimate
from sblmri.calibration.fold_evidence import pooled_columns, with_columns
from sblmri.calibration.named import Arrays, replaced, within, without
from sblmri.calibration.null_space import NullSpace, count_patches, kernel_side, violation
from sblmri.calibration.residual import has_whole_lines
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators.nufft import Shape

MAX_BLOCKS = 8
"""Frames with a full centre that are kept."""

MAX_CYCLES = 16
"""Interleaved frames are averaged over this many times the frames that first covered the centre, and then afresh."""

GHOSTED_CYCLES = 4
"""A mean over fewer cycles has ghosts of motion, and does not join blocks that have none."""

MAX_POOLED = 64
"""Frames that go into the columns which test for fold-over."""

GHOSTS = 0.03
"""The share of one cycle's mean that may be ghosts. It falls with the square of the cycles, up to the number above."""

CONTRADICTION = (3.0, 3e-4)
"""A block contradicts the maps when its part in their null space is this many times the noise, and this share."""

BRIGHTENING = 4
"""So does a block with this many times the peak of all before it: those held little but noise."""

RESTING_FRAMES = 7
"""Frames off the grid that pass unchecked between two checks of settled maps, since gridding them is slow."""

MODEL = ("maps", "second_maps", "compression", "first", "second", "null_space_")
EVIDENCE = ("blocks", "patches", "pool_", "columns_", "cycle", "averaged_cycles", "resting", "settled")


def renewed(shape: Shape, before: Arrays, frame: KspaceMeasurements) -> Arrays:
    """The carried arrays after one more frame. `maps` is a new object only if the maps have changed."""
    carried, blocks = _gathered(shape, before, frame)
    block = None if frame.calibration is None else calibration_block(shape, frame.calibration)
    if block is not None and is_usable(block) and not np.array_equal(block, before.get("calibration", ())):
        carried = without(carried, "phase_reference", "second") | {"calibration": block, "blocks": block[None]}
        carried, blocks = carried | {"settled": np.asarray(True)}, Blocks(block[None], GHOSTS)
    return with_estimate(shape, carried, blocks, frame) if blocks else carried


def is_usable(block: np.ndarray) -> bool:
    return kernel_side(block[None]) > 1


def with_estimate(shape: Shape, carried: Arrays, blocks: Blocks, frame: KspaceMeasurements) -> Arrays:
    """The first maps that are no guess become the phase reference. Later ones take over only in phase with it."""
    if "whitening" in carried:
        whitened = partial(compress, carried["whitening"])
        columns = blocks.columns and blocks.columns._replace(data=whitened(blocks.columns.data))
        blocks = Blocks(np.stack([whitened(block) for block in blocks.samples]), blocks.ghosts, columns)
        frame = replace(frame, kspace=whitened(frame.kspace))
    found = estimate(shape, blocks, carried, frame)
    found["patches"] = np.asarray(count_patches(blocks.samples, null_space_of(found).side))
    first = found.pop("first")
    if "settled" in carried and (
        "phase_reference" not in carried or "new_scene" in carried or ("second" in found) != ("second" in carried)
    ):
        found["phase_reference"], carried = first, without(carried, "new_scene")
    return without(carried, *MODEL) | found


def restarted(carried: Mapping[str, np.ndarray]) -> Arrays:
    """Forget the calibration data. The maps hold until the next frame replaces them."""
    return without(carried, *EVIDENCE) | {"new_scene": np.asarray(True)}


def null_space_of(carried: Mapping[str, np.ndarray]) -> NullSpace:
    return NullSpace(**within(carried, "null_space_"))


def _gathered(shape: Shape, before: Arrays, frame: KspaceMeasurements) -> tuple[Arrays, Blocks | None]:
    """The carried arrays with this frame's centre; and the blocks to estimate from, if that is due."""
    if before.get("resting"):
        return before | {"resting": np.asarray(before["resting"] - 1)}, None
    centre = gather_centre(shape, within(before, "pool_"), frame)
    if centre is None:
        return before, None
    carried = replaced(before, "pool_", centre.pool)
    is_early = before.get("averaged_cycles", 0) < GHOSTED_CYCLES and before.get("columns_frames", 0) < MAX_POOLED
    if centre.averaged and is_early and isinstance(frame, CartesianMeasurements) and has_whole_lines(frame):
        carried = replaced(carried, "columns_", with_columns(shape, within(before, "columns_"), frame))
    if "cycle" not in before and not centre.complete:
        is_news = not centre.stalled or "null_space_basis" not in before or _contradicts(before, centre.block)
        guess = Blocks(centre.block[None], 1 if centre.pool.get("frames", 1) > 1 else GHOSTS)
        return carried, guess if is_news and "settled" not in before else None
    carried, is_due = _with_mean(carried, centre) if centre.averaged else _with_block(carried, centre)
    if not is_due:
        is_full = isinstance(frame, NoncartesianMeasurements) and len(carried["blocks"]) == MAX_BLOCKS
        return carried | ({"resting": np.asarray(RESTING_FRAMES)} if is_full else {}), None
    blocks = evidence(shape, carried)
    if centre.averaged and _cycles(carried) >= MAX_CYCLES:
        carried = without(carried, "pool_")
    return carried | {"settled": np.asarray(True)}, blocks


def evidence(shape: Shape, carried: Mapping[str, np.ndarray]) -> Blocks:
    """All calibration data. The mean counts for more with each cycle, as its noise and ghosts fall."""
    blocks, cycles = list(carried.get("blocks", ())), _cycles(carried)
    if cycles >= GHOSTED_CYCLES or not blocks:
        mean = mean_of(within(carried, "pool_"))
        blocks = [*(block / np.float32(max(cycles, 1)) for block in blocks), mean]
    ghosts = GHOSTS / (GHOSTED_CYCLES if "blocks" in carried else min(max(cycles, 1), GHOSTED_CYCLES)) ** 2
    is_pooled = cycles >= GHOSTED_CYCLES and "columns_sums" in carried
    columns = pooled_columns(shape, within(carried, "columns_"), ghosts) if is_pooled else None
    return Blocks(np.stack(blocks), ghosts, columns)


def _cycles(carried: Mapping[str, np.ndarray]) -> float:
    return float(carried.get("pool_frames", 0) / carried["cycle"]) if "cycle" in carried else 0


def _with_mean(carried: Arrays, centre: Centre) -> tuple[Arrays, bool]:
    carried = {"cycle": carried["pool_frames"]} | carried
    cycles, used = _cycles(carried), int(carried.get("averaged_cycles", 0))
    if cycles >= max(2 * used, GHOSTED_CYCLES if "blocks" in carried else 1):
        return carried | {"averaged_cycles": np.asarray(int(cycles))}, True
    if cycles < MAX_CYCLES:
        return carried, False
    if _contradicts(carried, centre.block):
        return without(carried, "blocks") | {"new_scene": np.asarray(True)}, True
    return without(carried, "pool_"), False


def _with_block(carried: Arrays, centre: Centre) -> tuple[Arrays, bool]:
    """Only full blocks are stacked: one that stalled would repeat the same error, and pass it off as signal."""
    block = centre.block[None]
    if "blocks" not in carried:
        return carried | {"blocks": block}, True
    if _contradicts(carried, centre.block) or abs(block).max() > BRIGHTENING * abs(carried["blocks"]).max():
        return restarted(carried) | {"blocks": block}, True
    if not centre.full or len(carried["blocks"]) == MAX_BLOCKS:
        return carried, False
    blocks = np.concatenate([carried["blocks"], block])
    doubled = count_patches(blocks, null_space_of(carried).side) >= 2 * carried["patches"]
    return carried | {"blocks": blocks}, bool(doubled) or len(blocks) == MAX_BLOCKS


def _contradicts(carried: Mapping[str, np.ndarray], block: np.ndarray) -> bool:
    whitened = compress(carried["whitening"], block) if "whitening" in carried else block
    over_noise, share = violation(null_space_of(carried), whitened)
    return over_noise > CONTRADICTION[0] and share > CONTRADICTION[1]
