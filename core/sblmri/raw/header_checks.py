"""A file's header and counters, checked against its readouts. What these show beyond doubt corrects the index."""

from dataclasses import replace

import numpy as np

from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.raw import radial
from sblmri.raw.echo import MIRRORED, are_spokes, energies, is_mirrored
from sblmri.raw.index import FRAME_COUNTERS, ReadoutIndex, occurrences
from sblmri.raw.protocol import EncodingSpace, Limit, ScanProtocol
from sblmri.raw.readout import Readout, Role
from sblmri.raw.trajectory import is_along_axis

MOST_READOUTS_CHECKED = 256
ON_GRID = 0.05
"""How far from a point of the grid a stored sample may lie, in steps."""

ECHOES_NUMBERED = (
    "The protocol has {0} echoes, but the readouts' echo counter stays 0. Each line's repeats were taken as the "
    "{0} echoes, in the order of acquisition."
)
ECHOES_MISSING = "The protocol has {} echoes, but the readouts' counters tell only {} apart."
LEFT_OUT = (
    "{} lines of the imaging matrix are measured only by readouts that are flagged as navigators, dummy scans, "
    "surface-coil scans or the like. They were left out, so the image may be blurred or aliased."
)
NOT_CARTESIAN = "The header says Cartesian, but the readouts carry a trajectory that is not. The trajectory was used."


def checked_protocol(index: ReadoutIndex, protocol: ScanProtocol, trajectory: str | None) -> ScanProtocol:
    """Corrects `index`, and returns the protocol that goes with it. `trajectory` is the option of that name."""
    encodings, rows = list(protocol.encodings), index.rows(Role.IMAGE)
    _report_left_out(index, rows)
    # Samples that are not finite are refused by name when a frame is assembled.
    with np.errstate(all="ignore"):
        for number in np.unique(index.table["encoding"][rows]).tolist():
            encoding, own = protocol.encoding(number), rows[index.table["encoding"][rows] == number]
            if trajectory in (None, radial.CARTESIAN) and index.table["has_trajectory"][own[0]]:
                encodings[number] = encoding = _by_trajectory(index, own, encoding)
            on_grid = encoding.trajectory == "cartesian" or (
                encoding.trajectory in ("epi", "other") and not index.table["has_trajectory"][own[0]]
            )
            if on_grid and trajectory is None:
                _refuse_spokes(index, own, encoding)
            if on_grid and trajectory in (None, radial.CARTESIAN):
                _turn_mirrored_echoes(index, own)
    return replace(protocol, encodings=tuple(encodings))


def number_echoes(index: ReadoutIndex, echoes: int) -> None:
    """Some sequences, XA's multi-echo EPI among them, leave the counter at 0. Echoes are the innermost repeat."""
    table, rows = index.table, index.rows(Role.IMAGE)
    if (found := int(table.groups(rows, "contrast", "set").max()) + 1) >= echoes:
        return
    lines = table.groups(rows, *FRAME_COUNTERS, "average", "line", "partition")
    if not table["contrast"][rows].any() and np.median(np.bincount(lines)) % echoes == 0:
        table["contrast"][rows] = occurrences(lines) % echoes
        index.warnings.append(ECHOES_NUMBERED.format(echoes))
    else:
        index.warnings.append(ECHOES_MISSING.format(echoes, found))


def is_unencoded(index: ReadoutIndex) -> bool:
    """Whether nothing tells one image line from another: no counter of line or partition, and no trajectory."""
    table, rows = index.table, index.rows(Role.IMAGE)
    return not (np.ptp(table["line"][rows]) or np.ptp(table["partition"][rows]) or table["has_trajectory"][rows].any())


def no_image(index: ReadoutIndex) -> FileError:
    count = len(index.rows(Role.IMAGE))
    found = f"its {count} readouts have one line number" if count > 1 else "it has a single readout"
    return FileError(
        f"{index.path.name}: {found} and no trajectory, so it holds no image (spectroscopy, a projection or an "
        f"adjustment), unless it is a Pulseq scan; {sequence_advice(index)}"
    )


def sequence_advice(index: ReadoutIndex) -> str:
    beside = f"put its sequence beside it as {index.path.stem}.seq, or " * (index.path.suffix.lower() == ".dat")
    return f"for a Pulseq scan, {beside}give the .seq file as --trajectory"


def sequences_beside(index: ReadoutIndex) -> list[tuple[str, str]]:
    """As the choices of a question. The one of the scan's own name comes first."""
    found = [file for file in index.path.parent.glob("*.seq") if not file.name.startswith(".")]
    found.sort(key=lambda file: (file.stem != index.path.stem, file))
    return [(str(file), "a Pulseq sequence") for file in found[:3]]


def first_frame(index: ReadoutIndex, rows: np.ndarray) -> np.ndarray:
    """Those of `rows` that share the first one's frame."""
    return rows[np.all([index.table[name][rows] == index.table[name][rows[0]] for name in FRAME_COUNTERS], axis=0)]


