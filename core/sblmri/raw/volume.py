"""3-D encoding as independent 2-D planes.

One axis of a volume is always fully sampled: the readout of a Cartesian scan, and kz in a stack of stars or spirals.
An inverse FFT along it leaves planes that share their sampling and nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from sblmri.data import checks
from sblmri.data.errors import InvalidInputError
from sblmri.data.frames import Frame, parse_frame
from sblmri.data.geometry import Geometry
from sblmri.data.settings import Settings
from sblmri.data.stamp import Stamp
from sblmri.operators.fourier import to_image

PlaneAxis = Literal["x", "z"]


@dataclass(frozen=True, eq=False)
class Planes:
    """One frame of a volume. Each of `arrays` is a field of a frame, with the plane as its first axis.

    `kspace` is (plane, coil, sample). Its samples lie where the (z, y) `mask` is set, or else along `trajectory`.
    """

    arrays: dict[str, np.ndarray]
    mask: np.ndarray | None = None
    trajectory: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    sample_times: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.arrays["kspace"])

    def stamped(self, stamps: Sequence[Stamp]) -> Self:
        """With each plane's time and place."""
        columns = {name: np.array([getattr(stamp, name) for stamp in stamps]) for name in stamps[0].to_json()}
        return replace(self, arrays=self.arrays | columns)

    def frame(self, plane: int, shape: tuple[int, int]) -> Frame:
        fields: dict[str, Any] = {name: array[plane] for name, array in self.arrays.items()}
        if "maps" in fields and not fields["maps"].any():
            del fields["maps"]  # Cropped maps are empty in the planes beyond the object.
        if self.mask is None:
            fields |= {"trajectory": self.trajectory, "sample_times": self.sample_times}
            frame = parse_frame(Settings(shape, "noncartesian"), fields)
        else:
            lines = np.flatnonzero(self.mask.any(axis=1))
            kspace = np.zeros((len(fields["kspace"]), len(lines), self.mask.shape[1]), np.complex64)
            kspace[:, self.mask[lines]] = fields["kspace"]
            fields |= {"kspace": kspace, "lines": lines, "mask": self.mask}
            frame = parse_frame(Settings(shape, "cartesian"), fields)
        return replace(frame, warnings=frame.warnings + self.warnings)


def split_cartesian(kspace: np.ndarray, mask: np.ndarray | None = None, **images: np.ndarray | None) -> Planes:
    """The planes (z, y) along x of (coil, z, y, x) k-space. Without a (z, y) mask, zeros count as unmeasured.

    `images` are `maps` (coil, z, y, x) and `reference` (z, y, x).
    """
    with np.errstate(invalid="ignore"):
        measured = np.asarray(kspace.any(axis=(0, 3))) if mask is None else checks.flags("mask", mask)
    return split_lines(kspace[:, checks.shaped("mask", measured, kspace.shape[1:3])], measured, **images)


def split_lines(readouts: np.ndarray, mask: np.ndarray, **images: np.ndarray | None) -> Planes:
    """As `split_cartesian`, from only the measured (coil, line, x) readouts, in the mask's row-major order."""
    check_maps(images.get("maps"))
    arrays = {"kspace": to_image(checks.finite("kspace", readouts, np.complex64), (-1,)), **images}
    return Planes({name: np.moveaxis(array, -1, 0) for name, array in arrays.items() if array is not None}, mask)


def split_stack(kspace: np.ndarray, trajectory: np.ndarray, **images: np.ndarray | None) -> Planes:
    """The slices (y, x) of (coil, kz, sample) k-space, whose partitions share a (sample, 2) trajectory.

    `images` are as for `split_cartesian`. Partitions of zeros at either end of kz are partial Fourier or padding.
    """
    kspace = checks.finite("kspace", kspace, np.complex64)
    if (np.diff(np.flatnonzero(kspace.any(axis=(0, 2)))) > 1).any():
        raise InvalidInputError("kspace", "every partition of a stack of stars or spirals", "gaps along kz")
    check_maps(images.get("maps"))
    arrays = {name: np.moveaxis(array, -3, 0) for name, array in images.items() if array is not None}
    return Planes({"kspace": to_image(kspace, (1,)).swapaxes(0, 1), **arrays}, trajectory=trajectory)


def check_maps(maps: np.ndarray | None) -> None:
    if maps is not None and not maps.any():
        raise InvalidInputError("maps", "a sensitivity above zero somewhere", "only zeros")


def three_dimensional_radial() -> InvalidInputError:
    received = "a 3-D radial (kooshball) or other fully 3-D trajectory, which is not supported"
    return InvalidInputError("trajectory", "2-D slices, or a stack of stars or spirals", received)


def plane_geometries(
    middle: Geometry, axis: PlaneAxis, count: int, along_z: Sequence[float] | None = None
) -> list[Geometry]:
    """Each plane's geometry, from that of the volume's slice z = depth // 2, whose thickness is the spacing in z.

    `along_z` is the direction in which z grows: by default, the slice's normal.
    """
    dy, dx = middle.pixel_spacing_mm or (None, None)
    dz, axes, plane = middle.slice_thickness_mm, middle.axes, middle
    if axes is not None and along_z is not None and axes[2] @ along_z < 0:
        axes[2] *= -1
    if axis == "x":
        orientation = None if axes is None else tuple(axes[1:].ravel().tolist())
        spacing = (dz, dy) if dz and dy else None
        plane = replace(middle, pixel_spacing_mm=spacing, slice_thickness_mm=dx, orientation=orientation)
    if axes is None or middle.position_mm is None or plane.slice_thickness_mm is None:
        return [replace(plane, position_mm=None)] * count
    step = plane.slice_thickness_mm * axes[0 if axis == "x" else 2]
    return [
        replace(plane, position_mm=tuple((middle.position_mm + (index - count // 2) * step).tolist()))
        for index in range(count)
    ]
