"""One MRD acquisition, what its flags say, and which frame it belongs to."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sblmri.data import limits
from sblmri.data.errors import InvalidInputError
from sblmri.raw.library import ismrmrd

MAX_TRAJECTORY_DIMENSIONS = 8
BOOKKEEPING_BYTES = 1500
"""What a readout takes in memory beside its samples."""


def _bits(*names: str) -> int:
    return sum(1 << (getattr(ismrmrd, "ACQ_" + name) - 1) for name in names)


_NOISE = _bits("IS_NOISE_MEASUREMENT")
_AUXILIARY = _bits(
    "IS_NAVIGATION_DATA",
    "IS_PHASECORR_DATA",
    "IS_DUMMYSCAN_DATA",
    "IS_HPFEEDBACK_DATA",
    "IS_RTFEEDBACK_DATA",
    "IS_SURFACECOILCORRECTIONSCAN_DATA",
    "IS_PHASE_STABILIZATION_REFERENCE",
    "IS_PHASE_STABILIZATION",
)
_CALIBRATION = _bits("IS_PARALLEL_CALIBRATION")
_CALIBRATION_AND_IMAGING = _bits("IS_PARALLEL_CALIBRATION_AND_IMAGING")
_REVERSE = _bits("IS_REVERSE")
_LAST_IN_PHASE = _bits("LAST_IN_PHASE")
_LAST_IN_PASS = _bits("LAST_IN_SLICE", "LAST_IN_REPETITION", "LAST_IN_MEASUREMENT")
_COMPRESSED = _bits("COMPRESSION1", "COMPRESSION2", "COMPRESSION3", "COMPRESSION4")


class SeriesKey(NamedTuple):
    """What sets a sequence, with its own prior, apart from the others of a scan."""

    encoding: int
    slice: int
    contrast: int
    set: int

    def label(self, axes: Collection[str]) -> str:
        return ", ".join(f"{axis} {value}" for axis, value in self._asdict().items() if axis in axes)


class FrameKey(NamedTuple):
    """Within a series, these sort by time."""

    series: SeriesKey
    repetition: int
    phase: int


@dataclass(frozen=True, eq=False, slots=True)
class Readout:
    """`head` is an `ismrmrd.AcquisitionHeader`, `data` is (coil, sample), and `trajectory` is (sample, dimension)."""

    head: Any
    data: np.ndarray
    trajectory: np.ndarray

    @property
    def kept(self) -> slice:
        """The samples that are not to be discarded."""
        start, stop = self.head.discard_pre, self.head.number_of_samples - self.head.discard_post
        if start >= stop:
            expected = f"fewer than the readout's {self.head.number_of_samples} samples"
            raise InvalidInputError("discard_pre + discard_post", expected, str(start + self.head.discard_post))
        return slice(start, stop)

    @property
    def line(self) -> int:
        return self.head.idx.kspace_encode_step_1

    @property
    def bytes_held(self) -> int:
        return self.data.nbytes + self.trajectory.nbytes + BOOKKEEPING_BYTES


def payload_floats(head: Any) -> tuple[int, int]:
    """How many floats of trajectory, and of data, a header declares. Raises if they could never be used."""
    if head.flags & _COMPRESSED:
        raise InvalidInputError("acquisition", "plain samples", "compressed ones; turn the client's compression off")
    if head.trajectory_dimensions > MAX_TRAJECTORY_DIMENSIONS:
        expected = f"at most {MAX_TRAJECTORY_DIMENSIONS}"
        raise InvalidInputError("trajectory_dimensions", expected, str(head.trajectory_dimensions))
    if head.active_channels > limits.MAX_COILS:
        raise InvalidInputError("active_channels", f"at most {limits.MAX_COILS} coils", str(head.active_channels))
    return head.number_of_samples * head.trajectory_dimensions, 2 * head.number_of_samples * head.active_channels


def make_readout(head: Any, trajectory: np.ndarray, data: np.ndarray) -> Readout:
    """From the two flat float32 arrays that `payload_floats` counts."""
    samples = head.number_of_samples
    return Readout(
        head,
        data.view(np.complex64).reshape(head.active_channels, samples),
        trajectory.reshape(samples, head.trajectory_dimensions),
    )


def frame_key(head: Any) -> FrameKey:
    counters = head.idx
    series = SeriesKey(head.encoding_space_ref, counters.slice, counters.contrast, counters.set)
    return FrameKey(series, counters.repetition, counters.phase)


def is_noise(head: Any) -> bool:
    return bool(head.flags & _NOISE)


def is_auxiliary(head: Any) -> bool:
    """Navigators and the like, and the empty readouts that only mark an event."""
    return bool(head.flags & _AUXILIARY) or not (head.number_of_samples and head.active_channels)


def is_calibration_only(head: Any) -> bool:
    """Some converters set both calibration flags on a line that serves both ends."""
    return head.flags & (_CALIBRATION | _CALIBRATION_AND_IMAGING) == _CALIBRATION


def is_image_line(head: Any) -> bool:
    return not (is_noise(head) or is_auxiliary(head) or is_calibration_only(head))


def is_reversed(head: Any) -> bool:
    return bool(head.flags & _REVERSE)


def ends_phase(head: Any) -> bool:
    return bool(head.flags & _LAST_IN_PHASE)


def ends_pass(head: Any) -> bool:
    """Last in its slice, repetition or measurement."""
    return bool(head.flags & _LAST_IN_PASS)
