"""Comparison with a reference image. Solvers never import this."""

import numpy as np

from sblmri.data import checks
from sblmri.data.errors import InvalidInputError
from sblmri.data.result import Result

REAL_IMAGE_ALIGNMENT = 0.95
"""An image counts as real when its real part holds this share of its magnitude, weighted by the reference."""


def nmse(image: np.ndarray, reference: np.ndarray) -> float | None:
    """‖reference − image‖² / ‖reference‖², or None when the reference is all zero."""
    if isinstance(image, Result):
        raise InvalidInputError("image", "an array, such as a result's .image", "the Result itself")
    image, reference = checks.numeric("image", image), checks.numeric("reference", reference)
    checks.shaped("reference", reference, image.shape)
    reference = reference.astype(np.result_type(reference, np.float32), copy=False)
    return _relative(image - reference, reference)


def difference(image: np.ndarray, reference: np.ndarray, phase_known: bool) -> np.ndarray:
    """image − reference: of the values as they are, or of magnitudes where the two phases cannot be compared.

    That is so when the coil maps were estimated, and when a magnitude image is the reference for one with a phase.
    """
    if phase_known and not _is_magnitude_of(reference, image):
        return image - reference
    return abs(image) - abs(reference)


def score(result: Result, reference: np.ndarray | None) -> float | None:
    """A result's NMSE, on its `difference` from the reference."""
    if reference is None:
        return None
    return _relative(difference(result.image, reference, result.phase_known), reference)


def _relative(error: np.ndarray, reference: np.ndarray) -> float | None:
    energy = _energy(reference)
    return _energy(error) / energy if energy else None


def _is_magnitude_of(reference: np.ndarray, image: np.ndarray) -> bool:
    if np.iscomplexobj(reference) or not np.iscomplexobj(image) or reference.min() < 0:
        return False
    step = 1 + len(image) // 64
    sample = np.s_[:: step if reference[::step].any() else 1]
    weight = reference[sample].astype(np.float64)
    return bool((weight * image[sample].real).sum() < REAL_IMAGE_ALIGNMENT * (weight * abs(image[sample])).sum())


def _energy(array: np.ndarray) -> float:
    """Short sums in the array's own precision are quick and accurate, unless the squares leave its range."""
    parts = np.ravel(array).view(array.real.dtype)
    if array.ndim == 2 and array.size:
        rows = parts.reshape(len(array), -1)
        with np.errstate(over="ignore"):
            energy = float(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64))
        if 1e-20 < energy < np.inf:
            return energy
    parts = parts.astype(np.float64, copy=False)
    return float(np.einsum("i,i", parts, parts))
