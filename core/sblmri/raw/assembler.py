"""Readouts in, frames out. A stream and a file differ only in how they learn that a frame is complete."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sblmri.calibration.whitening import NoiseCovariance
from sblmri.data import checks
from sblmri.data.errors import InvalidInputError
from sblmri.data.frames import Frame, parse_frame
from sblmri.data.measurements import CartesianMeasurements
from sblmri.data.series import TrajectoryUnits
from sblmri.data.settings import Settings
from sblmri.raw import readout as flags
from sblmri.raw.cartesian import cartesian_fields
from sblmri.raw.grid import Grid, make_grid
from sblmri.raw.header import Header, three_dimensional
from sblmri.raw.noncartesian import Scale, find_scale, noncartesian_fields
from sblmri.raw.readout import FrameKey, Readout, frame_key
from sblmri.raw.reference_lines import Calibration

NO_PHASE_CORRECTION = "This is an EPI scan, and neither ghost correction nor ramp regridding was applied."


@dataclass(frozen=True, eq=False)
class AssembledFrame:
    """`head` is the header of the frame's first readout, which has the slice's position and the time stamps."""

    key: FrameKey
    frame: Frame
    grid: Grid
    head: Any


def settings_for(grid: Grid, **choices: Any) -> Settings:
    return Settings(grid.shape, "cartesian" if grid.cartesian else "noncartesian", **choices)


class Assembler:
    """Gathers the readouts of one scan by frame, until `complete` is asked for that frame."""

    def __init__(self, header: Header, trajectory_units: TrajectoryUnits | None = None) -> None:
        self.header = header
        self.trajectory_units = trajectory_units
        self.noise = NoiseCovariance()
        self.calibration = Calibration(header)
        self.scales: dict[int, Scale] = {}
        self._grids: dict[int, Grid] = {}
        self._frames: dict[FrameKey, list[Readout]] = {}
        self._frame_bytes = 0
        self._coils: dict[str, tuple[int, bytes]] = {}

    @property
    def bytes_held(self) -> int:
        return self._frame_bytes + self.calibration.bytes_held

    @cached_property
    def whitening(self) -> np.ndarray | None:
        """Fixed by the first frame, so that all frames are in the same units."""
        return self.noise.whitening()

    def add(self, readout: Readout) -> None:
        """Noise scans count only before the first image line."""
        head = readout.head
        if flags.is_auxiliary(head) or (flags.is_noise(head) and self._grids):
            return
        if flags.is_noise(head):
            self._check_coils("noise scan", head)
            self.noise.add(readout.data[:, readout.kept])
            return
        if head.idx.kspace_encode_step_2:
            raise three_dimensional(f"kspace_encode_step_2 = {head.idx.kspace_encode_step_2}")
        self._check_coils("earlier readouts", head)
        if flags.is_calibration_only(head):
            self.calibration.add(readout)
            return
        self.grid(head)
        self._frames.setdefault(frame_key(head), []).append(readout)
        self._frame_bytes += readout.bytes_held

    def grid(self, head: Any) -> Grid:
        """The grid of an image line's encoding. The first such line shows whether it comes with a trajectory."""
        number = head.encoding_space_ref
        if number not in self._grids:
            encoding = self.header.encoding(number)
            traced = head.trajectory_dimensions >= 2
            if not traced and encoding.trajectory in ("radial", "goldenangle", "spiral"):
                expected = f"(kx, ky) with each readout of a {encoding.trajectory} scan"
                raise InvalidInputError("trajectory", expected, "none")
            self._grids[number] = make_grid(encoding, encoding.trajectory == "cartesian" or not traced)
        return self._grids[number]

    def complete(self, key: FrameKey, *warnings: str) -> AssembledFrame:
        """The frame made of the readouts gathered under `key`, which are let go."""
        readouts = self._frames.pop(key)
        self._frame_bytes -= sum(readout.bytes_held for readout in readouts)
        head, number = readouts[0].head, key.series.encoding
        encoding, grid = self.header.encoding(number), self.grid(head)
        integrated = self.calibration.take_integrated(key, readouts, self._frames.keys())
        # Samples that are not finite are refused by name further on.
        with np.errstate(all="ignore"):
            if grid.cartesian:
                fields = cartesian_fields(readouts + integrated, encoding, grid)
                reference = self.calibration.new_reference(key.series, grid, fields["lines"])
            else:
                if number not in self.scales:
                    self.scales[number] = find_scale(readouts, encoding, grid, self.trajectory_units)
                fields, reference = noncartesian_fields(readouts + integrated, grid, self.scales[number]), None
            fields["kspace"] = self._whitened(fields["kspace"])
            maps = None if reference is None else self._maps(reference, grid)
        frame = parse_frame(settings_for(grid), {**fields, "maps": maps})
        if encoding.trajectory == "epi":
            warnings += (NO_PHASE_CORRECTION,)
        return AssembledFrame(key, replace(frame, warnings=frame.warnings + warnings), grid, head)

    def _maps(self, scan: dict[str, np.ndarray], grid: Grid) -> np.ndarray | None:
        from sblmri.calibration import maps_from_calibration  # Few scans need it, and it is slow to import.

        return maps_from_calibration(grid.shape, CartesianMeasurements(self._whitened(scan["kspace"]), scan["lines"]))

    def _whitened(self, kspace: np.ndarray) -> np.ndarray:
        kspace = checks.finite("acquisition data", kspace, np.complex64)
        return kspace if self.whitening is None else np.tensordot(self.whitening, kspace, 1)

    def _check_coils(self, source: str, head: Any) -> None:
        """Hold a readout's coils to those of the noise scan and of earlier readouts. An empty mask says nothing."""
        count, mask = head.active_channels, bytes(head.channel_mask).rstrip(b"\0")
        for earlier, (known_count, known_mask) in self._coils.items():
            if count != known_count:
                raise InvalidInputError("active_channels", f"{known_count} coils, as in the {earlier}", str(count))
            if mask and known_mask and mask != known_mask:
                raise InvalidInputError("channel_mask", f"the same coils as in the {earlier}", "other coils")
        self._coils.setdefault(source, (count, mask))
