"""The functions of `prior` over all cells, each in one loop. Arrays come as (plane and band, cell)."""

import numpy as np

from sblmri.solvers.compiled.numba_internals import inline, kernel, this_call
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion
from sblmri.solvers.tracking import prior

_gain, _on_support, _learned = inline(prior.gain), inline(prior.on_support), inline(prior.learned_variance)


@kernel
def gains(task: Task, variances: np.ndarray, noises: np.ndarray, is_scaled: bool, out: np.ndarray) -> None:
    """g, or g τ. `noises` are the τ of each band, or of all."""
    if handed_out(task, this_call()):
        return
    for band in portion(task, len(out)):
        source, target, noise = variances[band], out[band], noises[band % len(noises)]
        scale = noise if is_scaled else np.float32(1)
        for i in range(len(target)):
            target[i] = scale * _gain(source[i], noise)


@kernel
def mixed(task: Task, first: np.ndarray, second: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """`values` are the two weights, an offset and a threshold."""
    if handed_out(task, this_call()):
        return
    a, b, offset, threshold = values[0], values[1], values[2], values[3]
    for band in portion(task, len(out)):
        one, other, target = first[band], second[band], out[band]
        for i in range(len(target)):
            target[i] = _on_support(a * one[i] + b * other[i], threshold) + offset


@kernel
def learned_variances(
    task: Task,
    energies: np.ndarray,
    expected: np.ndarray,
    inherited: np.ndarray,
    constants: prior.Constants,
    out: np.ndarray,
) -> None:
    if handed_out(task, this_call()):
        return
    for band in portion(task, len(out)):
        energy, prior, error, target = energies[band], expected[band], inherited[band], out[band]
        for i in range(len(target)):
            target[i] = _learned(energy[i], prior[i], error[i], constants)
