"""The undecimated wavelet transform of planes, a row at a time. No band is ever stored whole."""

from typing import NamedTuple

import numpy as np

from sblmri.operators.undecimated import UndecimatedWavelets
from sblmri.solvers.compiled.lanes import Lanes, halves, load, load_doubled, store
from sblmri.solvers.compiled.numba_internals import inline, kernel, part, this_call
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion
from sblmri.solvers.tracking.backend import LANES, aligned_empty, padded

Taps = tuple[np.float32, ...]
Reads = int | np.ndarray


class FilterBank(NamedTuple):
    """The filter for one image size, and scratch to work in.

    `first` is the first tap's offset. `rows` (level, analysis or synthesis, y, tap) is where the row that a tap reads
    starts. `sheets` are three for each plane and level, and `lines` six rows for each seat, with a margin at both ends.
    """

    taps: Taps
    first: int
    rows: np.ndarray
    sheets: np.ndarray
    lines: np.ndarray


def make_filter_bank(wavelets: UndecimatedWavelets, planes: int, seats: int) -> FilterBank:
    (height, width), levels = wavelets.shape, wavelets.levels
    reach = np.array([[sign * 2**level * wavelets.offsets for sign in (1, -1)] for level in range(levels)])
    return FilterBank(
        tuple(wavelets.low.astype(np.float32)),
        int(wavelets.offsets[0]),
        rows=(np.arange(height)[:, None] + reach[:, :, None]) % height * width,
        sheets=aligned_empty(planes, levels, 3, height + 1, width),  # The spare row keeps them apart in the cache.
        lines=aligned_empty(seats, 6, width + 2 * padded(int(reach.max()))),
    )


@inline
def wrap(line: np.ndarray, width: int) -> None:
    """Continue the `width` pixels in the middle of `line` periodically to both its ends."""
    margin = (len(line) - width) // 2
    for x in range(0, margin, LANES):
        store(line, margin - LANES - x, load(line, margin - LANES - x + width))
        store(line, margin + width + x, load(line, margin + x))


@inline
def split(source: np.ndarray, start: int, reads: Reads, taps: Taps) -> tuple[Lanes, Lanes]:
    """The low-pass and the high-pass filter."""
    even, odd = halves(source, source, start, reads, taps)
    return even + odd, even - odd


@inline
def merge(sums: np.ndarray, differences: np.ndarray, start: int, reads: Reads, taps: Taps) -> Lanes:
    """The adjoint of `split`, from the sum and the difference of its two outputs."""
    even, odd = halves(sums, differences, start, reads, taps)
    return even + odd


@part
def split_rows(image: np.ndarray, rows: np.ndarray, taps: Taps, lines: np.ndarray) -> None:
    """Filter along y into the first two `lines`."""
    width = image.shape[1]
    margin, low, high = (lines.shape[1] - width) // 2, lines[0], lines[1]
    for x in range(0, width, LANES):
        smooth, detail = split(image, x, rows, taps)
        store(low, margin + x, smooth)
        store(high, margin + x, detail)
    wrap(low, width)
    wrap(high, width)


@kernel
def shrink(task: Task, bank: FilterBank, gains: np.ndarray, image: np.ndarray, out: np.ndarray) -> None:
    """out = Wᵀ gains W image, in a stage for each level on the way down, one on the way up, and a last one."""
    if handed_out(task, this_call()):
        return
    (planes, height, width), levels, lines = image.shape, len(bank.rows), bank.lines[task.seat]
    level = min(task.stage, 2 * levels - 1 - task.stage)
    for row in portion(task, planes * height):
        p, y = divmod(row, height)
        sheets = bank.sheets[p]
        if level == task.stage:
            split_rows(sheets[level - 1, 0] if level else image[p], bank.rows[level, 0, y], bank.taps, lines)
            _down(bank, level, y, gains[p], lines, sheets[level])
        elif level >= 0:
            _up(bank, level, y, gains[p], lines, sheets)
        else:
            upper, lower, reads, target = sheets[0, 1], sheets[0, 2], bank.rows[0, 1, y], out[p, y]
            for x in range(0, width, LANES):
                store(target, x, merge(upper, lower, x, reads, bank.taps))


