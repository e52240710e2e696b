"""AᴴA and Aᴴ, one strip of sixteen columns at a time: phase, coil map, FFT, weights, and back.

Coil maps are float32 (strip, coil, set, y, real or imaginary, lane), so that they stream through the cache in order.
A transform may be longer than the image, which is then padded with zeros. `room` holds six strips:
one coil's, the FFT's own, and the input and the sum of each of two sets.
"""

import numpy as np

from sblmri.solvers.tracking.compiled.column_fft import Complex, Plan, get, plus, put, times, times_conjugate, transform
from sblmri.solvers.tracking.compiled.jit import inline, kernel, part
from sblmri.solvers.tracking.compiled.lanes import interleave, load, splat, store
from sblmri.solvers.tracking.planes import LANES

# Literal flags would each get a compilation of their own.
_FORWARD, _INVERSE = np.bool_(False), np.bool_(True)


@inline
def _pixels(planes: np.ndarray, image: int, y: int, strip: int) -> Complex:
    return load(planes[2 * image, y], strip * LANES), load(planes[2 * image + 1, y], strip * LANES)


@inline
def _clear(strip: np.ndarray, first: int, stop: int) -> None:
    for y in range(first, stop):
        put(strip, y, (splat(0.0), splat(0.0)))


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
            store(out[2 * image, y], strip * LANES, real)
            store(out[2 * image + 1, y], strip * LANES, imaginary)


@part
def _through_maps(images: np.ndarray, maps: np.ndarray, length: int, coil: np.ndarray) -> None:
    first, height = images[0], maps.shape[1]
    for y in range(height):
        put(coil, y, times(get(first, y), get(maps, y)))
    for image in range(1, len(maps)):
        for y in range(height):
            put(coil, y, plus(get(coil, y), times(get(images[image], y), get(maps[image], y))))
    _clear(coil, height, length)


@part
def _add_coil(coil: np.ndarray, maps: np.ndarray, totals: np.ndarray) -> None:
    for image in range(len(maps)):
        total, sensitivity = totals[image], maps[image]
        for y in range(maps.shape[1]):
            put(total, y, plus(get(total, y), times_conjugate(get(coil, y), get(sensitivity, y))))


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
    """AᴴA where `weights`, in the plan's order, depend on ky alone, so that the transform along x cancels."""
    coil, held, turned, totals = room[0], room[1], room[2:4], room[4:6]
    for strip in range(strips[0], strips[1]):
        _read(planes, phase, strip, turned, totals)
        for c in range(maps.shape[1]):
            _through_maps(turned, maps[strip, c], len(weights), coil)
            transform(coil, plan, _FORWARD, held)
            for y in range(len(weights)):
                real, imaginary = get(coil, y)
                put(coil, y, (real * splat(weights[y]), imaginary * splat(weights[y])))
            transform(coil, plan, _INVERSE, held)
            _add_coil(coil, maps[strip, c], totals)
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
                out = strips[x // LANES, c, row]
                out[0, x % LANES], out[1, x % LANES] = value.real, value.imag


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
    coil, held, totals = room[0], room[1], room[4:6]
    for strip in range(strips[0], strips[1]):
        for image in range(maps.shape[2]):
            _clear(totals[image], 0, out.shape[1])
        for c in range(maps.shape[1]):
            _clear(coil, 0, out.shape[1])
            for row in range(len(places)):
                put(coil, places[row], get(lines[strip, c], row))
            transform(coil, plan, _INVERSE, held)
            _add_coil(coil, maps[strip, c], totals)
        _write(totals, phase, strip, out)


@part
def _transpose(source: np.ndarray, held: np.ndarray, target: np.ndarray) -> None:
    """Swap rows and lanes in the first sixteen rows of a strip, by four perfect shuffles."""
    for turn in range(4):
        before = source if turn == 0 else held[LANES * (turn % 2) :]
        after = target if turn == 3 else held[LANES * (1 - turn % 2) :]
        for row in range(LANES // 2):
            upper, lower = get(before, row), get(before, row + LANES // 2)
            real, imaginary = interleave(upper[0], lower[0]), interleave(upper[1], lower[1])
            put(after, 2 * row, (real[0], imaginary[0]))
            put(after, 2 * row + 1, (real[1], imaginary[1]))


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
    strips, rows, length = len(maps), len(weights) * LANES, len(along_x.twiddles)
    turned, totals, coil, held = sheets[0], sheets[1], room[0], room[1]
    for strip in range(strips):
        _read(planes, phase, strip, turned[strip], totals[strip])
    for c in range(coils[0], coils[1]):
        for strip in range(strips):
            _through_maps(turned[strip], maps[strip, c], rows, coil)
            transform(coil, along_y, _FORWARD, held)
            for block in range(len(weights)):
                _transpose(coil[block * LANES :], held, spectrum[block, strip * LANES :])
        for block in range(len(weights)):
            for x in range(strips * LANES):
                put(coil, x, get(spectrum[block], x))
            _clear(coil, strips * LANES, length)
            transform(coil, along_x, _FORWARD, held)
            for x in range(length):
                (real, imaginary), weight = get(coil, x), load(weights[block], x * LANES)
                put(coil, x, (real * weight, imaginary * weight))
            transform(coil, along_x, _INVERSE, held)
            for x in range(strips * LANES):
                put(spectrum[block], x, get(coil, x))
        for strip in range(strips):
            for block in range(len(weights)):
                _transpose(spectrum[block, strip * LANES :], held, coil[block * LANES :])
            transform(coil, along_y, _INVERSE, held)
            _add_coil(coil, maps[strip, c], totals[strip])
    for strip in range(strips):
        _write(totals[strip], phase, strip, out)
