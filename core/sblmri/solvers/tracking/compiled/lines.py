"""AᴴA and Aᴴ of whole lines, one strip at a time: phase, coil map, FFT along y, weights, and back."""

import numpy as np

from sblmri.solvers.tracking.compiled.column_fft import INVERSE, Plan, convolve, get, put, transform
from sblmri.solvers.tracking.compiled.encoding import add_coil, clear, fused_stages, read, through_maps, write
from sblmri.solvers.tracking.compiled.jit import kernel
from sblmri.solvers.tracking.compiled.lanes import STRIP
from sblmri.solvers.tracking.compiled.native import this_call
from sblmri.solvers.tracking.compiled.team import Task, handed_out, portion


@kernel
def normal_of_lines(
    task: Task,
    planes: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    weights: np.ndarray,
    plan: Plan,
    rooms: np.ndarray,
    out: np.ndarray,
) -> None:
    """`weights` (ky, lane), in the plan's order, depend on ky alone, and so the transform along x cancels."""
    if handed_out(task, this_call()):
        return
    room, fused = rooms[task.seat], fused_stages(maps[0, 0], plan)
    coil, held, turned, totals = room[0], room[1], room[2:4], room[4:6]
    for strip in portion(task, len(maps)):
        read(planes, phase, strip, turned)
        for c in range(maps.shape[1]):
            through_maps(turned, maps[strip, c], plan, fused, coil)
            convolve(coil, plan, fused, weights, held)
            add_coil(coil, maps[strip, c], plan, fused, c == 0, totals)
        write(totals, phase, strip, out)


@kernel
def lay_out_lines(task: Task, rows: np.ndarray, along_y: np.ndarray, along_x: np.ndarray, strips: np.ndarray) -> None:
    """Complex `rows` (coil, row, x), rolled by half of x and times a factor for each row and column, as `strips`."""
    if handed_out(task, this_call()):
        return
    width = len(along_x)
    for strip in portion(task, len(strips)):
        for c in range(len(rows)):
            for row in range(len(along_y)):
                source, factor, out = rows[c, row], along_y[row], strips[strip, c, row]
                for lane in range(STRIP):
                    x = strip * STRIP + lane
                    value = source[x - width // 2] * along_x[x] * factor if x < width else np.complex64(0)
                    out[0, lane], out[1, lane] = value.real, value.imag


@kernel
def adjoint_of_lines(
    task: Task,
    lines: np.ndarray,
    places: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    plan: Plan,
    rooms: np.ndarray,
    out: np.ndarray,
) -> None:
    """Aᴴ of `lines`, already transformed along x and laid out like `maps`. `places` are their rows in the plan."""
    if handed_out(task, this_call()):
        return
    room, fused = rooms[task.seat], fused_stages(maps[0, 0], plan)
    coil, held, totals = room[0], room[1], room[4:6]
    for strip in portion(task, len(maps)):
        for c in range(maps.shape[1]):
            clear(coil, 0, out.shape[1])
            for row in range(len(places)):
                put(coil, places[row], get(lines[strip, c], row))
            transform(coil, plan, fused, len(plan.radices), INVERSE, held)
            add_coil(coil, maps[strip, c], plan, fused, c == 0, totals)
        write(totals, phase, strip, out)
