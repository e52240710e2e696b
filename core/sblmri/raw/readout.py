"""One readout of any vendor, and which frame it belongs to. The counters are MRD's."""

import builtins
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from sblmri.data import limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.geometry import Vector

BOOKKEEPING_BYTES = 2000
"""What a readout takes in memory beside its samples."""


class Role(Enum):
    """A `CALIBRATION` line serves the coil maps alone. `OTHER` are navigators, dummy scans and the like."""

    IMAGE = auto()
    NOISE = auto()
    CALIBRATION = auto()
    PHASE_CORRECTION = auto()
    OTHER = auto()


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


class Placement(NamedTuple):
    """The middle of a slice or slab, in mm, and its three directions, all in the patient (LPS)."""

    position: Vector
    read: Vector
    phase: Vector
    slice: Vector


@dataclass(eq=False, slots=True, kw_only=True)
class Head:
    """What is known of a readout without its samples. Zero stands for a `centre_sample` that was never set.

    With `centre_ascends`, that is known to count in ascending kx, even on a reversed readout.
    A pass is a slice or a repetition. `spoke` counts the earlier readouts of the same series, partition and average.
    `centres` are the line and the partition at the centre of k-space, as a Siemens scanner states them, or zeros.
    `time_stamp` is the scanner's clock and `trigger_stamp` the time since the R wave, both in the vendor's ticks.
    `sample_seconds` is the dwell time, or zero.
    `surface_coil` is a flag whose meaning depends on the vendor; see `ScanProtocol.settle_role`.
    `original` is the reader's own header, for a reply to repeat.
    """

    role: Role
    samples: int
    coils: int
    coil_mask: bytes = b""
    centre_sample: int = 0
    centre_ascends: bool = False
    discard_pre: int = 0
    discard_post: int = 0
    has_trajectory: bool = False
    reversed: bool = False
    surface_coil: bool = False
    encoding: int = 0
    slice: int = 0
    contrast: int = 0
    set: int = 0
    repetition: int = 0
    phase: int = 0
    average: int = 0
    segment: int = 0
    line: int = 0
    partition: int = 0
    centres: tuple[int, int] = (0, 0)
    spoke: int = 0
    ends_phase: bool = False
    ends_pass: bool = False
    ends_measurement: bool = False
    time_stamp: int = 0
    trigger_stamp: int = 0
    sample_seconds: float = 0
    placement: Placement | None = None
    original: Any = None

    @property
    def key(self) -> FrameKey:
        return FrameKey(SeriesKey(self.encoding, self.slice, self.contrast, self.set), self.repetition, self.phase)

    @property
    def kept(self) -> builtins.slice:
        """The samples that are not to be discarded."""
        start, stop = self.discard_pre, self.samples - self.discard_post
        if start >= stop:
            expected = f"fewer than the readout's {self.samples} samples"
            raise InvalidInputError("discard_pre + discard_post", expected, str(start + self.discard_post))
        return slice(start, stop)


@dataclass(frozen=True, eq=False, slots=True)
class Readout:
    """`data` is (coil, sample), and `trajectory` is (sample, dimension), with kx first.

    `ghost` is the logarithm of the factor (coil, x) by which forward EPI lines differ from reversed ones.
    """

    head: Head
    data: np.ndarray
    trajectory: np.ndarray
    ghost: np.ndarray | None = None

    @property
    def kept(self) -> np.ndarray:
        return self.data[:, self.head.kept]

    @property
    def ascending(self) -> np.ndarray:
        """The kept samples, in ascending kx."""
        return self.kept[:, ::-1] if self.head.reversed else self.kept

    @property
    def bytes_held(self) -> int:
        return self.data.nbytes + self.trajectory.nbytes + BOOKKEEPING_BYTES


def check_coil_count(coils: int) -> None:
    if coils > limits.MAX_COILS:
        raise InvalidInputError("active_channels", f"at most {limits.MAX_COILS} coils", str(coils))
