"""The undecimated wavelet transform of one plane, a row at a time. No band is ever stored whole."""

from typing import NamedTuple

import numpy as np

from sblmri.operators.undecimated import UndecimatedWavelets
from sblmri.solvers.tracking.compiled.jit import inline, kernel, part
from sblmri.solvers.tracking.compiled.lanes import Lanes, halves, load, load_doubled, store
from sblmri.solvers.tracking.planes import LANES, aligned_empty, padded

Taps = tuple[np.float32, ...]
Reads = int | np.ndarray


class FilterBank(NamedTuple):
    """The filter for one image size, and room to work in.

    `first` is the first tap's offset. `rows` (level, analysis or synthesis, y, tap) is where the row that a tap reads
    starts. `sheets` are three planes for each level, and `lines` six rows with a margin at both ends.
    """

    taps: Taps
    first: int
    rows: np.ndarray
    sheets: np.ndarray
    lines: np.ndarray


def make_filter_bank(wavelets: UndecimatedWavelets) -> FilterBank:
    (height, width), levels = wavelets.shape, wavelets.levels
    reach = np.array([[sign * 2**level * wavelets.offsets for sign in (1, -1)] for level in range(levels)])
    return FilterBank(
        tuple(wavelets.low.astype(np.float32)),
        int(wavelets.offsets[0]),
        rows=(np.arange(height)[:, None] + reach[:, :, None]) % height * width,
        sheets=aligned_empty(levels, 3, height + 1, width),  # Without the spare row, they would compete in the cache.
        lines=aligned_empty(6, width + 2 * padded(int(reach.max()))),
    )


@inline
def _wrap(line: np.ndarray, width: int) -> None:
    """Continue the `width` pixels in the middle of `line` periodically to both its ends."""
    margin = (len(line) - width) // 2
    for x in range(0, margin, LANES):
        store(line, margin - LANES - x, load(line, margin - LANES - x + width))
        store(line, margin + width + x, load(line, margin + x))


@inline
def _split(source: np.ndarray, start: int, reads: Reads, taps: Taps) -> tuple[Lanes, Lanes]:
    """The low-pass and the high-pass filter."""
    even, odd = halves(source, source, start, reads, taps)
    return even + odd, even - odd


@inline
def _merge(sums: np.ndarray, differences: np.ndarray, start: int, reads: Reads, taps: Taps) -> Lanes:
    """The adjoint of `_split`, from the sum and the difference of its two outputs."""
    even, odd = halves(sums, differences, start, reads, taps)
    return even + odd


@part
def _split_rows(image: np.ndarray, rows: np.ndarray, taps: Taps, lines: np.ndarray) -> None:
    """Filter along y into the first two `lines`."""
    width = image.shape[1]
    margin, low, high = (lines.shape[1] - width) // 2, lines[0], lines[1]
    for x in range(0, width, LANES):
        smooth, detail = _split(image, x, rows, taps)
        store(low, margin + x, smooth)
        store(high, margin + x, detail)
    _wrap(low, width)
    _wrap(high, width)


@kernel
def shrink(bank: FilterBank, gains: np.ndarray, image: np.ndarray, out: np.ndarray) -> None:
    """out = Wᵀ gains W image. On the way down each level keeps its coarse image and its details, merged along x."""
    (height, width), levels, taps, lines = image.shape, len(bank.rows), bank.taps, bank.lines
    margin, sums, differences = (lines.shape[1] - width) // 2, lines[2], lines[3]
    for level in range(levels):
        source = bank.sheets[level - 1, 0] if level else image
        coarse, upper, lower, gap = bank.sheets[level, 0], bank.sheets[level, 1], bank.sheets[level, 2], 1 << level
        ahead, behind = margin + bank.first * gap, margin - bank.first * gap
        for y in range(height):
            _split_rows(source, bank.rows[level, 0, y], taps, lines)
            along_x, along_y = gains[3 * level, y // 2], gains[3 * level + 1, y // 2]
            diagonal = gains[3 * level + 2, y // 2]
            for x in range(0, width, LANES):
                smooth, detail = _split(lines[0], ahead + x, gap, taps)
                store(coarse[y], x, smooth)
                store(upper[y], x, detail * load_doubled(along_x, x // 2))
                smooth, detail = _split(lines[1], ahead + x, gap, taps)
                smooth, detail = smooth * load_doubled(along_y, x // 2), detail * load_doubled(diagonal, x // 2)
                store(sums, margin + x, smooth + detail)
                store(differences, margin + x, smooth - detail)
            _wrap(sums, width)
            _wrap(differences, width)
            for x in range(0, width, LANES):
                store(lower[y], x, _merge(sums, differences, behind + x, -gap, taps))
    for level in range(levels - 1, -1, -1):
        coarse, upper, lower, gap = bank.sheets[level, 0], bank.sheets[level, 1], bank.sheets[level, 2], 1 << level
        behind, below = margin - bank.first * gap, bank.sheets[min(level + 1, levels - 1)]
        for y in range(height):
            for x in range(0, width, LANES):
                if level == levels - 1:
                    smooth = load(coarse[y], x) * load_doubled(gains[3 * levels, y // 2], x // 2)
                else:
                    smooth = _merge(below[1], below[2], x, bank.rows[level + 1, 1, y], taps)
                store(sums, margin + x, smooth + load(upper[y], x))
                store(differences, margin + x, smooth - load(upper[y], x))
            _wrap(sums, width)
            _wrap(differences, width)
            for x in range(0, width, LANES):
                smooth, detail = _merge(sums, differences, behind + x, -gap, taps), load(lower[y], x)
                store(upper[y], x, smooth + detail)
                store(lower[y], x, smooth - detail)
    for y in range(height):
        for x in range(0, width, LANES):
            store(out[y], x, _merge(bank.sheets[0, 1], bank.sheets[0, 2], x, bank.rows[0, 1, y], taps))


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
def energies(bank: FilterBank, image: np.ndarray, spread: np.float32, out: np.ndarray) -> None:
    (height, width), levels, taps, lines = image.shape, len(bank.rows), bank.taps, bank.lines
    for level in range(levels):
        source, coarse, gap = bank.sheets[level - 1, 0] if level else image, bank.sheets[level, 0], 1 << level
        ahead, bands = (lines.shape[1] - width) // 2 + bank.first * gap, 4 if level == levels - 1 else 3
        for row in range(2 * out.shape[1]):
            y = min(row, height - 1)
            _split_rows(source, bank.rows[level, 0, y], taps, lines)
            for x in range(0, width, LANES):
                smooth, along_x = _split(lines[0], ahead + x, gap, taps)
                along_y, diagonal = _split(lines[1], ahead + x, gap, taps)
                store(coarse[y], x, smooth)
                a, b, c, d = along_x * along_x, along_y * along_y, diagonal * diagonal, smooth * smooth
                if row % 2:
                    a, b, c, d = (
                        a + load(lines[2], x),
                        b + load(lines[3], x),
                        c + load(lines[4], x),
                        d + load(lines[5], x),
                    )
                store(lines[2], x, a)
                store(lines[3], x, b)
                store(lines[4], x, c)
                store(lines[5], x, d)
            for band in range(bands if row % 2 else 0):
                _pool(lines[2 + band], spread, lines[0], out[3 * level + band, row // 2])
        for band in range(bands):
            _spread_rows(out[3 * level + band], spread, np.float32(gap * gap), lines[0])
