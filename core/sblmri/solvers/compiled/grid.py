"""AᴴA through each coil's whole 2-D spectrum, and its middle part under a mask.

`spectra` are float32 (coil, block of ky, x or kx, real or imaginary, lane). Each block is a strip whose lanes are eight
ky in their natural order, so the transform along x is that of any strip.
"""

import numpy as np

from sblmri.solvers.compiled.column_fft import (
    FORWARD,
    INVERSE,
    Plan,
    convolve,
    transform,
)
from sblmri.solvers.compiled.lanes import STRIP, prefetch, transpose
from sblmri.solvers.compiled.numba_internals import inline, kernel, this_call
from sblmri.solvers.compiled.strips import add_coil, clear, fused_stages, read, through_maps, write
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion


@inline
def _fetch_next(spectra: np.ndarray, coil: int, block: int, first: int) -> None:
    """The rows of a block that the next coil, or the next strip, will need. No processor would foresee these jumps."""
    coil, first = (coil + 1, first) if coil + 1 < len(spectra) else (0, first + STRIP)
    for row in range(first, first + STRIP):
        prefetch(spectra[coil, block], 2 * STRIP * row)


@kernel
def to_spectra(
    task: Task,
    planes: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    plans: tuple[Plan, Plan],
    scratches: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Phase, coil maps, and the transform along y."""
    if handed_out(task, this_call()):
        return
    (along_y, along_x), scratch = plans, scratches[task.seat]
    coil, held, turned, fused = scratch[0], scratch[1], scratch[2:4], fused_stages(maps[0, 0], along_y)
    for strip in portion(task, len(maps)):
        read(planes, phase, strip, turned)
        for c in range(maps.shape[1]):
            through_maps(turned, maps[strip, c], along_y, fused, coil)
            transform(coil, along_y, fused, len(along_y.radices), FORWARD, held)
            clear(coil, len(along_y.twiddles), spectra.shape[1] * STRIP)
            for block in range(spectra.shape[1]):
                _fetch_next(spectra, c, block, along_x.start + strip * STRIP)
                transpose(coil, along_y.places[block * STRIP :], spectra[c, block], along_x.start + strip * STRIP)


@kernel
def from_spectra(
    task: Task,
    spectra: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    plans: tuple[Plan, Plan],
    scratches: np.ndarray,
    out: np.ndarray,
) -> None:
    """The adjoint of `to_spectra`."""
    if handed_out(task, this_call()):
        return
    (along_y, along_x), scratch = plans, scratches[task.seat]
    coil, held, totals, fused = scratch[0], scratch[1], scratch[4:6], fused_stages(maps[0, 0], along_y)
    for strip in portion(task, len(maps)):
        for c in range(maps.shape[1]):
            for block in range(spectra.shape[1]):
                _fetch_next(spectra, c, block, along_x.start + strip * STRIP)
                transpose(spectra[c, block], along_x.start + strip * STRIP, coil, along_y.places[block * STRIP :])
            transform(coil, along_y, fused, len(along_y.radices), INVERSE, held)
            add_coil(coil, maps[strip, c], along_y, fused, c == 0, totals)
        write(totals, phase, strip, out)


@kernel
def masked(task: Task, spectra: np.ndarray, weights: np.ndarray, width: int, plan: Plan, scratches: np.ndarray) -> None:
    """Transform along x, multiply by `weights` (block, kx in the plan's order, lane), and come back."""
    if handed_out(task, this_call()):
        return
    for index in portion(task, len(spectra) * len(weights)):
        strip = spectra[index // len(weights), index % len(weights)]
        clear(strip, width, len(plan.twiddles))
        convolve(strip, plan, np.int64(0), weights[index % len(weights)], scratches[task.seat, 1])
