"""AᴴA and Aᴴ, one strip of sixteen columns at a time: phase, coil map, FFT, weights, and back.

Coil maps are float32 (strip, coil, y, real or imaginary, lane), so that they stream through the cache in order.
A transform may be longer than the image, which is then padded with zeros. `room` holds four strips.
"""

import numpy as np

from sblmri.solvers.tracking.compiled.column_fft import Complex, Plan, get, plus, put, times, times_conjugate, transform
from sblmri.solvers.tracking.compiled.jit import inline, kernel, part
from sblmri.solvers.tracking.compiled.lanes import LANES, interleave, load, splat, store

# Literal flags would each get a compilation of their own.
_FORWARD, _INVERSE = np.bool_(False), np.bool_(True)


@inline
def _pixels(planes: np.ndarray, y: int, strip: int) -> Complex:
    return load(planes[0, y], strip * LANES), load(planes[1, y], strip * LANES)


@inline
def _clear(strip: np.ndarray, first: int, stop: int) -> None:
    for y in range(first, stop):
        put(strip, y, (splat(0.0), splat(0.0)))


@part
def _read(image: np.ndarray, phase: np.ndarray, strip: int, out: np.ndarray) -> None:
    for y in range(image.shape[1]):
        put(out, y, times(_pixels(image, y, strip), _pixels(phase, y, strip)))


@part
def _write(total: np.ndarray, phase: np.ndarray, strip: int, out: np.ndarray) -> None:
    for y in range(out.shape[1]):
        real, imaginary = times_conjugate(get(total, y), _pixels(phase, y, strip))
        store(out[0, y], strip * LANES, real)
        store(out[1, y], strip * LANES, imaginary)


@part
def _to_coil_spectrum(image: np.ndarray, maps: np.ndarray, plan: Plan, held: np.ndarray, coil: np.ndarray) -> None:
    for y in range(len(maps)):
        put(coil, y, times(get(image, y), get(maps, y)))
    _clear(coil, len(maps), len(plan.twiddles))
    transform(coil, plan, _FORWARD, held)


@part
def _add_coil(coil: np.ndarray, maps: np.ndarray, plan: Plan, held: np.ndarray, total: np.ndarray) -> None:
    transform(coil, plan, _INVERSE, held)
    for y in range(len(maps)):
        put(total, y, plus(get(total, y), times_conjugate(get(coil, y), get(maps, y))))


@kernel
def normal_of_lines(
    image: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    weights: np.ndarray,
    plan: Plan,
    strips: tuple[int, int],
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """AᴴA where `weights`, in the plan's order, depend on ky alone, so that the transform along x cancels."""
    turned, coil, total, held = room[0], room[1], room[2], room[3]
    for strip in range(strips[0], strips[1]):
        _read(image, phase, strip, turned)
        _clear(total, 0, image.shape[1])
        for c in range(maps.shape[1]):
            _to_coil_spectrum(turned, maps[strip, c], plan, held, coil)
            for y in range(len(weights)):
                real, imaginary = get(coil, y)
                put(coil, y, (real * splat(weights[y]), imaginary * splat(weights[y])))
            _add_coil(coil, maps[strip, c], plan, held, total)
        _write(total, phase, strip, out)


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
    coil, total, held = room[1], room[2], room[3]
    for strip in range(strips[0], strips[1]):
        _clear(total, 0, out.shape[1])
        for c in range(maps.shape[1]):
            _clear(coil, 0, out.shape[1])
            for row in range(len(places)):
                put(coil, places[row], get(lines[strip, c], row))
            _add_coil(coil, maps[strip, c], plan, held, total)
        _write(total, phase, strip, out)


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
    image: np.ndarray,
    phase: np.ndarray,
    maps: np.ndarray,
    weights: np.ndarray,
    along_y: Plan,
    along_x: Plan,
    coils: tuple[int, int],
    room: np.ndarray,
    sheets: np.ndarray,
    out: np.ndarray,
) -> None:
    """The part of AᴴA from some `coils`, for `weights` (strip of ky, kx, lane) in the plans' order.

    `sheets` is room for three images as strips: the input, the sum, and one coil's spectrum along y, transposed.
    """
    strips, rows, length = len(maps), len(weights) * LANES, len(along_x.twiddles)
    turned, total, spectrum, coil, held = sheets[0], sheets[1], sheets[2], room[1], room[3]
    for strip in range(strips):
        _read(image, phase, strip, turned[strip])
        _clear(total[strip], 0, image.shape[1])
    for c in range(coils[0], coils[1]):
        for strip in range(strips):
            _to_coil_spectrum(turned[strip], maps[strip, c], along_y, held, coil)
            _clear(coil, len(along_y.twiddles), rows)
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
            _add_coil(coil, maps[strip, c], along_y, held, total[strip])
    for strip in range(strips):
        _write(total[strip], phase, strip, out)
