"""From an upload and the user's answers to the sequences that it holds."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from sblmri import InvalidInputError, SblmriError, Settings
from sblmri import io as formats
from sblmri.data import limits
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.series import Centring, Domain, ImageSeries, MeasuredSeries, ReadOptions, Series, TrajectoryUnits
from sblmri.data.settings import LATER_FRAME_FRACTION, Method
from sblmri.io.dicom import reading as dicom
from sblmri.io.pictures import reading as pictures
from sblmri.io.simulated import simulated
from sblmri.raw.radial import ORDERINGS
from sblmri.simulation.undersampling import Sampling, Undersampling
from sblmri_service.config import Config
from sblmri_service.http.models import Closed
from sblmri_service.http.viewer.jobs import Source
from sblmri_service.http.viewer.uploads import Upload

WHOLE_SERIES_SUFFIXES = {".cfl", ".gif", ".gz", ".h5", ".hdf5", ".mat", ".mp4", ".mrd", ".nii", ".npy", ".npz"}
MOST_CHOICES = 200
TYPED_OPTIONS = ("variable", "axes", "shape", "oversampling")
"""Answers that the user may type, because no list of choices holds them all."""

_FLAG_ADVICE = re.compile(r" \([^()]*--[^()]*\)$")

Side = Annotated[int, Field(ge=1, le=2**16)]


def _sides(value: Any) -> Any:
    return re.split(r"\s*[x×X,]\s*", value.strip()) if isinstance(value, str) else value


class Answers(Closed):
    """`file` and `trajectory` can name a file of the upload, and never one of the server's."""

    file: str | None = None
    variable: str | None = None
    axes: str | None = None
    domain: Domain | None = None
    centring: Centring | None = None
    trajectory: str | None = None
    trajectory_units: TrajectoryUnits | None = None
    oversampling: float | None = Field(None, ge=1, le=64)
    shape: Annotated[tuple[Side, Side] | None, BeforeValidator(_sides)] = None


class UndersamplingChoice(Closed):
    sampling: Sampling = "cartesian"
    fraction: float = Field(LATER_FRAME_FRACTION, gt=0, le=1)
    coils: int = 1
    largest_side: Side = limits.MAX_SIDE


def read_upload(upload: Upload, answers: Answers, config: Config) -> tuple[str, list[Series]]:
    """The name of what was read, and its sequences. Blocks."""
    names = [file.name for file in upload.files]
    given = answers.model_dump(exclude={"file"}, exclude_none=True)
    if answers.trajectory is not None and answers.trajectory not in ORDERINGS:
        given["trajectory"] = str(_uploaded(upload, "trajectory", answers.trajectory))
    path = _main_path(upload, names) if answers.file is None else _uploaded(upload, "file", answers.file)
    name = path.name if path != upload.folder else f"{PurePosixPath(names[0]).name} and {len(names) - 1} more"
    try:
        with _in_users_terms(upload):
            return name, formats.read(path, ReadOptions(**given, max_unpacked_bytes=config.max_upload_bytes))
    except AmbiguousFileError as error:
        if error.option != "trajectory":
            raise
        others = [(other, "a file that you sent") for other in _data_files(names) if upload.folder / other != path]
        found = _FLAG_ADVICE.sub("", error.found) + ". Choose one here, or drop its file together with the data."
        raise AmbiguousFileError(found, error.option, [*others[:MOST_CHOICES], *ORDERINGS.items()]) from None


def source_of(name: str, series: Series, method: Method, choice: UndersamplingChoice) -> tuple[Source, str]:
    """What to feed for one sequence, and how it was understood. Images are undersampled as chosen."""
    if isinstance(series, ImageSeries):
        plan = Undersampling(choice.sampling, choice.fraction, coils=choice.coils)
        shrinking = min(1.0, choice.largest_side / max(series.shape))
        height, width = (max(1, round(side * shrinking)) for side in series.shape)
        series = simulated(series, replace(plan, sparsify=plan.sampling == "gaussian"), (height, width))
    assert isinstance(series, MeasuredSeries)
    settings = Settings(series.shape, series.operator, method)
    title = f"{name}, {series.label}" if series.label else name
    return Source(title, settings, series.geometry, series.frames, series.count), series.understood


def _data_files(names: list[str]) -> list[str]:
    return [name for name in names if not name.lower().endswith(".hdr")] or names


def _main_path(upload: Upload, names: list[str]) -> Path:
    """The one file that holds a series, or else the folder of single images that make one. Stray files do not count."""
    data = _data_files(names)
    if len(data) == 1:
        return upload.folder / data[0]
    whole = [name for name in data if PurePosixPath(name).suffix.lower() in WHOLE_SERIES_SUFFIXES]
    single_images = (name for name in set(data) - set(whole) if _is_single_image(upload.folder / name))
    if whole and len(list(itertools.islice(single_images, 2))) < 2:
        if len(whole) == 1:
            return upload.folder / whole[0]
        found = f"{len(whole)} files came, and one is reconstructed at a time"
        raise AmbiguousFileError(found, "file", [(name, "") for name in sorted(whole)[:MOST_CHOICES]])
    top = {name.partition("/")[0] for name in names}
    return upload.folder / top.pop() if len(top) == 1 else upload.folder


def _is_single_image(path: Path) -> bool:
    return path.suffix.lower() in pictures.SUFFIXES or dicom.is_dicom(path)


def _uploaded(upload: Upload, field: str, name: str) -> Path:
    if all(file.name != name for file in upload.files):
        raise InvalidInputError(field, "the name of a file that was sent", ascii(name))
    return upload.folder / name


@contextmanager
def _in_users_terms(upload: Upload) -> Iterator[None]:
    """Messages name the user's files, and not the place where the server keeps them."""
    try:
        yield
    except AmbiguousFileError:
        raise
    except SblmriError as error:
        message = str(error).replace(f"{upload.folder}/", "").replace(upload.folder.name, "the files")
        raise FileError(message) from None
    except OSError as error:
        raise FileError(f"{Path(error.filename or 'the file').name}: {error.strerror}") from None
