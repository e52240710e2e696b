"""What has been worked out from an array of a state, kept for as long as that array lives."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_kept: dict[tuple[int, Hashable], Any] = {}


def derived(source: np.ndarray, name: Hashable, make: Callable[[], T]) -> T:
    """`make()`, the first time. It must depend only on `source` and `name`, and must not hold on to `source`."""
    key = id(source), name
    if key not in _kept:
        _kept[key] = make()
        weakref.finalize(source, _kept.pop, key, None)
    return _kept[key]


def taken(source: np.ndarray, name: Hashable, make: Callable[[], T]) -> T:
    """What `derived` has kept, for the last time; or else `make()`."""
    kept = _kept.pop((id(source), name), None)
    return make() if kept is None else kept
