"""AᴴA and Aᴴ, one strip of eight columns at a time: phase, coil map, FFT, weights, and back.

Coil maps are float32 (strip, coil, set, y, real or imaginary, lane), so that they stream through the cache in order.
A transform may be longer than the image, which is then padded with zeros. `room` holds six strips:
one coil's, the FFT's own, and the input and the sum of each of two sets.
"""

import numpy as np

from sblmri.solvers.tracking.compiled.column_fft import (
    FORWARD,
    INVERSE,
    Complex,
    Plan,
    convolve,
    forward_four,
    get,
    inverse_four,
    plus,
    put,
    times,
    times_conjugate,
    transform,
)
from sblmri.solvers.tracking.compiled.jit import inline, kernel, part
from sblmri.solvers.tracking.compiled.lanes import STRIP, load_strip, splat_strip, store, transpose


@inline
def _pixels(planes: np.ndarray, image: int, y: int, strip: int) -> Complex:
    return load_strip(planes[2 * image, y], strip * STRIP), load_strip(planes[2 * image + 1, y], strip * STRIP)


@inline
def _clear(strip: np.ndarray, first: int, stop: int) -> None:
    for y in range(first, stop):
        put(strip, y, (splat_strip(0.0), splat_strip(0.0)))


@part
def _read(planes: np.ndarray, phase: np.ndarray, strip: int, out: np.ndarray, totals: np.ndarray) -> None:
    """Put each set's strip, times its phase, in `out`, and clear its sum in `totals`."""
    for image in range(len(planes) // 2):
        _clear(totals[image], 0, planes.shape[1])
        for y in range(planes.shape[1]):
            put(out[image], y, times(_pixels(planes, image, y, strip), _pixels(phase, image, y, strip)))


@part
def _write(totals: np.ndarray, phase: np.ndarray, strip: int, out: np.ndarray) -> None:
    for image in range(len(out) // 2):
        for y in range(out.shape[1]):
            real, imaginary = times_conjugate(get(totals[image], y), _pixels(phase, image, y, strip))
            store(out[2 * image, y], strip * STRIP, real)
            store(out[2 * image + 1, y], strip * STRIP, imaginary)


@inline
def _seen(image: np.ndarray, maps: np.ndarray, y: int, height: int) -> Complex:
    return times(get(image, y), get(maps, y)) if y < height else (splat_strip(0.0), splat_strip(0.0))


@inline
def _add(total: np.ndarray, maps: np.ndarray, y: int, height: int, value: Complex) -> None:
    if y < height:
        put(total, y, plus(get(total, y), times_conjugate(value, get(maps, y))))


@inline
def _fused_stages(maps: np.ndarray, plan: Plan) -> int:
    """One set's maps are applied within the transform's first stage, where that is of four."""
    return int(len(maps) == 1 and len(plan.radices) > 0 and plan.radices[0] == 4)


@part
def _through_maps(images: np.ndarray, maps: np.ndarray, plan: Plan, fused: int, coil: np.ndarray) -> None:
    height, length = maps.shape[1], len(plan.twiddles)
    if fused:
        gap = length // 4
        for y in range(gap):
            a, b = _seen(images, maps, y, height), _seen(images, maps, y + gap, height)
            c, d = _seen(images, maps, y + 2 * gap, height), _seen(images, maps, y + 3 * gap, height)
            forward_four(coil, y, gap, (a, b, c, d), plan.twiddles, y)
        return
    _clear(coil, 0, length)
    for image in range(len(maps)):
        source, sensitivity = images[image], maps[image]
        for y in range(height):
            put(coil, y, plus(get(coil, y), times(get(source, y), get(sensitivity, y))))


@part
def _add_coil(coil: np.ndarray, maps: np.ndarray, plan: Plan, fused: int, totals: np.ndarray) -> None:
    height = maps.shape[1]
    if fused:
        gap = len(plan.twiddles) // 4
        for y in range(gap):
            a, b, c, d = inverse_four(coil, y, gap, plan.twiddles, y)
            _add(totals, maps, y, height, a)
            _add(totals, maps, y + gap, height, b)
            _add(totals, maps, y + 2 * gap, height, c)
            _add(totals, maps, y + 3 * gap, height, d)
        return
    for image in range(len(maps)):
        total, sensitivity = totals[image], maps[image]
        for y in range(height):
            _add(total, sensitivity, y, height, get(coil, y))


@kernel
def normal_of_lines(
    planes: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    weights: np.ndarray,
    plan: Plan,
    strips: tuple[int, int],
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """AᴴA where `weights` (ky, lane), in the plan's order, depend on ky alone: the transform along x cancels."""
    coil, held, turned, totals, fused = room[0], room[1], room[2:4], room[4:6], _fused_stages(maps[0, 0], plan)
    for strip in range(strips[0], strips[1]):
        _read(planes, phase, strip, turned, totals)
        for c in range(maps.shape[1]):
            _through_maps(turned, maps[strip, c], plan, fused, coil)
            convolve(coil, plan, fused, weights, held)
            _add_coil(coil, maps[strip, c], plan, fused, totals)
        _write(totals, phase, strip, out)


@kernel
def lay_out_lines(rows: np.ndarray, along_y: np.ndarray, along_x: np.ndarray, strips: np.ndarray) -> None:
    """Complex `rows` (coil, row, x), rolled by half of x and times a factor for each row and column, as `strips`."""
    width = len(along_x)
    for c in range(len(rows)):
        for row in range(len(along_y)):
            source, factor = rows[c, row], along_y[row]
            for x in range(width):
                value = source[x - width // 2] * along_x[x] * factor
                out = strips[x // STRIP, c, row]
                out[0, x % STRIP], out[1, x % STRIP] = value.real, value.imag


@kernel
def adjoint_of_lines(
    lines: np.ndarray,
    places: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    plan: Plan,
    strips: tuple[int, int],
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """Aᴴ of `lines`, already transformed along x and laid out like `maps`. `places` are their rows in the plan."""
    coil, held, totals, fused = room[0], room[1], room[4:6], _fused_stages(maps[0, 0], plan)
    for strip in range(strips[0], strips[1]):
        for image in range(maps.shape[2]):
            _clear(totals[image], 0, out.shape[1])
        for c in range(maps.shape[1]):
            _clear(coil, 0, out.shape[1])
            for row in range(len(places)):
                put(coil, places[row], get(lines[strip, c], row))
            transform(coil, plan, fused, len(plan.radices), INVERSE, held)
            _add_coil(coil, maps[strip, c], plan, fused, totals)
        _write(totals, phase, strip, out)


@inline
def _transpose(source: np.ndarray, row: int, target: np.ndarray, place: int) -> None:
    """Swap rows and lanes in a square of a strip."""
    transpose(source, 2 * STRIP * row, target, 2 * STRIP * place)
    transpose(source, 2 * STRIP * row + STRIP, target, 2 * STRIP * place + STRIP)


@kernel
def normal_of_grid(
    planes: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    weights: np.ndarray,
    along_y: Plan,
    along_x: Plan,
    coils: tuple[int, int],
    room: np.ndarray,
    sheets: np.ndarray,
    spectrum: np.ndarray,
    out: np.ndarray,
) -> None:
    """The part of AᴴA from some `coils`, for `weights` (strip of ky, kx, lane) in the plans' order.

    `sheets` is room for the input and the sum, as (strip, set, …); `spectrum` for one coil's along y, transposed.
    """
    strips, stages, fused = len(maps), len(along_y.radices), _fused_stages(maps[0, 0], along_y)
    turned, totals, coil, held = sheets[0], sheets[1], room[0], room[1]
    for strip in range(strips):
        _read(planes, phase, strip, turned[strip], totals[strip])
    for c in range(coils[0], coils[1]):
        for strip in range(strips):
            _through_maps(turned[strip], maps[strip, c], along_y, fused, coil)
            transform(coil, along_y, fused, stages, FORWARD, held)
            _clear(coil, len(along_y.twiddles), len(weights) * STRIP)
            for block in range(len(weights)):
                _transpose(coil, block * STRIP, spectrum[block], strip * STRIP)
        for block in range(len(weights)):
            row = spectrum[block]
            for x in range(strips * STRIP):
                put(coil, x, get(row, x))
            _clear(coil, strips * STRIP, len(along_x.twiddles))
            convolve(coil, along_x, np.int64(0), weights[block], held)
            for x in range(strips * STRIP):
                put(row, x, get(coil, x))
        for strip in range(strips):
            for block in range(len(weights)):
                _transpose(spectrum[block], strip * STRIP, coil, block * STRIP)
            transform(coil, along_y, fused, stages, INVERSE, held)
            _add_coil(coil, maps[strip, c], along_y, fused, totals[strip])
    for strip in range(strips):
        _write(totals[strip], phase, strip, out)