def _spread(rows: np.ndarray) -> np.ndarray:
    """A sample that no loop of the sequence is in step with."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:MOST_READOUTS_CHECKED])


def _strongest_partition(index: ReadoutIndex, rows: np.ndarray) -> np.ndarray:
    partitions = index.table["partition"]
    if not np.ptp(partitions[rows]):
        return rows
    sample = _spread(rows)
    return rows[partitions[rows] == partitions[sample[energies(index.read(sample)).argmax()]]]


def _report_left_out(index: ReadoutIndex, rows: np.ndarray) -> None:
    """A navigator stays on one line. Readouts that step through otherwise unmeasured lines may be the image's."""
    table, others = index.table, index.rows(Role.OTHER)
    others = others[table["samples"][others] == table["samples"][rows[0]]]
    used = np.concatenate([rows, index.rows(Role.CALIBRATION)])
    lines = table.groups(np.concatenate([others, used]), "line", "partition")
    if (count := len(np.setdiff1d(lines[: len(others)], lines[len(others) :]))) > 2:
        index.warnings.append(LEFT_OUT.format(count))


def _refuse_spokes(index: ReadoutIndex, rows: np.ndarray, encoding: EncodingSpace) -> None:
    readouts = index.read(_spread(_strongest_partition(index, first_frame(index, rows))))
    if not readouts[0].head.has_trajectory and are_spokes(readouts, encoding):
        found = (
            f"{index.path.name}: the header says Cartesian, but every readout passes through the centre of k-space, as "
            f"spokes and spiral arms do, and they carry no trajectory ({sequence_advice(index)})"
        )
        offers = [*sequences_beside(index), *radial.OFFERED_ORDERINGS, radial.OFFERED_CARTESIAN]
        raise AmbiguousFileError(found, "trajectory", offers)
    if is_unencoded(index) and encoding.encoded.matrix[0] > max(1, readouts[0].head.line):
        raise no_image(index)


def _turn_mirrored_echoes(index: ReadoutIndex, rows: np.ndarray) -> None:
    """philips_to_ismrmrd, for one, does not flag bipolar echoes' reversed readouts. The middle slice is judged."""
    table = index.table
    first, *later = np.unique(table["contrast"][rows]).tolist()
    if not later:
        return
    slices = np.unique(table["slice"][rows])
    middle = rows[table["slice"][rows] == slices[len(slices) // 2]]
    if not len(leading := middle[table["contrast"][middle] == first]):
        return
    leading = _strongest_partition(index, first_frame(index, leading))
    middle, reference = middle[table["partition"][middle] == table["partition"][leading[0]]], index.read(leading)
    turned = []
    for echo in later:
        own = middle[table["contrast"][middle] == echo]
        if len(own) and is_mirrored(reference, index.read(first_frame(index, own))):
            table["reversed"][(table["contrast"] == echo) & (table["encoding"] == table["encoding"][rows[0]])] ^= True
            turned.append(str(echo + 1))
    index.warnings += [MIRRORED.format(" and ".join(turned))] * bool(turned)


def _by_trajectory(index: ReadoutIndex, rows: np.ndarray, encoding: EncodingSpace) -> EncodingSpace:
    """The readouts' own trajectory overrules the header's word for it.

    A single Cartesian slice is reconstructed rightly from its trajectory, but a volume's planes lie along the readout.
    """
    readouts = index.read(_spread(first_frame(index, rows)))
    if not all(readout.head.has_trajectory and np.isfinite(readout.trajectory).all() for readout in readouts):
        return encoding
    straight = all(is_along_axis(readout.trajectory[readout.head.kept]) for readout in readouts)
    if encoding.trajectory == "cartesian" and not straight:
        index.warnings.append(NOT_CARTESIAN)
        return replace(encoding, trajectory="other")
    if encoding.trajectory == "cartesian" or not straight or not np.ptp(index.table["partition"][rows]):
        return encoding
    return _as_grid(index, rows, readouts, encoding) or encoding


def _as_grid(
    index: ReadoutIndex, rows: np.ndarray, readouts: list[Readout], encoding: EncodingSpace
) -> EncodingSpace | None:
    """If kx, ky and kz ascend evenly with the sample, the line and the partition, in whatever units."""
    if len({readout.trajectory.shape for readout in readouts}) > 1 or min(readouts[0].trajectory.shape) < 2:
        return None
    paths = np.array([readout.trajectory[:, :3] for readout in readouts], float)
    lines, partitions = np.array([(readout.head.line, readout.head.partition) for readout in readouts]).T
    counters = np.broadcast_arrays(np.arange(paths.shape[1]), lines[:, None], partitions[:, None])
    centres = []
    for counter, k in zip(counters, np.moveaxis(paths, -1, 0), strict=False):
        if not np.ptp(counter):
            return None
        step, start = np.polyfit(counter.ravel(), k.ravel(), 1)
        if not abs(k - start - step * counter).max() < ON_GRID * step:
            return None
        centres.append(int(np.floor(0.55 - start / step)))
    table = index.table
    table["has_trajectory"][rows], table["centre_sample"][rows], table["reversed"][rows] = False, centres[0], False
    limits = {
        name + "s": Limit(0, int(table[name][rows].max()), centre)
        for name, centre in zip(("line", "partition"), centres[1:], strict=False)
    }
    index.notes.append("its stored trajectory lies on the grid")
    return replace(encoding, trajectory="cartesian", **limits)  # type: ignore[arg-type]
