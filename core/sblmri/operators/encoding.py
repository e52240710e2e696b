"""How a frame's samples were taken: F, from coil images (..., y, x) to k-space in the layout of the frame's own.

An `Encoding` is all that the solvers and the calibration know of that. With coil maps S, the whole of it is A = F S.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.fft

from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators import nufft
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.operators.nufft import Shape
from sblmri.operators.time_segments import time_segments

DENSITY_ITERATIONS = 2
"""Enough to weight an iterative fit."""

Density = Callable[[np.ndarray, Shape, int], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Readouts(NoncartesianMeasurements):
    """A frame off the grid, with what the calibration knows of each sample.

    `readout` numbers its spoke or arm, and `velocity` (sample, 2) is the trajectory's over its usual speed; both are
    None for scattered samples. `precision` is the inverse of its misfit's variance, and 1 where that is only noise.
    """

    readout: np.ndarray | None = None
    velocity: np.ndarray | None = None
    precision: np.ndarray | None = None


_OF_EACH_SAMPLE = ("trajectory", "sample_times", "readout", "velocity", "precision")


class Encoding:
    """A linear operator that wraps another, `base`, and is the same as that until a subclass says otherwise.

    To add physics, override `forward` and `adjoint`, and call `self.base` inside them. Keep the scale of the
    orthonormal FFT. An encoding is made anew for each frame, and for parts of frames, so take what differs from sample
    to sample from `self.frame` and `self.positions`. `shape` is the image's (y, x).
    """

    frame: KspaceMeasurements
    shape: Shape

    def __init__(self, base: "Encoding") -> None:
        self.base, self.frame, self.shape = base, base.frame, base.shape

    def forward(self, images: np.ndarray) -> np.ndarray:
        """From (..., y, x) to (..., row, x) on the grid, and to (..., sample) off it."""
        return self.base.forward(images)

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        return self.base.adjoint(kspace)

    def normal(self, images: np.ndarray) -> np.ndarray:
        """Fᴴ `weights` F. Override it only to be quicker."""
        return self.adjoint(self.weighted(self.forward(images)))

    def weighted(self, kspace: np.ndarray) -> np.ndarray:
        return kspace if self.weights is None else kspace * self.weights

    @property
    def weights(self) -> np.ndarray | None:
        """How much each sample counts in a fit, which keeps the eigenvalues of `normal` near 1 or below. None is 1."""
        return self.base.weights

    @property
    def coverage(self) -> np.ndarray:
        """The share of each cell of centred k-space that is measured, as float32 (y, x), or (y, 1) for whole lines."""
        return self.base.coverage

    @property
    def measured(self) -> np.ndarray:
        """Which entries of one coil's k-space are measurements. The others read as zero."""
        return self.base.measured

    @property
    def positions(self) -> np.ndarray:
        """(entry, 2): the (ky, kx) of each entry of one coil's flattened k-space, in cycles per field of view."""
        return self.base.positions

    @property
    def lines(self) -> np.ndarray | None:
        """The rows of the grid that the samples lie on. None off the grid."""
        return self.base.lines

    def without(self, dropped: np.ndarray) -> KspaceMeasurements:
        """The frame without the samples that `dropped`, shaped like one coil's k-space, marks."""
        return self.base.without(dropped)

    @property
    def samples(self) -> int:
        """How many samples each coil measures."""
        return int(np.count_nonzero(self.measured))

    @property
    def has_whole_lines(self) -> bool:
        return self.lines is not None and self.coverage.shape[1] == 1


class CartesianEncoding(Encoding):
    """The frame's rows of the centred FFT, and zero outside its mask if it has one."""

    frame: CartesianMeasurements

    def __init__(self, frame: CartesianMeasurements, shape: Shape) -> None:
        self.frame, self.shape = frame, shape
        self._grid = np.zeros((shape[0], 1 if frame.mask is None else shape[1]), bool)
        self._grid[frame.lines] = True if frame.mask is None else frame.mask[frame.lines]

    def forward(self, images: np.ndarray) -> np.ndarray:
        rows = to_kspace(images, (-2,))[..., self.lines, :]
        return to_kspace(rows, (-1,)) * self._grid[self.lines]

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        rows = to_image(kspace * self._grid[self.lines], (-1,))
        filled = np.zeros((*rows.shape[:-2], *self.shape), rows.dtype)
        filled[..., self.lines, :] = rows
        return to_image(filled, (-2,))

    def normal(self, images: np.ndarray) -> np.ndarray:
        """Masking is a circular convolution, so it needs no centring; and whole lines need no transform along x."""
        axes = (-2,) if self._grid.shape[1] == 1 else (-2, -1)
        spectra = scipy.fft.fftn(images, axes=axes)
        spectra *= scipy.fft.ifftshift(self._grid)
        return scipy.fft.ifftn(spectra, axes=axes, overwrite_x=True)

    @property
    def weights(self) -> None:
        return None

    @cached_property
    def coverage(self) -> np.ndarray:
        return self._grid.astype(np.float32)

    @property
    def measured(self) -> np.ndarray:
        return np.broadcast_to(self._grid[self.lines], (len(self.lines), self.shape[1]))

    @property
    def positions(self) -> np.ndarray:
        rows, columns = np.meshgrid(self.lines, np.arange(self.shape[1]), indexing="ij")
        return np.column_stack([rows.ravel(), columns.ravel()]) - np.array(self.shape) // 2

    @property
    def lines(self) -> np.ndarray:
        return self.frame.lines

    def without(self, dropped: np.ndarray) -> CartesianMeasurements:
        left = self.measured & ~dropped
        rows, mask = left.any(axis=1), np.zeros(self.shape, bool)
        mask[self.lines] = left
        kspace = np.ascontiguousarray(self.frame.kspace[:, rows] * left[rows])
        return replace(self.frame, kspace=kspace, lines=self.lines[rows], mask=None if left[rows].all() else mask)


