"""The hook's own process: loading the function, calling it, and checking what it returns."""

import importlib
import math
import os
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from sblmri import Result, SblmriError
from sblmri.data.geometry import Geometry
from sblmri_service.store.records import HookOutput

MOST_NUMBERS = 64
LONGEST_NAME = 64
LONGEST_ERROR = 300
NICENESS = 10
"""So that a hook which computes much leaves the cores to the solver."""

FIGURES = (
    *("method", "support_size", "iterations", "converged", "estimated_nmse", "noise_std", "phase_known", "provisional"),
    *("index", "time_seconds", "trigger_seconds"),
)
"""What a `LiveResult` takes from the stored result."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LiveResult(Result):
    """What a hook is given: a frame's result, its place in its session, and its own geometry."""

    index: int
    session: str
    name: str
    slice: int
    geometry: Geometry
    time_seconds: float | None
    trigger_seconds: float | None


_function: Callable[[LiveResult], Any]
_traced: set[str] = set()


def load(name: str) -> None:
    """From the server's working directory, or from wherever Python finds it."""
    global _function
    if sys.platform != "win32":
        with suppress(OSError):
            os.nice(NICENESS)
    sys.path.insert(0, str(Path.cwd()))
    module, _, attribute = name.partition(":")
    try:
        found: Any = reduce(getattr, attribute.split("."), importlib.import_module(module))
    except BaseException as error:
        raise SblmriError(f"it cannot be loaded ({_described(error)})") from None
    if not callable(found):
        raise SblmriError(f"it is no function, but of type {type(found).__name__}")
    _function = found


def call(result: LiveResult) -> tuple[HookOutput, np.ndarray | None]:
    started, shape = time.perf_counter(), result.image.shape
    try:
        numbers, mask = _understood(_function(result), shape)
    except BaseException as error:  # Even `sys.exit`.
        if type(error).__name__ not in _traced:
            _traced.add(type(error).__name__)
            traceback.print_exc()
        return HookOutput(status="failed", error=_described(error), seconds=time.perf_counter() - started), None
    seconds = time.perf_counter() - started
    return HookOutput(status="done", numbers=numbers, has_mask=mask is not None, seconds=seconds), mask


def _understood(returned: Any, shape: tuple[int, ...]) -> tuple[dict[str, float | None], np.ndarray | None]:
    """Nothing; a dict of numbers, which may hold a `mask`; or such a dict and a mask."""
    named, mask = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, None)
    if not isinstance(named, Mapping | None):
        raise TypeError(f"a hook returns a dict of named numbers, not a value of type {type(named).__name__}")
    named = dict(named or {})
    mask = named.pop("mask", mask)
    if len(named) > MOST_NUMBERS:
        raise ValueError(f"a hook returns at most {MOST_NUMBERS} numbers, not {len(named)}")
    return {_name(name): _number(name, value) for name, value in named.items()}, _mask(mask, shape)


def _name(name: Any) -> str:
    if not (isinstance(name, str) and 0 < len(name) <= LONGEST_NAME and name.isprintable()):
        raise ValueError(f"a number's name is printable text of 1 to {LONGEST_NAME} characters, not {name!r}")
    return str(name)


def _number(name: str, value: Any) -> float | None:
    """One that is missing or not finite is a gap in its curve."""
    if value is None:
        return None
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(f"{name!r} must be one real number, not a value of type {type(value).__name__}")
    return float(value) if math.isfinite(value) else None


def _mask(value: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if value is None:
        return None
    if (mask := np.asarray(value)).shape != shape:
        raise ValueError(f"the mask must have the image's shape {shape}, not {mask.shape}")
    if mask.dtype.kind not in "biuf" or not np.isin(mask, range(256)).all():
        raise ValueError("the mask must hold booleans, or whole numbers from 0 to 255")
    return mask.astype(np.uint8, order="C")


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:LONGEST_ERROR].encode(errors="replace").decode()
