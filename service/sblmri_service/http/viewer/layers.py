"""The pictures of one frame, made on demand from its stored measurements and result."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.fft

from sblmri import Frame, MissingExtraError
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.data.scoring import difference
from sblmri.operators import nufft
from sblmri_service.errors import NotFoundError
from sblmri_service.http.shown import ShownImages, intensity, stamp_of
from sblmri_service.http.viewer.packet import pack
from sblmri_service.http.viewer.phase_difference import NoPictureError, PhaseChange, PhaseDifference
from sblmri_service.http.viewer.series import place_of
from sblmri_service.store.damage import DamagedError

Layer = Literal[
    "image", "zero-filled", "reference", "error", "std", "phase", "mask", "support", "phase-difference", "phase-change"
]


def pack_layers(
    images: ShownImages, index: int, names: Iterable[Layer], pair: PhaseDifference | None, change: PhaseChange
) -> bytes:
    """A finished frame's result and place, with the named pictures, and for each that it lacks, the reason.

    The image comes with the mask that the server's hook made of it, if there is one.
    """
    source = _Layers(images, index, pair, change)
    pictures: dict[str, np.ndarray] = {}
    absent = {}
    for name in names:
        try:
            pictures[name] = source.picture(name)
        except (NoPictureError, MissingExtraError, DamagedError) as reason:
            absent[name] = str(reason)
    if "image" in pictures and (hook := source.result.hook) and hook.has_mask and images.kind == "live":
        with suppress(DamagedError):
            inside = images.results.read_array(index, "mask").astype(bool).astype(np.float32)
            pictures["hook-mask"] = (images.resized_map(inside) > 0.5).astype(np.uint8)
    place = place_of(stamp_of(source.result).placed(images.session.geometry))
    return pack(pictures, result=source.result.model_dump(mode="json"), place=place, absent=absent)


def zero_filled(measurements: KspaceMeasurements, shape: tuple[int, int]) -> np.ndarray:
    """The root sum of squares of the coils' images, with unmeasured k-space as zero; off the grid, gridded."""
    # Brought to a unit peak first, because squares of the largest values allowed overflow single precision.
    peak = float(abs(np.ascontiguousarray(measurements.kspace).view(np.float32)).max(initial=0)) or 1.0
    kspace = measurements.kspace * np.float32(1 / peak)
    if not isinstance(measurements, CartesianMeasurements):
        weights = nufft.density_weights(measurements.trajectory, shape)
        return peak * np.linalg.norm(nufft.adjoint(kspace * weights, measurements.trajectory, shape), axis=0)
    # Shifting k-space changes only the image's phase, so just the real sum is shifted. A coil at a time fits the cache.
    power = np.zeros((shape[0], 2 * shape[1]), np.float32)
    for rows in kspace if kspace.size else ():
        image = np.zeros(shape, np.complex64)
        image[measurements.lines] = scipy.fft.ifft(rows, norm="ortho", overwrite_x=True)
        parts = scipy.fft.ifft(image, axis=0, norm="ortho", overwrite_x=True).view(np.float32)
        power += np.square(parts, out=parts)
    return peak * scipy.fft.fftshift(np.sqrt(power[:, ::2] + power[:, 1::2]))


def sampling_mask(measurements: KspaceMeasurements, shape: tuple[int, int]) -> np.ndarray:
    """1 where k-space was measured; off the grid, at each sample's nearest grid point."""
    mask = np.zeros(shape, np.uint8)
    if not isinstance(measurements, CartesianMeasurements):
        points = np.rint(measurements.trajectory).astype(int) + np.array(shape) // 2
        mask[tuple(points[((points >= 0) & (points < shape)).all(axis=1)].T)] = 1
    elif measurements.mask is None:
        mask[measurements.lines] = 1
    else:
        mask[measurements.mask] = 1
    return mask


class _Layers:
    """Reads each stored array at most once, and only if a picture needs it."""

    def __init__(self, images: ShownImages, index: int, pair: PhaseDifference | None, change: PhaseChange) -> None:
        self._images, self._index, self._pair, self._change = images, index, pair, change
        self.result = images.result(index)

    def picture(self, name: Layer) -> np.ndarray:
        images, shape = self._images, self._images.session.settings.shape
        match name:
            case "image":
                return intensity(images.resized(self._image))
            case "phase":
                return np.angle(images.resized(self._image))
            case "reference":
                return intensity(images.resized(self._reference))
            case "error":
                return images.resized_map(abs(difference(self._image, self._reference, bool(self.result.phase_known))))
            case "std":
                return images.resized_map(self._solved("std"))
            case "zero-filled":
                return images.resized_map(zero_filled(self._kspace, shape))
            case "mask":
                return sampling_mask(self._kspace, shape)
            case "support":
                return self._solved("support")
            case "phase-change":
                return self._change.at(self._index)
        if self._pair is None:
            raise NoPictureError("This slice has no second echo or set")
        return self._pair.at(self._index)

    def _solved(self, name: str) -> np.ndarray:
        if self.result.status != "done":
            raise NoPictureError("None, since this frame failed")
        try:
            return self._images.results.read_array(self._index, name)
        except NotFoundError:
            raise NoPictureError("This kind of result has none") from None

    @cached_property
    def _image(self) -> np.ndarray:
        return self._solved("image")

    @cached_property
    def _frame(self) -> Frame:
        if self._images.kind == "beat":
            raise NoPictureError("None, since this image is made from the frames of many beats")
        return self._images.store.read_frame(self._index)

    @property
    def _reference(self) -> np.ndarray:
        if self._frame.reference is None:
            raise NoPictureError("No reference image came with this frame")
        return self._frame.reference

    @property
    def _kspace(self) -> KspaceMeasurements:
        if not isinstance(self._frame.measurements, KspaceMeasurements):
            raise NoPictureError("This session is measured by a matrix, not in k-space")
        return self._frame.measurements
