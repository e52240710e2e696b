"""Checking the fields of a k-space frame, and bringing every way of sending them to one form."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sblmri.data import checks, limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.geometry import is_orientation
from sblmri.data.measurements import CartesianMeasurements, NoncartesianMeasurements
from sblmri.data.settings import Settings

Fields = Mapping[str, Any]


def cartesian(settings: Settings, fields: Fields) -> CartesianMeasurements:
    height, width = settings.shape
    if "lines" in fields:
        lines = _lines(fields["lines"], height)
        kspace = _per_coil("kspace", fields["kspace"], "rows, x", (len(lines), width))
    else:
        lines = np.arange(height)
        kspace = _per_coil("kspace", fields["kspace"], "y, x", settings.shape)

    measured = None
    if "mask" in fields:
        mask = checks.shaped("mask", checks.flags("mask", fields["mask"]), (height,), (height, 1), settings.shape)
        measured = mask.reshape(height, -1)[lines]
    elif "lines" not in fields:
        measured = kspace.any(axis=0)

    rows = np.argsort(lines)
    rows = rows if measured is None else rows[measured.any(axis=1)[rows]]
    if not np.array_equal(rows, np.arange(len(lines))):
        lines, kspace = lines[rows], kspace.take(rows, axis=1)
    optional = _coil_fields(settings, fields, len(kspace)) | stamp_fields(fields)
    if measured is None or measured[rows].all():
        return CartesianMeasurements(kspace, lines, None, **optional)
    mask = np.zeros(settings.shape, bool)
    mask[lines] = measured[rows]
    return CartesianMeasurements(np.where(mask[lines], kspace, np.complex64(0)), lines, mask, **optional)


def _lines(value: Any, height: int) -> np.ndarray:
    lines = checks.whole("lines", value, height)
    if lines.ndim != 1:
        raise InvalidInputError("lines", "a flat list of row numbers", f"shape {lines.shape}")
    counts = np.bincount(lines, minlength=1)
    if counts.max() > 1:
        raise InvalidInputError("lines", "each row once (average repeats)", f"row {counts.argmax()} more than once")
    return lines


def noncartesian(settings: Settings, fields: Fields) -> NoncartesianMeasurements:
    kspace = _per_coil("kspace", fields["kspace"], "sample", (None,))
    samples = kspace.shape[1]
    if not 1 <= samples <= limits.MAX_SAMPLES:
        raise InvalidInputError("kspace", f"1 to {limits.MAX_SAMPLES} samples per coil", str(samples))
    trajectory = checks.finite("trajectory", fields["trajectory"], np.float32)
    checks.shaped("trajectory", trajectory, (samples, 2))
    if abs(trajectory).max() > max(settings.shape):
        reach = abs(trajectory).max(axis=0)
        half_y, half_x = (n / 2 for n in settings.shape)
        expected = f"(ky, kx) in cycles per field of view, which this image spans to ±{half_y:g} and ±{half_x:g}"
        raise InvalidInputError("trajectory", expected, f"values up to {reach[0]:g} and {reach[1]:g}")
    optional = _coil_fields(settings, fields, len(kspace)) | stamp_fields(fields)
    optional |= _off_resonance(settings, fields, samples)
    return NoncartesianMeasurements(kspace, trajectory, **optional)


def stamp_fields(fields: Fields) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, most in (("time_seconds", 1e12), ("trigger_seconds", limits.MAX_TRIGGER_SECONDS)):
        if name in fields:
            least = -most if name == "time_seconds" else 0
            seconds = _within(name, fields[name], least, most, "seconds", np.float64)
            found[name] = checks.shaped(name, seconds, (), (1,)).flat[0]
    if "position_mm" in fields:
        position = _within("position_mm", fields["position_mm"], -1e10, 1e10, "millimetres", np.float64)
        found["position_mm"] = checks.shaped("position_mm", position, (3,))
    if "orientation" in fields:
        cosines = checks.shaped("orientation", checks.finite("orientation", fields["orientation"], float), (6,), (2, 3))
        if not is_orientation(cosines):
            expected = "two orthogonal unit vectors: the direction of x, then that of y"
            raise InvalidInputError("orientation", expected, str(cosines.ravel().round(4).tolist()))
        found["orientation"] = cosines.ravel()
    return found


def _off_resonance(settings: Settings, fields: Fields, samples: int) -> dict[str, np.ndarray]:
    found = {}
    if "sample_times" in fields:
        most, unit = limits.MAX_SAMPLE_SECONDS, "seconds since each sample's excitation"
        times = _within("sample_times", fields["sample_times"], -most, most, unit, np.float32)
        found["sample_times"] = checks.shaped("sample_times", times, (samples,))
    if "field_map" in fields:
        most = limits.MAX_OFF_RESONANCE_HZ
        hertz = _within("field_map", fields["field_map"], -most, most, "hertz", np.float32)
        found["field_map"] = checks.shaped("field_map", hertz, settings.shape)
    return found


def _within(field: str, value: Any, least: float, most: float, unit: str, dtype: type) -> np.ndarray:
    array = checks.numeric(field, value)
    if array.dtype.kind in "bc":
        raise InvalidInputError(field, f"{unit}, as real numbers", f"values of type {array.dtype}")
    exact = array.astype(np.float64)
    if (outside := ~((exact >= least) & (exact <= most))).any():
        raise InvalidInputError(field, f"{unit}, from {least:g} to {most:g}", f"{exact[outside].flat[0]:g}")
    return exact.astype(dtype, order="C")


def coil_maps(settings: Settings, value: Any) -> np.ndarray:
    maps = _per_coil("maps", value, "y, x", settings.shape)
    if not maps.any():
        raise InvalidInputError("maps", "a sensitivity above zero somewhere", "only zeros")
    return maps


def _per_coil(field: str, value: Any, axes: str, shape: tuple[int | None, ...]) -> np.ndarray:
    """A complex64 array of `shape` (None: any length) for each coil; one coil may come without its axis."""
    given = checks.numeric(field, value)
    array = given[None] if given.ndim == len(shape) else given
    if array.ndim != len(shape) + 1 or any(n not in (None, m) for n, m in zip(shape, array.shape[1:], strict=True)):
        sizes = ", ".join("any" if n is None else str(n) for n in shape)
        raise InvalidInputError(field, f"(coil, {axes}) with ({axes}) = ({sizes})", f"shape {given.shape}")
    if not 1 <= len(array) <= limits.MAX_COILS:
        raise InvalidInputError(field, f"1 to {limits.MAX_COILS} coils on the first axis", str(len(array)))
    return checks.finite(field, array, np.complex64)


def _coil_fields(settings: Settings, fields: Fields, coils: int) -> dict[str, Any]:
    found = {}
    if "maps" in fields:
        found["maps"] = checks.shaped("maps", coil_maps(settings, fields["maps"]), (coils, *settings.shape))
    if "noise" in fields:
        found["noise"] = _per_coil("noise", fields["noise"], "sample", (None,))
        if not limits.MIN_NOISE_SAMPLES <= (samples := found["noise"].shape[1]) <= limits.MAX_SAMPLES:
            expected = f"(coil, sample) with {limits.MIN_NOISE_SAMPLES} to {limits.MAX_SAMPLES} samples"
            raise InvalidInputError("noise", expected, f"{samples} samples")
    if "calibration" in fields:
        found["calibration"] = _per_coil("calibration", fields["calibration"], "y, x", (None, None))
        if np.greater(size := found["calibration"].shape[1:], settings.shape).any():
            raise InvalidInputError("calibration", f"a centre of k-space no larger than {settings.shape}", str(size))
    for name, array in found.items():
        if len(array) != coils:
            raise InvalidInputError(name, f"{coils} coils on the first axis, as in kspace", f"shape {array.shape}")
        if not array.any():
            raise InvalidInputError(name, "measured samples", "only zeros")
    return found
