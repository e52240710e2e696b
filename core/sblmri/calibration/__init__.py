"""Coil maps, given or estimated from the frames themselves, and the compression of many coils to few."""

from sblmri.calibration.update import Coils, maps_from_calibration, update_coils

__all__ = ["Coils", "maps_from_calibration", "update_coils"]