@inline
def _down(bank: FilterBank, level: int, y: int, gains: np.ndarray, lines: np.ndarray, sheets: np.ndarray) -> None:
    """A level keeps its coarse image, and its details with their gains, merged along x."""
    coarse, upper, lower, taps, gap = sheets[0, y], sheets[1, y], sheets[2, y], bank.taps, 1 << level
    width, sums, differences = len(coarse), lines[2], lines[3]
    margin = (lines.shape[1] - width) // 2
    ahead, behind = margin + bank.first * gap, margin - bank.first * gap
    along_x, along_y, diagonal = gains[3 * level, y // 2], gains[3 * level + 1, y // 2], gains[3 * level + 2, y // 2]
    for x in range(0, width, LANES):
        smooth, detail = split(lines[0], ahead + x, gap, taps)
        store(coarse, x, smooth)
        store(upper, x, detail * load_doubled(along_x, x // 2))
        smooth, detail = split(lines[1], ahead + x, gap, taps)
        smooth, detail = smooth * load_doubled(along_y, x // 2), detail * load_doubled(diagonal, x // 2)
        store(sums, margin + x, smooth + detail)
        store(differences, margin + x, smooth - detail)
    wrap(sums, width)
    wrap(differences, width)
    for x in range(0, width, LANES):
        store(lower, x, merge(sums, differences, behind + x, -gap, taps))


@inline
def _up(bank: FilterBank, level: int, y: int, gains: np.ndarray, lines: np.ndarray, sheets: np.ndarray) -> None:
    """Leave in a level's last two sheets what `merge` along y needs."""
    coarse, upper, lower, taps, gap = (
        sheets[level, 0, y],
        sheets[level, 1, y],
        sheets[level, 2, y],
        bank.taps,
        1 << level,
    )
    width, sums, differences, last = len(coarse), lines[2], lines[3], len(sheets) - 1
    margin, below = (lines.shape[1] - width) // 2, min(level + 1, last)
    first, second, reads, own = sheets[below, 1], sheets[below, 2], bank.rows[below, 1, y], gains[-1, y // 2]
    for x in range(0, width, LANES):
        smooth = load(coarse, x) * load_doubled(own, x // 2) if level == last else merge(first, second, x, reads, taps)
        store(sums, margin + x, smooth + load(upper, x))
        store(differences, margin + x, smooth - load(upper, x))
    wrap(sums, width)
    wrap(differences, width)
    for x in range(0, width, LANES):
        smooth, detail = merge(sums, differences, margin - bank.first * gap + x, -gap, taps), load(lower, x)
        store(upper, x, smooth + detail)
        store(lower, x, smooth - detail)


@part
def _pool(squares: np.ndarray, side: np.float32, pairs: np.ndarray, out: np.ndarray) -> None:
    """Sum a row of `squares` in pairs, and spread the sums along x."""
    cells, centre = len(out), np.float32(1) - side - side
    for x in range(cells):
        pairs[x + 1] = squares[2 * x] + squares[2 * x + 1]
    pairs[0], pairs[cells + 1] = pairs[1], pairs[cells]
    for x in range(cells):
        out[x] = centre * pairs[x + 1] + side * (pairs[x] + pairs[x + 2])


@part
def _spread_rows(cells: np.ndarray, side: np.float32, scale: np.float32, above: np.ndarray) -> None:
    centre = np.float32(1) - side - side
    for x in range(cells.shape[1]):
        above[x] = cells[0, x]
    for y in range(len(cells) - 1):
        here, below = cells[y], cells[y + 1]
        for x in range(len(here)):
            above[x], here[x] = here[x], scale * (centre * here[x] + side * (above[x] + below[x]))
    here = cells[len(cells) - 1]
    for x in range(len(here)):
        here[x] = scale * (centre * here[x] + side * (above[x] + here[x]))


@kernel
def energies(task: Task, bank: FilterBank, image: np.ndarray, spread: np.float32, out: np.ndarray) -> None:
    """A stage for each level, and one that spreads along y."""
    if handed_out(task, this_call()):
        return
    (planes, bands, rows, _), levels, level, lines = out.shape, len(bank.rows), task.stage, bank.lines[task.seat]
    if level == levels:
        for index in portion(task, planes * bands):
            p, band = divmod(index, bands)
            _spread_rows(out[p, band], spread, np.float32(1 << 2 * min(band // 3, levels - 1)), lines[0])
        return
    (height, width), taps, gap = image.shape[1:], bank.taps, 1 << level
    ahead = (lines.shape[1] - width) // 2 + bank.first * gap
    for index in portion(task, planes * rows):
        p, row = divmod(index, rows)
        source, coarse = bank.sheets[p, level - 1, 0] if level else image[p], bank.sheets[p, level, 0]
        for half in range(2):
            y = min(2 * row + half, height - 1)
            split_rows(source, bank.rows[level, 0, y], taps, lines)
            for x in range(0, width, LANES):
                smooth, along_x = split(lines[0], ahead + x, gap, taps)
                along_y, diagonal = split(lines[1], ahead + x, gap, taps)
                store(coarse[y], x, smooth)
                a, b, c, d = along_x * along_x, along_y * along_y, diagonal * diagonal, smooth * smooth
                if half:
                    a, b = a + load(lines[2], x), b + load(lines[3], x)
                    c, d = c + load(lines[4], x), d + load(lines[5], x)
                store(lines[2], x, a)
                store(lines[3], x, b)
                store(lines[4], x, c)
                store(lines[5], x, d)
        for band in range(4 if level == levels - 1 else 3):
            _pool(lines[2 + band], spread, lines[0], out[p, 3 * level + band, row])
