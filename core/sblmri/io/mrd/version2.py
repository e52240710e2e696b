"""The raw data of an MRD version 2 file, in the terms of version 1."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from sblmri.data.file_errors import FileError, check_size, parsing
from sblmri.io.mrd import yardl
from sblmri.io.mrd.acquisitions import make_readout, payload_floats
from sblmri.io.mrd.header import MAX_COUNTER
from sblmri.io.mrd.library import ismrmrd
from sblmri.raw.protocol import SIEMENS_TICK_SECONDS
from sblmri.raw.readout import Head, Readout

KIND = "MRD version 2"
_TAGS = {"fieldOfViewMm": "fieldOfView_mm", "multibandFactor": "multiband_factor", "tE": "TE", "tR": "TR"}
_TAGS |= {f"kspaceEncodingStep{axis}": f"kspace_encoding_step_{axis}" for axis in range(3)}
_AS_TEXT = b'{"yardl"'
_UPPER_CASE = ("patientGender", "patientPosition")
_COPIED = ("discardPre", "discardPost", "centerSample", "encodingSpaceRef")


def is_version_2(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_AS_TEXT)).startswith((yardl.MAGIC, _AS_TEXT))


@contextmanager
def open_version_2(path: Path) -> Iterator["Version2"]:
    with path.open("rb") as file:
        if file.peek().startswith(_AS_TEXT):
            raise FileError(f"{path.name}: an {KIND} file in NDJSON; write it with mrd.BinaryMrdWriter instead")
        with parsing(path, KIND):
            opened = Version2(path, file)
        yield opened


class Version2:
    """A place is a byte offset. Waveforms, images and whatever else the stream holds are passed over."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file, self._decoder = path, file, yardl.Decoder(file, path.stat().st_size)
        steps = self._decoder.steps
        if list(steps) != ["header", "data"]:
            raise FileError(f"{path.name}: an {KIND} (yardl) file that holds no scan; it may be a noise covariance")
        header = self._decoder.reader(steps["header"])()
        self.header_text = header and ElementTree.tostring(_element("ismrmrdHeader", header), "unicode")
        self.counts_nanoseconds = False
        self._item, self._start = self._decoder.reader(steps["data"]["stream"]["items"]), file.tell()

    def heads(self) -> Iterator[tuple[int, Head]]:
        self._file.seek(self._start)
        items = self._decoder.stream(self._item)
        while True:
            with parsing(self._path, KIND):
                place, item = next(items, (None, None))
                head = (
                    self._readout(item).head
                    if isinstance(item, dict) and {"head", "trajectory"} <= item.keys()
                    else None
                )
            if place is None:
                return
            if head:
                yield place, head

    def readouts(self, places: Sequence[int]) -> Iterator[Readout]:
        for place in places:
            self._file.seek(place)
            with parsing(self._path, KIND):
                readout = self._readout(self._item())
            yield readout

    def _readout(self, acquisition: dict[str, Any]) -> Readout:
        given, data, trajectory = (acquisition[name] for name in ("head", "data", "trajectory"))
        counters = {_snake(name): value or 0 for name, value in given["idx"].items() if name != "user"}
        numbers = {_snake(name): given[name] or 0 for name in _COPIED}
        numbers |= {"active_channels": len(data), "number_of_samples": data.shape[1]}
        numbers["trajectory_dimensions"] = len(trajectory) * bool(trajectory.size)
        check_size(self._path, "as a count or counter", max(*counters.values(), *numbers.values()), MAX_COUNTER)
        header = ismrmrd.AcquisitionHeader(flags=given["flags"], idx=ismrmrd.EncodingCounters(**counters), **numbers)
        for name in ("position", "readDir", "phaseDir", "sliceDir"):
            getattr(header, _snake(name))[:] = given[name].tolist()
        header.idx.user[:] = [*given["idx"]["user"], *[0] * 8][:8]
        self.counts_nanoseconds = "sampleTimeNs" in given
        _set_times(header, given, self.counts_nanoseconds)
        payload_floats(header)
        return make_readout(header, trajectory.T.ravel(), data.astype(np.complex64).view(np.float32))


def _set_times(header: Any, given: dict[str, Any], in_nanoseconds: bool) -> None:
    """Early schemas keep version 1's ticks and microseconds, and later ones count nanoseconds."""
    unit, tick = ("Ns", 1e9 * SIEMENS_TICK_SECONDS) if in_nanoseconds else ("", 1)
    header.acquisition_time_stamp = round((given["acquisitionTimeStamp" + unit] or 0) / tick)
    header.physiology_time_stamp[0] = round(sum(given["physiologyTimeStamp" + unit][:1]) / tick)
    header.sample_time_us = (given["sampleTimeNs"] or 0) / 1000 if unit else given["sampleTimeUs"] or 0


def _element(name: str, value: Any) -> ElementTree.Element:
    """Version 2's header is version 1's XML as records, with a few names spelled otherwise."""
    element = ElementTree.Element(_TAGS.get(name, name))
    if isinstance(value, dict):
        for key, inner in value.items():
            element.extend(
                _element(key, each) for each in (inner if isinstance(inner, list) else [inner]) if each is not None
            )
    else:
        text = re.sub(r"[\x00-\x1f]", " ", str(value))
        element.text = text.upper() if name in _UPPER_CASE else text
    return element


def _snake(name: str) -> str:
    return re.sub("([A-Z0-9])", r"_\1", name).lower()
