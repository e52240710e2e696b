"""The one validated frame type, in which HTTP, MRD and files all end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sblmri.data import checks, kspace_fields, limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.kspace_fields import Fields
from sblmri.data.measurements import (
    CartesianMeasurements,
    GaussianMeasurements,
    MatrixMeasurements,
    Measurements,
)
from sblmri.data.settings import Settings
from sblmri.data.stamp import STAMP_FIELDS, Stamp

REQUIRED_FIELDS = {
    "gaussian": ("y", "seed"),
    "matrix": ("y",),
    "cartesian": ("kspace",),
    "noncartesian": ("kspace", "trajectory"),
}
OPTIONAL_FIELDS = {
    "gaussian": ("reference",),
    "matrix": ("matrix", "reference"),
    "cartesian": ("mask", "lines", "maps", "noise", "calibration", "reference", *STAMP_FIELDS),
    "noncartesian": ("maps", "noise", "calibration", "reference", *STAMP_FIELDS, "sample_times", "field_map"),
}
MASK_INFERRED = "No mask was sent, so samples that are exactly zero in all coils were taken as unmeasured."


@dataclass(frozen=True, eq=False)
class Frame:
    """Checked measurements, the true image (y, x) if known, and what the checks want the sender to know."""

    measurements: Measurements
    reference: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    @property
    def stamp(self) -> Stamp:
        """When and where the frame was acquired."""
        return Stamp.of(self.measurements)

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
    return kspace_fields.coil_maps(settings, value)


def _reference(settings: Settings, fields: Fields) -> np.ndarray | None:
    if "reference" not in fields:
        return None
    array = checks.shaped("reference", checks.numeric("reference", fields["reference"]), settings.shape)
    single = np.complex64 if array.dtype.kind == "c" else np.float32
    return checks.finite("reference", array, None if settings.is_dense else single)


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


_PARSERS: dict[str, Callable[[Settings, Fields], Measurements]] = {
    "gaussian": _gaussian,
    "matrix": _matrix,
    "cartesian": kspace_fields.cartesian,
    "noncartesian": kspace_fields.noncartesian,
}
