"""From the arguments of `reconstruct` to measured series, through the readers that files go through."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data import checks
from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.series import MeasuredSeries, ReadOptions, Series
from sblmri.data.settings import SOLVER_OPTIONS
from sblmri.data.stamp import STAMP_FIELDS
from sblmri.io.arrays.series import read_variables
from sblmri.io.arrays.stored import StoredArray
from sblmri.io.arrays.variables import Variables
from sblmri.io.reading import read_path
from sblmri.io.simulated import simulated
from sblmri.io.stated import with_stated_geometry
from sblmri.simulation.undersampling import Undersampling

SIMULATED = "The file holds images, not measurements. They were undersampled as by `sblmri simulate`, and then solved."

_ARRAYS = ("mask", "trajectory", "maps", "noise", *STAMP_FIELDS)
_READING = tuple(option.name for option in fields(ReadOptions))
_FLAG = re.compile(r"--([a-z][a-z-]*)(?: (?!overrides|shrinks|takes|names|or\b|and\b|[A-Z])([\w,.:/\\-]*\w))?")


class ArgumentError(InvalidInputError):
    """What a reader says of a file, said of the arguments."""

    def __str__(self) -> str:
        return self.received


@contextmanager
def opened(kspace: Any, keywords: dict[str, Any]) -> Iterator[tuple[list[MeasuredSeries], dict[str, Any]]]:
    """The series, and the keywords that are the solver's. Errors from within speak of keywords, and not of flags."""
    given = {name: value for name, value in keywords.items() if value is not None}
    solver = {option.name: given.pop(option.name) for option in SOLVER_OPTIONS if option.name in given}
    operator = given.pop("operator", None)
    arrays = {name: given.pop(name) for name in _ARRAYS if name in given and not _is_path(given[name])}
    for name in given:
        if name not in _READING:
            known = ", ".join(dict.fromkeys((*(option.name for option in SOLVER_OPTIONS), *_ARRAYS, *_READING)))
            raise InvalidInputError(
                name,
                "an array" if name in _ARRAYS else f"one of {known}",
                "a path" if name in _ARRAYS else "an unknown keyword",
            )
    try:
        with ExitStack() as cleanup:
            options = _options(given)
            found = (
                _read(Path(kspace), arrays, options, cleanup)
                if _is_path(kspace)
                else _from_arrays(kspace, arrays, options)
            )
            measured = list(map(_measured, found))
            if operator not in (None, measured[0].operator):
                raise InvalidInputError("operator", f"{measured[0].operator}, as the data are", repr(operator))
            yield measured, solver
    except InvalidInputError as error:
        raise InvalidInputError(*map(_as_keywords, error.args)) from None
    except FileError as error:
        message = _as_keywords(str(error))
        raise (FileError(message) if _is_path(kspace) else ArgumentError("kspace", "", _once(message))) from None


def _options(given: dict[str, Any]) -> ReadOptions:
    for name, convert in (("maps", Path), ("trajectory", os.fspath)):
        if name in given:
            given[name] = convert(given[name])
    for name in ("shape", "fov_mm"):
        if name in given:
            value = checks.numeric(name, [given[name]] * 2 if isinstance(given[name], Real) else given[name])
            value = checks.whole(name, value, 2**16) if name == "shape" else checks.finite(name, value)
            given[name] = tuple(checks.shaped(name, value, (2,)).tolist())
    return ReadOptions(**given)


def _from_arrays(kspace: Any, arrays: dict[str, Any], options: ReadOptions) -> list[Series]:
    stored = []
    for name, value in {"kspace": kspace, **arrays}.items():
        array = checks.numeric(name, value)
        if name == "noise" and array.ndim not in (1, 2):
            raise InvalidInputError(name, "samples (coil, sample); a level is noise_std", f"shape {array.shape}")
        stored.append(StoredArray(Path("kspace"), name, array.shape, array.dtype, array.__getitem__))
    variables = Variables(Path("kspace"), "NumPy", stored, options.max_unpacked_bytes, is_our_layout=True)
    return with_stated_geometry(read_variables(variables, options), options)


def _read(path: Path, arrays: dict[str, Any], options: ReadOptions, cleanup: ExitStack) -> list[Series]:
    """Readers take maps and a trajectory from files, so such arrays are saved as files."""
    for name, value in arrays.items():
        if name not in _READING:
            raise InvalidInputError(name, "this only beside an array of k-space", "a path for kspace")
        file = Path(cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)), f"{name}.npy")
        np.save(file, checks.numeric(name, value))
        options = replace(options, maps=file) if name == "maps" else replace(options, trajectory=str(file))
    return read_path(path, options)


def _measured(series: Series) -> MeasuredSeries:
    if not isinstance(series, MeasuredSeries):
        series = replace(simulated(series, Undersampling()), doubts=(*series.doubts, SIMULATED))
    return replace(series, understood=_as_keywords(series.understood), doubts=tuple(map(_as_keywords, series.doubts)))


def _once(message: str) -> str:
    """The array stands for its file too, and need not be named twice."""
    return message.replace("kspace: kspace ", "kspace: ", 1)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _as_keywords(message: str) -> str:
    """`--axes coil,y,x` as `axes='coil,y,x'`."""

    def keyword(flag: re.Match[str]) -> str:
        value = flag[2] or ""
        if re.fullmatch(r"\d+x\d+", value):
            value = f"({value.replace('x', ', ')})"
        elif value and not re.fullmatch(r"[\d.]+", value):
            value = repr(value)
        return flag[1].replace("-", "_") + f"={value}" * bool(value)

    return _FLAG.sub(keyword, message)
