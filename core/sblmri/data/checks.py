"""Checks on single values from outside."""

from types import UnionType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sblmri.data import limits
from sblmri.data.errors import InvalidInputError


def instance(field: str, value: Any, kind: type | UnionType, expected: str) -> None:
    """Refuse an argument of the wrong type. `expected` says what to pass."""
    if not isinstance(value, kind):
        raise InvalidInputError(field, expected, f"a value of type {type(value).__name__}")


def numeric(field: str, value: Any) -> np.ndarray:
    """`value` as an array of numbers, not yet converted."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InvalidInputError(field, "an array of numbers", "rows of unequal length") from error
    if array.dtype.kind not in "biufc":
        kind = f"values of type {array.dtype}" if array.ndim else f"a value of type {type(value).__name__}"
        raise InvalidInputError(field, "an array of numbers", kind)
    return array


def finite(field: str, value: Any, dtype: DTypeLike | None = None) -> np.ndarray:
    """Finite numbers of a usable size, as `dtype`, or else in double precision."""
    array = numeric(field, value)
    if dtype is None:
        dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    if array.dtype.kind == "c" and np.dtype(dtype).kind != "c":
        raise InvalidInputError(field, "real numbers", "complex numbers")
    if _is_surely_in_range(array):
        return np.asarray(array, dtype, order="C")
    peak = _peak(array)
    if not np.isfinite(peak):
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise InvalidInputError(field, "finite numbers", f"NaN or infinity at {where}")
    low, high = limits.MAGNITUDE_RANGE
    if peak and not low <= peak <= high:
        raise InvalidInputError(field, f"a largest value from {low:g} to {high:g}", f"{peak:g}")
    return np.asarray(array, dtype, order="C")


def whole(field: str, value: Any, stop: int) -> np.ndarray:
    """Whole numbers from 0 to `stop` − 1. MATLAB saves these as doubles, so 3.0 counts."""
    array = numeric(field, value)
    expected = f"whole numbers from 0 to {stop - 1}"
    if array.dtype.kind in "bc":
        raise InvalidInputError(field, expected, f"values of type {array.dtype}")
    exact = array.astype(np.float64)
    bad = ~((exact >= 0) & (exact < stop) & (exact == np.floor(exact)))
    if bad.any():
        raise InvalidInputError(field, expected, str(array[bad].flat[0]))
    return array.astype(np.int64, order="C")


def flags(field: str, value: Any) -> np.ndarray:
    """Booleans, or zeros and ones."""
    array = numeric(field, value)
    bad = (array != 0) & (array != 1)
    if bad.any():
        raise InvalidInputError(field, "true and false, or 0 and 1", str(array[bad].flat[0]))
    return np.asarray(array != 0, order="C")


def shaped(field: str, array: np.ndarray, *shapes: tuple[int, ...]) -> np.ndarray:
    """`array`, if it has one of `shapes`."""
    if array.shape not in shapes:
        raise InvalidInputError(field, "shape " + " or ".join(map(str, shapes)), f"shape {array.shape}")
    return array


def _is_surely_in_range(array: np.ndarray) -> bool:
    """In one pass, where `_peak` needs two. If single precision holds their energy, the values are of a usable size."""
    if array.dtype != np.complex64 or not array.flags.c_contiguous:
        return False
    parts = array.reshape(-1).view(np.float32)
    return bool(0 < np.vdot(parts, parts) < np.inf)


def _peak(array: np.ndarray) -> float:
    """The largest real or imaginary part in size; NaN if any is NaN."""
    if not array.size:
        return 0.0
    parts = np.ascontiguousarray(array).view(array.real.dtype) if array.dtype.kind == "c" else array
    return float(np.maximum(abs(float(parts.max())), abs(float(parts.min()))))
