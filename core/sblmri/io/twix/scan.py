"""The imaging measurement of a twix file, with the noise scan that goes with it."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError, FileError, parsing
from sblmri.data.identity import Identity
from sblmri.data.series import ReadOptions
from sblmri.io.pulseq import placeholder
from sblmri.io.pulseq.sequence import follow_sequence
from sblmri.io.recorded import check_image_lines
from sblmri.io.twix.header import TwixParameters, scan_protocol
from sblmri.io.twix.measurements import KIND, Measurement, list_measurements
from sblmri.io.twix.source import open_measurement
from sblmri.raw.header_checks import is_unencoded, no_image, number_echoes
from sblmri.raw.index import ReadoutIndex
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import Role


def open_scan(path: Path, options: ReadOptions) -> tuple[ReadoutIndex, ScanProtocol, Identity]:
    with path.open("rb") as file, parsing(path, KIND):
        measurements = list_measurements(path, file)
        number = _chosen(options.variable, len(measurements))
        index, parameters, lines = open_measurement(measurements[number - 1], file)
        index.description += f", measurement {number} of {len(measurements)}" * (len(measurements) > 1)
        try:
            _check_imaging(index, parameters)
        except FileError as error:
            if options.variable or number == 1:
                raise
            earlier = [(str(each), "an earlier measurement") for each in range(number - 1, 0, -1)]
            raise AmbiguousFileError(str(error), "variable", earlier) from None
        protocol = _protocol(index, parameters, lines, options)
        if not len(index.rows(Role.NOISE)):
            index.noise = _noise_scan(index, measurements[: number - 1], file)
            index.description += " (no noise scan of these coils)" * (number > 1 and index.noise is None)
        return index, protocol, parameters.identity()


def _chosen(variable: str | None, count: int) -> int:
    if variable is None:
        return count
    if variable not in map(str, range(1, count + 1)):
        raise InvalidInputError("--variable", f"the number of a measurement, from 1 to {count}", repr(variable))
    return int(variable)


def _check_imaging(index: ReadoutIndex, parameters: TwixParameters) -> None:
    check_image_lines(index)
    if parameters.is_spectroscopy:
        raise FileError(f"{index.path.name}: a spectroscopy scan, which holds no image")


def _protocol(index: ReadoutIndex, parameters: TwixParameters, lines: np.ndarray, options: ReadOptions) -> ScanProtocol:
    unnumbered = is_unencoded(index)
    if sequence := placeholder.find_sequence(index.path, options, parameters.is_pulseq or unnumbered):
        return follow_sequence(sequence, index, options, siemens=True)
    try:
        protocol = scan_protocol(parameters, lines)
    except InvalidInputError as error:
        if unnumbered and error.field == "header":
            raise no_image(index) from None
        raise
    if parameters.is_pulseq or (unnumbered and protocol.encodings[0].trajectory in ("cartesian", "epi")):
        return placeholder.without_sequence(protocol, index, options)
    number_echoes(index, len(protocol.echo_times_ms))
    return protocol


def _noise_scan(scan: ReadoutIndex, earlier: list[Measurement], file: BinaryIO) -> ReadoutIndex | None:
    """The latest adjustment that measured the noise of the same channels. It measures the body coil's too."""
    channels = scan.read(scan.rows(Role.IMAGE)[:1])[0].head.coil_mask
    for measurement in reversed(earlier):
        index = open_measurement(measurement, file)[0]
        rows = index.rows(Role.NOISE)
        index.table["role"][rows[[readout.head.coil_mask != channels for readout in index.read(rows)]]] = Role.OTHER
        if len(index.rows(Role.NOISE)):
            return index
    return None
