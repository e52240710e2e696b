"""Moved to `noise`."""

from sblmri.calibration.noise import NoiseCovariance

__all__ = ["NoiseCovariance"]
