"""A ParaVision experiment's folder. Only `read_bruker` needs the `vendors` extra."""

from pathlib import Path

from sblmri.data.file_errors import FileError
from sblmri.data.identity import Identity
from sblmri.data.series import ReadOptions, Series
from sblmri.io import recorded

OPTIONS = recorded.OPTIONS
DATA_FILES = ("fid", "rawdata.job0")


def is_bruker(path: Path) -> bool:
    """An experiment's folder, one of its files, or a study of numbered experiments."""
    if path.is_dir():
        return (path / "acqp").is_file() or bool(_experiments(path))
    if path.name == "fid" and not (path.parent / "acqp").is_file():
        return False
    return path.name in (*DATA_FILES, "acqp", "method") and path.is_file()


def refuse_images(path: Path) -> None:
    """Raise for ParaVision's own reconstruction: a `2dseq`, or a folder of `pdata`."""
    if path.name == "2dseq" or (path / "2dseq").is_file() or (path.name == "pdata" and any(path.glob("*/2dseq"))):
        raise FileError(
            f"{path.name}: ParaVision's finished images are not read; give the experiment's folder, which has "
            "acqp, method, and fid or rawdata.job0"
        )


def refuse_lone_fid(path: Path) -> None:
    if path.name == "fid":
        raise FileError("fid: ParaVision raw data needs its experiment's folder, which has acqp and method too")


def read_bruker(path: Path, options: ReadOptions) -> list[Series]:
    from sblmri.io.bruker.scan import open_scan

    folder = path if path.is_dir() else path.parent
    if path.is_dir() and not (path / "acqp").is_file():
        folder, *others = found = _experiments(path)
        if others:
            names = ", ".join(each.name for each in found[:20])
            raise FileError(f"{path.name}: a ParaVision study with the experiments {names}; give the folder of one")
    data = [
        folder / name for name in ((path.name,) if path.name in DATA_FILES else DATA_FILES) if (folder / name).is_file()
    ]
    if missing := [name for name in ("acqp", "method") if not (folder / name).is_file()] + ["fid or rawdata.job0"] * (
        not data
    ):
        raise FileError(f"{folder.resolve().name}: a ParaVision experiment that lacks {' and '.join(missing)}")
    return recorded.recorded_series(*open_scan(data[0], options), Identity(), options)


def _experiments(study: Path) -> list[Path]:
    return sorted((found.parent for found in study.glob("*/acqp")), key=lambda folder: (len(folder.name), folder.name))
