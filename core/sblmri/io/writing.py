"""A scan as files: which writer a path goes to, and which series go into which file."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sblmri.data.errors import import_extra
from sblmri.data.file_errors import FileError
from sblmri.io import cfl
from sblmri.io.dicom.writing import FILE_NAME, write_dicom_file, write_dicom_folder
from sblmri.io.matlab import write_matlab
from sblmri.io.nifti.writing import write_nifti
from sblmri.io.numpy_file import write_npy
from sblmri.io.pictures.writing import write_gif, write_png
from sblmri.io.solved import Solved, Stack, Study
from sblmri.io.spool import Spool, Spooled, staging
from sblmri.io.stacking import as_slices, by_position, stacks_of, stays
from sblmri.io.table import write_csv


class Written(NamedTuple):
    path: Path
    what: str


class Format(NamedTuple):
    """`write` may return a remark for the user. A format that `holds_scan` takes any series together.

    One that `has_one_geometry` states a single place for all frames, and so needs a new file when the slice moves.
    """

    write: Callable[[Path, Stack], str | None]
    needs: tuple[str, str] | None = None
    holds_scan: bool = False
    has_one_geometry: bool = False


def write_scan(
    path: Path, series: Sequence[Solved], *, stack: bool = False, study: Study | None = None
) -> list[Written]:
    """Write to `path`, in the format that its name says, and to files beside it where one cannot hold the scan.

    Each series gets a file of its own, unless all have one frame. With `stack`, and for a volume, slices share one.
    """
    write, written = format_of(path).write, []
    if not all(len(one.images) for one in series):
        raise FileError("the input holds no frames")
    with Spool(path.parent) as spool:
        for target, part in arranged(path, as_slices(series, lambda: Spooled(spool)), stack, study):
            remark = write(target, part)
            written.append(Written(target, _described(part) + f"; {remark}" * bool(remark)))
    return written


def save_scan(path: Path, series: Sequence[Solved], study: Study | None = None) -> list[Written]:
    """`write_scan` of the stacked form, which appears whole or not at all."""
    for target, _ in arranged(path, series, stack=True):
        check_free(target)
    with staging(path.parent) as hidden:
        return write_staged(hidden, path, series, stack=True, study=study)


def write_staged(
    hidden: Path, path: Path, series: Sequence[Solved], stack: bool, study: Study | None = None
) -> list[Written]:
    """Write in a folder from `staging`, and return the names that the files will have beside `path`."""
    if not suffix_of(path) and path.suffix:
        (hidden / path.name).mkdir(exist_ok=True)  # Only so is a folder with a dot in its name known for one.
    written = write_scan(hidden / path.name, series, stack=stack, study=study)
    return [Written(path.with_name(one.path.name), one.what) for one in written]


def arranged(
    path: Path, series: Sequence[Solved], stack: bool, study: Study | None = None
) -> Iterator[tuple[Path, Stack]]:
    """Each file's name and content."""
    for untagged, whole in _grouped(path, series, stack, study or Study()):
        target = untagged if whole.study.draw is None else _beside(path, untagged, f"-draw{whole.study.draw}")
        parts = stays(whole.series) if format_of(path).has_one_geometry else []
        if len(parts) < 2:
            yield target, whole
            continue
        for moves, frames in enumerate(parts):
            part = replace(whole, series=[one.part(frames) for one in whole.series], first_frame=frames.start)
            yield tagged(target, f"-move{moves}" * bool(moves)), part


def _grouped(path: Path, series: Sequence[Solved], stack: bool, study: Study) -> Iterator[tuple[Path, Stack]]:
    scan, kind = stacks_of(series), format_of(path)

    def volumes(tag: str) -> Iterator[tuple[Path, Stack]]:
        for slices, own in zip(scan, _tags(scan), strict=True):
            yield tagged(path, tag + own), Stack(slices, ("frame", "slice"), scan, study)

    if stack or kind.write is write_csv or any(one.plane_of for one in series):
        whole = Stack([one for slices in scan for one in slices], ("frame", "slice"), scan, study)
        yield from [(path, whole)] if kind.holds_scan else volumes("")
        return
    if len(series) > 1 and {(len(one.images), one.shape) for one in series} == {(1, series[0].shape)}:
        yield path, Stack(by_position(series), ("slice",), scan, study)
        is_whole = len(scan) == 1
    else:
        yield from ((numbered(path, i), Stack([one], ("frame",), scan, study)) for i, one in enumerate(series))
        is_whole = False
    if kind.write is write_nifti and not is_whole and max(map(len, scan)) > 1:
        yield from volumes("-stack")


