"""The readouts of a Cartesian ParaVision scan."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sblmri.data.file_errors import FileError, damaged, parsing
from sblmri.data.series import ReadOptions
from sblmri.io.bruker.loops import count_loops, encoding_space, frame_seconds
from sblmri.io.bruker.parameters import KIND, ParameterFiles, placements
from sblmri.raw import radial
from sblmri.raw.index import HeadTable, ReadoutIndex
from sblmri.raw.protocol import EncodingSpace, ScanProtocol, check_single_band
from sblmri.raw.readout import Readout, Role, check_coil_count

NUMBER_TYPES = {"GO_32BIT_SGN_INT": "i4", "GO_16BIT_SGN_INT": "i2", "GO_32BIT_FLOAT": "f4"}
BLOCK_BYTES = 1024
UNPLACED = "its position is not used, since only a plain 2-D reconstruction in pdata/1 gives it"
STOPPED = "The scan was stopped after {} of its {} repetitions."
UNSUPPORTED = {
    "PVM_EpiNShots": "an EPI",
    "PVM_SpiralNbOfInterleaves": "a spiral",
    "NPro": "a radial",
    "PVM_SpecMatrix": "a spectroscopic",
}


@dataclass(frozen=True)
class _Scans:
    """`shifts` moves each slice along (y, z), in fields of view: only the readout's offset is in the samples."""

    path: Path
    number: np.dtype
    stride: int
    samples: int
    coils: int
    table: HeadTable
    encoding: EncodingSpace
    shifts: np.ndarray
    file: BinaryIO | None = None

    @contextmanager
    def opened(self) -> Iterator["_Scans"]:
        with self.path.open("rb") as file:
            yield replace(self, file=file)

    def readouts(self, places: Sequence[int]) -> Iterator[Readout]:
        assert self.file is not None
        size = 2 * self.coils * self.samples * self.number.itemsize
        for row in places:
            head = self.table.head(row)
            self.file.seek(row * self.stride)
            if len(data := self.file.read(size)) < size:
                raise damaged(self.path, KIND, "it ends too soon")
            steps = head.line - self.encoding.line_range.centre, head.partition - self.encoding.partition_range.centre
            values = np.frombuffer(data, self.number).astype(np.float32).view(np.complex64).reshape(self.coils, -1)
            turn = np.complex64(np.exp(-2j * np.pi * (self.shifts[head.slice] @ steps)))
            yield Readout(head, values * turn, np.empty((self.samples, 0)))


def open_scan(path: Path, options: ReadOptions) -> tuple[ReadoutIndex, ScanProtocol]:
    folder = path.parent
    parameters = ParameterFiles(folder / "method", folder / "acqp")
    reconstruction = ParameterFiles(folder / "pdata/1/reco", folder / "pdata/1/visu_pars")
    with parsing(path, KIND):
        dimensions = _check_cartesian(path, parameters)
        number, samples, coils, stride = _storage(path, parameters)
        table, slices = count_loops(path, parameters, dimensions, path.stat().st_size / stride)
        encoding = encoding_space(parameters, table, dimensions, samples)
        placed = placements(reconstruction, slices) if dimensions == 2 else None
        placed_by_slice = np.fromiter(placed or itertools.repeat(None), object, slices)
        table["placement"] = placed_by_slice[table["slice"]]
        for name, value in (("role", Role.IMAGE), ("samples", samples), ("coils", coils)):
            table[name] = np.full(len(table["line"]), value)
        on_grid = options.trajectory in (None, radial.CARTESIAN)
        shifts = _shifts(parameters, reconstruction, encoding, slices) * on_grid
        scans = _Scans(path, number, stride, samples, coils, table, encoding, shifts)
        done, planned = table["repetition"].max() + 1, parameters.count("NR", 1)
        protocol = ScanProtocol(
            (encoding,),
            echo_times_ms=tuple(parameters.numbers("ACQ_echo_time", ()).tolist()),
            repetition_time_ms=parameters.numbers("ACQ_repetition_time", 0).item(0),
            frame_seconds=frame_seconds(parameters, table),
        )
    index = ReadoutIndex.of_table(path, f"Bruker {KIND} {path.name}", table, scans.opened)
    index.warnings += [STOPPED.format(done, planned)] * bool(done < planned)
    index.notes += [UNPLACED] * (placed is None)
    return index, protocol


def _check_cartesian(path: Path, parameters: ParameterFiles) -> int:
    """Returns the number of spatial dimensions."""
    check_single_band(parameters.count("PVM_MbEncNBands", 1))
    kind = next((kind for name, kind in UNSUPPORTED.items() if name in parameters), None)
    if re.search("EPI|Epi|UTE|ZTE|SPIRAL|Spiral|CSI", parameters.text("Method").rpartition(":")[2]):
        kind = kind or "an EPI, radial, spiral or spectroscopic"
    if parameters.text("SelfGating") == "Yes" or parameters.text("Method").endswith(":IgFLASH"):
        kind = "a self-gated"
    if kind or (dimensions := parameters.count("ACQ_dim")) not in (2, 3):
        raise FileError(f"{path.name}: {kind or 'a 1-D'} {KIND} scan; only Cartesian 2-D and 3-D ones are read")
    return dimensions


def _storage(path: Path, parameters: ParameterFiles) -> tuple[np.dtype, int, int, int]:
    """The type of a number, the samples and coils of a readout, and the bytes from one readout to the next."""
    is_job = path.name != "fid"
    code = NUMBER_TYPES.get(parameters.text("GO_raw_data_format"))
    code = code or ("i2" if parameters.text("ACQ_word_size") == "_16_BIT" else "i4")
    if is_job and "STORE_64bit_float" in str(parameters.value("ACQ_ScanPipeJobSettings", "")).partition("]")[0]:
        code = "f8"
    number = np.dtype((">" if parameters.text("BYTORDA") == "big" else "<") + code)
    words = np.ravel(np.array(parameters.value("ACQ_jobs" if is_job else "ACQ_size"), object))[0]
    samples, coils = int(words) // 2, parameters.count("PVM_EncNReceivers", 1)
    check_coil_count(coils)
    if min(samples, coils) < 1:
        raise damaged(path, KIND, "its parameters give it no samples")
    stride = 2 * samples * coils * number.itemsize
    padded = not is_job and parameters.text("GO_block_size") == "Standard_KBlock_Format"
    return number, samples, coils, BLOCK_BYTES * math.ceil(stride / BLOCK_BYTES) if padded else stride


def _shifts(
    parameters: ParameterFiles, reconstruction: ParameterFiles, encoding: EncodingSpace, slices: int
) -> np.ndarray:
    """Those of the scanner's own reconstruction, where it has one for each axis and object."""
    turns, dimensions = reconstruction.numbers("RECO_rotate", ()), parameters.count("ACQ_dim")
    if len(turns) == dimensions * parameters.count("NI", 1):
        return np.pad(turns.reshape(dimensions, slices, -1)[1:, :, 0].T - 0.5, ((0, 0), (0, 3 - dimensions)))
    assert encoding.encoded.fov_mm is not None
    offsets = [np.resize(parameters.numbers(f"PVM_EffPhase{axis}Offset", 0), slices) for axis in (1, 2)]
    return np.column_stack(offsets) / (encoding.encoded.fov_mm[0], encoding.encoded.thickness_mm or 1)
