"""Where each readout of a Cartesian ParaVision scan belongs.

They are stored in the order of the acquisition's loops, from the innermost: the lines of one excitation (the phase
factor), the objects (echoes or frames within slices), the excitations, the partitions, the repetitions.
"""

from pathlib import Path

import numpy as np

from sblmri.data.file_errors import check_size, damaged
from sblmri.io.bruker.parameters import KIND, ParameterFiles
from sblmri.io.recorded import MAX_READOUTS, HeadTable
from sblmri.raw.protocol import EncodingSpace, Limit, Space


def count_loops(path: Path, parameters: ParameterFiles, dimensions: int, stored: float) -> tuple[HeadTable, int]:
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
    return EncodingSpace(encoded, recon, "cartesian", lines, partitions)
