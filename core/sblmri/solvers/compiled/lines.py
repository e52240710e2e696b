"""AᴴA and Aᴴ of whole lines, one strip at a time: phase, coil map, FFT along y, weights, and back."""

import numpy as np

from sblmri.solvers.compiled.column_fft import INVERSE, Plan, convolve, get, put, times, transform
from sblmri.solvers.compiled.lanes import STRIP, transpose
from sblmri.solvers.compiled.numba_internals import kernel, this_call
from sblmri.solvers.compiled.strips import add_coil, clear, fused_stages, read, through_maps, write
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion


@kernel
def normal_of_lines(
    task: Task,
    planes: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    weights: np.ndarray,
    plan: Plan,
    scratches: np.ndarray,
    out: np.ndarray,
) -> None:
    """`weights` (ky, lane), in the plan's order, depend on ky alone, and so the transform along x cancels."""
    if handed_out(task, this_call()):
        return
    scratch, fused = scratches[task.seat], fused_stages(maps[0, 0], plan)
    coil, held, turned, totals = scratch[0], scratch[1], scratch[2:4], scratch[4:6]
    for strip in portion(task, len(maps)):
        read(planes, phase, strip, turned)
        for c in range(maps.shape[1]):
            through_maps(turned, maps[strip, c], plan, fused, coil)
            convolve(coil, plan, fused, weights, held)
            add_coil(coil, maps[strip, c], plan, fused, c == 0, totals)
        write(totals, phase, strip, out)


@kernel
def lay_out_lines(
    task: Task,
    kspace: np.ndarray,
    factors: tuple[np.ndarray, np.ndarray],
    plan: Plan,
    scratches: np.ndarray,
    out: np.ndarray,
) -> None:
    """Transform `kspace` (coil, line, kx) along x, eight lines at a time, into (strip, coil, line, part, lane).

    The `factors` are a strip's row for each eight lines, and one for each kx.
    """
    if handed_out(task, this_call()):
        return
    (along_y, along_x), (_, count, width) = factors, kspace.shape
    strip, held = scratches[task.seat, 0], scratches[task.seat, 1]
    for index in portion(task, len(kspace) * len(along_y)):
        c, block = divmod(index, len(along_y))
        clear(held, 0, width)
        for lane in range(min(STRIP, count - block * STRIP)):
            line = kspace[c, block * STRIP + lane]
            for kx in range(width):
                held[kx, 0, lane], held[kx, 1, lane] = line[kx].real, line[kx].imag
        for kx in range(width):
            value = times(times(get(held, kx), get(along_x, kx)), get(along_y, block))
            put(strip, plan.places[kx - width // 2 + width * (kx < width // 2)], value)
        transform(strip, plan, np.int64(0), len(plan.radices), INVERSE, held)
        clear(strip, width, len(out) * STRIP)
        for x in range(len(out)):
            transpose(strip, x * STRIP, out[x, c], block * STRIP)


@kernel
def adjoint_of_lines(
    task: Task,
    lines: np.ndarray,
    places: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    plan: Plan,
    scratches: np.ndarray,
    out: np.ndarray,
) -> None:
    """Aᴴ of `lines`, already transformed along x and laid out like `maps`. `places` are their rows in the plan."""
    if handed_out(task, this_call()):
        return
    scratch, fused = scratches[task.seat], fused_stages(maps[0, 0], plan)
    coil, held, totals = scratch[0], scratch[1], scratch[4:6]
    for strip in portion(task, len(maps)):
        for c in range(maps.shape[1]):
            clear(coil, 0, out.shape[1])
            for row in range(len(places)):
                put(coil, places[row], get(lines[strip, c], row))
            transform(coil, plan, fused, len(plan.radices), INVERSE, held)
            add_coil(coil, maps[strip, c], plan, fused, c == 0, totals)
        write(totals, phase, strip, out)
