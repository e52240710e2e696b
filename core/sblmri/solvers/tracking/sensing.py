"""One frame's measurements as the solver needs them: AᴴA, Aᴴy, and how densely k-space is covered.

A = sampling · FFT · coil maps · phase. The maps have unit root-sum-of-squares, so AᴴA has eigenvalues from 0 to 1
(off the grid, to about 1).
"""

from functools import cached_property

import numpy as np

from sblmri.calibration.centre import lacks_centre
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators import nufft
from sblmri.operators.encoding import encoding_of
from sblmri.solvers.tracking.planes import to_complex, to_planes
from sblmri.solvers.tracking.pooling import is_lattice

COMPLETE = 0.995
DENSITY_ROUNDS = 2


class Sensing:
    """`maps` are (set, coil, y, x). Images are planes, and `phase` is planes of unit magnitude.

    `coverage` is the share of each centred k-space cell that was measured, as (y, x) or (y, 1), and `share` its mean.
    """

    def __init__(self, frame: KspaceMeasurements, maps: np.ndarray) -> None:
        self.frame, self.maps = frame, maps
        self.coils, self.shape = maps.shape[1], (maps.shape[2], maps.shape[3])
        self.on_grid = isinstance(frame, CartesianMeasurements)
        self.weights: np.ndarray | None = None
        if not isinstance(frame, CartesianMeasurements):
            self.weights = self._sample_weights(frame.trajectory)
            y, x = (np.rint(frame.trajectory[:, axis]).astype(np.int32) + n // 2 for axis, n in enumerate(self.shape))
            places = y.clip(0, self.shape[0] - 1) * self.shape[1] + x.clip(0, self.shape[1] - 1)
            areas = np.bincount(places, self.weights, maps[0, 0].size)
            self.coverage = areas.astype(np.float32).clip(1e-9, 1).reshape(self.shape)
        elif frame.mask is None:
            self.coverage = np.zeros((self.shape[0], 1), np.float32)
            self.coverage[frame.lines] = 1
        else:
            self.coverage = frame.mask.astype(np.float32)
        self.share = float(self.coverage.mean())

    @property
    def is_complete(self) -> bool:
        """Whether the frame is fully sampled. Without a mask, integer data lose the odd sample that is zero."""
        return self.on_grid and self.share > COMPLETE

    @cached_property
    def is_lone_lattice(self) -> bool:
        """Whether one coil measures evenly spaced lines. Nothing in such a frame tells an image from its copies."""
        return self.coils == 1 and isinstance(self.frame, CartesianMeasurements) and is_lattice(self.frame.lines)

    @cached_property
    def plain_step(self) -> int:
        """The distance between the lines of an interleave that has no centre, and zero for any other frame."""
        frame = self.frame
        if isinstance(frame, CartesianMeasurements) and is_lattice(frame.lines) and lacks_centre(self.coverage > 0):
            return int(np.diff(frame.lines).max())
        return 0

    @property
    def can_stand_alone(self) -> bool:
        """One interleave with no centre cannot, unless there are coils to spare: it would be unfolded wrongly."""
        return self.coils >= 2 * self.plain_step

    @cached_property
    def backprojection(self) -> np.ndarray:
        """Aᴴy without the phase, as complex (set, y, x)."""
        return self._adjoint(self.frame.kspace)

    @cached_property
    def energy(self) -> float:
        """‖y‖². Row by row, so that single precision is enough."""
        kspace = self.frame.kspace if self.weights is None else self.frame.kspace * np.sqrt(self.weights)
        parts = kspace.ravel().view(np.float32)
        rows, rest = parts[len(parts) % 256 :].reshape(-1, 256), parts[: len(parts) % 256]
        return float(np.vecdot(rows, rows).sum(dtype=np.float64) + rest @ rest)

    @property
    def count(self) -> float:
        """How many real numbers were measured. Off the grid, each counts for its weight."""
        area = self.share * self.maps[0, 0].size if self.weights is None else float(self.weights.sum())
        return 2 * self.coils * area

    def normal(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """AᴴA image."""
        images, turns = to_complex(image, self.shape[1]), to_complex(phase, self.shape[1])
        kspace = encoding_of(self.frame, self.shape).forward(np.einsum("scyx,syx->cyx", self.maps, images * turns))
        return to_planes(self._adjoint(np.asarray(kspace)) * turns.conj())

    def _adjoint(self, kspace: np.ndarray) -> np.ndarray:
        weighted = kspace if self.weights is None else kspace * self.weights
        return (self.maps.conj() * encoding_of(self.frame, self.shape).adjoint(weighted)).sum(axis=1)

    def _sample_weights(self, trajectory: np.ndarray) -> np.ndarray:
        """The area that each sample off the grid stands for. Weighting by it brings the eigenvalues of AᴴA near 1.

        A sample far from all other readouts stands for a strip two cells wide, about as far as coil maps spread it.
        """
        steps = np.hypot(*np.diff(trajectory[:256], axis=0).T)
        spacing = np.median(steps) if len(steps) else 1.0
        return np.minimum(self._density(trajectory), np.float32(np.clip(2 * spacing, 0.25, 1)))

    def _density(self, trajectory: np.ndarray) -> np.ndarray:
        return nufft.density_weights(trajectory, self.shape, DENSITY_ROUNDS)
