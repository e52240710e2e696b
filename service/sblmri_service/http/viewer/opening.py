"""From an upload and the user's answers to the series that it holds, and from those to what a job feeds."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from pydantic import Field

from sblmri import Frame, InvalidInputError, SblmriError
from sblmri.data import limits
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.scan import Scan
from sblmri.data.series import MeasuredSeries, ReadOptions, Series
from sblmri.data.settings import LATER_FRAME_FRACTION
from sblmri.io import read
from sblmri.io.simulated import simulated
from sblmri.raw.radial import ORDERINGS
from sblmri.simulation.undersampling import Sampling, Undersampling
from sblmri_service.config import Config
from sblmri_service.http.models import Closed
from sblmri_service.http.viewer.answers import Answers, Pixels
from sblmri_service.http.viewer.feeding import Source
from sblmri_service.http.viewer.main_path import MOST_CHOICES, data_files, main_path
from sblmri_service.http.viewer.uploads import Upload
from sblmri_service.store.records import PLACE_FIELDS


class UndersamplingChoice(Closed):
    sampling: Sampling = "cartesian"
    fraction: float = Field(LATER_FRAME_FRACTION, gt=0, le=1)
    acceleration: int | None = None
    coils: int = 1
    largest_side: Pixels = limits.MAX_SIDE


def read_upload(upload: Upload, answers: Answers, config: Config) -> tuple[str, list[Series]]:
    """The name of what was read, and its series. Blocks."""
    given = answers.model_dump(exclude={"file"}, exclude_defaults=True)
    if answers.trajectory is not None and answers.trajectory not in ORDERINGS:
        given["trajectory"] = str(_uploaded(upload, "trajectory", answers.trajectory))
    if answers.maps is not None:
        given["maps"] = _uploaded(upload, "maps", answers.maps)
    taken = (answers.trajectory, answers.maps)
    path = main_path(upload, taken) if answers.file is None else _uploaded(upload, "file", answers.file)
    options = ReadOptions(**given, max_unpacked_bytes=config.max_upload_bytes)
    try:
        with _in_users_terms(upload):
            return _name_of(upload, path), read(path, options)
    except AmbiguousFileError as error:
        if error.option != "trajectory":
            raise
        others = [(name, "a file that you sent") for name in data_files(upload) if upload.folder / name != path]
        offered = [choice.removeprefix(f"{upload.folder}{os.sep}") for choice in error.choices]
        choices = [*others[:MOST_CHOICES], *zip(offered, error.meanings, strict=True)]
        raise AmbiguousFileError(
            f"{error.found}. A trajectory's file must be dropped together with the data.", error.option, choices
        ) from None


def sources_of(
    name: str, found: Sequence[Series], solver: Mapping[str, Any], choice: UndersamplingChoice
) -> tuple[list[Source], str]:
    """What to feed, and how it was understood. The middle slice comes first, since the page opens on it."""
    slices = Scan(found).slices
    order = sorted(range(len(slices)), key=lambda place: abs(place - len(slices) // 2))
    measured = [_measured(series, choice) for place in order for series in slices[place]]
    sources = [
        Source(
            f"{name}, {series.label}" if series.label else name,
            series.settings(solver),
            series.geometry,
            partial(_frames_with_doubts, series),
            series.count,
            place={field: getattr(series, field) for field in PLACE_FIELDS if field != "scan"},
        )
        for series in measured
    ]
    return sources, measured[0].understood


def _measured(series: Series, choice: UndersamplingChoice) -> MeasuredSeries:
    """Images are undersampled as chosen."""
    if isinstance(series, MeasuredSeries):
        return series
    plan = Undersampling(**choice.model_dump(exclude={"largest_side"}), sparsify=choice.sampling == "gaussian")
    shrinking = min(1.0, choice.largest_side / max(series.shape))
    height, width = (max(1, round(side * shrinking)) for side in series.shape)
    return simulated(series, plan, (height, width))


def _frames_with_doubts(series: MeasuredSeries) -> Iterator[Frame]:
    """What may be wrong in the reading stays with the session, as warnings of its first frame."""
    for index, frame in enumerate(series.frames()):
        yield frame if index else replace(frame, warnings=(*series.doubts, *frame.warnings))


def _name_of(upload: Upload, path: Path) -> str:
    if path.name == "acqp" and path.parent != upload.folder:
        return path.parent.relative_to(upload.folder).as_posix()
    if path == upload.folder or path.name == "acqp":
        return f"{PurePosixPath(upload.files[0].name).name} and {len(upload.files) - 1} more"
    return path.name


def _uploaded(upload: Upload, field: str, name: str) -> Path:
    """`name` may end in a colon and a variable."""
    names = (name, re.sub(r":\w+(\.\w+)*\Z", "", name))
    if all(file.name not in names for file in upload.files):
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
        message = str(error).replace(f"{upload.folder}{os.sep}", "").replace(upload.folder.name, "the files")
        raise FileError(message) from None
    except OSError as error:
        raise FileError(f"{Path(error.filename or 'the file').name}: {error.strerror}") from None
