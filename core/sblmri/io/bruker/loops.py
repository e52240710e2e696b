"""Where each readout of a Cartesian ParaVision scan belongs.

They are stored in the order of the acquisition's loops, from the innermost: the lines of one excitation (the echo
train), the objects (echoes within frames within slices), the excitations, the partitions, the repetitions.
"""

from pathlib import Path

import numpy as np

from sblmri.data.file_errors import check_size, damaged
from sblmri.io.bruker.parameters import KIND, ParameterFiles
from sblmri.io.recorded import MAX_READOUTS
from sblmri.raw.index import HeadTable
from sblmri.raw.protocol import EncodingSpace, Limit, Space


def count_loops(path: Path, parameters: ParameterFiles, dimensions: int, stored: float) -> tuple[HeadTable, int]:
    """Lines and partitions are still counted from the centre. Also returns the number of slices.

    Of a scan that was stopped, only the whole repetitions are counted.
    """
    objects, slices, repetitions = (parameters.count(name, 1) for name in ("NI", "NSLICES", "NR"))
    factor = _echo_train(parameters)
    check_size(path, "readouts", int(max(stored, objects)), MAX_READOUTS)
    order = parameters.numbers("ACQ_obj_order", range(objects)).astype(int)
    if objects % slices or sorted(order) != list(range(objects)):
        raise damaged(path, KIND, "its objects do not make whole slices")
    each = objects // slices
    frames, inner = _within_slice(parameters, each)
    steps = _steps(parameters, dimensions, frames)
    once = objects * len(steps)
    if parameters.text("ACQ_completed") == "No" and 0 < once <= stored < repetitions * once:
        repetitions = int(stored // once)
    elif stored != repetitions * once or not stored:
        raise damaged(path, KIND, f"it holds {stored:g} readouts, and its parameters describe {repetitions * once}")
    if len(steps) % factor:
        raise damaged(path, KIND, "its lines do not make whole echo trains")
    repetition, shot, item, echo = np.indices((repetitions, len(steps) // factor, objects, factor)).reshape(4, -1)
    number, frame, image = np.unravel_index(order[item], (slices, frames, each // frames))
    line, partition = steps[shot * factor + echo, frame].T
    table = HeadTable(line=line, partition=partition, repetition=repetition, slice=number, phase=frame)
    table[inner] = image
    table["reversed"] = (image % 2 == 1) & (parameters.text("EchoAcqMode") == "allEchoes")
    return table, slices


def frame_seconds(parameters: ParameterFiles, table: HeadTable) -> float | None:
    """A movie that measures one line of each frame in turn has a frame every TR."""
    if table["phase"].any():
        plain = parameters.count("PVM_NMovieFrames", 1) > 1 and _echo_train(parameters) == 1
        return parameters.numbers("ACQ_repetition_time", 0).item(0) / 1000 if plain else None
    whole = parameters.numbers("PVM_ScanTime", 0).item(0) / 1000
    return whole / parameters.count("NR", 1) if table["repetition"].any() else None


def _echo_train(parameters: ParameterFiles) -> int:
    """The lines of one object that are stored together. ParaVision 360 leaves the phase factor at 1 for RARE."""
    return max(parameters.count(name, 1) for name in ("ACQ_phase_factor", "ACQ_rare_factor", "PVM_RareFactor"))


def _within_slice(parameters: ParameterFiles, objects: int) -> tuple[int, str]:
    """A slice's frames, and the counter for each frame's images. FLASH counts a movie's frames as echo images too."""
    echoes, frames = parameters.count("ACQ_n_echo_images", 1), parameters.count("PVM_NMovieFrames", 1)
    if frames < 2 or objects % frames:
        frames = objects if echoes != objects == parameters.count("ACQ_n_movie_frames", 1) else 1
    return frames, "contrast" if objects // frames in (echoes, parameters.count("PVM_NEchoImages", 1)) else "set"


def _steps(parameters: ParameterFiles, dimensions: int, frames: int) -> np.ndarray:
    """(step, frame, 2): each frame's line and partition. ParaVision 360 may list a movie's for every frame."""
    general = "PVM_EncGenSteps1" in parameters
    name = "PVM_EncGenSteps" if general else "PVM_EncSteps"
    lines = parameters.numbers(name + "1")
    partitions = parameters.numbers(name + "2") if dimensions == 3 else np.zeros(len(lines) if general else 1)
    if not general:
        lines, partitions = np.tile(lines, len(partitions)), np.repeat(partitions, len(lines))
    listed = frames if general and parameters.text("PVM_EncGen4D") == "Yes" else 1
    steps = np.column_stack([lines, partitions]).astype(int).reshape(-1, listed, 2)
    return np.broadcast_to(steps, (len(steps), frames, 2))


def encoding_space(parameters: ParameterFiles, table: HeadTable, dimensions: int, samples: int) -> EncodingSpace:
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
        raise ValueError("no matrix or field of view")
    lines, partitions = (Limit(0, n - 1, n // 2) for n in sizes[1:])
    separate = parameters.text("PVM_EncPpiRefScan") == "Yes"
    return EncodingSpace(encoded, recon, "cartesian", lines, partitions, separate_calibration=separate)
