"""One frame's encoding with its coil maps, as the solver needs it: AᴴA, Aᴴy, and how densely k-space is covered.

A = encoding · coil maps · phase. The maps have unit root-sum-of-squares, so AᴴA has eigenvalues from 0 to 1
(off the grid, to about 1). Here Aᴴ includes the encoding's weights.
"""

from functools import cached_property

import numpy as np

from sblmri.calibration.acs import lacks_centre
from sblmri.operators.encoding import CartesianEncoding, Encoding
from sblmri.solvers.tracking.backend import to_complex, to_planes

COMPLETE = 0.995


class FrameEncoding:
    """`maps` are (set, coil, y, x). Images are planes, and `phase` is planes of unit magnitude.

    `coverage` is the encoding's, and `share` its mean.
    """

    def __init__(self, encoding: Encoding, maps: np.ndarray) -> None:
        self.fourier, self.frame, self.maps = encoding, encoding.frame, maps
        self.coils, self.shape = maps.shape[1], encoding.shape
        self.on_grid = encoding.lines is not None
        self.weights, self.coverage = encoding.weights, encoding.coverage
        self.share = float(self.coverage.mean())

    @property
    def is_complete(self) -> bool:
        """Whether the inverse FFT gives the image. Without a mask, integer data lose the odd sample that is zero."""
        return type(self.fourier) is CartesianEncoding and self.share > COMPLETE

    @cached_property
    def is_uniform_with_one_coil(self) -> bool:
        """Whether one coil measures evenly spaced lines. Nothing in such a frame tells an image from its copies."""
        return self.coils == 1 and is_lattice(self.fourier.lines)

    @cached_property
    def interleave_step(self) -> int:
        """The distance between the lines of time-interleaved sampling with no central lines; otherwise zero."""
        lines = self.fourier.lines
        if lines is not None and is_lattice(lines) and lacks_centre(self.coverage > 0):
            return int(np.diff(lines).max())
        return 0

    @property
    def is_unfoldable(self) -> bool:
        """Whether the frame can be solved alone. One interleave cannot, unless there are coils to spare."""
        return self.coils >= 2 * self.interleave_step

    @cached_property
    def backprojection(self) -> np.ndarray:
        """Aᴴy without the phase, as complex (set, y, x)."""
        return self._combined(self.fourier.adjoint(self.fourier.weighted(self.frame.kspace)))

    @cached_property
    def energy(self) -> float:
        """‖y‖². Row by row, so that single precision is enough."""
        kspace = self.frame.kspace if self.weights is None else self.frame.kspace * np.sqrt(self.weights)
        parts = kspace.ravel().view(np.float32)
        rows, rest = parts[len(parts) % 256 :].reshape(-1, 256), parts[: len(parts) % 256]
        return float(np.vecdot(rows, rows).sum(dtype=np.float64) + rest @ rest)

    @property
    def count(self) -> float:
        """How many real numbers were measured. Each sample counts for its weight."""
        area = self.share * self.maps[0, 0].size if self.weights is None else float(self.weights.sum())
        return 2 * self.coils * area

    def normal(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """AᴴA image."""
        images, turns = to_complex(image, self.shape[1]), to_complex(phase, self.shape[1])
        coil_images = (self.maps * (images * turns)[:, None]).sum(axis=0)
        return to_planes(self._combined(self.fourier.normal(coil_images)) * turns.conj())

    def _combined(self, coil_images: np.ndarray) -> np.ndarray:
        return (self.maps.conj() * coil_images).sum(axis=1).astype(np.complex64, copy=False)


def is_lattice(lines: np.ndarray | None) -> bool:
    """Evenly spaced, but for a block of neighbours and the gap on each side of it."""
    gaps = np.diff([] if lines is None else lines)
    gaps = gaps[gaps > 1]
    return len(gaps) > 2 and int(np.count_nonzero(gaps != gaps.max())) <= 2
