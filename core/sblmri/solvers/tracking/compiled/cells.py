"""The functions of `hierarchy` over all cells, each in one loop. Arrays come flat."""

import numpy as np

from sblmri.solvers.tracking import hierarchy
from sblmri.solvers.tracking.compiled.jit import inline, kernel

_gain, _on_support, _learned = inline(hierarchy.gain), inline(hierarchy.on_support), inline(hierarchy.learned_variance)


@kernel
def gains(variances: np.ndarray, noise: np.float32, scale: np.float32, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = scale * _gain(variances[i], noise)


@kernel
def mixed(first: np.ndarray, second: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """`values` are the two weights, an offset and a threshold."""
    a, b, offset, threshold = values[0], values[1], values[2], values[3]
    for i in range(len(out)):
        out[i] = _on_support(a * first[i] + b * second[i], threshold) + offset


@kernel
def learned_variances(
    energies: np.ndarray, expected: np.ndarray, inherited: np.ndarray, constants: hierarchy.Constants, out: np.ndarray
) -> None:
    for i in range(len(out)):
        out[i] = _learned(energies[i], expected[i], inherited[i], constants)
