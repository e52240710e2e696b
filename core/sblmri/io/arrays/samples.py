"""Non-Cartesian samples beside their points, with the partitions of a stack on an axis of their own."""

from collections.abc import Iterator

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import MAX_SERIES, FileError, check_size
from sblmri.io.arrays.stored import NamedArray, Place
from sblmri.raw.volume import three_dimensional_radial

_SAME = 1e-4
"""Coordinates closer than this share of the trajectory's reach count as equal."""


class Samples:
    """K-space with its trajectory, if that is stored. One with a third component, kz, says which partition is which."""

    def __init__(self, kspace: NamedArray, path: NamedArray | None = None) -> None:
        self.kspace, self._path = kspace, path
        self._order: np.ndarray | None = None
        if (
            path
            and "slice" in path.axes
            and path.size("component") == 3
            and np.ptp(next(self._stored(_renamed(path)))[..., 2])
        ):
            self.kspace, self._path = _renamed(kspace), _renamed(path)
        self.partitions, self.spokes = self.kspace.size("kz"), self.kspace.size("spoke")
        if self._path:
            self._first = next(self._stored(self._path))
            if self._first.shape[-1] == 3 and np.ptp(self._first[..., 2]) > _SAME * abs(self._first).max():
                self._sort_by_kz(self._first[..., 2])

    def values(self, place: Place) -> Iterator[np.ndarray]:
        """Each stored frame's (coil, kz, spoke, sample)."""
        for values in self.kspace.frames(("coil", "kz", "spoke", "sample"), place):
            if self._order is not None:
                values = self._by_partition(np.moveaxis(values, 0, -1))
                values = np.pad(np.moveaxis(values, -1, 0), ((0, 0), self._padding, (0, 0), (0, 0)))
            yield values

    def points(self) -> Iterator[np.ndarray]:
        """Each stored frame's (spoke, sample, 2), in the file's units."""
        assert self._path
        for points in self._stored(self._path):
            tolerance = _SAME * abs(points).max()
            planned = 0 if self._order is None else self._first[..., 2:]
            if not np.allclose(points[..., 2:], planned, rtol=0, atol=tolerance):
                raise three_dimensional_radial()
            in_plane = (points if self._order is None else self._by_partition(points))[..., :2]
            if abs(in_plane - in_plane[0]).max() > tolerance:
                raise InvalidInputError("trajectory", "the same (ky, kx) in every partition of a stack", "others")
            yield in_plane[0]

    def _sort_by_kz(self, kz: np.ndarray) -> None:
        levels = np.unique(kz)
        gaps = np.diff(levels)
        step = gaps[gaps > _SAME * abs(self._first).max()].min(initial=np.ptp(levels))
        exact = (kz - levels[0]) / step
        partition = np.rint(exact).astype(int)
        counts = np.bincount(partition.ravel())
        if (
            abs(exact - partition).max() > 0.01
            or np.ptp(counts)
            or (self.spokes > 1 and np.ptp(partition, axis=-1).any())
        ):
            raise three_dimensional_radial()
        self._order, self._measured = np.argsort(partition, axis=None, kind="stable"), len(counts)
        self.spokes = counts[0] // kz.shape[-1] if self.spokes > 1 else 1
        # Zeros stand for the partitions that partial Fourier leaves out, so that kz = 0 comes to lie at N // 2.
        below = int(np.clip(np.floor(0.51 - levels[0] / step), 0, len(counts)))
        above = len(counts) - below
        self._padding = (max(0, above - 1 - below), max(0, below - above)) if below else (0, 0)
        self.partitions = len(counts) + sum(self._padding)
        check_size(self.kspace.array.path, "partitions", self.partitions, MAX_SERIES)

    def _by_partition(self, array: np.ndarray) -> np.ndarray:
        width = array.shape[-1]
        return array.reshape(-1, width)[self._order].reshape(self._measured, self.spokes, -1, width)

    @staticmethod
    def _stored(path: NamedArray) -> Iterator[np.ndarray]:
        """Real (kz, spoke, sample, component), from (ky, kx), (ky, kx, kz) or kx + i·ky."""
        for values in path.repeated(("kz", "spoke", "sample", "component")):
            if not np.isfinite(values).all() or abs(values).max() > 1e9:
                raise FileError(f"{path.array.path.name}: expected a trajectory of finite numbers below 1e9")
            is_complex = path.size("component") == 1
            yield (np.concatenate([values.imag, values.real], axis=-1) if is_complex else values.real).astype(float)


def _renamed(named: NamedArray) -> NamedArray:
    """BART keeps a stack's partitions on its dimension for slices."""
    return NamedArray(named.array, tuple("kz" if name == "slice" else name for name in named.axes))
