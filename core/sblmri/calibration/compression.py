"""Moved to `preprocessing`."""

from sblmri.calibration.preprocessing import compress, compression_matrix

__all__ = ["compress", "compression_matrix"]
