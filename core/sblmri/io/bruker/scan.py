"""The readouts of a Cartesian ParaVision scan.

They are stored in the order of the acquisition's loops, from the innermost: the lines of one excitation (the phase
factor), the objects (echoes or frames within slices), the excitations, the partitions, the repetitions.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sblmri.data.file_errors import FileError, check_size, damaged, parsing
from sblmri.io.bruker.parameters import KIND, ParameterFiles, placements
from sblmri.io.recorded import MAX_READOUTS, HeadTable
from sblmri.raw.contents import list_contents
from sblmri.raw.protocol import EncodingSpace, Limit, ScanProtocol, Space
from sblmri.raw.readout import Placement, Readout, Role, check_coil_count
from sblmri.raw.recording import Recording

NUMBER_TYPES = {"GO_32BIT_SGN_INT": "i4", "GO_16BIT_SGN_INT": "i2", "GO_32BIT_FLOAT": "f4"}
BLOCK_BYTES = 1024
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
    placements: list[Placement] | None
    file: BinaryIO | None = None

    @contextmanager
    def opened(self) -> Iterator["_Scans"]:
        with self.path.open("rb") as file:
            yield replace(self, file=file)

    def readouts(self, places: Sequence[int]) -> Iterator[Readout]:
        assert self.file is not None
        size = 2 * self.coils * self.samples * self.number.itemsize
        for row in places:
            head = self.table.head(row, role=Role.IMAGE, samples=self.samples, coils=self.coils)
            head.placement = (self.placements and self.placements[head.slice]) or None
            self.file.seek(row * self.stride)
            if len(data := self.file.read(size)) < size:
                raise damaged(self.path, KIND, "it ends too soon")
            steps = head.line - self.encoding.line_range.centre, head.partition - self.encoding.partition_range.centre
            values = np.frombuffer(data, self.number).astype(np.float32).view(np.complex64).reshape(self.coils, -1)
            turn = np.complex64(np.exp(-2j * np.pi * (self.shifts[head.slice] @ steps)))
            yield Readout(head, values * turn, np.empty((self.samples, 0)))


def open_scan(path: Path) -> Recording:
    folder = path.parent
    parameters = ParameterFiles(folder / "method", folder / "acqp")
    reconstruction = ParameterFiles(folder / "pdata/1/reco", folder / "pdata/1/visu_pars")
    with parsing(path, KIND):
        dimensions = _check_cartesian(path, parameters)
        number, samples, coils, stride = _storage(path, parameters)
        table, slices = _head_table(path, parameters, dimensions, path.stat().st_size / stride)
        encoding = _encoding(parameters, table, dimensions, samples)
        placed = placements(reconstruction, slices) if dimensions == 2 else None
        shifts = _shifts(parameters, reconstruction, encoding, slices)
        scans = _Scans(path, number, stride, samples, coils, table, encoding, shifts, placed)
        seconds = parameters.numbers("PVM_ScanTime", 0)[0] / 1000 / parameters.count("NR", 1)
        protocol = ScanProtocol(
            (encoding,),
            echo_times_ms=tuple(parameters.numbers("ACQ_echo_time", ()).tolist()),
            repetition_time_ms=parameters.numbers("ACQ_repetition_time", 0).item(0),
            frame_seconds=seconds if table["repetition"].any() and not table["phase"].any() else None,
        )
    heads = ((row, table.head(row, role=Role.IMAGE, samples=samples, coils=coils)) for row in range(len(table["line"])))
    return Recording(f"Bruker {KIND} {path.name}", protocol, list_contents(heads), scans.opened)


def _check_cartesian(path: Path, parameters: ParameterFiles) -> int:
    """Returns the number of spatial dimensions."""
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


def _head_table(path: Path, parameters: ParameterFiles, dimensions: int, stored: float) -> tuple[HeadTable, int]:
    """Lines and partitions are still counted from the centre. Also returns the number of slices."""
    lines = parameters.numbers("PVM_EncSteps1")
    partitions = parameters.numbers("PVM_EncSteps2") if dimensions == 3 else np.zeros(1)
    lines, partitions = np.tile(lines, len(partitions)), np.repeat(partitions, len(lines))
    if "PVM_EncGenSteps1" in parameters:
        lines = parameters.numbers("PVM_EncGenSteps1")
        partitions = parameters.numbers("PVM_EncGenSteps2") if dimensions == 3 else np.zeros(len(lines))
    objects, slices, factor, repetitions = (
        parameters.count(name, 1) for name in ("NI", "NSLICES", "ACQ_phase_factor", "NR")
    )
    if stored != (expected := repetitions * objects * len(lines)) or not expected:
        raise damaged(path, KIND, f"it holds {stored:g} readouts, and its parameters describe {expected}")
    check_size(path, "readouts", expected, MAX_READOUTS)
    order = parameters.numbers("ACQ_obj_order", range(objects)).astype(int)
    if objects % slices or sorted(order) != list(range(objects)):
        raise damaged(path, KIND, "its objects do not make whole slices")
    repetition, shot, item, echo = np.indices((repetitions, len(lines) // factor, objects, factor)).reshape(4, -1)
    each, step = objects // slices, shot * factor + echo
    if len(step) != expected:
        raise damaged(path, KIND, "its lines do not make whole echo trains")
    counters = {"ACQ_n_echo_images": "contrast", "ACQ_n_movie_frames": "phase", "PVM_NMovieFrames": "phase"}
    inner = next((counter for name, counter in counters.items() if parameters.count(name, 1) == each), "set")
    table = HeadTable(line=lines[step].astype(int), partition=partitions[step].astype(int), repetition=repetition)
    table.update({"slice": order[item] // each, "phase": np.zeros_like(item), inner: order[item] % each})
    return table, slices


def _encoding(parameters: ParameterFiles, table: HeadTable, dimensions: int, samples: int) -> EncodingSpace:
    """Renumbers the table's lines and partitions from 0, and gives it the centre sample."""
    matrix, fov = (parameters.numbers(name)[:dimensions].tolist() for name in ("PVM_Matrix", "PVM_Fov"))
    wide = np.multiply(fov, parameters.numbers("PVM_AntiAlias", [1] * 3)[:dimensions]).tolist()
    # A partial echo lacks its beginning.
    overscan = parameters.numbers("PVM_EncPftOverscans", 0)[0] if parameters.numbers("PVM_EncPft", 1)[0] > 1 else 0
    centre = int(overscan) or samples // 2
    table["centre_sample"] = np.full(len(table["line"]), centre)
    sizes = [max(2 * centre, 2 * (samples - centre) - 1)]
    for name in ("line", "partition"):
        sizes.append(int(max(-2 * table[name].min(), 2 * table[name].max() + 1)))
        table[name] += sizes[-1] // 2
    thickness = parameters.numbers("PVM_SliceThick", 0).item(0) or None
    encoded, recon = (
        Space((int(n[1]), int(n[0])), (mm[1], mm[0]), *((mm[2], int(n[2])) if dimensions == 3 else (thickness, 1)))
        for n, mm in ((sizes, wide), (matrix, fov))
    )
    if not min(*matrix, *fov, *wide) >= 1e-3 or min(matrix) < 1 or not np.isfinite(wide).all():
        raise ValueError
    return EncodingSpace(encoded, recon, "cartesian", *(Limit(0, n - 1, n // 2) for n in sizes[1:]))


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
