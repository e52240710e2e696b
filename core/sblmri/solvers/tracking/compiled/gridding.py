"""Between the `spectra` of `grid` and samples off the grid, one block of ky at a time while that is in the cache."""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.compiled.column_fft import (
    FORWARD,
    INVERSE,
    Plan,
    get,
    plus,
    put,
    scaled,
    transform,
)
from sblmri.solvers.tracking.compiled.encoding import clear
from sblmri.solvers.tracking.compiled.jit import inline, kernel
from sblmri.solvers.tracking.compiled.lanes import lane_sum, load_strip, splat_strip
from sblmri.solvers.tracking.compiled.native import this_call
from sblmri.solvers.tracking.compiled.team import Task, handed_out, portion

TAPS = 6
"""The grid points along each axis that a sample is interpolated from."""


class Stencils(NamedTuple):
    """A sample *visits* the one or two blocks that its taps along y lie in. Block b's visits begin at `starts[b]`.

    A row of `visits` is a slot (twice the sample's number, plus one for a second visit), the place in `along_y` of
    the taps of the block's lanes, the row of `along_x` that has the other taps, and the first kx that they touch.
    """

    starts: np.ndarray
    visits: np.ndarray
    along_y: np.ndarray
    along_x: np.ndarray
    rows: np.ndarray
    """(first kx, tap): the rows of a transformed strip."""


@kernel
def to_samples(
    task: Task, spectra: np.ndarray, stencils: Stencils, width: int, plan: Plan, rooms: np.ndarray, slots: np.ndarray
) -> None:
    """Transform along x, and interpolate. A sample is the sum of its two `slots` (coil, slot, real or imaginary)."""
    if handed_out(task, this_call()):
        return
    strip, held = rooms[task.seat, 0], rooms[task.seat, 1]
    for block in portion(task, spectra.shape[1]):
        visits = stencils.visits[stencils.starts[block] : stencils.starts[block + 1]]
        for c in range(len(spectra) if len(visits) else 0):
            source, out = spectra[c, block], slots[c]
            clear(strip, 0, plan.start)
            for x in range(plan.start, plan.start + width):
                put(strip, x, get(source, x))
            clear(strip, plan.start + width, len(plan.twiddles))
            transform(strip, plan, np.int64(0), len(plan.radices), FORWARD, held)
            for v in range(len(visits)):
                slot, lanes, taps, rows = _stencil(stencils, visits[v])
                total = scaled(get(strip, rows[0]), taps[0])
                for tap in range(1, TAPS):
                    total = plus(total, scaled(get(strip, rows[tap]), taps[tap]))
                out[slot, 0], out[slot, 1] = lane_sum(total[0] * lanes), lane_sum(total[1] * lanes)


@kernel
def from_samples(
    task: Task,
    slots: np.ndarray,
    weights: np.ndarray,
    stencils: Stencils,
    plan: Plan,
    rooms: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """The adjoint of `to_samples`, with a weight for each sample."""
    if handed_out(task, this_call()):
        return
    for block in portion(task, spectra.shape[1]):
        visits = stencils.visits[stencils.starts[block] : stencils.starts[block + 1]]
        for c in range(len(spectra)):
            strip, parts = spectra[c, block], slots[c]
            clear(strip, 0, len(strip))
            for v in range(len(visits)):
                slot, lanes, taps, rows = _stencil(stencils, visits[v])
                other, weight = slot ^ np.uint32(1), weights[slot >> np.uint32(1)]
                real, imaginary = parts[slot, 0] + parts[other, 0], parts[slot, 1] + parts[other, 1]
                value = lanes * splat_strip(weight * real), lanes * splat_strip(weight * imaginary)
                for tap in range(TAPS):
                    row = rows[tap]
                    put(strip, row, plus(get(strip, row), scaled(value, taps[tap])))
            transform(strip, plan, np.int64(0), len(plan.radices), INVERSE, rooms[task.seat, 1])


@inline
def _stencil(stencils: Stencils, visit: np.ndarray) -> tuple:
    return visit[0], load_strip(stencils.along_y, visit[1]), stencils.along_x[visit[2]], stencils.rows[visit[3]]
