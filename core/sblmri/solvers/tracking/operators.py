"""One frame's measurements as the solver needs them: AᴴA, Aᴴy, and how densely k-space is covered.

A = sampling · FFT · coil maps · phase. The maps have unit root-sum-of-squares, so AᴴA has eigenvalues from 0 to 1
(off the grid, to about 1). Images are planes, and `phase` is a planes image of unit magnitude.
"""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft

from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators import nufft
from sblmri.operators.fourier import to_image
from sblmri.solvers.tracking.compiled.column_fft import Plan, make_plan
from sblmri.solvers.tracking.compiled.encoding import adjoint_of_lines, lay_out_lines, normal_of_grid, normal_of_lines
from sblmri.solvers.tracking.compiled.lanes import LANES, aligned_zeros
from sblmri.solvers.tracking.planes import from_strips, padded, to_complex, to_planes, zero_planes
from sblmri.solvers.tracking.team import Team, half_of

MAX_RADIX = 31
"""A length with a larger prime factor is transformed faster inside a smooth one of twice the size."""

COMPLETE = 0.995


class Operator(ABC):
    """`coverage` is the share of each centred k-space cell that was measured, as (y, x) or (y, 1)."""

    coverage: np.ndarray
    coils: int
    on_grid = True
    """Only then are the eigenvalues of AᴴA known to stop at 1."""

    @cached_property
    def share(self) -> float:
        """The share of all k-space that was measured."""
        return float(self.coverage.mean())

    @property
    def is_complete(self) -> bool:
        """Whether the frame is fully sampled. Without a mask, integer data lose the odd sample that is zero."""
        return self.on_grid and self.share > COMPLETE

    @abstractmethod
    def normal(self, image: np.ndarray, phase: np.ndarray, out: np.ndarray) -> None:
        """out = AᴴA image."""

    @abstractmethod
    def backproject(self, phase: np.ndarray, out: np.ndarray) -> None:
        """out = Aᴴy."""


def make_operator(shape: tuple[int, int], measurements: KspaceMeasurements, strips: np.ndarray, team: Team) -> Operator:
    """`strips` are the coil maps, at unit root-sum-of-squares."""
    if isinstance(measurements, NoncartesianMeasurements):
        return _off_grid(shape, measurements, strips, team)
    if measurements.mask is None:
        return Lines(shape, measurements, strips, team)
    kspace = np.zeros((len(measurements.kspace), *shape), np.complex64)
    kspace[:, measurements.lines] = measurements.kspace
    coverage = measurements.mask.astype(np.float32)
    return Grid(to_image(kspace), scipy.fft.ifftshift(coverage), coverage, strips, team)


