"""Moved to `acs`."""

from sblmri.calibration.acs import lacks_centre

__all__ = ["lacks_centre"]
