"""The coils: their maps, given or estimated from the frames themselves; whitening, compression and noise."""

from sblmri.calibration.estimate import maps_from_calibration
from sblmri.calibration.update import Coils, update_coils

__all__ = ["Coils", "maps_from_calibration", "update_coils"]
