"""The undecimated wavelet transform with periodic edges, a row at a time.

Images have padded rows, of which `width` pixels count. `low` and `high` are the filters.
A *cell* is 2×2 neighbouring coefficients of one band: energies and gains are kept per cell.
"""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.compiled.jit import inline, kernel, part
from sblmri.solvers.tracking.compiled.lanes import LANES, Lanes, filtered, load, load_doubled, store

Taps = tuple[np.float32, ...]
Reads = int | np.ndarray

SPREAD = 0.15
"""The share of a cell's energy that goes to each neighbour. Edges span cells, and four numbers make a poor variance."""


class Transform(NamedTuple):
    """The filters for one image size, and room for the coefficients of one real image.

    `rows` (level, analysis or synthesis, y, tap) is where the row that a tap reads starts. `bands` run from the
    finest level's three details to the coarse image. `shares` is the part of white noise's energy that each takes.
    """

    width: int
    low: Taps
    high: Taps
    rows: np.ndarray
    shares: np.ndarray
    bands: np.ndarray
    spare: np.ndarray
    lines: np.ndarray
    pooled: np.ndarray


@inline
def _wrap(line: np.ndarray, margin: int, width: int) -> None:
    """Continue line[margin : margin + width] periodically to both ends of `line`."""
    if width >= margin and width % LANES == 0:
        for x in range(0, margin, LANES):
            store(line, x, load(line, x + width))
            store(line, margin + width + x, load(line, margin + x))
        return
    for x in range(margin + width, len(line)):
        line[x] = line[x - width]
    for x in range(margin - 1, -1, -1):
        line[x] = line[x + width]


@inline
def _split(source: np.ndarray, start: int, reads: Reads, low: Taps, high: Taps) -> tuple[Lanes, Lanes]:
    return filtered(source, start, reads, low), filtered(source, start, reads, high)


@inline
def _merge(smooth: np.ndarray, detail: np.ndarray, start: int, reads: Reads, low: Taps, high: Taps) -> Lanes:
    return filtered(smooth, start, reads, low) + filtered(detail, start, reads, high)


@part
def _analyse_level(
    image: np.ndarray,
    width: int,
    low: Taps,
    high: Taps,
    dilation: int,
    rows: np.ndarray,
    lines: np.ndarray,
    details: np.ndarray,
    coarse: np.ndarray,
) -> None:
    """Split `image` into `coarse` and three `details`. Tap t of row y reads the row that starts at rows[y, t]."""
    height, stride = image.shape
    margin = (lines.shape[1] - stride) // 2
    start = margin - len(low) // 2 * dilation
    for y in range(height):
        for x in range(0, stride, LANES):
            smooth, detail = _split(image, x, rows[y], low, high)
            store(lines[0], margin + x, smooth)
            store(lines[1], margin + x, detail)
        _wrap(lines[0], margin, width)
        _wrap(lines[1], margin, width)
        for x in range(0, stride, LANES):
            smooth, detail = _split(lines[0], start + x, dilation, low, high)
            store(coarse[y], x, smooth)
            store(details[0, y], x, detail)
            smooth, detail = _split(lines[1], start + x, dilation, low, high)
            store(details[1, y], x, smooth)
            store(details[2, y], x, detail)


@part
def _synthesise_level(
    details: np.ndarray,
    gains: np.ndarray,
    coarse: np.ndarray,
    width: int,
    low: Taps,
    high: Taps,
    dilation: int,
    rows: np.ndarray,
    lines: np.ndarray,
    image: np.ndarray,
) -> None:
    """The adjoint of `_analyse_level`, on bands times their cells' `gains`. `details` is used up.

    `gains` are those of the three details and, if there is a fourth, of `coarse`, which may be `image` itself.
    """
    height, stride = image.shape
    margin = (lines.shape[1] - stride) // 2
    start = margin + len(low) // 2 * dilation
    for y in range(height):
        for band in range(4):
            source, line = details[band, y] if band < 3 else coarse[y], lines[band]
            for x in range(0, stride, LANES):
                value = load(source, x)
                if band < len(gains):
                    value = value * load_doubled(gains[band, y // 2], x // 2)
                store(line, margin + x, value)
            _wrap(line, margin, width)
        for x in range(0, stride, LANES):
            store(details[0, y], x, _merge(lines[3], lines[0], start + x, -dilation, low, high))
            store(details[1, y], x, _merge(lines[1], lines[2], start + x, -dilation, low, high))
    for y in range(height):
        for x in range(0, stride, LANES):
            store(image[y], x, _merge(details[0], details[1], x, rows[y], low, high))


@part
def _cell_energies(band: np.ndarray, scale: float, pooled: np.ndarray, energy: np.ndarray) -> None:
    """`scale` times each cell's mean square, spread a little to its neighbours."""
    rows, cells = energy.shape
    side, centre = np.float32(SPREAD), np.float32(1 - 2 * SPREAD)
    for y in range(rows):
        upper, lower, line = band[2 * y], band[min(2 * y + 1, len(band) - 1)], pooled[rows]
        for x in range(cells):
            line[x] = upper[2 * x] ** 2 + upper[2 * x + 1] ** 2 + lower[2 * x] ** 2 + lower[2 * x + 1] ** 2
        out = pooled[y]
        out[0] = centre * line[0] + side * (line[1] + line[0])
        out[cells - 1] = centre * line[cells - 1] + side * (line[cells - 2] + line[cells - 1])
        for x in range(cells - 2):
            out[x + 1] = centre * line[x + 1] + side * (line[x] + line[x + 2])
    side, centre = side * np.float32(scale / 4), centre * np.float32(scale / 4)
    for y in range(rows):
        above, here, below, out = pooled[max(y - 1, 0)], pooled[y], pooled[min(y + 1, rows - 1)], energy[y]
        for x in range(cells):
            out[x] = centre * here[x] + side * (above[x] + below[x])


@kernel
def analyse(t: Transform, image: np.ndarray, energies: np.ndarray) -> None:
    """Transform `image`, and write each cell's mean square, on the orthonormal transform's scale, to `energies`."""
    levels = len(t.rows)
    for level in range(levels):
        details, coarse = t.bands[3 * level : 3 * level + 3], t.bands[-1] if (levels - level) % 2 else t.spare
        _analyse_level(image, t.width, t.low, t.high, 2**level, t.rows[level, 0], t.lines, details, coarse)
        for band in range(3 * level, 3 * level + (4 if level == levels - 1 else 3)):
            _cell_energies(t.bands[band], 1 / t.shares[band], t.pooled, energies[band])
        image = coarse


@kernel
def synthesise(t: Transform, gains: np.ndarray, image: np.ndarray) -> None:
    """Write to `image` what the last analysis makes with each cell times its gain. Gains of one undo the analysis."""
    coarse, stop = t.bands[-1], len(gains)
    for level in range(len(t.rows) - 1, -1, -1):
        details, own = t.bands[3 * level : 3 * level + 3], gains[3 * level : stop]
        _synthesise_level(details, own, coarse, t.width, t.low, t.high, 2**level, t.rows[level, 1], t.lines, image)
        coarse, stop = image, 3 * level
