"""DICOM out: 16-bit magnitudes, under one scale for the whole scan."""

import re
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from sblmri.data.file_errors import FileError, quiet_library
from sblmri.io.dicom.attributes import decimal, item, new_image, place_in_scan, plane, sizes, stored, uid
from sblmri.io.solved import Solved, Stack
from sblmri.raw.timing import DAY_SECONDS

FILE_NAME = re.compile(r"sblmri-\d+\.dcm")
NOT_PLACED = "no place in the patient is stated, as the input does not give it"


def write_dicom_folder(folder: Path, stack: Stack) -> str:
    """A file for each image. The slices of a contrast and set make one series, even if they go to several folders."""
    folder.mkdir(exist_ok=True)
    white, origin, written = stack.white, _clock_origin(stack), 0
    for series in stack.series:
        _, slices = place_in_scan(stack, series)
        for index, image in enumerate(series.images):
            dataset = _single_frame(stack, series, index)
            if (seconds := series.timeline[index].time_seconds) is not None:
                dataset.AcquisitionTime = _time_of_day(seconds - origin)
            dataset.SOPInstanceUID, dataset.InstanceNumber = uid(), index * len(slices) + slices.index(series) + 1
            dataset.TemporalPositionIdentifier, dataset.PixelData = index + 1, stored(image, white)
            written += 1
            dataset.save_as(folder / f"sblmri-{written:06}.dcm", enforce_file_format=True)
    return "DICOM" + f"; {NOT_PLACED}" * (not all(series.geometry.is_placed for series in stack.series))


def write_dicom_file(path: Path, stack: Stack) -> str | None:
    """One multi-frame Secondary Capture file."""
    pydicom, geometry, white = quiet_library("pydicom"), stack.geometry, stack.white
    count = stack.count * len(stack.series)
    if 2 * count * stack.shape[0] * stack.shape[1] >= 2**32 - 2:
        raise FileError(f"{path.name}: one DICOM file holds at most 4 GB; name a folder")
    dataset = new_image(stack, stack.series[0], pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage)
    dataset.SOPInstanceUID, dataset.InstanceNumber = (
        uid(),
        1 + place_in_scan(stack, stack.series[0])[1].index(stack.series[0]),
    )
    dataset.ConversionType, dataset.BurnedInAnnotation, dataset.PresentationLUTShape = "WSD", "NO", "IDENTITY"
    dataset.NumberOfFrames, dataset.PatientOrientation = count, None
    dataset.update(sizes(geometry) | _times(stack.series[0]))
    if count > 1 and len(stack.series) == 1 and geometry.frame_seconds:
        dataset.FrameIncrementPointer, dataset.FrameTime = "FrameTime", decimal(1000 * geometry.frame_seconds)
    elif count > 1:
        dataset.FrameIncrementPointer, dataset.PageNumberVector = "PageNumberVector", list(range(1, count + 1))
    placed = all(series.geometry.is_placed for series in stack.series)
    is_timed = any(
        stamp.time_seconds is not None or stamp.trigger_seconds is not None for stamp in stack.series[0].timeline
    )
    if placed or is_timed or len(stack.series) > 1:
        origin = _clock_origin(stack)
        dataset.ContentDate, dataset.ContentTime = time.strftime("%Y%m%d %H%M%S").split()
        dataset.SharedFunctionalGroupsSequence = [item()]
        dataset.PerFrameFunctionalGroupsSequence = [
            _groups(series, index, depth, placed, origin)
            for index in range(stack.count)
            for depth, series in enumerate(stack.series)
        ]
    with tempfile.TemporaryFile(dir=path.parent) as pixels:
        pixels.writelines(stored(image, white) for image in stack)
        pixels.seek(0)
        dataset.add_new("PixelData", "OW", pixels)
        dataset.save_as(path, enforce_file_format=True)
    return None if placed else NOT_PLACED


