"""DICOM out: 16-bit magnitudes under one rescale slope, with new UIDs and empty patient and study fields."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.file_errors import FileError, quiet_library
from sblmri.data.series import Geometry
from sblmri.io.spool import Spool

FILE_NAME = re.compile(r"sblmri-\d+\.dcm")
LARGEST_VALUE = 2**16 - 1

_EMPTY = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber
ReferringPhysicianName Manufacturer Laterality"""
_EMPTY_IN_MR = """PatientPosition PositionReferenceIndicator ScanOptions RepetitionTime EchoTime EchoTrainLength"""


def write_dicom_series(folder: Path, images: Spool, geometry: Geometry, stack: str) -> None:
    """An MR Image file for each frame. The plane's place in the scanner is not known, and is written as the origin."""
    pydicom = quiet_library("pydicom")
    dataset = _dataset(images, geometry, pydicom.uid.MRImageStorage, _EMPTY + " " + _EMPTY_IN_MR)
    dataset.FrameOfReferenceUID = pydicom.uid.generate_uid(None)
    dataset.ScanningSequence, dataset.SequenceVariant, dataset.MRAcquisitionType = "RM", "NONE", "2D"
    dataset.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    dataset.PixelSpacing = dataset.get("PixelSpacing") or [1, 1]
    folder.mkdir()
    for index, image in enumerate(images):
        dataset.SOPInstanceUID, dataset.InstanceNumber = pydicom.uid.generate_uid(None), index + 1
        depth = index * (geometry.slice_thickness_mm or 1) if stack == "slice" else 0
        dataset.ImagePositionPatient = [0, 0, _decimal(depth)]
        if stack == "frame":
            dataset.TemporalPositionIdentifier, dataset.NumberOfTemporalPositions = index + 1, len(images)
            if geometry.frame_seconds:
                dataset.TemporalResolution = _decimal(1000 * geometry.frame_seconds)
                dataset.TriggerTime = _decimal(1000 * geometry.frame_seconds * index)
        dataset.PixelData = _stored(image, dataset)
        dataset.save_as(folder / f"sblmri-{index + 1:06}.dcm", enforce_file_format=True)


def write_dicom_file(path: Path, images: Spool, geometry: Geometry, stack: str) -> None:
    """One multi-frame Secondary Capture file."""
    pydicom = quiet_library("pydicom")
    if 2 * len(images) * images.shape[0] * images.shape[1] >= 2**32 - 2:
        raise FileError(f"{path.name}: one DICOM file holds at most 4 GB; name a folder")
    sop_class = pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    dataset = _dataset(images, geometry, sop_class, _EMPTY + " PatientOrientation")
    dataset.SOPInstanceUID, dataset.InstanceNumber = pydicom.uid.generate_uid(None), 1
    dataset.ConversionType, dataset.BurnedInAnnotation, dataset.PresentationLUTShape = "WSD", "NO", "IDENTITY"
    dataset.NumberOfFrames = len(images)
    if stack == "frame" and geometry.frame_seconds:
        dataset.FrameIncrementPointer, dataset.FrameTime = "FrameTime", _decimal(1000 * geometry.frame_seconds)
    else:
        dataset.FrameIncrementPointer = "PageNumberVector"
        dataset.PageNumberVector = list(range(1, len(images) + 1))
    with tempfile.TemporaryFile(dir=path.parent) as pixels:
        pixels.writelines(_stored(image, dataset) for image in images)
        pixels.seek(0)
        dataset.add_new("PixelData", "OW", pixels)
        dataset.save_as(path, enforce_file_format=True)


def _dataset(images: Spool, geometry: Geometry, sop_class: str, empty: str) -> Any:
    pydicom = quiet_library("pydicom")
    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    peak = images.peak()
    dataset.update(dict.fromkeys(empty.split()))
    dataset.update(
        {
            "SOPClassUID": sop_class,
            "StudyInstanceUID": pydicom.uid.generate_uid(None),
            "SeriesInstanceUID": pydicom.uid.generate_uid(None),
            "SeriesNumber": 1,
            "SeriesDescription": "sblmri, for research only",
            "Modality": "MR",
            "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
            "Rows": images.shape[0],
            "Columns": images.shape[1],
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "BitsAllocated": 16,
            "BitsStored": 16,
            "HighBit": 15,
            "PixelRepresentation": 0,
            "RescaleSlope": _decimal(peak / LARGEST_VALUE),
            "RescaleIntercept": 0,
            "RescaleType": "US",
            "SliceThickness": geometry.slice_thickness_mm and _decimal(geometry.slice_thickness_mm),
        }
    )
    if peak >= 1:  # The standard allows no narrower window.
        dataset.WindowCenter, dataset.WindowWidth = _decimal(peak / 2), _decimal(peak)
    if geometry.pixel_spacing_mm:
        dataset.PixelSpacing = [_decimal(size) for size in geometry.pixel_spacing_mm]
    return dataset


def _stored(image: np.ndarray, dataset: Any) -> bytes:
    steps = np.rint(abs(image).astype(float) / float(dataset.RescaleSlope))
    return np.minimum(steps, LARGEST_VALUE).astype("<u2").tobytes()


def _decimal(value: float) -> str:
    """A decimal string has at most 16 characters."""
    return f"{value:.9g}"
