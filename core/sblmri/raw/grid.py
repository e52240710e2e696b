"""The grid on which an encoding is solved, from the header's two spaces.

Samples lie 1 / (encoded field of view) apart, and the recon space sets the pixel size. K-space beyond that
resolution is cut. Where the scan falls short of it, the acquired matrix is solved and the image interpolated.
Oversampling along the readout is cut before the solver. Along a phase-encoded axis it must be cut after, since
undersampling folds the outer rows over the inner ones.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sblmri.data import limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.settings import OperatorName
from sblmri.raw.protocol import EncodingSpace, Limit
from sblmri.raw.volume import PlaneAxis

MAX_READOUT = 8 * limits.MAX_SIDE
MAX_VOXELS = 2**26
Shape = tuple[int, int]


class Extent(NamedTuple):
    """One axis, step by step: samples of `kspace`, pixels `solved`, `interpolated`, and in the finished `image`.

    `gain` keeps intensities at those of the orthonormal inverse FFT of the encoded matrix.
    """

    kspace: int
    solved: int
    interpolated: int
    image: int
    gain: float
    pixel_mm: float | None


@dataclass(frozen=True)
class Grid:
    """`z` is None for a 2-D slice. The shapes are those of a slice, or of one plane of a volume."""

    encoding: EncodingSpace
    cartesian: bool
    y: Extent
    x: Extent
    z: Extent | None

    @property
    def operator(self) -> OperatorName:
        return "cartesian" if self.cartesian else "noncartesian"

    @property
    def plane_of(self) -> PlaneAxis | None:
        return self.z and ("x" if self.cartesian else "z")

    @property
    def planes(self) -> int:
        return 1 if self.z is None else self.x.solved if self.cartesian else self.z.solved

    @property
    def shape(self) -> Shape:
        return self._plane[0].solved, self._plane[1].solved

    @property
    def image_shape(self) -> Shape:
        return self._plane[0].image, self._plane[1].image

    @property
    def interpolated(self) -> Shape | None:
        fine = self._plane[0].interpolated, self._plane[1].interpolated
        return None if fine == self.shape else fine

    @property
    def crop(self) -> Shape | None:
        return None if self.image_shape == (self.interpolated or self.shape) else self.image_shape

    @property
    def gain(self) -> float:
        return self.y.gain * self.x.gain * (self.z.gain if self.z else 1)

    def widened(self, factor: float) -> Self:
        """Off the grid: with the same pixels over so many fields of view, which are cut after solving."""

        def wide(axis: Extent) -> Extent:
            solved = min(axis.solved + 2 * round(axis.solved * (factor - 1) / 2), limits.MAX_SIDE)
            return axis._replace(solved=solved, interpolated=solved, gain=axis.gain * math.sqrt(axis.solved / solved))

        return replace(self, y=wide(self.y), x=wide(self.x))

    @property
    def _plane(self) -> tuple[Extent, Extent]:
        return (self.z, self.y) if self.z and self.cartesian else (self.y, self.x)


def make_grid(encoding: EncodingSpace, cartesian: bool, volume: bool, interpolate: bool = True) -> Grid:
    """Without `interpolate`, the recon resolution is solved, and the outer k-space counts as unmeasured."""
    encoded, recon = encoding.encoded, encoding.recon
    _check_sides("reconSpace", *recon.matrix, recon.depth if volume else 1)
    y, x = map(_Axis, encoded.matrix, recon.matrix, encoding.oversampling, recon.fov_mm or (None, None))
    z = None
    if volume:
        thick, thin = encoded.thickness_mm, recon.thickness_mm
        ratio = thick / thin if thick and thin else max(1, encoded.depth / recon.depth)
        slab = _Axis(encoded.depth, recon.depth, ratio, thin)
        z = slab.phase_encoded(encoding.partition_range, interpolate) if cartesian else slab.cut_first(False)
    if cartesian:
        along_y, along_x = y.phase_encoded(encoding.line_range, interpolate), x.cut_first(interpolate and not volume)
    else:
        # The encoded matrix often counts samples and spokes, so it is believed only if both axes tell the same.
        agree = math.isclose(y.encoded / y.padded, x.encoded / x.padded, rel_tol=0.03)
        along_y, along_x = y.off_grid(agree), x.off_grid(agree)
    grid, depth = Grid(encoding, cartesian, along_y, along_x, z), z.kspace if z else 1
    _check_sides("encodedSpace, with its phase oversampling,", *grid.shape)
    if (longest := max(along_x.kspace, along_y.interpolated, z.interpolated if z else 1, depth)) > MAX_READOUT:
        raise InvalidInputError("header encodedSpace", f"at most {MAX_READOUT} along any axis", str(longest))
    if (voxels := depth * along_y.kspace * along_x.solved) > MAX_VOXELS:
        raise InvalidInputError("header encodedSpace", f"at most {MAX_VOXELS:,} voxels", f"{voxels:,}")
    return grid


@dataclass(frozen=True)
class _Axis:
    encoded: int
    recon: int
    oversampling: float
    fov_mm: float | None

    @property
    def padded(self) -> int:
        """The encoded field of view, in recon pixels."""
        return max(1, round(self.recon * self.oversampling))

    def phase_encoded(self, lines: Limit, interpolate: bool) -> Extent:
        acquired = max(self.encoded, 2 * (lines.centre - lines.minimum), 2 * (lines.maximum - lines.centre) + 1)
        kept = min(acquired, self.padded) if interpolate else self.padded
        return self._extent(kept, kept, self.padded)

    def cut_first(self, interpolate: bool) -> Extent:
        step = self.padded // math.gcd(self.padded, self.recon)  # The cut must leave a whole number of pixels.
        kept = min(step * math.ceil(self.encoded / step), self.padded) if interpolate else self.padded
        return self._extent(kept, kept * self.recon // self.padded, self.recon)

    def off_grid(self, believed: bool) -> Extent:
        """Its `kspace` is the matrix that the samples resolve."""
        resolved = self.recon * (self.encoded / self.padded if believed else 1)
        pixel = self.fov_mm and self.fov_mm / self.recon
        gain = math.sqrt(self.recon / resolved)
        return Extent(max(1, round(resolved)), self.recon, self.recon, self.recon, gain, pixel)

    def _extent(self, kept: int, solved: int, interpolated: int) -> Extent:
        pixel = self.fov_mm and self.fov_mm / self.recon * (interpolated / solved)
        return Extent(kept, solved, interpolated, self.recon, math.sqrt(kept / self.encoded), pixel)


def fit_middle(image: np.ndarray, shape: Shape) -> np.ndarray:
    """Cut or pad the last two axes about N // 2."""
    if image.shape[-2:] == shape:
        return image
    fitted = np.zeros((*image.shape[:-2], *shape), image.dtype)
    common = np.minimum(image.shape[-2:], shape)

    def middle(array: np.ndarray) -> np.ndarray:
        top, left = np.array(array.shape[-2:]) // 2 - common // 2
        return array[..., top : top + common[0], left : left + common[1]]

    middle(fitted)[...] = middle(image)
    return fitted


def _check_sides(space: str, height: int, width: int, depth: int = 1) -> None:
    if max(height, width, depth) > limits.MAX_SIDE:
        expected, received = f"at most {limits.MAX_SIDE}×{limits.MAX_SIDE}", f"{height}×{width}"
        raise InvalidInputError(f"header {space}", expected, received + f"×{depth}" * (depth > 1))
