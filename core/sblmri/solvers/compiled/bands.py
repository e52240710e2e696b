"""The undecimated wavelet transform with its bands stored, for work that joins one frame's with another's."""

import numpy as np

from sblmri.solvers.compiled.filters import FilterBank, merge, split, split_rows, wrap
from sblmri.solvers.compiled.lanes import load, load_doubled, store
from sblmri.solvers.compiled.numba_internals import kernel, this_call
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion
from sblmri.solvers.tracking.backend import LANES


@kernel
def analyse(task: Task, bank: FilterBank, image: np.ndarray, out: np.ndarray) -> None:
    """A stage for each level."""
    if handed_out(task, this_call()):
        return
    (planes, height, width), level, lines, gap = image.shape, task.stage, bank.lines[task.seat], 1 << task.stage
    ahead = (lines.shape[1] - width) // 2 + bank.first * gap
    for row in portion(task, planes * height):
        p, y = divmod(row, height)
        split_rows(bank.sheets[p, level - 1, 0] if level else image[p], bank.rows[level, 0, y], bank.taps, lines)
        coarse = out[p, -1, y] if level == len(bank.rows) - 1 else bank.sheets[p, level, 0, y]
        along_x, along_y, diagonal = out[p, 3 * level, y], out[p, 3 * level + 1, y], out[p, 3 * level + 2, y]
        for x in range(0, width, LANES):
            (a, b), (c, d) = split(lines[0], ahead + x, gap, bank.taps), split(lines[1], ahead + x, gap, bank.taps)
            store(coarse, x, a)
            store(along_x, x, b)
            store(along_y, x, c)
            store(diagonal, x, d)


@kernel
def synthesise(task: Task, bank: FilterBank, bands: np.ndarray, out: np.ndarray) -> None:
    """A stage for each level, from the coarsest, merges along y what the one before left, and then along x."""
    if handed_out(task, this_call()):
        return
    (planes, height, width), lines, taps = out.shape, bank.lines[task.seat], bank.taps
    level, margin = len(bank.rows) - 1 - task.stage, (lines.shape[1] - width) // 2
    for row in portion(task, planes * height):
        p, y = divmod(row, height)
        coarse = out[p, y] if task.stage else bands[p, -1, y]
        if task.stage:
            upper, lower, reads = bank.sheets[p, level + 1, 1], bank.sheets[p, level + 1, 2], bank.rows[level + 1, 1, y]
            for x in range(0, width, LANES):
                store(coarse, x, merge(upper, lower, x, reads, taps))
        if level < 0:
            continue
        for half in range(2):
            smooth, detail = bands[p, 3 * level + 1, y] if half else coarse, bands[p, 3 * level + 2 * half, y]
            sums, differences = lines[2 * half], lines[2 * half + 1]
            for x in range(0, width, LANES):
                store(sums, margin + x, load(smooth, x) + load(detail, x))
                store(differences, margin + x, load(smooth, x) - load(detail, x))
            wrap(sums, width)
            wrap(differences, width)
        gap, first, second = -1 << level, bank.sheets[p, level, 1, y], bank.sheets[p, level, 2, y]
        for x in range(0, width, LANES):
            at = margin + bank.first * gap + x
            low, high = merge(lines[0], lines[1], at, gap, taps), merge(lines[2], lines[3], at, gap, taps)
            store(first, x, low + high)
            store(second, x, low - high)


@kernel
def accumulate(
    task: Task, total: np.ndarray, own: np.ndarray, other: np.ndarray, gains: np.ndarray, is_scaled: bool
) -> None:
    """The arrays come as (plane and band, y, x)."""
    if handed_out(task, this_call()):
        return
    for row in portion(task, len(total) * total.shape[1]):
        band, y = divmod(row, total.shape[1])
        target, source, factors, scales = total[band, y], other[band, y], gains[band, y // 2], own[band, y // 2]
        for x in range(0, len(target), LANES):
            value = load(target, x) + load_doubled(factors, x // 2) * load(source, x)
            store(target, x, value * load_doubled(scales, x // 2) if is_scaled else value)
