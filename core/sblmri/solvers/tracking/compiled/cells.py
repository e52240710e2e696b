"""What is read off the cells (band, y, x) of one plane once a frame is solved."""

import numpy as np

from sblmri.solvers.tracking.compiled.hierarchy import Plane
from sblmri.solvers.tracking.compiled.jit import kernel

FOUND, IN_PRIOR = 1, 2


@kernel
def carry(plane: Plane, memory: np.float32, threshold: np.float32, energies: np.ndarray, flags: np.ndarray) -> None:
    """Mix each cell's squared posterior mean with the share `memory` of what it carried, and flag those in support."""
    least = np.float32(1e-12) * threshold  # Decaying to denormal numbers would slow every round.
    for band in range(len(energies)):
        for y in range(energies.shape[1]):
            seen, gains, carried = plane.energies[band, y], plane.gains[band, y], plane.carried[band, y]
            out, marks = energies[band, y], flags[band, y]
            for x in range(len(out)):
                own = gains[x] * gains[x] * seen[x]
                out[x] = own + memory * (carried[x] - own) + least
                marks[x] = FOUND * (own > threshold) + IN_PRIOR * (carried[x] > threshold)


@kernel
def add_sizes(energies: np.ndarray, factors: np.ndarray, shifts: np.ndarray, total: np.ndarray) -> None:
    """total += Σ factors[band] · √energies[band], each band rolled by its (y, x) `shifts`, which are not negative."""
    height, width = total.shape
    for band in range(len(factors)):
        factor, shift = factors[band], shifts[band, 1]
        for y in range(height):
            row, out = energies[band, y], total[(y + shifts[band, 0]) % height]
            for source, target in ((row[: width - shift], out[shift:]), (row[width - shift : width], out[:shift])):
                for x in range(len(target)):
                    target[x] += factor * np.sqrt(source[x])


@kernel
def add_where_bright(image: np.ndarray, level: np.float32, amount: np.float32, total: np.ndarray) -> None:
    """total += amount · e / (e + level), where e is the energy of a cell's first pixel. `image` is a float32 view."""
    for y in range(len(total)):
        row, out = image[2 * y], total[y]
        for x in range(len(out)):
            energy = row[4 * x] ** 2 + row[4 * x + 1] ** 2
            out[x] += amount * energy / (energy + level)


@kernel
def aliasing(samples: np.ndarray, seen: np.ndarray, noise: np.float32, levels: np.ndarray) -> None:
    """Each band's variance τ of noise plus aliases, where the aliases come from the posterior variance vτ / (v + τ).

    `samples` (plane, band, cell) are values of v, and `seen` is the share of each band that was measured.
    """
    for band in range(len(levels)):
        level = np.float32(np.inf)
        for _ in range(4):
            total, precision = np.float32(0), np.float32(1) / level
            for plane in range(2):
                values = samples[plane, band]
                for cell in range(len(values)):
                    total += values[cell] / (np.float32(1) + values[cell] * precision)
            level = np.float32((noise + (1 - seen[band]) * total / (2 * samples.shape[2])) / seen[band])
        levels[band] = level