def _single_frame(stack: Stack, series: Solved, index: int) -> Any:
    """An MR Image must state its place in the patient, so an image without one is a Secondary Capture."""
    classes, geometry = quiet_library("pydicom").uid, series.geometry_at(index)
    if geometry.is_placed:
        dataset = new_image(stack, series, classes.MRImageStorage)
        dataset.update(
            dict.fromkeys(("ScanOptions", "RepetitionTime", "EchoTime", "EchoTrainLength", "SliceThickness"))
        )
        dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"
        dataset.MRAcquisitionType = "3D" if series.plane_of else "2D"
        dataset.update(plane(series, index))
    else:
        dataset = new_image(stack, series, classes.SecondaryCaptureImageStorage)
        dataset.ConversionType, dataset.PatientOrientation = "WSD", None
        dataset.InStackPositionNumber = place_in_scan(stack, series)[1].index(series) + 1
    dataset.NumberOfTemporalPositions = len(series.images)
    dataset.update(sizes(geometry) | _times(series))
    if (seconds := series.timeline[index].trigger_seconds) is not None:
        # The standard allows a trigger time only under the scan option of cardiac gating.
        dataset.ScanOptions, dataset.TriggerTime = "CG", decimal(1000 * seconds)
    return dataset


def _times(series: Solved) -> dict[str, Any]:
    """Those that hold for all frames."""
    geometry, cycle = series.geometry, series.cycle
    known = {
        "EchoTime": geometry.echo_time_ms,
        "RepetitionTime": geometry.repetition_time_ms,
        "TemporalResolution": geometry.frame_seconds and 1000 * geometry.frame_seconds,
    }
    times = {name: decimal(value) for name, value in known.items() if value} | {"EchoNumbers": series.contrast + 1}
    if cycle:
        times["CardiacNumberOfImages"] = cycle.phases
    if cycle and cycle.rr_seconds:
        times |= {"NominalInterval": round(1000 * cycle.rr_seconds), "HeartRate": round(60 / cycle.rr_seconds)}
    if cycle and cycle.beats:
        times |= {"IntervalsAcquired": cycle.beats_used, "IntervalsRejected": cycle.beats_rejected}
    return times


def _clock_origin(stack: Stack) -> float:
    """Times that fit into a day are kept as times of day, which a scanner's are. Others count from the first."""
    stamps = (stamp for slices in stack.scan for series in slices for stamp in series.timeline)
    times = [stamp.time_seconds for stamp in stamps if stamp.time_seconds is not None]
    return 0 if all(0 <= seconds < DAY_SECONDS for seconds in times) else min(times)


def _time_of_day(seconds: float) -> str:
    return (datetime.min + timedelta(seconds=seconds % DAY_SECONDS)).strftime("%H%M%S.%f")


def _groups(series: Solved, index: int, depth: int, placed: bool, origin: float) -> Any:
    content = item(StackID="1", InStackPositionNumber=depth + 1, TemporalPositionIndex=index + 1)
    groups = item(FrameContentSequence=[content])
    if placed:
        position, orientation = ({name: value} for name, value in plane(series, index).items())
        groups.PlanePositionSequence, groups.PlaneOrientationSequence = [item(**position)], [item(**orientation)]
        groups.PixelMeasuresSequence = [item(**sizes(series.geometry))]
    if series.geometry.echo_time_ms:
        groups.MREchoSequence = [item(EffectiveEchoTime=series.geometry.echo_time_ms)]
    stamp, cycle = series.timeline[index], series.cycle
    if stamp.time_seconds is not None:
        groups.TemporalPositionSequence = [item(TemporalPositionTimeOffset=stamp.time_seconds - origin)]
    if stamp.trigger_seconds is not None:
        beat = item(NominalCardiacTriggerDelayTime=1000 * stamp.trigger_seconds)
        if cycle and cycle.rr_seconds:
            beat.RRIntervalTimeNominal = 1000 * cycle.rr_seconds
        groups.CardiacSynchronizationSequence = [beat]
    return groups
