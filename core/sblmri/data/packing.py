"""Typed state as plain named arrays, and back. A field is an array, a number, None, or another such dataclass.

A nested field is named `outer.inner`. A field that has its default is left out.
"""

from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

Arrays = dict[str, np.ndarray]
T = TypeVar("T")


def to_arrays(state: Any, prefix: str = "", before: Mapping[str, np.ndarray] | None = None) -> Arrays:
    """Arrays are not copied. A number that is as it was `before` keeps its array, so a store sees no change."""
    arrays = {}
    for name, (_, default) in _layout(state.__class__).items():
        value, key = getattr(state, name), prefix + name
        if isinstance(value, np.ndarray):
            arrays[key] = value
        elif is_dataclass(value):
            arrays |= to_arrays(value, key + ".", before)
        elif value is not None and value != default:
            held = before.get(key) if before else None
            arrays[key] = held if held is not None and held.tolist() == value else np.asarray(value)
    return arrays


def from_arrays(kind: type[T], arrays: Mapping[str, np.ndarray], prefix: str = "") -> T:
    """The state that `to_arrays` was given. Names that `kind` does not have are passed over."""
    tree: dict[str, Any] = {}
    for key in arrays:
        if key.startswith(prefix):
            *path, name = key.removeprefix(prefix).split(".")
            branch = tree
            for part in path:
                branch = branch.setdefault(part, {})
            branch[name] = arrays[key]
    return _built((kind,), tree)


def _built(kinds: tuple[type, ...], value: Any) -> Any:
    if not isinstance(value, dict):
        return kinds[0](value) if kinds[0] in (bool, int, float) else value
    # Of a union, the first whose required fields are all there.
    complete = (k for k in kinds if all(n in value for n, (_, default) in _layout(k).items() if default is MISSING))
    layout = _layout(kind := next(complete, kinds[0]))
    return kind(**{name: _built(layout[name][0], part) for name, part in value.items() if name in layout})


@cache
def _layout(kind: type) -> dict[str, tuple[tuple[type, ...], Any]]:
    """Each field's types but for None, and its default."""
    layout, hints = {}, get_type_hints(kind)
    for field in fields(kind):
        hint = hints[field.name]
        kinds = tuple(k for k in get_args(hint) if k is not NoneType) if isinstance(hint, UnionType) else (hint,)
        layout[field.name] = kinds, field.default
    return layout
