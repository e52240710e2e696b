"""Between the `spectra` of `grid` and samples off the grid, one block of ky at a time while that is in the cache.

All coils share a sample's taps. So for the interpolation a block is turned into a *tile* (kx, ky, real or imaginary,
lane), whose lanes are a *group* of eight coils. A tile goes on past the last kx, with the first ones again.
"""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.compiled.column_fft import (
    FORWARD,
    INVERSE,
    Complex,
    Plan,
    get,
    plus,
    put,
    scaled,
    transform,
)
from sblmri.solvers.compiled.lanes import STRIP, splat_strip, transpose
from sblmri.solvers.compiled.numba_internals import inline, kernel, this_call
from sblmri.solvers.compiled.strips import clear
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion

TAPS = 6
"""The grid points along each axis that a sample is interpolated from."""


class Stencils(NamedTuple):
    """A sample *visits* the one or two blocks that its taps along y lie in. Block b's visits begin at `starts[b]`.

    A row of `visits` is a slot (twice the sample's number, plus one for a second visit), the first row of the tile
    that it touches, how many ky it touches, and the places of its first taps in `along_y` and in `along_x`.
    `touched` (block, kx of the tile) is what any visit touches.
    """

    starts: np.ndarray
    visits: np.ndarray
    along_y: np.ndarray
    along_x: np.ndarray
    touched: np.ndarray


class SampleScratch(NamedTuple):
    """A sample is the sum of its two `slots` (group, slot, real or imaginary, lane).

    `starts` (group, lane) is where each coil's spectra start, in rows. The first group's first lanes may be spare:
    they name the first coil too, which is written after them. Each seat has one of the `tiles`.
    """

    slots: np.ndarray
    starts: np.ndarray
    tiles: np.ndarray


@kernel
def to_samples(
    task: Task, spectra: np.ndarray, stencils: Stencils, width: int, plan: Plan, samples: SampleScratch
) -> None:
    """Transform along x, and interpolate."""
    if handed_out(task, this_call()):
        return
    tile, length = samples.tiles[task.seat], len(plan.twiddles)
    for block in portion(task, spectra.shape[1]):
        visits, touched = stencils.visits[stencils.starts[block] : stencils.starts[block + 1]], stencils.touched[block]
        if not len(visits):
            continue
        for c in range(len(spectra)):
            strip = spectra[c, block]
            clear(strip, 0, plan.start)
            clear(strip, plan.start + width, length)
            transform(strip, plan, np.int64(0), len(plan.radices), FORWARD, tile)
        for group in range(len(samples.starts)):
            slots, coils = samples.slots[group], samples.starts[group]
            for kx in range(len(touched)):
                if touched[kx]:
                    transpose(spectra[0, block, plan.places[kx % length] :], coils, tile, kx * STRIP)
            for v in range(len(visits)):
                slot, first, count, along_y, along_x = _stencil(stencils, visits[v])
                total = splat_strip(0.0), splat_strip(0.0)
                for ky in range(count):
                    total = plus(total, scaled(_gathered(tile, first + ky, along_x), along_y[ky]))
                put(slots, slot, total)


@kernel
def from_samples(
    task: Task, samples: SampleScratch, weights: np.ndarray, stencils: Stencils, plan: Plan, spectra: np.ndarray
) -> None:
    """The adjoint of `to_samples`, with a weight for each sample."""
    if handed_out(task, this_call()):
        return
    tile, length = samples.tiles[task.seat], len(plan.twiddles)
    for block in portion(task, spectra.shape[1]):
        visits, touched = stencils.visits[stencils.starts[block] : stencils.starts[block + 1]], stencils.touched[block]
        for c in range(len(spectra)):
            clear(spectra[c, block], 0, spectra.shape[2])
        for group in range(len(samples.starts)):
            slots, coils = samples.slots[group], samples.starts[group]
            for kx in range(len(touched)):
                clear(tile, kx * STRIP, (kx + touched[kx]) * STRIP)
            for v in range(len(visits)):
                slot, first, count, along_y, along_x = _stencil(stencils, visits[v])
                value = scaled(plus(get(slots, slot), get(slots, slot ^ 1)), weights[slot >> np.uint32(1)])
                for ky in range(count):
                    _scatter(tile, first + ky, along_x, scaled(value, along_y[ky]))
            for row in range((TAPS - 1) * STRIP):
                put(tile, row, plus(get(tile, row), get(tile, length * STRIP + row)))
            for kx in range(length):
                if touched[kx]:
                    transpose(tile, kx * STRIP, spectra[0, block, plan.places[kx] :], coils)
        for c in range(len(spectra)):
            transform(spectra[c, block], plan, np.int64(0), len(plan.radices), INVERSE, tile)


@kernel
def fill_slots(task: Task, kspace: np.ndarray, signs: np.ndarray, coils: np.ndarray, slots: np.ndarray) -> None:
    """From complex `kspace` (coil, sample) times each sample's sign. `coils` (group, lane) numbers each lane's."""
    if handed_out(task, this_call()):
        return
    for group in range(len(coils)):
        for sample in portion(task, len(signs)):
            out = slots[group, 2 * sample]
            for lane in range(STRIP):
                value = kspace[coils[group, lane], sample]
                out[0, lane], out[1, lane] = signs[sample] * value.real, signs[sample] * value.imag
            clear(slots[group], 2 * sample + 1, 2 * sample + 2)


@inline
def _stencil(stencils: Stencils, visit: np.ndarray) -> tuple:
    return visit[0], visit[1], visit[2], stencils.along_y[visit[3] :], stencils.along_x[visit[4] :]


@inline
def _gathered(tile: np.ndarray, row: int, taps: np.ndarray) -> Complex:
    total = scaled(get(tile, row), taps[0])
    for tap in range(1, TAPS):
        total = plus(total, scaled(get(tile, row + tap * STRIP), taps[tap]))
    return total


@inline
def _scatter(tile: np.ndarray, row: int, taps: np.ndarray, value: Complex) -> None:
    for tap in range(TAPS):
        put(tile, row + tap * STRIP, plus(get(tile, row + tap * STRIP), scaled(value, taps[tap])))
