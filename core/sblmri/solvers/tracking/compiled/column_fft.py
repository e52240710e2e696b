"""The FFT along y of a strip of sixteen columns, which fits in the first-level cache.

Library FFTs cannot be fused with the coil maps, and moving every coil's image through memory four times takes
several times as long as the butterflies. A strip is float32 (y, real or imaginary, lane). The forward transform
works in place and leaves the frequencies in digit-reversed order; the inverse starts from that order. Neither scales.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.compiled.jit import inline, part
from sblmri.solvers.tracking.compiled.lanes import Lanes, load, splat, store
from sblmri.solvers.tracking.planes import LANES

Complex = tuple[Lanes, Lanes]


class Plan(NamedTuple):
    """`twiddles` is exp(−2πi k / length) as (k, real or imaginary); `frequencies` is what each row ends up holding."""

    radices: np.ndarray
    twiddles: np.ndarray
    frequencies: np.ndarray


@lru_cache(maxsize=16)
def make_plan(length: int) -> Plan:
    radices, rest = [], length
    for radix in (4, *range(2, length + 1)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    frequencies = np.zeros(1, np.int64)
    for radix in reversed(radices):
        frequencies = (np.arange(radix)[:, None] + radix * frequencies).ravel()
    angles = -2 * np.pi * np.arange(length) / length
    twiddles = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    return Plan(np.array(radices, np.int64), twiddles, frequencies)


@inline
def get(strip: np.ndarray, row: int) -> Complex:
    return load(strip, 2 * LANES * row), load(strip, 2 * LANES * row + LANES)


@inline
def put(strip: np.ndarray, row: int, value: Complex) -> None:
    store(strip, 2 * LANES * row, value[0])
    store(strip, 2 * LANES * row + LANES, value[1])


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
def _twiddle(twiddles: np.ndarray, index: int) -> Complex:
    return splat(twiddles[index, 0]), splat(twiddles[index, 1])


@inline
def _butterfly(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, Complex, Complex, Complex]:
    """The four-point DFT."""
    even, odd, near, far = plus(a, c), plus(b, d), minus(a, c), minus(b, d)
    return plus(even, odd), (near[0] + far[1], near[1] - far[0]), minus(even, odd), (near[0] - far[1], near[1] + far[0])


@part
def _radix_four(strip: np.ndarray, span: int, twiddles: np.ndarray, inverse: bool) -> None:
    gap, pace = span // 4, len(twiddles) // span
    for j in range(gap):
        w1, w2, w3 = _twiddle(twiddles, j * pace), _twiddle(twiddles, 2 * j * pace), _twiddle(twiddles, 3 * j * pace)
        for row in range(j, len(twiddles), span):
            a, b, c, d = get(strip, row), get(strip, row + gap), get(strip, row + 2 * gap), get(strip, row + 3 * gap)
            if inverse:
                if j:
                    b, c, d = times_conjugate(b, w1), times_conjugate(c, w2), times_conjugate(d, w3)
                a, d, c, b = _butterfly(a, b, c, d)
            else:
                a, b, c, d = _butterfly(a, b, c, d)
                if j:
                    b, c, d = times(b, w1), times(c, w2), times(d, w3)
            put(strip, row, a)
            put(strip, row + gap, b)
            put(strip, row + 2 * gap, c)
            put(strip, row + 3 * gap, d)


@part
def _any_radix(strip: np.ndarray, span: int, radix: int, twiddles: np.ndarray, inverse: bool, held: np.ndarray) -> None:
    length = len(twiddles)
    gap, pace, turn = span // radix, length // span, length // radix
    for j in range(gap):
        for row in range(j, length, span):
            for q in range(radix):
                value = get(strip, row + q * gap)
                put(held, q, times_conjugate(value, _twiddle(twiddles, j * q * pace)) if inverse else value)
            for k in range(radix):
                total, index = get(held, 0), 0
                for q in range(1, radix):
                    index += (radix - k if inverse else k) * turn
                    index -= length if index >= length else 0
                    total = plus(total, times(get(held, q), _twiddle(twiddles, index)))
                put(strip, row + k * gap, total if inverse else times(total, _twiddle(twiddles, j * k * pace)))


@part
def transform(strip: np.ndarray, plan: Plan, inverse: bool, held: np.ndarray) -> None:
    """Transform `strip` in place. `held` is room for as many rows as the largest radix."""
    radices, twiddles = plan.radices, plan.twiddles
    span = 1 if inverse else len(twiddles)
    for stage in range(len(radices)):
        radix = radices[len(radices) - 1 - stage if inverse else stage]
        span = span * radix if inverse else span
        if radix == 4:
            _radix_four(strip, span, twiddles, inverse)
        else:
            _any_radix(strip, span, radix, twiddles, inverse, held)
        span = span if inverse else span // radix
