"""`Backend`, each as one fused loop, shared among the cores. Tests hold every method to the plain one."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sblmri.data.settings import Settings
from sblmri.operators.encoding import Encoding
from sblmri.operators.nufft import Shape, in_band
from sblmri.solvers.compiled import bands, cells, density, encodings, fields, filters, motion, pixels, vectors
from sblmri.solvers.compiled.thread_pool import ThreadPool
from sblmri.solvers.tracking.backend import LANES, Backend, Search, aligned_empty, padded
from sblmri.solvers.tracking.encoding import FrameEncoding
from sblmri.solvers.tracking.prior import Constants

# A frame makes and drops many arrays of about a megabyte. glibc gives their pages back, and faults them in again at
# more than the cost of a pass, until it has once seen a larger block freed (see mallopt(3), M_MMAP_THRESHOLD).
np.empty(31 * 2**20, np.uint8)

_own = threading.local()


class CompiledBackend(Backend):
    def __init__(self, settings: Settings, threads: int | None = None) -> None:
        super().__init__(settings)
        self._pool = ThreadPool(threads, settings.pixels)

    def twin(self, encoding: Encoding, maps: np.ndarray, layouts: dict[str, np.ndarray]) -> FrameEncoding | None:
        return encodings.twin_of(encoding, maps, layouts, self._pool)

    def density_weights(self, trajectory: np.ndarray, shape: Shape, iterations: int) -> np.ndarray:
        weights = in_band(trajectory, shape).astype(np.float32)
        density.iterate(trajectory, iterations, np.empty(shape, np.float32), weights)
        return weights

    def energies(self, image: np.ndarray, spread: float) -> np.ndarray:
        out = aligned_empty(len(image), len(self.wavelets.shares), (self.height + 1) // 2, image.shape[2] // 2)
        bank, stages = self._bank(len(image)), self.wavelets.levels + 1
        self._pool.run(filters.energies, bank, image, np.float32(spread), out, stages=stages)
        return out

    def shrink(self, gains: np.ndarray, image: np.ndarray) -> np.ndarray:
        out = aligned_empty(*image.shape)
        self._pool.run(filters.shrink, self._bank(len(image)), gains, image, out, stages=2 * self.wavelets.levels + 1)
        return out

    def analysed(self, image: np.ndarray) -> np.ndarray:
        out = aligned_empty(len(image), len(self.wavelets.shares), *image.shape[1:])
        self._pool.run(bands.analyse, self._bank(len(image)), image, out, stages=self.wavelets.levels)
        return out

    def synthesised(self, coefficients: np.ndarray) -> np.ndarray:
        out = aligned_empty(len(coefficients), *coefficients.shape[2:])
        self._pool.run(bands.synthesise, self._bank(len(out)), coefficients, out, stages=self.wavelets.levels + 1)
        return out

    def accumulate(self, total: np.ndarray, own: np.ndarray | None, other: np.ndarray, gains: np.ndarray) -> None:
        arrays = total, gains if own is None else own, other, gains
        self._pool.run(bands.accumulate, *map(_stacked, arrays), own is not None)

    def advance(
        self, search: Search, shrunk: np.ndarray, mapped: np.ndarray, steps: tuple[float, float, float]
    ) -> None:
        self._pool.run(vectors.advance, search, shrunk, mapped, np.array(steps, np.float32))

    def blend(self, images: Sequence[np.ndarray], weights: Sequence[float] | np.ndarray) -> np.ndarray:
        if len(images) > (most := vectors.TERMS):
            return self.blend([self.blend(images[:most], weights[:most]), *images[most:]], [1, *weights[most:]])
        terms = _terms([image.ravel().view(np.float32) for image in images])
        out = aligned_empty(len(terms[0]))
        self._pool.run(vectors.blend, terms, np.array(weights, np.float32), out)
        return out.view(images[0].dtype).reshape(images[0].shape)

    def inners(self, image: np.ndarray, others: Sequence[np.ndarray]) -> list[float]:
        if len(others) > (most := vectors.TERMS):
            return self.inners(image, others[:most]) + self.inners(image, others[most:])
        out = np.empty((len(others), -(-image.size // vectors.CHUNK), LANES), np.float32)
        self._pool.run(vectors.inners, image.ravel(), _terms([other.ravel() for other in others]), out)
        return list(np.add.reduce(out, (1, 2), np.float64).tolist())

    def gains(self, variances: np.ndarray, noise: float) -> np.ndarray:
        return self._on_cells(cells.gains, [variances], np.array([noise], np.float32), False)

    def posterior_variances(self, variances: np.ndarray, noises: np.ndarray) -> np.ndarray:
        return self._on_cells(cells.gains, [variances], noises.astype(np.float32), True)

    def mixed(
        self, first: np.ndarray, second: np.ndarray, weights: tuple[float, float], offset: float = 0, least: float = 0
    ) -> np.ndarray:
        return self._on_cells(cells.mixed, [first, second], np.array([*weights, offset, least], np.float32))

    def learned_variances(
        self, energies: np.ndarray, expected: np.ndarray, inherited: np.ndarray, constants: Constants
    ) -> np.ndarray:
        return self._on_cells(cells.learned_variances, [energies, expected, inherited], constants)

    def without_phase(self, images: np.ndarray, phase: np.ndarray) -> np.ndarray:
        self._pool.run(pixels.without_phase, images.view(np.float32), phase, out := aligned_empty(*phase.shape))
        return out

    def with_phase(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        out = np.empty((len(image) // 2, self.height, self.width), np.complex64)
        self._pool.run(pixels.with_phase, image, phase, out.view(np.float32))
        return out

    def unit_phase(self, field: np.ndarray, seen: np.ndarray) -> np.ndarray:
        out = aligned_empty(2 * len(field), self.height, padded(self.width))
        self._pool.run(pixels.unit_phase, field.view(np.float32), seen, out)
        return out

    def regressors(self, image: np.ndarray) -> np.ndarray:
        self._pool.run(motion.regressors, image, self.width, self._scratch(), out := aligned_empty(4, *image.shape))
        return out

    def products(self, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        blocks = -(-self.height // self.pooled_rows)
        out = aligned_empty(firsts.shape[1] // 2, len(firsts), len(seconds), blocks, firsts.shape[3])
        self._pool.run(fields.products, firsts, seconds, self.pooled_rows, out)
        return out

    def solve(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        out = vectors.copy()
        fields.solve(matrices.copy().reshape(*matrices.shape[:3], -1), out.reshape(*out.shape[:2], -1))
        return out

    def interpolated(self, bumps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        out = aligned_empty(*rows.shape[:2], self.height, rows.shape[3])
        self._pool.run(fields.interpolated, bumps, _stacked(rows), _stacked(out))
        return out

    def combine(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self._pool.run(fields.combine, stack, np.ascontiguousarray(weights), out := aligned_empty(*stack.shape[1:]))
        return out

    def warp(self, image: np.ndarray, flow: np.ndarray) -> np.ndarray:
        self._pool.run(motion.warp, image, flow, self.width, self._scratch(), out := aligned_empty(*image.shape))
        return out

    def _on_cells(self, work: Callable[..., Any], arrays: list[np.ndarray], *constants: Any) -> np.ndarray:
        planes, bands, rows, columns = shape = arrays[0].shape
        out = aligned_empty(planes * bands, rows * columns)
        self._pool.run(work, *[array.reshape(out.shape) for array in arrays], *constants, out)
        return out.reshape(shape)

    def _scratch(self) -> np.ndarray:
        return aligned_empty(self._pool.size, 6, padded(self.width + 2 * motion.MARGIN))

    def _bank(self, planes: int) -> filters.FilterBank:
        """The calling thread's own, which is likely to be in the cache."""
        wavelets, made_for, seats = getattr(_own, "made_for", (None, 0, 0))
        if wavelets is not self.wavelets or made_for != planes or seats < self._pool.size:
            _own.made_for = self.wavelets, planes, self._pool.size
            _own.bank = filters.make_filter_bank(*_own.made_for)
        return _own.bank


def _terms(images: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    return (*images, *images[:1] * (vectors.TERMS - len(images)))


def _stacked(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, *array.shape[2:])