class Lines(Operator):
    """Whole rows of a Cartesian grid."""

    def __init__(self, shape: tuple[int, int], frame: CartesianMeasurements, maps: np.ndarray, team: Team) -> None:
        height, width = shape
        self.coverage = np.zeros((height, 1), np.float32)
        self.coverage[frame.lines] = 1
        frequencies = (frame.lines - height // 2) % height
        measured = np.zeros(height, np.float32)
        measured[frequencies] = 1
        weights, self._plan = _in_plan_order(measured, 0, height)
        self._weights = weights.astype(np.float32, copy=False)
        self._maps, self.coils, self._team = maps, maps.shape[1], team
        self._room = aligned_zeros(2, 4, len(weights), 2, LANES)
        self._lines = aligned_zeros(len(maps), self.coils, len(frequencies), 2, LANES)
        rows = scipy.fft.ifft(frame.kspace, norm="forward")
        lay_out_lines(rows, _centring(height)[frame.lines], _centring(width), self._lines)
        self._places = _places(height)[frequencies]

    def normal(self, image: np.ndarray, phase: np.ndarray, out: np.ndarray) -> None:
        fixed = (image, phase, self._maps, self._weights, self._plan)
        self._team.both(lambda half: normal_of_lines(*fixed, half_of(len(self._maps), half), self._room[half], out))

    def backproject(self, phase: np.ndarray, out: np.ndarray) -> None:
        fixed = (self._lines, self._places, phase, self._maps, make_plan(out.shape[1]))
        self._team.both(lambda half: adjoint_of_lines(*fixed, half_of(len(self._maps), half), self._room[half], out))


class Grid(Operator):
    """Any sampling for which each coil's AᴴA is a convolution, whose spectrum is `weights`.

    That is a 2-D mask or, on a grid of twice the size, any trajectory (the Toeplitz form).
    """

    def __init__(
        self, coil_images: np.ndarray, weights: np.ndarray, coverage: np.ndarray, maps: np.ndarray, team: Team
    ) -> None:
        height, width = shape = coil_images.shape[1:]
        self.coverage, self.on_grid = coverage, weights.shape == shape
        self._maps, self.coils, self._team = maps, maps.shape[1], team
        self._backprojection = (from_strips(maps, width).conj() * coil_images).sum(axis=0)
        weights, along_y = _in_plan_order(weights, 0, height)
        weights, along_x = _in_plan_order(weights, 1, width)
        self._plans = along_y, along_x
        weights = np.pad(weights, ((0, -len(weights) % LANES), (0, 0)))
        self._weights = np.ascontiguousarray(weights.reshape(-1, LANES, weights.shape[1]).swapaxes(1, 2), np.float32)
        self._room = aligned_zeros(2, 4, max(2 * LANES, padded(max(weights.shape))), 2, LANES)
        self._sheets = aligned_zeros(2, 3, max(len(maps), len(self._weights)), padded(max(shape)) + 1, 2, LANES)
        self._second = zero_planes(shape)

    def normal(self, image: np.ndarray, phase: np.ndarray, out: np.ndarray) -> None:
        fixed, coils = (image, phase, self._maps, self._weights, *self._plans), self.coils

        def add_up(half: int) -> None:
            normal_of_grid(
                *fixed, half_of(coils, half), self._room[half], self._sheets[half], (out, self._second)[half]
            )

        if coils == 1:
            add_up(0)
        else:
            self._team.both(add_up)
            out += self._second

    def backproject(self, phase: np.ndarray, out: np.ndarray) -> None:
        out[:] = to_planes(self._backprojection * to_complex(phase, self._backprojection.shape[1]).conj())


def sample_weights(trajectory: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The area that each sample off the grid stands for. Weighting by it brings the eigenvalues of AᴴA near 1.

    A sample far from all other readouts stands for a strip two cells wide, about as far as coil maps spread it.
    """
    steps = np.hypot(*np.diff(trajectory, axis=0).T)
    spacing = np.median(steps) if len(steps) else 1.0
    return np.minimum(nufft.density_weights(trajectory, shape), np.float32(np.clip(2 * spacing, 0.25, 1)))


def _off_grid(shape: tuple[int, int], frame: NoncartesianMeasurements, maps: np.ndarray, team: Team) -> Grid:
    weights = sample_weights(frame.trajectory, shape)
    coil_images, spectrum = team.pair(
        lambda: nufft.adjoint(frame.kspace * weights, frame.trajectory, shape),
        lambda: nufft.toeplitz_kernel(frame.trajectory, shape, weights),
    )
    cells = np.rint(frame.trajectory).astype(np.int64) + np.array(shape) // 2
    areas = np.bincount(np.ravel_multi_index(tuple(cells.T), shape, mode="clip"), weights, np.prod(shape))
    return Grid(coil_images, spectrum, np.clip(areas, 1e-9, 1).astype(np.float32).reshape(shape), maps, team)


@lru_cache(maxsize=16)
def _centring(size: int) -> np.ndarray:
    """A shift by size // 2 on the other side of an inverse FFT, as factors of a centred axis, with the FFT's scale."""
    return (np.exp(-2j * np.pi * (np.arange(size) - size // 2) * (size // 2) / size) / size**0.5).astype(np.complex64)


@lru_cache(maxsize=16)
def _places(size: int) -> np.ndarray:
    return np.argsort(make_plan(size).frequencies)


def _in_plan_order(weights: np.ndarray, axis: int, size: int) -> tuple[np.ndarray, Plan]:
    """The same convolution of `size` pixels along `axis`, as weights for a quick transform, scaled for its inverse."""
    length = weights.shape[axis]
    if make_plan(length).radices.max(initial=1) > MAX_RADIX:
        longer = scipy.fft.next_fast_len(2 * size - 1, real=True)
        offsets = (np.arange(longer) + longer // 2) % longer - longer // 2
        spread = scipy.fft.ifft(weights, axis=axis).take(offsets % length, axis)
        weights, length = scipy.fft.fft(spread, axis=axis).real, longer
    plan = make_plan(length)
    return weights.take(plan.frequencies, axis) / length, plan
