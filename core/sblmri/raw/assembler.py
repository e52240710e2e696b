"""Readouts in, frames out. A stream and a file differ only in how they learn that a frame is complete."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sblmri.data import checks
from sblmri.data.cycle import Cycle
from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.frames import Frame, parse_frame
from sblmri.data.geometry import Geometry
from sblmri.data.series import ReadOptions
from sblmri.data.settings import Settings
from sblmri.data.stamp import Stamp
from sblmri.raw import epi, radial, reference_lines
from sblmri.raw.cartesian import place_lines, repeat_warnings
from sblmri.raw.echo import EchoPolarity, header_warnings, recentred
from sblmri.raw.geometry import frame_geometry, image_axes
from sblmri.raw.grid import Grid, make_grid
from sblmri.raw.noise import CoilChannels
from sblmri.raw.noncartesian import Scale, body_width, find_scale, gather_samples
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import FrameKey, Head, Readout, Role, SeriesKey
from sblmri.raw.spokes import NamedTrajectory
from sblmri.raw.timing import frame_times
from sblmri.raw.volume import Planes, plane_geometries, split_lines, split_stack, three_dimensional_radial

ONE_PARTITION = "The header describes a 3-D scan, but the readouts have one partition. It was read as a 2-D slice."
FOLDED = (
    "The encoded field of view is {:.0%} of the image's. If that is SENSE, as Philips stores it, the image is folded: "
    "the lines then need numbering on the full matrix."
)
LEAST_PHASE_FOV = 0.7
"""As a share of the image's. A rectangular field of view is seldom narrower."""
UNITS_UNUSED = "Trajectory units were given, but this scan needs none."
_HAS_DELAY = "a radial trajectory given by name, or EPI"


@dataclass(frozen=True, eq=False)
class AssembledFrame:
    """`head` is that of the frame's first readout. `geometry` is the frame's own, or that of a volume's middle slice.

    `rr_seconds` is the usual R-R interval of a frame that took several beats, and `cycle` the cine that it is part of.
    """

    key: FrameKey
    content: Frame | Planes
    grid: Grid
    head: Head
    geometry: Geometry
    stamp: Stamp
    rr_seconds: float | None = None
    cycle: Cycle | None = None

    def frame(self, plane: int = 0) -> Frame:
        return self.content if isinstance(self.content, Frame) else self.content.frame(plane, self.grid.shape)


