"""Backend over single pixels. Complex images (set, y, x) come as their float32 view, and all others as planes."""

import numpy as np

from sblmri.solvers.compiled.numba_internals import inline, kernel, this_call
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion


@inline
def parts_of_row(planes: np.ndarray, image: int, y: int) -> tuple[np.ndarray, np.ndarray]:
    return planes[2 * image, y], planes[2 * image + 1, y]


@kernel
def without_phase(task: Task, images: np.ndarray, phase: np.ndarray, out: np.ndarray) -> None:
    if handed_out(task, this_call()):
        return
    for image in range(len(images)):
        for y in portion(task, images.shape[1]):
            (cosine, sine), (real, imaginary) = parts_of_row(phase, image, y), parts_of_row(out, image, y)
            row = images[image, y]
            for x in range(len(row) // 2):
                real[x] = row[2 * x] * cosine[x] + row[2 * x + 1] * sine[x]
                imaginary[x] = row[2 * x + 1] * cosine[x] - row[2 * x] * sine[x]
            for x in range(len(row) // 2, len(real)):
                real[x] = imaginary[x] = 0


@kernel
def with_phase(task: Task, planes: np.ndarray, phase: np.ndarray, out: np.ndarray) -> None:
    if handed_out(task, this_call()):
        return
    for image in range(len(out)):
        for y in portion(task, out.shape[1]):
            (cosine, sine), (real, imaginary) = parts_of_row(phase, image, y), parts_of_row(planes, image, y)
            row = out[image, y]
            for x in range(len(row) // 2):
                row[2 * x] = real[x] * cosine[x] - imaginary[x] * sine[x]
                row[2 * x + 1] = real[x] * sine[x] + imaginary[x] * cosine[x]


@kernel
def unit_phase(task: Task, fields: np.ndarray, seen: np.ndarray, out: np.ndarray) -> None:
    if handed_out(task, this_call()):
        return
    for image in range(len(fields)):
        for y in portion(task, fields.shape[1]):
            row, flags, (real, imaginary) = fields[image, y], seen[image, y], parts_of_row(out, image, y)
            for x in range(len(flags)):
                a, b = row[2 * x] + np.float32(1e-15), row[2 * x + 1]
                factor = np.float32(flags[x]) / np.sqrt(a * a + b * b)
                real[x], imaginary[x] = a * factor, b * factor
            for x in range(len(flags), len(real)):
                real[x] = imaginary[x] = 0
