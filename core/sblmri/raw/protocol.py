"""What the reconstruction needs of a scan's header, whoever wrote it. Nothing about the patient is kept."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from sblmri.data.errors import InvalidInputError
from sblmri.data.series import ReadOptions
from sblmri.raw.readout import Head, Role

SIEMENS_TICK_SECONDS = 0.0025
IN_METRES = (
    "The header's field of view, {:g}×{:g} mm, was taken to be in metres: {:g}×{:g} mm. --fov-mm overrules that."
)


@dataclass(frozen=True)
class Space:
    """A matrix and its field of view, both (y, x). A volume's `thickness_mm` is that of all its `depth` slices."""

    matrix: tuple[int, int]
    fov_mm: tuple[float, float] | None = None
    thickness_mm: float | None = None
    depth: int = 1


class Limit(NamedTuple):
    """The range of a counter, and its value at the centre of k-space."""

    minimum: int
    maximum: int
    centre: int


@dataclass(frozen=True)
class EncodingSpace:
    """How a series was encoded. The limits are hints on when a frame is complete; they never count frames.

    `ramps` is where the samples of a forward readout lie, in steps of the encoded matrix, if they are uneven.
    `gradient_delay` is the user's, for EPI. `doubts` say what in the header's description of it was not believed.
    """

    encoded: Space
    recon: Space
    trajectory: str = "cartesian"
    lines: Limit | None = None
    partitions: Limit | None = None
    last_average: int | None = None
    last_phase: int = 0
    last_segment: int = 0
    acceleration: int = 1
    separate_calibration: bool = False
    ramps: tuple[float, ...] | None = None
    gradient_delay: float | None = None
    doubts: tuple[str, ...] = ()

    @cached_property
    def line_range(self) -> Limit:
        return _range(self.lines, self.encoded.matrix[0])

    @cached_property
    def partition_range(self) -> Limit:
        return _range(self.partitions, self.encoded.depth)

    @property
    def describes_volume(self) -> bool:
        """What the header suggests. Only the readouts settle it: a 2-D Pulseq scan has an encoded depth of 2."""
        return min(self.encoded.depth, self.recon.depth) > 1 and (not self.partitions or self.partitions.maximum > 0)

    def as_volume(self, partitions: Collection[int]) -> Self:
        """With a depth that holds the readouts' `partitions`, where the header describes a slice."""
        stated = self.partitions.maximum + 1 if self.partitions else 1
        if max(partitions) < max(self.encoded.depth, stated) and self.encoded.depth > 2:
            whole = replace(self.recon, depth=self.encoded.depth, thickness_mm=self.encoded.thickness_mm)
            return self if self.recon.depth > 1 else replace(self, recon=whole)
        if max(partitions) >= stated and len(partitions) <= max(partitions):
            expected = "a header that gives the number of partitions, or else every partition"
            raise InvalidInputError("kspace_encode_step_2", expected, f"{len(partitions)} up to {max(partitions)}")
        depth, limit = max(stated, max(partitions) + 1), self.partitions if max(partitions) < stated else None
        encoded, recon = (replace(space, depth=depth, thickness_mm=None) for space in (self.encoded, self.recon))
        return replace(self, encoded=encoded, recon=recon, partitions=limit)

    def with_fov(self, fov_mm: tuple[float, float]) -> Self:
        """With this recon field of view, (y, x), and the same oversampling."""
        y, x = self.oversampling
        encoded = replace(self.encoded, fov_mm=(y * fov_mm[0], x * fov_mm[1]))
        return replace(self, encoded=encoded, recon=replace(self.recon, fov_mm=fov_mm), doubts=())

    def in_millimetres(self) -> Self:
        """KomaMRI and MRIReco write metres into MRD's fieldOfView_mm. No scanner images less than a millimetre."""
        if not (fov := self.recon.fov_mm) or max(fov) >= 1:
            return self

        def scaled(space: Space) -> Space:
            wide, thick = space.fov_mm, space.thickness_mm
            # These writers leave the thickness of a slice at 1, which is in no unit.
            return replace(
                space,
                fov_mm=wide and (1000 * wide[0], 1000 * wide[1]),
                thickness_mm=1000 * thick if thick and thick < 1 else None,
            )

        doubt = IN_METRES.format(*fov, 1000 * fov[0], 1000 * fov[1])
        return replace(self, encoded=scaled(self.encoded), recon=scaled(self.recon), doubts=(doubt,))

    @property
    def oversampling(self) -> tuple[float, float]:
        """Encoded over recon field of view, (y, x). Without them, a smaller recon matrix is taken to be a cut."""
        if (wide := self.encoded.fov_mm) and (narrow := self.recon.fov_mm):
            return wide[0] / narrow[0], wide[1] / narrow[1]
        y, x = (max(1, encoded / recon) for encoded, recon in zip(self.encoded.matrix, self.recon.matrix, strict=True))
        return y, x


@dataclass(frozen=True)
class ScanProtocol:
    """`echo_times_ms` has one for each contrast. `frame_seconds` is for a format whose readouts bear no time.

    `gated_phases` is how many images a retrospectively gated cine asks for, and 0 for any other scan.
    """

    encodings: tuple[EncodingSpace, ...]
    siemens: bool = False
    echo_times_ms: tuple[float, ...] = ()
    repetition_time_ms: float | None = None
    frame_seconds: float | None = None
    gated_phases: int = 0
    states_ticks: bool = False

    @property
    def has_clock(self) -> bool:
        """Whether time stamps are known to count `SIEMENS_TICK_SECONDS`. MRD version 1 leaves that to the vendor."""
        return self.siemens or self.states_ticks

    def as_stated(self, options: ReadOptions) -> Self:
        """With the field of view and the gradient delay that the user gives."""
        encodings = (each.with_fov(options.fov_mm) if options.fov_mm else each for each in self.encodings)
        return replace(
            self, encodings=tuple(replace(each, gradient_delay=options.gradient_delay) for each in encodings)
        )

    def settle_role(self, head: Head) -> None:
        """siemens_to_ismrmrd stores RAWDATACORRECTION, which marks image lines, in the flag for a surface-coil scan."""
        if head.surface_coil and not self.siemens and head.role in (Role.IMAGE, Role.CALIBRATION):
            head.role = Role.OTHER

    def encoding(self, number: int) -> EncodingSpace:
        if number >= len(self.encodings):
            expected = f"one of the header's {len(self.encodings)} encodings, counted from 0"
            raise InvalidInputError("encoding_space_ref", expected, str(number))
        return self.encodings[number]


def check_single_band(slices_at_once: float) -> None:
    """Slices that were excited together would lie on top of each other."""
    if slices_at_once > 1:
        raise InvalidInputError("scan", "one slice at a time", "simultaneous multi-slice data, which is not supported")


def _range(limit: Limit | None, count: int) -> Limit:
    if limit is None or limit.maximum == 0:
        return Limit(0, count - 1, count // 2)
    # A centre of 0 is what a header holds when nobody set it, unless at most half of the lines were measured.
    unset = limit.centre == 0 and limit.maximum >= count - count // 2
    return limit._replace(centre=count // 2) if unset else limit
