"""The little that is taken from a DICOM header: where and when each frame lies, and how its values are scaled."""

import datetime
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.file_errors import MAX_FRAMES, FileError, check_size, damaged, parsing, quiet_library
from sblmri.data.series import Geometry
from sblmri.io.pictures.luminance import check_picture_size

_SHORTEST_PIXEL_HEADER = 8
_GROUPS = (
    "FrameContentSequence",
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "CardiacSynchronizationSequence",
    "MREchoSequence",
    "MRImageFrameTypeSequence",
)


@dataclass(frozen=True)
class Slot:
    """One frame of one file. `clocks` are the values that may put it in order, by name; times are in seconds."""

    path: Path
    index: int
    instance: str
    series: tuple[float, str]
    shape: tuple[int, int]
    orientation: tuple[float, ...]
    position: float
    contrast: tuple[float, str]
    clocks: dict[str, float | None]
    slope: float
    intercept: float
    geometry: Geometry


def read_slots(path: Path) -> list[Slot]:
    """The frames of a file, or none if it is not an image (a DICOMDIR, a report)."""
    pydicom = quiet_library("pydicom")
    with parsing(path, "DICOM"), path.open("rb") as file:
        meta = pydicom.filereader.read_file_meta_info(path) if file.read(132)[128:] == b"DICM" else None
        syntax = meta.get("TransferSyntaxUID") if meta is not None else pydicom.uid.ImplicitVRLittleEndian
        if syntax == pydicom.uid.DeflatedExplicitVRLittleEndian:
            raise FileError(f"{path.name}: deflated DICOM is not supported; convert it with dcmconv or gdcmconv")
        file.seek(0)
        header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        left = path.stat().st_size - file.tell() - _SHORTEST_PIXEL_HEADER
        stored_class = meta and meta.get("MediaStorageSOPClassUID")
        if left < 0 and syntax and stored_class and "Image Storage" not in stored_class.name:
            return []
        if left < 0:
            raise damaged(path, "DICOM", "it has no pixel data")
        count, shape = int(header.get("NumberOfFrames") or 1), (int(header.Rows), int(header.Columns))
        check_picture_size(path, shape)
        check_size(path, "frames", count, min(MAX_FRAMES, left))
        check_size(path, "samples in a pixel", header.get("SamplesPerPixel", 1), 4)
        if syntax in pydicom.uid.UncompressedTransferSyntaxes:
            needed = count * shape[0] * shape[1] * header.BitsAllocated // 8
            if left < needed:
                raise damaged(path, "DICOM", f"{left:,} bytes of pixel data, of {needed:,}")
        elif not pydicom.pixels.get_decoder(syntax).is_available:
            raise FileError(f"{path.name}: {syntax.name} needs a decoder: pip install 'pylibjpeg[all]'")
        return [_slot(path, header, index, shape) for index in range(count)]


def _slot(path: Path, header: Any, index: int, shape: tuple[int, int]) -> Slot:
    """An enhanced file keeps a frame's values in functional groups, its own or shared; a classic one at the top."""
    groups = (
        [*header.get("PerFrameFunctionalGroupsSequence", ())[index : index + 1]]
        if "PerFrameFunctionalGroupsSequence" in header
        else []
    )
    groups += header.get("SharedFunctionalGroupsSequence") or ()
    places = [item for group in groups for name in _GROUPS for item in group.get(name) or ()] + [header]

    def value(*names: str) -> Any:
        found = (place.get(name) for name in names for place in places)
        return next((each for each in found if each is not None and each != ""), None)

    def number(*names: str, scale: float = 1) -> float | None:
        found = _numbers(value(*names))
        return found[0] * scale if found else None

    directions, corner = _numbers(value("ImageOrientationPatient")), _numbers(value("ImagePositionPatient"))
    normal = np.cross(directions[:3], directions[3:]) if len(directions) == 6 else np.array([0, 0, 1])
    position = normal @ corner if len(corner) == 3 else number("SliceLocation", "InStackPositionNumber") or 0
    clocks = {
        "temporal position": number("TemporalPositionIndex", "TemporalPositionIdentifier"),
        "trigger time": number("TriggerTime", "NominalCardiacTriggerDelayTime", scale=1e-3),
        "acquisition time": _seconds(value("FrameAcquisitionDateTime", "AcquisitionDateTime"))
        or _seconds(value("AcquisitionTime"), value("AcquisitionDate") or ""),
        "acquisition number": number("AcquisitionNumber"),
        "instance number": number("InstanceNumber"),
        "content time": _seconds(value("ContentTime"), value("ContentDate") or ""),
    }
    kind = value("FrameType", "ImageType") or ()
    part = value("ComplexImageComponent") or next((word for word in kind[2:3] if word in ("P", "R", "I")), "")
    spacing = value("PixelSpacing", "ImagerPixelSpacing")
    return Slot(
        path=path,
        index=index,
        instance=str(header.get("SOPInstanceUID")),
        series=(number("SeriesNumber") or 0, str(header.get("SeriesInstanceUID"))),
        shape=shape,
        orientation=tuple(round(each, 2) for each in directions),
        position=float(position),
        contrast=(number("EchoTime", "EffectiveEchoTime") or 0, str(part)[:1].strip("M")),
        clocks=clocks,
        slope=number("RescaleSlope") or 1,
        intercept=number("RescaleIntercept") or 0,
        geometry=Geometry.checked(_numbers(spacing), number("SliceThickness"), number("FrameTime", scale=1e-3)),
    )


def _numbers(value: Any) -> list[float]:
    try:
        numbers = np.array(value, float).ravel()
    except (TypeError, ValueError):
        return []
    return numbers.tolist() if np.isfinite(numbers).all() else []


def _seconds(time: Any, date: Any = None) -> float | None:
    """Seconds of a date and time, given apart or together. An anonymiser's date, such as 20120000, counts as 0."""
    date, time = (str(time)[:8], str(time)[8:]) if date is None else (str(date), str(time))
    found = re.match(r"(\d\d):?(\d\d)?:?(\d\d(?:\.\d+)?)?", time)
    if not found:
        return None
    try:
        day = datetime.date.fromisoformat(date).toordinal() - datetime.date(2000, 1, 1).toordinal()
    except ValueError:
        day = 0
    hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return ((24 * day + hours) * 60 + minutes) * 60 + seconds
