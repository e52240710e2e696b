"""Groups of a state's arrays, told apart by the start of their names."""

from collections.abc import Mapping

import numpy as np

Arrays = dict[str, np.ndarray]


def within(arrays: Mapping[str, np.ndarray], prefix: str) -> Arrays:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def without(arrays: Mapping[str, np.ndarray], *prefixes: str) -> Arrays:
    return {name: array for name, array in arrays.items() if not name.startswith(prefixes)}


def replaced(arrays: Mapping[str, np.ndarray], prefix: str, group: Mapping[str, np.ndarray]) -> Arrays:
    return without(arrays, prefix) | {prefix + name: array for name, array in group.items()}
