"""`Passes`, each as one fused loop, shared among the cores. Tests hold every method to the plain one."""

import threading
from collections.abc import Callable
from itertools import cycle

import numpy as np
from scipy.linalg.blas import saxpy

from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.data.settings import Settings
from sblmri.solvers.tracking.compiled import cells, filters, motion, pixels
from sblmri.solvers.tracking.compiled.sensing import GridSensing, LineSensing
from sblmri.solvers.tracking.compiled.team import Span, Team
from sblmri.solvers.tracking.hierarchy import Constants
from sblmri.solvers.tracking.passes import Passes, Search, T, U
from sblmri.solvers.tracking.planes import aligned_empty, padded
from sblmri.solvers.tracking.sensing import Sensing

# A frame makes and drops many arrays of about a megabyte. glibc gives their pages back, and faults them in again at
# more than the cost of a pass, until it has once seen a larger block freed (see mallopt(3), M_MMAP_THRESHOLD).
np.empty(31 * 2**20, np.uint8)

_own = threading.local()


class CompiledPasses(Passes):
    def __init__(self, settings: Settings, threads: int | None = None) -> None:
        super().__init__(settings)
        self._team = Team(threads, settings.pixels)

    def both(self, first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
        return self._team.both(first, second)

    def sensing(self, frame: KspaceMeasurements, maps: np.ndarray) -> Sensing:
        if isinstance(frame, CartesianMeasurements) and frame.mask is None:
            return LineSensing(frame, maps, self._team)
        return GridSensing(frame, maps, self._team)

    def energies(self, image: np.ndarray, spread: float) -> np.ndarray:
        out = aligned_empty(len(image), len(self.wavelets.shares), (self.height + 1) // 2, image.shape[2] // 2)
        self._team.each(lambda p: filters.energies(self._bank(), image[p], np.float32(spread), out[p]), len(image))
        return out

    def shrink(self, gains: np.ndarray, image: np.ndarray) -> np.ndarray:
        out = aligned_empty(*image.shape)
        self._team.each(lambda p: filters.shrink(self._bank(), gains[p], image[p], out[p]), len(image))
        return out

    def advance(
        self, search: Search, shrunk: np.ndarray, mapped: np.ndarray, steps: tuple[float, float, float]
    ) -> None:
        fixed, size = (search, shrunk, mapped, np.array(steps, np.float32)), shrunk[0].size
        self._team.spans(lambda span: pixels.advance(*fixed, (span[0] * size, span[1] * size)), len(shrunk))

    def gains(self, variances: np.ndarray, noise: float) -> np.ndarray:
        out = aligned_empty(*variances.shape)
        cells.gains(variances.ravel(), np.float32(noise), np.float32(1), out.ravel())
        return out

    def posterior_variances(self, variances: np.ndarray, noises: np.ndarray) -> np.ndarray:
        out = aligned_empty(*variances.shape)
        sources, targets = (array.reshape(-1, out[0, 0].size) for array in (variances, out))
        for source, target, noise in zip(sources, targets, cycle(noises), strict=False):
            cells.gains(source, noise, noise, target)
        return out

    def mixed(
        self, first: np.ndarray, second: np.ndarray, weights: tuple[float, float], offset: float = 0, least: float = 0
    ) -> np.ndarray:
        out = aligned_empty(*first.shape)
        cells.mixed(first.ravel(), second.ravel(), np.array([*weights, offset, least], np.float32), out.ravel())
        return out

    def learned_variances(
        self, energies: np.ndarray, expected: np.ndarray, inherited: np.ndarray, constants: Constants
    ) -> np.ndarray:
        out = aligned_empty(*energies.shape)
        cells.learned_variances(energies.ravel(), expected.ravel(), inherited.ravel(), constants, out.ravel())
        return out

    def without_phase(self, images: np.ndarray, phase: np.ndarray) -> np.ndarray:
        out = aligned_empty(*phase.shape)
        for image, turns, pair in zip(images, _pairs(phase), _pairs(out), strict=True):
            pixels.without_phase(image.view(np.float32), turns, pair)
        return out

    def with_phase(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        out = np.empty((len(image) // 2, self.height, self.width), np.complex64)
        for pair, turns, result in zip(_pairs(image), _pairs(phase), out, strict=True):
            pixels.with_phase(pair, turns, result.view(np.float32))
        return out

    def unit_phase(self, field: np.ndarray, seen: np.ndarray) -> np.ndarray:
        out = aligned_empty(2 * len(field), self.height, padded(self.width))
        for values, flags, pair in zip(field, seen, _pairs(out), strict=True):
            pixels.unit_phase(values.view(np.float32), flags, pair)
        return out

    def regressors(self, image: np.ndarray) -> np.ndarray:
        out = aligned_empty(4, *image.shape)

        def fill(p: int) -> None:
            motion.slopes(image[p], self.width, self._lines(1)[0], out[0, p], out[1, p])
            out[2, p] = image[p]
            np.multiply(image[p], -1 if p % 2 else 1, out=out[3, p ^ 1])

        self._team.each(fill, len(image))
        return out

    def products(self, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        blocks = -(-self.height // self.pooled_rows)
        out = aligned_empty(firsts.shape[1] // 2, len(firsts), len(seconds), blocks, firsts.shape[3])
        self._team.spans(lambda span: pixels.products(firsts, seconds, self.pooled_rows, span, out), blocks)
        return out

    def combine(self, stack: np.ndarray, fields: np.ndarray) -> np.ndarray:
        out = aligned_empty(*stack.shape[1:])
        self._team.each(lambda p: pixels.combine(stack, np.ascontiguousarray(fields[p // 2]), p, out[p]), len(out))
        return out

    def blend(self, images: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
        total = np.zeros_like(images[0])
        for weight, image in zip(weights, images, strict=True):
            saxpy(image.view(np.float32).ravel(), total.view(np.float32).ravel(), a=weight)
        return total

    def warp(self, image: np.ndarray, flow: np.ndarray) -> np.ndarray:
        out = aligned_empty(*image.shape)

        def move(rows: Span) -> None:
            for pair, shifts, moved in zip(_pairs(image), flow, _pairs(out), strict=True):
                motion.warp(pair, shifts, self.width, rows, self._lines(6), moved)

        self._team.spans(move, self.height)
        return out

    def _lines(self, count: int) -> np.ndarray:
        return aligned_empty(count, padded(self.width + 2 * motion.MARGIN))

    def _bank(self) -> filters.FilterBank:
        """The calling thread's own, which is likely to be in its core's cache."""
        if getattr(_own, "wavelets", None) is not self.wavelets:
            _own.wavelets, _own.bank = self.wavelets, filters.make_filter_bank(self.wavelets)
        return _own.bank


def warm_up() -> None:
    """Run every compiled loop once, for the default wavelet."""
    passes, images = CompiledPasses(Settings((16, 16), "cartesian"), 1), np.ones((1, 16, 16), np.complex64)
    planes = passes.unit_phase(images, images != 0)
    for mask in (None, images[0] != 0):
        sensing = passes.sensing(CartesianMeasurements(images, np.arange(16), mask), images[None])
        sensing.normal(passes.without_phase(sensing.backprojection, planes), planes)
    energy, stack = passes.energies(planes, 0), passes.regressors(planes)
    passes.learned_variances(energy, energy, passes.mixed(energy, energy, (1, 1)), Constants(*np.ones(5, np.float32)))
    passes.advance(Search(*np.stack([planes] * 6)), passes.shrink(passes.gains(energy, 1), planes), planes, (1, 1, 1))
    passes.products(stack, stack)
    passes.with_phase(passes.warp(passes.combine(stack[:2], planes[None]), planes[None]), planes)


def _pairs(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(-1, 2, *planes.shape[1:])
