"""Passes over single pixels, between complex images (y, x) and planes."""

import numpy as np

from sblmri.solvers.tracking.compiled.jit import kernel


@kernel
def spread_phase(coarse: np.ndarray, weights: np.ndarray, ramp: np.ndarray, out: np.ndarray) -> None:
    """Row y of `out` = ramp[y] · Σ weights[y, j] · coarse[j], at unit magnitude. `coarse` is planes with few rows."""
    for y in range(len(ramp)):
        real, imaginary, cosine, sine = out[0, y], out[1, y], ramp[y].real, ramp[y].imag
        for x in range(len(real)):
            real[x], imaginary[x] = np.float32(1e-15), 0
        for j in range(weights.shape[1]):
            weight, coarse_real, coarse_imaginary = weights[y, j], coarse[0, j], coarse[1, j]
            if weight:
                for x in range(len(real)):
                    real[x] += weight * coarse_real[x]
                    imaginary[x] += weight * coarse_imaginary[x]
        for x in range(len(real)):
            a, b = real[x], imaginary[x]
            factor = np.float32(1) / np.sqrt(a * a + b * b)
            real[x], imaginary[x] = (a * cosine - b * sine) * factor, (a * sine + b * cosine) * factor


@kernel
def without_phase(image: np.ndarray, phase: np.ndarray, out: np.ndarray) -> None:
    """out = image / phase, where `image` is the float32 view of a complex image."""
    for y in range(len(image)):
        row, cosine, sine, real, imaginary = image[y], phase[0, y], phase[1, y], out[0, y], out[1, y]
        for x in range(len(row) // 2):
            real[x] = row[2 * x] * cosine[x] + row[2 * x + 1] * sine[x]
            imaginary[x] = row[2 * x + 1] * cosine[x] - row[2 * x] * sine[x]
        for x in range(len(row) // 2, len(real)):
            real[x] = imaginary[x] = 0


@kernel
def with_phase(planes: np.ndarray, phase: np.ndarray, out: np.ndarray) -> None:
    """out = planes · phase, where `out` is the float32 view of a complex image."""
    for y in range(len(out)):
        row, cosine, sine, real, imaginary = out[y], phase[0, y], phase[1, y], planes[0, y], planes[1, y]
        for x in range(len(row) // 2):
            row[2 * x] = real[x] * cosine[x] - imaginary[x] * sine[x]
            row[2 * x + 1] = real[x] * sine[x] + imaginary[x] * cosine[x]


@kernel
def subtract_fit(
    prediction: np.ndarray, mapped: np.ndarray, target: np.ndarray, factor: np.float32
) -> tuple[float, float, float, float]:
    """On one plane, scale `prediction` and its AᴴA, `mapped`, by `factor`, and take the latter from `target`.

    Returns ⟨∇mapped, ∇target⟩ as it was before, ‖∇mapped‖², ‖mapped‖² and ‖target‖².
    """
    shared = own = explained = left = 0.0
    for y in range(len(target)):
        below = min(y + 1, len(target) - 1)
        row, a, next_a, b, next_b = prediction[y], mapped[y], mapped[below], target[y], target[below]
        row_shared = row_own = row_explained = row_left = np.float32(0)
        for x in range(len(a) - 1):
            across, down = factor * (a[x + 1] - a[x]), factor * (next_a[x] - a[x])
            row_shared += across * (b[x + 1] - b[x]) + down * (next_b[x] - b[x])
            row_own += across * across + down * down
        for x in range(len(a)):
            row[x] *= factor
            b[x] -= factor * a[x]
            row_explained += (factor * a[x]) ** 2
            row_left += b[x] * b[x]
        shared, own = shared + float(row_shared), own + float(row_own)
        explained, left = explained + float(row_explained), left + float(row_left)
    return shared, own, explained, left


@kernel
def to_input_units(
    image: np.ndarray, cell_std: np.ndarray, unshading: np.ndarray, scale: np.float32, out: np.ndarray, std: np.ndarray
) -> tuple[float, float]:
    """Write `out` and `std` per pixel. Returns their energies before `scale`. The images are float32 views."""
    signal = error = 0.0
    for y in range(len(std)):
        row, cells, factors, out_row, std_row = image[y], cell_std[y // 2], unshading[y], out[y], std[y]
        row_signal = row_error = np.float32(0)
        for x in range(len(std_row) // 2):
            std_row[2 * x] = std_row[2 * x + 1] = cells[x]
        std_row[len(std_row) - 1] = cells[len(cells) - 1]
        for x in range(len(std_row)):
            real, imaginary, spread = row[2 * x] * factors[x], row[2 * x + 1] * factors[x], std_row[x] * factors[x]
            out_row[2 * x], out_row[2 * x + 1], std_row[x] = real * scale, imaginary * scale, spread * scale
            row_signal += real * real + imaginary * imaginary
            row_error += spread * spread
        signal, error = signal + float(row_signal), error + float(row_error)
    return signal, error


@kernel
def turn(planes: np.ndarray, factor: np.complex64) -> None:
    """planes *= factor."""
    for y in range(planes.shape[1]):
        real, imaginary = planes[0, y], planes[1, y]
        for x in range(len(real)):
            value = complex(real[x], imaginary[x]) * factor
            real[x], imaginary[x] = value.real, value.imag
