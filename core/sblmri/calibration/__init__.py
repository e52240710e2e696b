"""The coils: their maps, given or estimated from the frames themselves; whitening, compression and noise."""

from sblmri.calibration.update import Coils, update_coils

__all__ = ["Coils", "update_coils"]
