"""From an upload and the user's answers to the series that it holds, and from those to what a job feeds."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from sblmri import InvalidInputError, SblmriError
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.scan import Scan
from sblmri.data.series import MeasuredSeries, ReadOptions, Series
from sblmri.io import read
from sblmri.io.simulated import simulated
from sblmri.raw import radial
from sblmri.simulation.undersampling import Undersampling
from sblmri.solvers.beat import check_phases
from sblmri.solvers.refine import can_refine
from sblmri_service.config import Config
from sblmri_service.feeding.answers import Answers, UndersamplingChoice
from sblmri_service.feeding.feeder import Source
from sblmri_service.feeding.main_path import MOST_CHOICES, data_files, main_path
from sblmri_service.feeding.origin import Origin
from sblmri_service.feeding.uploads import Upload, without_paths


def read_upload(upload: Upload, answers: Answers, config: Config) -> tuple[str, list[Series]]:
    """The name of what was read, and its series. Blocks."""
    given = answers.model_dump(exclude={"file"}, exclude_defaults=True)
    if (
        answers.trajectory is not None
        and answers.trajectory != radial.CARTESIAN
        and not radial.is_named(answers.trajectory)
    ):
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
            f"{error.found}. A trajectory's file must be sent together with the data.", error.option, choices
        ) from None


def open_upload(upload: Upload, asked: Origin, config: Config) -> tuple[Origin, list[Source]]:
    """The origin with what the reading adds to it, and what to feed. Blocks.

    The middle slice comes first, since the page opens on it.
    """
    file, found = read_upload(upload, Answers(**asked.reading), config)
    chosen = found if asked.series is None else found[asked.series : asked.series + 1]
    if not chosen:
        raise InvalidInputError("slice", f"one of the file's {len(found)}, counted from 0", str(asked.series))
    slices, choice = Scan(chosen).slices, UndersamplingChoice(**asked.undersampling)
    is_simulated = not all(isinstance(series, MeasuredSeries) for series in chosen)
    if (idle := [name for name in asked.undersampling if name != "seed" or not asked.draws]) and not is_simulated:
        raise InvalidInputError(idle[0], "a file of images to undersample", "measurements")
    order = sorted(range(len(slices)), key=lambda place: abs(place - len(slices) // 2))
    measured = [_measured(series, choice) for place in order for series in slices[place]]
    sources = [Source.of(series, asked.name or file, asked.solver, asked.most_frames) for series in measured]
    if asked.phases and not all(series.cycle for series in measured):
        check_phases(asked.phases)
    for name in ("phases", "draws"):
        if getattr(asked, name) and not all(can_refine(source.settings) for source in sources):
            raise InvalidInputError(name, "k-space under the tracking prior", "other measurements or another prior")
    learned = {
        "name": asked.name or (file if len(sources) > 1 else sources[0].name),
        "file": file,
        "understood": measured[0].understood,
        "undersampling": choice.model_dump(exclude_none=True) if is_simulated else {},
    }
    return asked.model_copy(update=learned), sources


def _measured(series: Series, choice: UndersamplingChoice) -> MeasuredSeries:
    """Images are undersampled as chosen."""
    if isinstance(series, MeasuredSeries):
        return series
    given = choice.model_dump(exclude={"size", "largest_side"}, exclude_none=True)
    given.setdefault("sparsify", choice.sampling == "gaussian")
    plan = Undersampling(**given)
    shrinking = min(1.0, choice.largest_side / max(series.shape))
    height, width = (max(1, round(side * shrinking)) for side in series.shape)
    return simulated(series, plan, choice.size or (height, width))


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
    try:
        yield
    except AmbiguousFileError:
        raise
    except SblmriError as error:
        raise FileError(without_paths(str(error), upload.folder)) from None
    except OSError as error:
        raise FileError(f"{Path(error.filename or 'the file').name}: {error.strerror}") from None
