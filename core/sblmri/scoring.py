"""Comparison with a reference image. Solvers never import this."""

import numpy as np

from sblmri.result import Result

REAL_IMAGE_ALIGNMENT = 0.95
"""An image counts as real when its real part holds this share of its magnitude, weighted by the reference."""


def nmse(image: np.ndarray, reference: np.ndarray) -> float | None:
    """‖reference − image‖² / ‖reference‖², or None when the reference is all zero."""
    energy = _energy(reference)
    return (
        _energy(image - reference.astype(np.result_type(reference, np.float32), copy=False)) / energy
        if energy
        else None
    )


def score(result: Result, reference: np.ndarray | None) -> float | None:
    """A result's NMSE: on the values as they are, or on magnitudes where the two phases cannot be compared.

    That is so when the coil maps were estimated, and when a magnitude image is the reference for one with a phase.
    """
    if reference is None:
        return None
    if result.phase_known and not _is_magnitude_of(reference, result.image):
        return nmse(result.image, reference)
    return nmse(abs(result.image), abs(reference))


def _is_magnitude_of(reference: np.ndarray, image: np.ndarray) -> bool:
    if np.iscomplexobj(reference) or not np.iscomplexobj(image) or reference.min() < 0:
        return False
    weight = reference.astype(np.float64)
    return bool((weight * image.real).sum() < REAL_IMAGE_ALIGNMENT * (weight * abs(image)).sum())


def _energy(array: np.ndarray) -> float:
    return float(np.square(abs(array), dtype=np.float64).sum())
