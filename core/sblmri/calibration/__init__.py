"""The coils: their maps, given or estimated from the frames themselves; whitening, compression and noise."""

from sblmri.calibration.coils import Coils
from sblmri.calibration.update import update_coils

__all__ = ["Coils", "update_coils"]
