"""NIfTI out."""

import gzip
from pathlib import Path

import numpy as np

from sblmri.data.file_errors import quiet_library
from sblmri.io.solved import Stack
from sblmri.io.stacking import slice_step_mm

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""DICOM's axes point left and back, and NIfTI's right and forward. This is its own inverse."""


def write_nifti(path: Path, stack: Stack) -> str | None:
    """float32 (x, y, slice, frame), with magnitudes in place of complex values, which few viewers show."""
    nibabel, geometry = quiet_library("nibabel"), stack.geometry
    shape = (*stack.shape[::-1], len(stack.series), stack.count)
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32)
    down, across = geometry.pixel_spacing_mm or (1, 1)
    header.set_zooms((across, down, geometry.slice_thickness_mm or 1, geometry.frame_seconds or 1))
    header.set_xyzt_units("mm" if geometry.pixel_spacing_mm else None, "sec" if geometry.frame_seconds else None)
    header.set_slope_inter(1, 0)
    if (affine := _affine(stack)) is not None:
        header.set_qform(affine, "scanner")
        header.set_sform(affine, "scanner")
    with gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        header.write_to(file)
        for image in stack:
            file.write((abs(image) if np.iscomplexobj(image) else image).astype(np.float32).tobytes())
    if affine is not None:
        return None
    reason = "these are not evenly spaced slices" if geometry.is_placed else "the input does not give it"
    return f"no place in the patient is stated, as {reason}"


def _affine(stack: Stack) -> np.ndarray | None:
    """From (column, row, slice) to millimetres."""
    geometry = stack.geometry
    corner, axes, spacing = geometry.corner_mm(stack.shape), geometry.axes, geometry.pixel_spacing_mm
    if corner is None or axes is None or spacing is None:
        return None
    step = axes[2] * (geometry.slice_thickness_mm or 1)
    if len(stack.series) > 1 and (step := slice_step_mm([one.geometry for one in stack.series])) is None:
        return None
    affine = np.eye(4)
    affine[:3] = np.column_stack([axes[0] * spacing[1], axes[1] * spacing[0], step, corner])
    return LPS_TO_RAS @ affine
