"""Passes over single pixels, between complex images (y, x) and planes."""

import numpy as np

from sblmri.kspace.loops.compiled import kernel


@kernel
def unit_planes(image: np.ndarray, out: np.ndarray) -> None:
    """out = image / |image|, and 1 where the image is zero."""
    for y in range(len(image)):
        row, real, imaginary = image[y], out[0, y], out[1, y]
        for x in range(len(row)):
            nudged = row[x].real + np.float32(1e-15)
            size = np.sqrt(nudged * nudged + row[x].imag * row[x].imag)
            real[x], imaginary[x] = nudged / size, row[x].imag / size


@kernel
def without_phase(image: np.ndarray, phase: np.ndarray, out: np.ndarray) -> None:
    """out = image / phase."""
    for y in range(len(image)):
        row, cosine, sine, real, imaginary = image[y], phase[0, y], phase[1, y], out[0, y], out[1, y]
        for x in range(len(row)):
            real[x] = row[x].real * cosine[x] + row[x].imag * sine[x]
            imaginary[x] = row[x].imag * cosine[x] - row[x].real * sine[x]


@kernel
def with_phase(planes: np.ndarray, phase: np.ndarray, out: np.ndarray) -> None:
    """out = planes · phase, where `out` is the float32 view of a complex image."""
    for y in range(len(out)):
        row, cosine, sine, real, imaginary = out[y], phase[0, y], phase[1, y], planes[0, y], planes[1, y]
        for x in range(len(row) // 2):
            row[2 * x] = real[x] * cosine[x] - imaginary[x] * sine[x]
            row[2 * x + 1] = real[x] * sine[x] + imaginary[x] * cosine[x]


@kernel
def edge_products(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """⟨∇first, ∇second⟩ and ‖∇first‖² of two planes images."""
    shared = own = 0.0
    for half in range(2):
        for y in range(first.shape[1] - 1):
            a, below_a, b, below_b = first[half, y], first[half, y + 1], second[half, y], second[half, y + 1]
            row_shared = row_own = np.float32(0)
            for x in range(len(a) - 1):
                across, down = a[x + 1] - a[x], below_a[x] - a[x]
                row_shared += across * (b[x + 1] - b[x]) + down * (below_b[x] - b[x])
                row_own += across * across + down * down
            shared, own = shared + float(row_shared), own + float(row_own)
    return shared, own


@kernel
def turn(planes: np.ndarray, factor: np.complex64) -> None:
    """planes *= factor."""
    for y in range(planes.shape[1]):
        real, imaginary = planes[0, y], planes[1, y]
        for x in range(len(real)):
            value = complex(real[x], imaginary[x]) * factor
            real[x], imaginary[x] = value.real, value.imag
