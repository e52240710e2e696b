"""The one validated frame type, in which HTTP, MRD and files all end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sblmri.data import checks, limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import (
    CartesianMeasurements,
    GaussianMeasurements,
    MatrixMeasurements,
    Measurements,
    NoncartesianMeasurements,
)
from sblmri.data.settings import Settings

Fields = Mapping[str, Any]

REQUIRED_FIELDS = {
    "gaussian": ("y", "seed"),
    "matrix": ("y",),
    "cartesian": ("kspace",),
    "noncartesian": ("kspace", "trajectory"),
}
OPTIONAL_FIELDS = {
    "gaussian": ("reference",),
    "matrix": ("matrix", "reference"),
    "cartesian": ("mask", "lines", "maps", "noise", "calibration", "reference"),
    "noncartesian": ("maps", "noise", "calibration", "reference"),
}
MASK_INFERRED = "No mask was sent, so samples that are exactly zero in all coils were taken as unmeasured."


@dataclass(frozen=True, eq=False)
class Frame:
    """Checked measurements, the true image (y, x) if known, and what the checks want the sender to know."""

    measurements: Measurements
    reference: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def fields(self) -> dict[str, np.ndarray]:
        """The frame as compact plain arrays, from which `parse_frame` makes the same measurements again."""
        fields = {**vars(self.measurements), "reference": self.reference}
        return {name: np.asarray(value) for name, value in fields.items() if value is not None}


def parse_frame(settings: Settings, fields: Fields) -> Frame:
    """Check a frame's fields against a sequence's settings. A field that is None counts as absent."""
    checks.instance("settings", settings, Settings, "a Settings, such as Settings((256, 256), 'cartesian')")
    example = ", ".join(f"'{name}': ..." for name in REQUIRED_FIELDS[settings.operator])
    checks.instance("fields", fields, Mapping, f"a dict of the frame's arrays, such as {{{example}}}")
    fields = {name: value for name, value in fields.items() if value is not None}
    known = REQUIRED_FIELDS[settings.operator] + OPTIONAL_FIELDS[settings.operator]
    for name in fields:
        if name not in known:
            expected = f"a field of the {settings.operator} operator ({', '.join(known)})"
            raise InvalidInputError(name, expected, "an unknown field")
    for name in REQUIRED_FIELDS[settings.operator]:
        if name not in fields:
            raise InvalidInputError(name, f"this field, which the {settings.operator} operator needs", "nothing")
    measurements = _PARSERS[settings.operator](settings, fields)
    inferred = (
        isinstance(measurements, CartesianMeasurements)
        and "mask" not in fields
        and "lines" not in fields
        and (measurements.mask is not None or len(measurements.lines) < settings.shape[0])
    )
    return Frame(measurements, _reference(settings, fields), (MASK_INFERRED,) if inferred else ())


def parse_maps(settings: Settings, value: Any) -> np.ndarray:
    """Check coil maps, (coil, y, x) or (y, x), and return them as complex64 (coil, y, x)."""
    if settings.is_dense:
        raise InvalidInputError("maps", "a cartesian or noncartesian session", f"a {settings.operator} one")
    maps = _per_coil("maps", value, "y, x", settings.shape)
    if not maps.any():
        raise InvalidInputError("maps", "a sensitivity above zero somewhere", "only zeros")
    return maps


def _reference(settings: Settings, fields: Fields) -> np.ndarray | None:
    if "reference" not in fields:
        return None
    array = checks.shaped("reference", checks.numeric("reference", fields["reference"]), settings.shape)
    single = np.complex64 if array.dtype.kind == "c" else np.float32
    return checks.finite("reference", array, None if settings.is_dense else single)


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


def _coil_fields(settings: Settings, fields: Fields, coils: int) -> dict[str, np.ndarray]:
    found = {}
    if "maps" in fields:
        found["maps"] = checks.shaped("maps", parse_maps(settings, fields["maps"]), (coils, *settings.shape))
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


def _vector(settings: Settings, fields: Fields) -> np.ndarray:
    y = checks.finite("y", fields["y"])
    entries = limits.MAX_GAUSSIAN_ENTRIES if settings.operator == "gaussian" else limits.MAX_MATRIX_ENTRIES
    most = min(entries // settings.pixels, max(2 * limits.MAX_DENSE_PIXELS, settings.pixels))
    if y.ndim != 1 or not 1 <= len(y) <= most:
        raise InvalidInputError("y", f"a flat list of 1 to {most} measurements", f"shape {y.shape}")
    return y


def _gaussian(settings: Settings, fields: Fields) -> GaussianMeasurements:
    seed = checks.shaped("seed", checks.whole("seed", fields["seed"], 2**32), (), (1,))
    return GaussianMeasurements(_vector(settings, fields), seed.item())


def _matrix(settings: Settings, fields: Fields) -> MatrixMeasurements:
    y = _vector(settings, fields)
    if "matrix" not in fields:
        return MatrixMeasurements(y)
    matrix = checks.shaped("matrix", checks.finite("matrix", fields["matrix"]), (len(y), settings.pixels))
    if not matrix.any():
        raise InvalidInputError("matrix", "at least one entry that is not zero", "only zeros")
    return MatrixMeasurements(y, matrix)


def _cartesian(settings: Settings, fields: Fields) -> CartesianMeasurements:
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
    coil_fields = _coil_fields(settings, fields, len(kspace))
    if measured is None or measured[rows].all():
        return CartesianMeasurements(kspace, lines, None, **coil_fields)
    mask = np.zeros(settings.shape, bool)
    mask[lines] = measured[rows]
    return CartesianMeasurements(np.where(mask[lines], kspace, np.complex64(0)), lines, mask, **coil_fields)


def _lines(value: Any, height: int) -> np.ndarray:
    lines = checks.whole("lines", value, height)
    if lines.ndim != 1:
        raise InvalidInputError("lines", "a flat list of row numbers", f"shape {lines.shape}")
    counts = np.bincount(lines, minlength=1)
    if counts.max() > 1:
        raise InvalidInputError("lines", "each row once (average repeats)", f"row {counts.argmax()} more than once")
    return lines


def _noncartesian(settings: Settings, fields: Fields) -> NoncartesianMeasurements:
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
    return NoncartesianMeasurements(kspace, trajectory, **_coil_fields(settings, fields, len(kspace)))


_PARSERS: dict[str, Callable[[Settings, Fields], Measurements]] = {
    "gaussian": _gaussian,
    "matrix": _matrix,
    "cartesian": _cartesian,
    "noncartesian": _noncartesian,
}