def format_of(path: Path) -> Format:
    """Raises if the format is unknown, or its library is missing."""
    if (found := FORMATS.get(suffix_of(path).lower())) is None:
        known = ", ".join(suffix for suffix in FORMATS if suffix)
        raise FileError(f"{path.name}: expected an output that ends in {known}, or a folder for DICOM")
    if found.needs:
        import_extra(*found.needs)
    return found


def check_free(path: Path) -> None:
    """A file replaces a file. A DICOM series replaces only a folder that holds nothing but an earlier one."""
    if suffix_of(path):
        if path.exists() and not path.is_file():
            raise FileError(f"{path}: exists, and is not a regular file")
    elif path.exists() and not (path.is_dir() and all(FILE_NAME.fullmatch(p.name) for p in path.iterdir())):
        raise FileError(f"{path}: a DICOM series needs a new or empty folder")


def suffix_of(path: Path) -> str:
    """The extension that names the format. A folder has none, whatever dots its name has."""
    if path.is_dir() and path.suffix.lower() not in FORMATS:
        return ""
    return path.name[-7:] if path.name.lower().endswith(".nii.gz") else path.suffix


def numbered(path: Path, index: int) -> Path:
    """Where series `index` of a file goes: the first to `path` itself, and the others beside it."""
    return tagged(path, f"-slice{index}" if index else "")


def tagged(path: Path, tag: str) -> Path:
    suffix = suffix_of(path)
    return path.with_name(f"{path.name.removesuffix(suffix)}{tag}{suffix}")


def _beside(path: Path, target: Path, tag: str) -> Path:
    """`tagged`, for a `target` named after `path`. It may be a folder with a dot, which is yet to be made."""
    return tagged(target, tag) if suffix_of(path) else target.with_name(target.name + tag)


def _tags(scan: list[list[Solved]]) -> Iterator[str]:
    """Nothing for the first stack, and for each other what tells it from that."""
    seen = Counter[str]()
    for one, *_ in scan:
        tag = f"-echo{one.contrast}" * (one.contrast != scan[0][0].contrast)
        tag += f"-set{one.set}" * (one.set != scan[0][0].set)
        yield tag + f"-part{seen[tag]}" * bool(seen[tag])
        seen[tag] += 1


def _described(stack: Stack) -> str:
    if len({(len(one.images), one.shape) for one in stack.series}) > 1:
        return f"{len(stack.series)} series"
    names = {
        "frame": "frame",
        "slice": "slice" if len({one.slice for one in stack.series}) == len(stack.series) else "image",
    }
    counts = [f"{n} {names[axis]}{'s' * (n > 1)}" for axis, n in zip(stack.axes, stack.array_shape, strict=False)]
    label = stack.series[0].label * (stack.axes == ("frame",))
    moved = "" if stack.first_frame is None else f", from frame {stack.first_frame}, as the slice moves"
    return " of ".join([*counts, "{}×{}".format(*stack.shape)]) + f", {label}" * bool(label) + moved


def _write_npy(path: Path, stack: Stack) -> None:
    with path.open("wb") as file:
        write_npy(file, stack.array_shape, stack.dtype, stack)


def _write_mrd(path: Path, stack: Stack) -> None:
    from sblmri.io.mrd.writing import write_mrd_scan

    write_mrd_scan(path, stacks_of(stack.series) if len(stack.axes) > 1 else [stack.series])


FORMATS = {
    ".npy": Format(_write_npy),
    **dict.fromkeys(cfl.SUFFIXES, Format(cfl.write_cfl, has_one_geometry=True)),
    ".mat": Format(write_matlab, has_one_geometry=True),
    **dict.fromkeys((".nii", ".nii.gz"), Format(write_nifti, ("nibabel", "files"), has_one_geometry=True)),
    **dict.fromkeys((".mrd", ".h5"), Format(_write_mrd, ("ismrmrd", "mrd"), holds_scan=True)),
    ".gif": Format(write_gif),
    ".png": Format(write_png),
    ".csv": Format(write_csv, holds_scan=True),
    ".dcm": Format(write_dicom_file, ("pydicom", "files")),
    "": Format(write_dicom_folder, ("pydicom", "files"), holds_scan=True),
}
SUFFIXES = tuple(FORMATS)
