"""What is taken from a DICOM header: whose each frame is, where and when it lies, and how it is scaled."""

import datetime
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.file_errors import MAX_FRAMES, FileError, check_size, damaged, parsing, quiet_library
from sblmri.data.geometry import Geometry
from sblmri.data.identity import FORMS, Identity
from sblmri.io.dicom.attributes import MAPPING_LABEL
from sblmri.io.pictures.luminance import check_picture_size

_SHORTEST_PIXEL_HEADER = 8
_GE_PARTS = {1: "P", 2: "R", 3: "I"}
_GROUPS = (
    "FrameContentSequence",
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "CardiacSynchronizationSequence",
    "TemporalPositionSequence",
    "MREchoSequence",
    "MRImageFrameTypeSequence",
    "MRTimingAndRelatedParametersSequence",
)


@dataclass(frozen=True)
class Slot:
    """One frame of one file. `clocks` are the values that may put it in order, by name; times are in seconds.

    `contrast` is the echo time, and which part of a complex image this is: P, R, I, nothing for the magnitude, or
    D for a derived image.
    """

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
    stated_frame_seconds: float | None
    identity: Identity
    phases: int
    temporal_positions: int
    rr_seconds: float | None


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
        if "MOSAIC" in (header.get("ImageType") or ()):
            raise FileError(
                f"{path.name}: a Siemens mosaic, with its slices as tiles; unpack it to NIfTI with dcm2niix"
            )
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
        identity = Identity.checked(**{name: header.get(name) for name in FORMS})
        return [_slot(path, header, index, shape, identity) for index in range(count)]


def _slot(path: Path, header: Any, index: int, shape: tuple[int, int], identity: Identity) -> Slot:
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
    acquired = (
        _seconds(value("FrameAcquisitionDateTime")),
        number("TemporalPositionTimeOffset"),
        _seconds(value("AcquisitionDateTime")),
        _seconds(value("AcquisitionTime"), value("AcquisitionDate") or ""),
    )
    clocks = {
        "temporal position": number("TemporalPositionIndex", "TemporalPositionIdentifier"),
        "trigger time": number("TriggerTime", "NominalCardiacTriggerDelayTime", scale=1e-3),
        "acquisition time": next((time for time in acquired if time is not None), None),
        "acquisition number": number("AcquisitionNumber"),
        "instance number": number("InstanceNumber"),
        "content time": _seconds(value("ContentTime"), value("ContentDate") or ""),
    }
    echo_time = number("EchoTime", "EffectiveEchoTime")
    geometry = Geometry.checked(
        _numbers(value("PixelSpacing", "ImagerPixelSpacing")),
        number("SliceThickness"),
        number("FrameTime", scale=1e-3),
        orientation=directions,
        echo_time_ms=echo_time,
        repetition_time_ms=number("RepetitionTime"),
    )
    ours = [item for item in header.get("RealWorldValueMappingSequence") or () if item.get("LUTLabel") == MAPPING_LABEL]
    return Slot(
        path=path,
        index=index,
        instance=str(header.get("SOPInstanceUID")),
        series=(number("SeriesNumber") or 0, str(header.get("SeriesInstanceUID"))),
        shape=shape,
        orientation=tuple(round(each, 2) for each in directions),
        position=float(position),
        contrast=(echo_time or 0, _part(header, value("ComplexImageComponent"), value("FrameType", "ImageType") or ())),
        clocks=clocks,
        slope=float(ours[0].RealWorldValueSlope) if ours else number("RescaleSlope") or 1,
        intercept=number("RescaleIntercept") or 0,
        geometry=geometry.with_corner(corner, shape),
        stated_frame_seconds=number("TemporalResolution", scale=1e-3),
        identity=identity,
        phases=round(number("CardiacNumberOfImages") or 0),
        temporal_positions=round(number("NumberOfTemporalPositions") or 0),
        rr_seconds=max(0, number("NominalInterval", "RRIntervalTimeNominal", scale=1e-3) or 0) or None,
    )


def _part(header: Any, component: Any, image_type: Any) -> str:
    """Siemens and Philips say it in the image type, enhanced files in the component, and GE in a private element."""
    words = [component] if component else list(image_type)[2:4]
    for word in words:
        if word in ("M", "MAG"):  # A flow scan's MAG shows speed, and is not the magnitude that goes with its phase.
            return "D" * (word == "MAG")
        if word in ("P", "R", "I", "PHASE", "REAL", "IMAGINARY", "PHASE MAP"):
            return word[0]
    creator, private = header.get((0x0043, 0x0010)), header.get((0x0043, 0x102F))
    if creator and private and creator.value == "GEMS_PARM_01":
        return _GE_PARTS.get(private.value[0] if isinstance(private.value, bytes) else private.value, "")
    return ""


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
