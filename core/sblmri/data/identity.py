"""Whose scan a file holds. It goes into DICOM output when that is asked for, and never to a server."""

import datetime
import re
from dataclasses import dataclass
from typing import Self

_TEXT = r"[^\\\x00-\x1f\x7f]"
_LONG, _SHORT, _DATE = _TEXT + "{1,64}", _TEXT + "{1,16}", r"\d{8}"
_UID = r"(?=.{1,64}$)[0-2](\.(0|[1-9]\d*))+"

FORMS = {
    "PatientName": _LONG,
    "PatientID": _LONG,
    "PatientBirthDate": _DATE,
    "PatientSex": "[MFO]",
    "PatientPosition": "[HFLRAP]F(S|P|DR|DL)",
    "StudyInstanceUID": _UID,
    "StudyDate": _DATE,
    "StudyTime": r"([01]\d|2[0-3])([0-5]\d([0-6]\d(\.\d{1,6})?)?)?",
    "StudyID": _SHORT,
    "StudyDescription": _LONG,
    "AccessionNumber": _SHORT,
    "ReferringPhysicianName": _LONG,
    "FrameOfReferenceUID": _UID,
    "ProtocolName": _LONG,
}
"""The DICOM attributes that file a series beside the scanner's own, each with the values that DICOM allows it."""


@dataclass(frozen=True, repr=False)
class Identity:
    """`attributes` pairs keywords of `FORMS` with valid values, which need not be ASCII. Its repr shows none."""

    attributes: tuple[tuple[str, str], ...] = ()

    @classmethod
    def checked(cls, **stated: object) -> Self:
        """Of whichever values DICOM can hold, by keyword. The others count as unknown: a cut ID could be another's."""
        values = ((name, _spelled(name, str(value or "").strip())) for name, value in stated.items())
        return cls(tuple((name, value) for name, value in values if re.fullmatch(FORMS[name], value, re.ASCII)))

    def __bool__(self) -> bool:
        return bool(self.attributes)


def _spelled(name: str, value: str) -> str:
    """MRD writes dates and times as XML does. An anonymiser's date, such as 20120000, is none."""
    if name.endswith("Date"):
        try:
            return datetime.date.fromisoformat(value[:10]).isoformat().replace("-", "")
        except ValueError:
            return ""
    return re.split("[-+Z]", value)[0].replace(":", "") if name.endswith("Time") else value
