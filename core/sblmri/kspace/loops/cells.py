"""What is read off the cells (band, y, x) of one plane once a frame is solved."""

import numpy as np

from sblmri.kspace.loops.compiled import kernel
from sblmri.kspace.loops.hierarchy import Plane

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