class Assembler:
    """Gathers the readouts of one scan by frame, until `complete` is asked for that frame.

    Given maps describe the coils as they are and at the recon resolution, so with them nothing is whitened or
    interpolated. With them or `estimate_maps`, a separate calibration scan is not used.

    `widths` has the fields of view that each non-Cartesian encoding is solved on. Assemblers may share it.
    """

    def __init__(self, protocol: ScanProtocol, options: ReadOptions, widths: dict[int, float] | None = None) -> None:
        protocol = protocol.as_stated(options)
        self.protocol, self.options = protocol, options
        self.coils = CoilChannels()
        self.calibration = reference_lines.Calibration(protocol)
        self.scales: dict[int, Scale] = {}
        self.named: dict[int, NamedTrajectory] = {}
        self.ghost_source: str | None = None
        self._phase_correction = epi.PhaseCorrection(protocol)
        self._polarity = EchoPolarity()
        self._cartesian: dict[int, bool] = {}
        self._grids: dict[int, Grid] = {}
        self._widths = {} if widths is None else widths
        self._geometries: dict[SeriesKey, Geometry] = {}
        self._first_stamp: int | None = None
        self._frames: dict[FrameKey, list[Readout]] = {}
        self._frame_bytes = 0

    @property
    def bytes_held(self) -> int:
        return self._frame_bytes + self.calibration.bytes_held + self._phase_correction.bytes_held

    @cached_property
    def whitening(self) -> np.ndarray | None:
        """Fixed by the first frame, so that all frames are in the same units."""
        return None if self.options.maps else self.coils.noise.whitening()

    def add(self, readout: Readout) -> None:
        head = readout.head
        if head.role is Role.NOISE:
            self.coils.add_noise(readout)
        elif head.role is Role.PHASE_CORRECTION:
            self._phase_correction.add(readout)
        elif head.role is Role.CALIBRATION:
            self.coils.check(head)
            self.calibration.add(self._phase_correction.marked(readout))
        elif head.role is Role.IMAGE:
            self.check(head)
            self._frames.setdefault(head.key, []).append(self._phase_correction.marked(readout))
            self._frame_bytes += readout.bytes_held

    def check(self, head: Head) -> None:
        """Refuse an image line that cannot join the scan."""
        self.coils.choose_noise(head)
        self.coils.check(head)
        self.is_cartesian(head)

    def open_phases(self, key: FrameKey) -> int:
        """How many phases of this series and repetition are being gathered."""
        return sum(other[:2] == key[:2] for other in self._frames)

    def is_cartesian(self, head: Head) -> bool:
        """The first image line of an encoding shows whether it comes with a trajectory."""
        if head.encoding not in self._cartesian:
            kind, given = self.protocol.encoding(head.encoding).trajectory, self.options.trajectory is not None
            if not (given or head.has_trajectory) and kind not in ("cartesian", "epi", "other"):
                offers = [] if kind in ("spiral", "propeller") else radial.OFFERED_ORDERINGS
                raise AmbiguousFileError(f"the readouts of this {kind} scan carry no trajectory", "trajectory", offers)
            self._cartesian[head.encoding] = not given and (kind == "cartesian" or not head.has_trajectory)
            _check_options(self.options, self._cartesian[head.encoding])
        return self._cartesian[head.encoding]

    def complete(self, key: FrameKey, *warnings: str, stamp: Stamp | None = None) -> AssembledFrame:
        """The frame made of the readouts gathered under `key`, which are let go. A `stamp` overrules their times."""
        readouts = self._frames.pop(key)
        self._frame_bytes -= sum(readout.bytes_held for readout in readouts)
        head, first, grid = readouts[0].head, key.series not in self._geometries, self._grid(readouts)
        heads, earlier, rr_seconds = [readout.head for readout in readouts], self._geometries.get(key.series), None
        # The phases of a gated cine are one place, however a navigator moved the slice from beat to beat.
        geometry = earlier if earlier and stamp and key.phase else frame_geometry(self.protocol, grid, heads, earlier)
        self._geometries[key.series] = geometry
        self._first_stamp = self._first_stamp or head.time_stamp
        if stamp is None:
            stamp, rr_seconds = frame_times(self.protocol, heads, self._first_stamp)
        stamp = stamp.following(geometry)
        # Samples that are not finite are refused by name further on.
        with np.errstate(all="ignore"):
            lacks_scan = first and head.coils > 1 and self.calibration.awaits_scan(key.series) and _has_gaps(readouts)
            integrated, unused = self.calibration.take_integrated(key, readouts, self._frames.keys(), grid)
            content, found = (self._lines if grid.cartesian else self._samples)(readouts + integrated, grid)
            warnings += found + (tuple(self._first_warnings(readouts + integrated, grid)) if first else ())
            if not (self.options.maps or self.options.estimate_maps):
                reference, unfit = self.calibration.new_reference(key.series, grid)
                warnings += unused + unfit + (reference_lines.MISSING,) * lacks_scan
                if reference is not None and isinstance(content, Planes):
                    content.arrays["calibration"] = self._whitened(reference).swapaxes(0, 1)
                elif reference is not None and isinstance(content, dict):
                    content["calibration"] = self._whitened(reference)
        made: Frame | Planes
        if isinstance(content, Planes):
            planes = plane_geometries(geometry, grid.plane_of or "z", len(content), image_axes(self.protocol, head)[2])
            made = content.stamped([replace(stamp, position_mm=None, orientation=None).following(g) for g in planes])
        else:
            made = parse_frame(Settings(grid.shape, grid.operator), content | stamp.to_json())
        made = replace(made, warnings=made.warnings + warnings)
        return AssembledFrame(key, made, grid, head, geometry, stamp, rr_seconds)

    def _grid(self, readouts: Sequence[Readout]) -> Grid:
        """An encoding is a volume if its first frame has several partitions, whatever the header says."""
        head, partitions = readouts[0].head, {readout.head.partition for readout in readouts}
        if head.encoding not in self._grids:
            encoding, volume = self.protocol.encoding(head.encoding), len(partitions) > 1
            if encoding.describes_volume and not volume and radial.is_named(self.options.trajectory):
                raise three_dimensional_radial()
            encoding = encoding.as_volume(partitions) if volume else encoding
            encoding = recentred(encoding, readouts, self.is_cartesian(head)) if self.protocol.siemens else encoding
            grid = make_grid(encoding, self.is_cartesian(head), volume, not self.options.maps)
            self._grids[head.encoding] = grid if grid.cartesian else self._off_grid(readouts, grid)
        if self._grids[head.encoding].z is None and len(partitions) > 1:
            raise InvalidInputError("kspace_encode_step_2", "one partition, as in the first frame", "several")
        return self._grids[head.encoding]

    def _off_grid(self, readouts: Sequence[Readout], grid: Grid) -> Grid:
        """The first frame settles the trajectory's scale, and how wide a field is solved."""
        number = readouts[0].head.encoding
        if radial.is_named(self.options.trajectory):
            self.named[number] = NamedTrajectory(readouts, grid.encoding, self.options)
            self.scales[number] = Scale("cycles-per-fov", np.ones(2))
        else:
            self.scales[number] = find_scale(readouts, grid, self.options.trajectory_units)
        if number not in self._widths and not self.options.maps:
            with np.errstate(all="ignore"):
                self._widths[number] = body_width(self._traced(readouts), grid, self.scales[number])
        return grid.widened(self._widths.get(number, 1))

    def _traced(self, readouts: Sequence[Readout]) -> Sequence[Readout]:
        named = self.named.get(readouts[0].head.encoding)
        return [named.traced(readout) for readout in readouts] if named else readouts

    def _lines(self, readouts: list[Readout], grid: Grid) -> tuple[dict[str, Any] | Planes, tuple[str, ...]]:
        self.ghost_source = epi.ghost_source(readouts, grid.encoding)
        if self.options.gradient_delay is not None and not epi.alternates(readouts):
            raise InvalidInputError("gradient_delay", _HAS_DELAY, "Cartesian lines that all run one way")
        readouts, turned = self._polarity.corrected(readouts)
        readouts, warnings = epi.corrected(readouts, self.protocol)
        warnings += turned + repeat_warnings(readouts, [readout.head.line for readout in readouts])
        lines = place_lines(readouts, grid.encoding, grid)
        lines = lines._replace(kspace=self._whitened(lines.kspace))
        if grid.z:
            return split_lines(lines.kspace * lines.measured, lines.mask), warnings
        return lines.fields(), warnings

    def _samples(self, readouts: Sequence[Readout], grid: Grid) -> tuple[dict[str, Any] | Planes, tuple[str, ...]]:
        readouts = self._traced(readouts)
        scale = self.scales[readouts[0].head.encoding]
        kspace, trajectory, times, warnings = gather_samples(readouts, grid, scale, self.protocol)
        kspace = self._whitened(kspace)
        if grid.z:
            return replace(split_stack(kspace, trajectory), sample_times=times), warnings
        return {"kspace": kspace[:, 0], "trajectory": trajectory, "sample_times": times}, warnings

    def _first_warnings(self, readouts: Sequence[Readout], grid: Grid) -> list[str]:
        warnings = list(header_warnings(readouts, grid))
        if grid.cartesian and readouts[0].head.coils > 1 and (share := grid.encoding.oversampling[0]) < LEAST_PHASE_FOV:
            warnings.append(FOLDED.format(share))
        needs_units = not (grid.cartesian or self.named)
        warnings += [UNITS_UNUSED] * (self.options.trajectory_units is not None and not needs_units)
        return warnings + [ONE_PARTITION] * (grid.encoding.describes_volume and grid.z is None)

    def _whitened(self, kspace: np.ndarray) -> np.ndarray:
        kspace = checks.finite("acquisition data", kspace, np.complex64)
        return kspace if self.whitening is None else np.tensordot(self.whitening, kspace, 1)


def _has_gaps(readouts: Sequence[Readout]) -> bool:
    """A Siemens header promises a calibration scan even where acceleration is turned off."""
    cells = np.unique([(readout.head.line, readout.head.partition) for readout in readouts], axis=0)
    return bool(len(cells) < np.prod(np.ptp(cells, axis=0) + 1))


def _check_options(options: ReadOptions, cartesian: bool) -> None:
    """An option that would do nothing is a misunderstanding, which is better said."""
    if cartesian and options.spokes_per_frame:
        raise InvalidInputError("spokes_per_frame", "a radial or spiral scan", "a Cartesian one")
    if not radial.is_named(options.trajectory):
        if options.oversampling is not None:
            raise InvalidInputError("oversampling", "a radial trajectory given by name, which it describes", "none")
        if options.gradient_delay is not None and not cartesian:
            raise InvalidInputError("gradient_delay", _HAS_DELAY, "a stored trajectory")
