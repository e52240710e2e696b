"""Between images and coils, one strip of eight columns at a time.

Coil maps are float32 (strip, coil, set, y, real or imaginary, lane), so that they stream through the cache in order.
A transform may be longer than the image, which is then padded with zeros. Each seat has a *scratch* of six strips:
one coil's, the FFT's own, and the input and the sum of each of two sets.
"""

import numpy as np

from sblmri.solvers.compiled.column_fft import (
    Complex,
    Plan,
    forward_four,
    get,
    inverse_four,
    plus,
    put,
    times,
    times_conjugate,
)
from sblmri.solvers.compiled.lanes import STRIP, load_strip, prefetch, splat_strip, store
from sblmri.solvers.compiled.numba_internals import inline, kernel, part, this_call
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion


@kernel
def to_strips(task: Task, maps: np.ndarray, strips: np.ndarray) -> None:
    """From the float32 view of complex (set, coil, y, x)."""
    if handed_out(task, this_call()):
        return
    for strip in portion(task, len(strips)):
        for c in range(maps.shape[1]):
            for image in range(len(maps)):
                for y in range(maps.shape[2]):
                    row, out = maps[image, c, y, 2 * STRIP * strip :], strips[strip, c, image, y]
                    clear(out, 0, 1)
                    for lane in range(min(STRIP, len(row) // 2)):
                        out[0, lane], out[1, lane] = row[2 * lane], row[2 * lane + 1]


@inline
def _pixels(planes: np.ndarray, image: int, y: int, strip: int) -> Complex:
    return load_strip(planes[2 * image, y], strip * STRIP), load_strip(planes[2 * image + 1, y], strip * STRIP)


@inline
def clear(strip: np.ndarray, first: int, stop: int) -> None:
    for y in range(first, stop):
        put(strip, y, (splat_strip(0.0), splat_strip(0.0)))


@part
def read(planes: np.ndarray, phase: np.ndarray, strip: int, out: np.ndarray) -> None:
    """Put each set's strip, times its phase, in `out`."""
    for image in range(len(planes) // 2):
        for y in range(planes.shape[1]):
            put(out[image], y, times(_pixels(planes, image, y, strip), _pixels(phase, image, y, strip)))


@part
def write(totals: np.ndarray, phase: np.ndarray, strip: int, out: np.ndarray) -> None:
    for image in range(len(out) // 2):
        for y in range(out.shape[1]):
            real, imaginary = times_conjugate(get(totals[image], y), _pixels(phase, image, y, strip))
            store(out[2 * image, y], strip * STRIP, real)
            store(out[2 * image + 1, y], strip * STRIP, imaginary)


@inline
def _seen(image: np.ndarray, maps: np.ndarray, y: int, height: int) -> Complex:
    if np.uint64(y) < np.uint64(height):
        return times(get(image, y), get(maps, y))
    return splat_strip(0.0), splat_strip(0.0)


@inline
def _add(total: np.ndarray, maps: np.ndarray, y: int, height: int, value: Complex) -> None:
    if np.uint64(y) < np.uint64(height):
        put(total, y, plus(get(total, y), times_conjugate(value, get(maps, y))))


@inline
def _fetch_next(maps: np.ndarray, first: int, count: int) -> None:
    """Some rows of the maps that follow these in memory. All maps together are too large for a core's own cache."""
    for row in range(first, first + count):
        prefetch(maps, maps.size + 2 * STRIP * row)


@inline
def fused_stages(maps: np.ndarray, plan: Plan) -> int:
    """One set's maps are applied within the transform's first stage, where that is of four."""
    return int(len(maps) == 1 and len(plan.radices) > 0 and plan.radices[0] == 4)


@part
def through_maps(images: np.ndarray, maps: np.ndarray, plan: Plan, fused: int, coil: np.ndarray) -> None:
    height, length = maps.shape[1], len(plan.twiddles)
    if fused:
        gap = length // 4
        for row in range(gap):
            y = row - plan.start
            a, b = _seen(images, maps, y, height), _seen(images, maps, y + gap, height)
            c, d = _seen(images, maps, y + 2 * gap, height), _seen(images, maps, y + 3 * gap, height)
            forward_four(coil, row, gap, (a, b, c, d), plan.twiddles, row)
        return
    clear(coil, 0, length)
    for image in range(len(maps)):
        source, sensitivity = images[image], maps[image]
        for y in range(height):
            put(coil, plan.start + y, plus(get(coil, plan.start + y), times(get(source, y), get(sensitivity, y))))


@part
def add_coil(coil: np.ndarray, maps: np.ndarray, plan: Plan, fused: int, is_first: bool, totals: np.ndarray) -> None:
    """The adjoint of `through_maps`, added to `totals`."""
    height = maps.shape[1]
    for image in range(len(maps) * is_first):
        clear(totals[image], 0, height)
    if fused:
        gap = len(plan.twiddles) // 4
        for row in range(gap):
            _fetch_next(maps, 4 * row, 4)
            (a, b, c, d), y = inverse_four(coil, row, gap, plan.twiddles, row), row - plan.start
            _add(totals, maps, y, height, a)
            _add(totals, maps, y + gap, height, b)
            _add(totals, maps, y + 2 * gap, height, c)
            _add(totals, maps, y + 3 * gap, height, d)
        return
    for image in range(len(maps)):
        total, sensitivity = totals[image], maps[image]
        for y in range(height):
            _fetch_next(maps, image * height + y, 1)
            _add(total, sensitivity, y, height, get(coil, plan.start + y))
