"""What must be known of a scan before it can be solved: its coil maps, its noise, and its true trajectory."""

from sblmri.calibration.coils import Coils, calibrate, update_coils
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.calibration.state import CalibrationState
from sblmri.calibration.survey import survey_coils, surveyed_coils

__all__ = [
    "CalibrationParameters",
    "CalibrationState",
    "Coils",
    "calibrate",
    "survey_coils",
    "surveyed_coils",
    "update_coils",
]
