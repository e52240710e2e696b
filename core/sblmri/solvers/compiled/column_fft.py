"""The FFT along y of a strip of eight columns, which fits in the first-level cache.

Library FFTs cannot be fused with the coil maps, and moving every coil's image through memory four times takes
several times as long as the butterflies. A strip is float32 (y, real or imaginary, lane). The forward transform
works in place and leaves the frequencies in digit-reversed order; the inverse starts from that order. Neither scales.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sblmri.solvers.compiled.lanes import STRIP, Lanes, load_strip, splat_at, splat_strip, store
from sblmri.solvers.compiled.numba_internals import inline, part

Complex = tuple[Lanes, Lanes]
Four = tuple[Complex, Complex, Complex, Complex]

# Literal flags would each get a compilation of their own.
FORWARD, INVERSE = np.bool_(False), np.bool_(True)

_COSINES, _SINES = (tuple(wave(-2 * np.pi * np.array([1, 2]) / 5).astype(np.float32)) for wave in (np.cos, np.sin))


class Plan(NamedTuple):
    """`twiddles` is exp(−2πi k / length) as (k, real or imaginary). The image begins at the row `start`.

    `frequencies` is what each row ends up holding, and `places` the row of each frequency, padded to whole blocks.
    """

    radices: np.ndarray
    twiddles: np.ndarray
    frequencies: np.ndarray
    places: np.ndarray
    start: int = 0


@lru_cache(maxsize=16)
def make_plan(length: int) -> Plan:
    radices, rest = [], length
    for radix in (4, *range(2, length + 1)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    # Fours go to both ends, where they are fused with other work.
    radices = sorted(radices, key=lambda radix: radix == 4)
    radices = radices[-1:] + radices[:-1]
    frequencies = np.zeros(1, np.int64)
    for radix in reversed(radices):
        frequencies = (np.arange(radix)[:, None] + radix * frequencies).ravel()
    angles = -2 * np.pi * np.arange(length) / length
    twiddles = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    places = np.concatenate([np.argsort(frequencies), np.arange(length, length + -length % STRIP)])
    return Plan(np.array(radices, np.int64), twiddles, frequencies, places)


@inline
def get(strip: np.ndarray, row: int) -> Complex:
    return load_strip(strip, 2 * STRIP * row), load_strip(strip, 2 * STRIP * row + STRIP)


@inline
def put(strip: np.ndarray, row: int, value: Complex) -> None:
    store(strip, 2 * STRIP * row, value[0])
    store(strip, 2 * STRIP * row + STRIP, value[1])


@inline
def plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@inline
def minus(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@inline
def times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def times_conjugate(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@inline
def scaled(a: Complex, factor: np.float32) -> Complex:
    return a[0] * splat_strip(factor), a[1] * splat_strip(factor)


@inline
def _twiddle(twiddles: np.ndarray, index: int) -> Complex:
    return splat_at(twiddles, 2 * index), splat_at(twiddles, 2 * index + 1)


@inline
def _butterfly(a: Complex, b: Complex, c: Complex, d: Complex) -> Four:
    """The four-point DFT."""
    even, odd, near, far = plus(a, c), plus(b, d), minus(a, c), minus(b, d)
    return plus(even, odd), (near[0] + far[1], near[1] - far[0]), minus(even, odd), (near[0] - far[1], near[1] + far[0])


@inline
def forward_four(strip: np.ndarray, row: int, gap: int, values: Four, twiddles: np.ndarray, turn: int) -> None:
    """One butterfly of `values`, written to four rows `gap` apart."""
    a, b, c, d = _butterfly(values[0], values[1], values[2], values[3])
    put(strip, row, a)
    put(strip, row + gap, times(b, _twiddle(twiddles, turn)))
    put(strip, row + 2 * gap, times(c, _twiddle(twiddles, 2 * turn)))
    put(strip, row + 3 * gap, times(d, _twiddle(twiddles, 3 * turn)))


@inline
def inverse_four(strip: np.ndarray, row: int, gap: int, twiddles: np.ndarray, turn: int) -> Four:
    """The adjoint of `forward_four`."""
    b = times_conjugate(get(strip, row + gap), _twiddle(twiddles, turn))
    c = times_conjugate(get(strip, row + 2 * gap), _twiddle(twiddles, 2 * turn))
    d = times_conjugate(get(strip, row + 3 * gap), _twiddle(twiddles, 3 * turn))
    return _butterfly(get(strip, row), d, c, b)


@inline
def _get_four(strip: np.ndarray, row: int, gap: int) -> Four:
    return get(strip, row), get(strip, row + gap), get(strip, row + 2 * gap), get(strip, row + 3 * gap)


@inline
def _put_four(strip: np.ndarray, row: int, gap: int, values: Four) -> None:
    put(strip, row, values[0])
    put(strip, row + gap, values[1])
    put(strip, row + 2 * gap, values[2])
    put(strip, row + 3 * gap, values[3])


@part
def _radix_four(strip: np.ndarray, span: int, twiddles: np.ndarray, inverse: bool) -> None:
    gap, pace = span // 4, len(twiddles) // span
    for start in range(0, len(twiddles), span):
        if gap == 1:
            a, b, c, d = _get_four(strip, start, 1)
            _put_four(strip, start, 1, _butterfly(a, d, c, b) if inverse else _butterfly(a, b, c, d))
        elif inverse:
            for j in range(gap):
                _put_four(strip, start + j, gap, inverse_four(strip, start + j, gap, twiddles, j * pace))
        else:
            for j in range(gap):
                forward_four(strip, start + j, gap, _get_four(strip, start + j, gap), twiddles, j * pace)


@part
def _radix_two(strip: np.ndarray, span: int, twiddles: np.ndarray, inverse: bool) -> None:
    gap, pace = span // 2, len(twiddles) // span
    for start in range(0, len(twiddles), span):
        for j in range(gap):
            a, b, turn = get(strip, start + j), get(strip, start + j + gap), _twiddle(twiddles, j * pace)
            b = times_conjugate(b, turn) if inverse else b
            put(strip, start + j, plus(a, b))
            put(strip, start + j + gap, minus(a, b) if inverse else times(minus(a, b), turn))


@part
def _radix_five(strip: np.ndarray, span: int, twiddles: np.ndarray, inverse: bool) -> None:
    """As `_odd_radix`, but in registers. Every oversampled grid has this factor."""
    gap, pace = span // 5, len(twiddles) // span
    for start in range(0, len(twiddles), span):
        for j in range(gap):
            first, rest = get(strip, start + j), _get_four(strip, start + j + gap, gap)
            b, c, d, e = _untwiddled(rest, twiddles, j * pace) if inverse else rest
            outer, inner = plus(b, e), plus(c, d)
            wide, narrow = (minus(e, b), minus(d, c)) if inverse else (minus(b, e), minus(c, d))
            put(strip, start + j, plus(first, plus(outer, inner)))
            even = plus(plus(first, scaled(outer, _COSINES[0])), scaled(inner, _COSINES[1]))
            b, e = _mirrored(even, plus(scaled(wide, _SINES[0]), scaled(narrow, _SINES[1])))
            even = plus(plus(first, scaled(outer, _COSINES[1])), scaled(inner, _COSINES[0]))
            c, d = _mirrored(even, minus(scaled(wide, _SINES[1]), scaled(narrow, _SINES[0])))
            rest = (b, c, d, e) if inverse else _twiddled((b, c, d, e), twiddles, j * pace)
            _put_four(strip, start + j + gap, gap, rest)


@inline
def _twiddled(values: Four, twiddles: np.ndarray, turn: int) -> Four:
    return (
        times(values[0], _twiddle(twiddles, turn)),
        times(values[1], _twiddle(twiddles, 2 * turn)),
        times(values[2], _twiddle(twiddles, 3 * turn)),
        times(values[3], _twiddle(twiddles, 4 * turn)),
    )


@inline
def _untwiddled(values: Four, twiddles: np.ndarray, turn: int) -> Four:
    return (
        times_conjugate(values[0], _twiddle(twiddles, turn)),
        times_conjugate(values[1], _twiddle(twiddles, 2 * turn)),
        times_conjugate(values[2], _twiddle(twiddles, 3 * turn)),
        times_conjugate(values[3], _twiddle(twiddles, 4 * turn)),
    )


@inline
def _mirrored(even: Complex, odd: Complex) -> tuple[Complex, Complex]:
    """even ± i odd."""
    return (even[0] - odd[1], even[1] + odd[0]), (even[0] + odd[1], even[1] - odd[0])


@part
def _odd_radix(strip: np.ndarray, span: int, radix: int, twiddles: np.ndarray, inverse: bool, held: np.ndarray) -> None:
    """Inputs q and radix − q share a cosine and a sine, as outputs k and radix − k do."""
    length = len(twiddles)
    gap, pace, turn, half = span // radix, length // span, length // radix, radix // 2
    for start in range(0, length, span):
        for j in range(gap):
            row = start + j
            first = total = get(strip, row)
            for q in range(1, half + 1):
                a, b = get(strip, row + q * gap), get(strip, row + (radix - q) * gap)
                if inverse:
                    a = times_conjugate(a, _twiddle(twiddles, j * q * pace))
                    b = times_conjugate(b, _twiddle(twiddles, j * (radix - q) * pace))
                put(held, q, plus(a, b))
                put(held, radix - q, minus(b, a) if inverse else minus(a, b))
                total = plus(total, plus(a, b))
            put(strip, row, total)
            for k in range(1, half + 1):
                even, odd, index = first, (splat_strip(0.0), splat_strip(0.0)), 0
                for q in range(1, half + 1):
                    index += k * turn
                    index -= length if index >= length else 0
                    even = plus(even, scaled(get(held, q), twiddles[index, 0]))
                    odd = plus(odd, scaled(get(held, radix - q), twiddles[index, 1]))
                a, b = _mirrored(even, odd)
                if not inverse:
                    a, b = (
                        times(a, _twiddle(twiddles, j * k * pace)),
                        times(b, _twiddle(twiddles, j * (radix - k) * pace)),
                    )
                put(strip, row + k * gap, a)
                put(strip, row + (radix - k) * gap, b)


@part
def transform(strip: np.ndarray, plan: Plan, first: int, stop: int, inverse: bool, held: np.ndarray) -> None:
    """Stages `first` to `stop` of the transform, in place. `held` is scratch for as many rows as the largest radix."""
    for step in range(first, stop):
        stage, span = stop + first - 1 - step if inverse else step, len(plan.twiddles)
        for earlier in range(stage):
            span //= plan.radices[earlier]
        if plan.radices[stage] == 4:
            _radix_four(strip, span, plan.twiddles, inverse)
        elif plan.radices[stage] == 2:
            _radix_two(strip, span, plan.twiddles, inverse)
        elif plan.radices[stage] == 5:
            _radix_five(strip, span, plan.twiddles, inverse)
        else:
            _odd_radix(strip, span, plan.radices[stage], plan.twiddles, inverse, held)


@part
def convolve(strip: np.ndarray, plan: Plan, first: int, weights: np.ndarray, held: np.ndarray) -> None:
    """Transform from stage `first` on, multiply by `weights` (row, lane), and come back as far."""
    stop = len(plan.radices)
    is_fused = stop > first and plan.radices[stop - 1] == 4
    transform(strip, plan, first, stop - is_fused, FORWARD, held)
    if is_fused:
        for row in range(0, len(weights), 4):
            a, b, c, d = _get_four(strip, row, 1)
            a, b, c, d = _butterfly(a, b, c, d)
            a, b = _weighted(a, weights, row), _weighted(b, weights, row + 1)
            c, d = _weighted(c, weights, row + 2), _weighted(d, weights, row + 3)
            _put_four(strip, row, 1, _butterfly(a, d, c, b))
    else:
        for row in range(len(weights)):
            put(strip, row, _weighted(get(strip, row), weights, row))
    transform(strip, plan, first, stop - is_fused, INVERSE, held)


@inline
def _weighted(value: Complex, weights: np.ndarray, row: int) -> Complex:
    weight = load_strip(weights, row * STRIP)
    return value[0] * weight, value[1] * weight
