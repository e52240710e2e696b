"""The measurements of a twix file, and their readouts.

twixtools supplies the layouts and flags. Its own reader holds every readout's header as an object, prints, and never
ends on some damaged files, so the file is walked here.
"""

import re
import struct
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sblmri.data.errors import import_extra
from sblmri.data.file_errors import check_size, damaged
from sblmri.io.recorded import MAX_READOUTS
from sblmri.raw.readout import check_coil_count

mdh_def = import_extra("twixtools.mdh_def", "vendors")
hdr_def = import_extra("twixtools.hdr_def", "vendors")

KIND = "Siemens twix"
MAX_HEADER_BYTES = 2**25
_SECTION = re.compile(rb"(\w{4,40})\0(.{4})", re.DOTALL)
_VB, _VD, _CHANNEL = map(np.dtype, (mdh_def.VB17_header, mdh_def.Scan_header, mdh_def.Channel_header))


def bits(*names: str) -> int:
    return sum(1 << mdh_def.mask_dict[name] for name in names)


@dataclass(frozen=True)
class Measurement:
    """The bytes from `start` to `stop`: a text header, then readouts. Before VD a file held only one."""

    path: Path
    start: int
    stop: int
    is_vb: bool

    def texts(self, file: BinaryIO) -> dict[str, str]:
        """The header's sections by name. They hold the patient's details, and are not to be kept."""
        header, at = self._read(file, self.start, self._header_bytes(file)), 8
        texts: dict[str, str] = {}
        while len(texts) < 64 and (found := _SECTION.match(header, at)):
            at = found.end() + int.from_bytes(found[2], "little")
            texts[found[1].decode()] = header[found.end() : at].decode("latin-1")
        return texts

    def index(self, file: BinaryIO) -> tuple[np.ndarray, np.ndarray, bool]:
        """The headers (MDH) of the readouts, their offsets, and whether the measurement ran to its end."""
        layout = _VB if self.is_vb else _VD
        end, sync, sizes_at = bits("ACQEND"), bits("SYNCDATA"), layout.fields["EvalInfoMask"][1]  # type: ignore[index]
        headers, offsets, at, ended = bytearray(), array("q"), self.start + self._header_bytes(file), False
        while at + _VB.itemsize <= self.stop and not ended:
            header = self._read(file, at, _VB.itemsize)
            flags, samples, coils = struct.unpack_from("<QHH", header, sizes_at)
            if ended := bool(flags & end):
                break
            length = int.from_bytes(header[:4], "little") % 2**25 if flags & sync else self._length(samples, coils)
            if length < _VB.itemsize or at + length > self.stop or not (flags & sync or samples * coils):
                raise damaged(self.path, KIND, f"at readout {len(offsets)}")
            if not flags & sync:
                check_coil_count(coils)
                check_size(self.path, "or more readouts", len(offsets), MAX_READOUTS)
                headers += header + file.read(layout.itemsize - len(header))
                offsets.append(at)
            at += length
        if self.is_vb and not ended and at != self.stop:
            raise damaged(self.path, KIND, f"at readout {len(offsets)}")
        return np.frombuffer(headers, layout), np.array(offsets), ended

    def channels(self, file: BinaryIO, offset: int, samples: int, coils: int) -> tuple[bytes, np.ndarray]:
        """A readout's channel numbers, and its (coil, sample) data."""
        layout = np.dtype([("header", _VB if self.is_vb else _CHANNEL), ("data", "<c8", (samples,))])
        start = offset + (0 if self.is_vb else _VD.itemsize)
        channels = np.frombuffer(self._read(file, start, coils * layout.itemsize), layout)
        return channels["header"]["ChannelId"].tobytes(), channels["data"].copy()

    def _length(self, samples: int, coils: int) -> int:
        if self.is_vb:
            return coils * (_VB.itemsize + 8 * samples)
        return _VD.itemsize + coils * (_CHANNEL.itemsize + 8 * samples)

    def _header_bytes(self, file: BinaryIO) -> int:
        length = int.from_bytes(self._read(file, self.start, 4), "little")
        if not 8 <= length <= min(MAX_HEADER_BYTES, self.stop - self.start):
            raise damaged(self.path, KIND, "in its header")
        return length

    def _read(self, file: BinaryIO, offset: int, count: int) -> bytes:
        file.seek(offset)
        if len(data := file.read(count)) < count:
            raise damaged(self.path, KIND, "it ends too soon")
        return data


def list_measurements(path: Path, file: BinaryIO) -> list[Measurement]:
    size, start = path.stat().st_size, file.read(hdr_def.MultiRaidFileHeader.itemsize)
    first, count = struct.unpack_from("<2I", start)
    if start[8:14].isalpha() or first >= 10_000:
        return [Measurement(path, 0, size, True)]
    entries = np.frombuffer(start, hdr_def.MultiRaidFileHeader)[0]["entry"][:count]
    spans = [(int(entry["off_"]), int(entry["off_"]) + int(entry["len_"])) for entry in entries]
    if max(stop for _, stop in spans) > size:
        raise damaged(path, KIND, "it ends too soon")
    # A scan that was stopped has no length.
    return [Measurement(path, start, stop if stop > start else size, False) for start, stop in spans]
