"""The imaging measurement of a twix file, with the noise scan that goes with it."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import FileError, parsing
from sblmri.data.identity import Identity
from sblmri.data.series import ReadOptions
from sblmri.io.twix import pulseq
from sblmri.io.twix.header import TwixParameters, scan_protocol
from sblmri.io.twix.heads import needs_gain
from sblmri.io.twix.measurements import KIND, Measurement, list_measurements
from sblmri.io.twix.source import TwixIndex
from sblmri.raw.contents import list_contents
from sblmri.raw.readout import Role
from sblmri.raw.recording import Recording

STOPPED = "The measurement has no end mark, so it was stopped or cut short. Its last frame may lack lines."
NO_GAINS = "Some lines were received at another gain, and the header lacks its factors. The contrast may be wrong."


def open_scan(path: Path, options: ReadOptions) -> tuple[Recording, ReadOptions, Identity]:
    """Also returns the options that are left to apply."""
    with path.open("rb") as file, parsing(path, KIND):
        measurements = list_measurements(path, file)
        number = _chosen(options.variable, len(measurements))
        index = TwixIndex.of(measurements[number - 1], file)
        parameters, lines = TwixParameters(index.measurement.texts(file)), index.mdh[index.rows(Role.IMAGE)]
        if not len(lines):
            raise FileError(f"{path.name}: has no image lines ({len(index.mdh)} noise or other readouts)")
        description = f"{KIND}, measurement {number} of {len(measurements)}" if len(measurements) > 1 else KIND
        warnings: tuple[str, ...] = () if index.ended else (STOPPED,)
        if (flagged := needs_gain(lines)).any() and not flagged.all():
            index.gains = parameters.gains(int(lines["UsedChannels"][0]))
            warnings += (NO_GAINS,) * (index.gains is None and index.measurement.is_vb)
        unnumbered = len(lines) > 1 and not (lines["Counter"]["Lin"].any() or lines["Counter"]["Par"].any())
        if sequence := pulseq.find_sequence(path, options, parameters.is_pulseq or unnumbered):
            from sblmri.io.twix.sequence import follow_sequence

            protocol, pieces, found = follow_sequence(sequence, index, options)
            description, warnings = f"{description}, Pulseq sequence {sequence.name}", warnings + found
            if pieces > 1:
                description += f" ({pieces} readouts to an arm)"
                options = replace(
                    options, spokes_per_frame=options.spokes_per_frame and options.spokes_per_frame * pieces
                )
            options = replace(options, trajectory=None) if options.trajectory == str(sequence) else options
        else:
            protocol = scan_protocol(parameters, lines)
            if parameters.is_pulseq or (unnumbered and protocol.encodings[0].trajectory in ("cartesian", "epi")):
                protocol, found = pulseq.without_sequence(protocol, index, file, options)
                warnings += found
        if not len(index.rows(Role.NOISE)):
            index.noise = _noise_scan(index, measurements[: number - 1], file)
            if number > 1 and index.noise is None:
                description += " (no noise scan of these coils)"
        contents = list_contents(index.heads(), options.spokes_per_frame)
    return Recording(description, protocol, contents, index.opened, warnings), options, parameters.identity()


def _chosen(variable: str | None, count: int) -> int:
    if variable is None:
        return count
    if variable not in map(str, range(1, count + 1)):
        raise InvalidInputError("--variable", f"the number of a measurement, from 1 to {count}", repr(variable))
    return int(variable)


def _noise_scan(scan: TwixIndex, earlier: list[Measurement], file: BinaryIO) -> TwixIndex | None:
    """The latest adjustment that measured the noise of the same channels. It measures the body coil's too."""
    channels = scan.readout(file, int(scan.rows(Role.IMAGE)[0])).head.coil_mask
    for measurement in reversed(earlier):
        index = TwixIndex.of(measurement, file)
        others = [row for row in index.rows(Role.NOISE).tolist() if index.readout(file, row).head.coil_mask != channels]
        index.table["role"][others] = Role.OTHER
        if len(index.rows(Role.NOISE)):
            return index
    return None