class NoncartesianEncoding(Encoding):
    """The spectrum along the frame's trajectory, as complex64. Samples beyond the image's band are zero."""

    frame: NoncartesianMeasurements

    def __init__(self, frame: NoncartesianMeasurements, shape: Shape, density: Density = nufft.density_weights) -> None:
        self.frame, self.shape, self._density = frame, shape, density

    def forward(self, images: np.ndarray) -> np.ndarray:
        return nufft.forward(images, self.positions)

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        return nufft.adjoint(kspace, self.positions, self.shape)

    @cached_property
    def weights(self) -> np.ndarray:
        """The area that each sample stands for, or its precision if that is less."""
        precision = getattr(self.frame, "precision", None)
        return self._areas if precision is None else np.minimum(self._areas, precision)

    @cached_property
    def _areas(self) -> np.ndarray:
        """A sample far from other readouts stands for a strip two cells wide, about as far as coil maps spread it."""
        steps = np.hypot(*np.diff(self.positions[:256], axis=0).T)
        spacing = np.median(steps) if len(steps) else 1.0
        areas = self._density(self.positions, self.shape, DENSITY_ITERATIONS)
        return np.minimum(areas, np.float32(np.clip(2 * spacing, 0.25, 1)))

    @cached_property
    def coverage(self) -> np.ndarray:
        height, width = self.shape
        y, x = (np.rint(self.positions[:, axis]).astype(np.int32) + n // 2 for axis, n in enumerate(self.shape))
        areas = np.bincount(y.clip(0, height - 1) * width + x.clip(0, width - 1), self._areas, height * width)
        return areas.astype(np.float32).clip(1e-9, 1).reshape(self.shape)

    @property
    def measured(self) -> np.ndarray:
        return nufft.in_band(self.positions, self.shape)

    @property
    def positions(self) -> np.ndarray:
        return self.frame.trajectory

    @property
    def lines(self) -> None:
        return None

    def without(self, dropped: np.ndarray) -> NoncartesianMeasurements:
        kspace = np.ascontiguousarray(self.frame.kspace[:, ~dropped])
        each = {name: getattr(self.frame, name, None) for name in _OF_EACH_SAMPLE}
        kept: dict[str, Any] = {name: array[~dropped] for name, array in each.items() if array is not None}
        return replace(self.frame, kspace=kspace, **kept)


class OffResonance(Encoding):
    """Another encoding, while each pixel's signal turns by exp(−2πi · `field_map` · `sample_times`).

    That factor is split into a few products of a factor for each sample and one for each pixel, by its singular value
    decomposition over the range of the field (Fessler et al. 2005). Each such segment costs one transform of the base.
    `sample_times` are seconds, shaped like one coil's k-space or fit to broadcast to it, and `field_map` (y, x) is Hz.
    """

    def __init__(self, base: Encoding, sample_times: np.ndarray, field_map: np.ndarray) -> None:
        super().__init__(base)
        self.sample_times, self.field_map = sample_times, field_map

    @cached_property
    def segments(self) -> tuple[np.ndarray, np.ndarray]:
        """The complex64 factors of the samples, (segment, …), and of the pixels, (segment, y, x)."""
        return time_segments(self.sample_times, self.field_map)

    def forward(self, images: np.ndarray) -> np.ndarray:
        parts = (
            in_time * self.base.forward(in_space * images) for in_time, in_space in zip(*self.segments, strict=True)
        )
        return reduce(np.add, parts)

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        pairs = zip(*self.segments, strict=True)
        return reduce(
            np.add, (in_space.conj() * self.base.adjoint(in_time.conj() * kspace) for in_time, in_space in pairs)
        )


Wrapper = Callable[[Encoding], Encoding]
"""Makes a researcher's own encoding from the usual one of a frame. A subclass of `Encoding` is such a function."""


def encoding_of(
    frame: KspaceMeasurements, shape: Shape, wrapper: Wrapper | None = None, density: Density = nufft.density_weights
) -> Encoding:
    """The operator that measured a frame. `density` may be a faster twin of the usual one."""
    is_cartesian = isinstance(frame, CartesianMeasurements)
    usual = CartesianEncoding(frame, shape) if is_cartesian else NoncartesianEncoding(frame, shape, density)  # type: ignore[arg-type]
    if not isinstance(own := usual if wrapper is None else wrapper(usual), Encoding):
        raise InvalidInputError("encoding", "a subclass of Encoding, or a function that returns one", repr(own))
    times, field = getattr(frame, "sample_times", None), getattr(frame, "field_map", None)
    return own if times is None or field is None or not field.any() else OffResonance(own, times, field)


class Sense:
    """A = F S, for `maps` (coil, y, x): from images (..., y, x) to k-space (..., coil, …)."""

    def __init__(self, encoding: Encoding, maps: np.ndarray) -> None:
        self.encoding, self.maps = encoding, maps

    def forward(self, images: np.ndarray) -> np.ndarray:
        return self.encoding.forward(self.maps * images[..., None, :, :])

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        return self._combined(self.encoding.adjoint(kspace))

    def normal(self, images: np.ndarray) -> np.ndarray:
        """Aᴴ W A, with the encoding's weights W."""
        return self._combined(self.encoding.normal(self.maps * images[..., None, :, :]))

    def _combined(self, coil_images: np.ndarray) -> np.ndarray:
        return (self.maps.conj() * coil_images).sum(axis=-3)
