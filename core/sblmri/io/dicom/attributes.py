"""What a DICOM output says of itself. It states only what is known, and of the patient only what it was given."""

import uuid
from typing import Any

import numpy as np

from sblmri.data.file_errors import quiet_library
from sblmri.data.geometry import Geometry
from sblmri.io.solved import Solved, Stack, Study, magnitude

LARGEST_VALUE = 2**16 - 1
FEWEST_GREY_LEVELS = 256
"""Some readers keep rescaled values as whole numbers. If that leaves fewer levels, the scale is stated another way."""
MAPPING_LABEL = "SBLMRI"
FIRST_FILED_SERIES = 1000
"""In the scanner's study, our series numbers start far above its own."""

_EMPTY = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber
ReferringPhysicianName Manufacturer Laterality"""


def item(**attributes: Any) -> Any:
    dataset = quiet_library("pydicom").Dataset()
    dataset.update(attributes)
    return dataset


def uid(*names: object) -> str:
    """The same for the same names, and without any a new one."""
    return f"2.25.{(uuid.uuid5(uuid.NAMESPACE_OID, repr(names)) if names else uuid.uuid4()).int}"


def decimal(value: Any) -> Any:
    """A decimal string has at most 16 characters."""
    if value is None:
        return None
    return [decimal(one) for one in value] if np.ndim(value) else f"{value:.9g}"


def place_in_scan(stack: Stack, series: Solved) -> tuple[int, list[Solved]]:
    """The index of the DICOM series to which `series` belongs, and that one's slices."""
    return next((index, slices) for index, slices in enumerate(stack.scan) if series in slices)


def new_image(stack: Stack, series: Solved, sop_class: str) -> Any:
    """All that the kinds of output share: patient, study, series, and the meaning of the pixel values."""
    pydicom, (index, _), study = quiet_library("pydicom"), place_in_scan(stack, series), stack.study
    parts, quantity = [_title(study)], study.is_std if study.draw is None else 2 + study.draw
    for name, counter in (("echo", "contrast"), ("set", "set")):
        if len({getattr(slices[0], counter) for slices in stack.scan}) > 1:
            parts.append(f"{name} {getattr(series, counter) + 1}")
    dataset = item(
        **dict.fromkeys(_EMPTY.split()),
        SOPClassUID=sop_class,
        StudyInstanceUID=uid(study.key),
        SeriesInstanceUID=uid(study.key, _title(study), index),
        SeriesNumber=FIRST_FILED_SERIES * bool(study.identity) + 1 + index + quantity * len(stack.scan),
        SeriesDescription=", ".join([*parts, "for research only"]),
        Modality="MR",
        ImageType=["DERIVED", "SECONDARY", "OTHER"],
        Rows=series.shape[0],
        Columns=series.shape[1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        **_scale(stack.white),
    )
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    in_space = {"FrameOfReferenceUID": uid(study.key, "space"), "PatientPosition": None}
    if series.geometry.is_placed:
        dataset.update(in_space | {"PositionReferenceIndicator": None})
    if study.identity:
        dataset.SpecificCharacterSet = "ISO_IR 192"
        kept = study.identity.attributes
        dataset.update({name: value for name, value in kept if series.geometry.is_placed or name not in in_space})
    return dataset


def sizes(geometry: Geometry) -> dict[str, Any]:
    known = {"PixelSpacing": geometry.pixel_spacing_mm, "SliceThickness": geometry.slice_thickness_mm}
    return {name: decimal(value) for name, value in known.items() if value}


def plane(series: Solved, frame: int) -> dict[str, Any]:
    """Of a series that is placed."""
    geometry = series.geometry_at(frame)
    corner, axes = geometry.corner_mm(series.shape), geometry.axes
    assert axes is not None
    return {"ImagePositionPatient": decimal(corner), "ImageOrientationPatient": decimal(axes[:2].ravel())}


def stored(image: np.ndarray, white: float) -> bytes:
    steps = np.rint(magnitude(image).astype(float) / float(decimal(white / LARGEST_VALUE)))
    return np.minimum(steps, LARGEST_VALUE).astype("<u2").tobytes()


def _title(study: Study) -> str:
    quantity = "std" * study.is_std if study.draw is None else f"draw {study.draw}"
    return " ".join(filter(None, ("sblmri", study.stage, quantity)))


def _scale(white: float) -> dict[str, Any]:
    slope, rescaled = decimal(white / LARGEST_VALUE), white >= FEWEST_GREY_LEVELS - 1
    width = white if rescaled else LARGEST_VALUE
    scale = {"RescaleSlope": slope if rescaled else 1, "RescaleIntercept": 0, "RescaleType": "US"}
    scale |= {"WindowCenter": decimal(width / 2), "WindowWidth": decimal(width)}
    if rescaled:
        return scale
    mapping = item(
        LUTLabel=MAPPING_LABEL,
        LUTExplanation="Magnitude in the units of the input",
        MeasurementUnitsCodeSequence=[item(CodeValue="1", CodingSchemeDesignator="UCUM", CodeMeaning="no units")],
        RealWorldValueIntercept=0.0,
        RealWorldValueSlope=float(slope),
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", LARGEST_VALUE)
    return scale | {"RealWorldValueMappingSequence": [mapping]}
