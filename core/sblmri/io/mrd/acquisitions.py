"""MRD acquisitions as readouts."""

from typing import Any

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.io.mrd.library import ismrmrd
from sblmri.raw.readout import Head, Placement, Readout, Role, check_coil_count

MAX_TRAJECTORY_DIMENSIONS = 8


def _bits(*names: str) -> int:
    return sum(1 << (getattr(ismrmrd, "ACQ_" + name) - 1) for name in names)


_NOISE = _bits("IS_NOISE_MEASUREMENT")
_PHASE_CORRECTION = _bits("IS_PHASECORR_DATA")
_AUXILIARY = _bits(
    "IS_NAVIGATION_DATA",
    "IS_DUMMYSCAN_DATA",
    "IS_HPFEEDBACK_DATA",
    "IS_RTFEEDBACK_DATA",
    "IS_PHASE_STABILIZATION_REFERENCE",
    "IS_PHASE_STABILIZATION",
)
_CALIBRATION = _bits("IS_PARALLEL_CALIBRATION")
_CALIBRATION_AND_IMAGING = _bits("IS_PARALLEL_CALIBRATION_AND_IMAGING")
_SURFACE_COIL = _bits("IS_SURFACECOILCORRECTIONSCAN_DATA")
_REVERSE = _bits("IS_REVERSE")
_LAST_IN_PHASE = _bits("LAST_IN_PHASE")
_LAST_IN_MEASUREMENT = _bits("LAST_IN_MEASUREMENT")
_LAST_IN_PASS = _bits("LAST_IN_SLICE", "LAST_IN_REPETITION", "LAST_IN_MEASUREMENT")
_COMPRESSED = _bits("COMPRESSION1", "COMPRESSION2", "COMPRESSION3", "COMPRESSION4")


def payload_floats(header: Any) -> tuple[int, int]:
    """How many floats of trajectory, and of data, a header declares. Raises if they could never be used."""
    if header.flags & _COMPRESSED:
        raise InvalidInputError("acquisition", "plain samples", "compressed ones; turn the client's compression off")
    if header.trajectory_dimensions > MAX_TRAJECTORY_DIMENSIONS:
        expected = f"at most {MAX_TRAJECTORY_DIMENSIONS}"
        raise InvalidInputError("trajectory_dimensions", expected, str(header.trajectory_dimensions))
    check_coil_count(header.active_channels)
    samples = header.number_of_samples
    return samples * header.trajectory_dimensions, 2 * samples * header.active_channels


def make_readout(header: Any, trajectory: np.ndarray, data: np.ndarray) -> Readout:
    """From an `ismrmrd.AcquisitionHeader` and the two flat float32 arrays that `payload_floats` counts."""
    head = make_head(header)
    head.original, head.coil_mask = header, bytes(header.channel_mask).rstrip(b"\0")
    return Readout(
        head,
        data.view(np.complex64).reshape(head.coils, head.samples),
        trajectory.reshape(head.samples, header.trajectory_dimensions),
    )


def make_head(header: Any) -> Head:
    """All that an index of a file needs."""
    flags, counters = header.flags, header.idx
    return Head(
        role=_role(flags) if header.number_of_samples and header.active_channels else Role.OTHER,
        samples=header.number_of_samples,
        coils=header.active_channels,
        centre_sample=header.center_sample,
        discard_pre=header.discard_pre,
        discard_post=header.discard_post,
        has_trajectory=header.trajectory_dimensions >= 2,
        reversed=bool(flags & _REVERSE),
        surface_coil=bool(flags & _SURFACE_COIL),
        encoding=header.encoding_space_ref,
        slice=counters.slice,
        contrast=counters.contrast,
        set=counters.set,
        repetition=counters.repetition,
        phase=counters.phase,
        average=counters.average,
        segment=counters.segment,
        line=counters.kspace_encode_step_1,
        partition=counters.kspace_encode_step_2,
        centres=(counters.user[5], counters.user[6]),
        ends_phase=bool(flags & _LAST_IN_PHASE),
        ends_pass=bool(flags & _LAST_IN_PASS),
        ends_measurement=bool(flags & _LAST_IN_MEASUREMENT),
        time_stamp=header.acquisition_time_stamp,
        trigger_stamp=header.physiology_time_stamp[0],
        sample_seconds=header.sample_time_us * 1e-6,
        placement=Placement(header.position[:], header.read_dir[:], header.phase_dir[:], header.slice_dir[:]),
    )


def _role(flags: int) -> Role:
    """Siemens flags phase-correction lines as feedback too, and some converters give a shared line both its flags."""
    if flags & _NOISE:
        return Role.NOISE
    if flags & _PHASE_CORRECTION:
        return Role.PHASE_CORRECTION
    if flags & _AUXILIARY:
        return Role.OTHER
    return Role.CALIBRATION if flags & (_CALIBRATION | _CALIBRATION_AND_IMAGING) == _CALIBRATION else Role.IMAGE
