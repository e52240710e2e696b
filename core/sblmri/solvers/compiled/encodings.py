"""`FrameEncoding`, with AᴴA in fused backend."""

from functools import cached_property, lru_cache

import numpy as np
import scipy.fft

from sblmri.data.measurements import CartesianMeasurements
from sblmri.operators.encoding import CartesianEncoding, Encoding, NoncartesianEncoding, OffResonance
from sblmri.solvers.compiled import grid, gridding, lines
from sblmri.solvers.compiled.column_fft import Plan, make_plan
from sblmri.solvers.compiled.lanes import STRIP
from sblmri.solvers.compiled.stencils import axis_of, scales_of, stencils_of
from sblmri.solvers.compiled.strips import to_strips
from sblmri.solvers.compiled.thread_pool import ThreadPool
from sblmri.solvers.tracking.backend import aligned_empty, padded, to_complex, to_planes
from sblmri.solvers.tracking.encoding import FrameEncoding

MAX_RADIX = 31
"""A length with a larger prime factor is transformed faster inside a smooth one of twice the size."""


def twin_of(
    encoding: Encoding, maps: np.ndarray, layouts: dict[str, np.ndarray], pool: ThreadPool
) -> FrameEncoding | None:
    """Only the usual encodings themselves have one: whatever wraps or extends them may mean something else."""
    if type(encoding) is NoncartesianEncoding:
        return TrajectoryTwin(encoding, maps, layouts, pool)
    if type(encoding) is OffResonance and type(encoding.base) is NoncartesianEncoding:
        return OffResonanceTwin(encoding, maps, layouts, pool)
    if type(encoding) is CartesianEncoding:
        return (LineTwin if encoding.frame.mask is None else MaskTwin)(encoding, maps, layouts, pool)
    return None


class _InStrips(FrameEncoding):
    def __init__(self, encoding: Encoding, maps: np.ndarray, layouts: dict[str, np.ndarray], pool: ThreadPool) -> None:
        super().__init__(encoding, maps)
        self._pool = pool
        if "strips" not in layouts:
            layouts["strips"] = self._maps_in_strips()
        self._strips = layouts["strips"]

    def _maps_in_strips(self) -> np.ndarray:
        strips = aligned_empty(padded(self.shape[1]) // STRIP, self.coils, len(self.maps), self.shape[0], 2, STRIP)
        self._pool.run(to_strips, np.ascontiguousarray(self.maps).view(np.float32), strips)
        return strips

    def _make_scratch(self, *plans: Plan) -> np.ndarray:
        return aligned_empty(self._pool.size, 6, padded(max(len(plan.places) for plan in plans)) + 1, 2, STRIP)

    def _make_spectra(self, along_y: Plan, along_x: Plan) -> np.ndarray:
        # Without the spare row, the blocks would compete in the cache.
        rows = max(len(along_x.places), along_x.start + padded(self.shape[1])) + 1
        return aligned_empty(self.coils, len(along_y.places) // STRIP, rows, 2, STRIP)


class LineTwin(_InStrips):
    """Whole rows of a Cartesian grid."""

    frame: CartesianMeasurements

    def __init__(self, encoding: Encoding, maps: np.ndarray, layouts: dict[str, np.ndarray], pool: ThreadPool) -> None:
        super().__init__(encoding, maps, layouts, pool)
        weights, self._plan = _for_quick_plan(self.coverage, 0)
        self._weights = weights[self._plan.frequencies].repeat(STRIP, axis=1)

    def normal(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        out, scratches = aligned_empty(*image.shape), self._make_scratch(self._plan)
        self._pool.run(lines.normal_of_lines, image, phase, self._strips, self._weights, self._plan, scratches, out)
        return out

    @cached_property
    def backprojection(self) -> np.ndarray:
        (height, width), rows, plan = self.shape, self.frame.lines, make_plan(self.shape[0])
        along_x, blocks = make_plan(width), -(-len(rows) // STRIP)
        factors = _in_lanes(_centring(height)[np.resize(rows, (blocks, STRIP))]), _centring_in_lanes(width)
        kspace, scratches = (
            np.require(self.frame.kspace, np.complex64, ["C", "A", "W"]),
            self._make_scratch(plan, along_x),
        )
        laid_out = aligned_empty(*self._strips.shape[:2], blocks * STRIP, 2, STRIP)
        self._pool.run(lines.lay_out_lines, kspace, factors, along_x, scratches, laid_out)
        no_phase, places = _no_phase(len(self.maps), self.shape), plan.places[(rows - height // 2) % height]
        out = aligned_empty(*no_phase.shape)
        self._pool.run(lines.adjoint_of_lines, laid_out, places, no_phase, self._strips, plan, scratches, out)
        return to_complex(out, width)


class MaskTwin(_InStrips):
    """Any samples of a Cartesian grid."""

    def __init__(self, encoding: Encoding, maps: np.ndarray, layouts: dict[str, np.ndarray], pool: ThreadPool) -> None:
        super().__init__(encoding, maps, layouts, pool)
        weights, along_y = _for_quick_plan(self.coverage, 0)
        weights, along_x = _for_quick_plan(weights, 1)
        blocks = np.zeros((len(along_y.places), len(along_x.frequencies)), np.float32)
        blocks[: len(weights)] = weights[:, along_x.frequencies]
        self._weights = np.ascontiguousarray(blocks.reshape(-1, STRIP, blocks.shape[1]).swapaxes(1, 2))
        self._plans = along_y, along_x

    def normal(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        run, plans, out = self._pool.run, self._plans, aligned_empty(*image.shape)
        scratches, spectra = self._make_scratch(*plans), self._make_spectra(*plans)
        run(grid.to_spectra, image, phase, self._strips, plans, scratches, spectra)
        run(grid.masked, spectra, self._weights, self.shape[1], plans[1], scratches)
        run(grid.from_spectra, spectra, phase, self._strips, plans, scratches, out)
        return out


class TrajectoryTwin(_InStrips):
    """Samples off the grid."""

    def __init__(self, encoding: Encoding, maps: np.ndarray, layouts: dict[str, np.ndarray], pool: ThreadPool) -> None:
        super().__init__(encoding, maps, layouts, pool)
        self._stencils, self._signs = stencils_of(encoding.positions, self.shape)
        self._plans = axis_of(self.shape[0]).plan, axis_of(self.shape[1]).plan
        self._groups = np.arange(-(-self.coils % STRIP), self.coils).clip(0).reshape(-1, STRIP)
        self._slots = aligned_empty(len(self._groups), 2 * len(encoding.positions), 2, STRIP)
        self._slots[:] = 0
        self._scaled: tuple[np.ndarray, ...] = ()

    def normal(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        run, plans, (scratches, spectra, samples) = self._pool.run, self._plans, self._make_workspace()
        if not self._scaled or self._scaled[0] is not phase:
            self._scaled = phase, phase * scales_of(self.shape)
        phase = self._scaled[1]
        run(grid.to_spectra, image, phase, self._strips, plans, scratches, spectra)
        run(gridding.to_samples, spectra, self._stencils, self.shape[1], plans[1], samples)
        return self._from_slots(phase, scratches, spectra, samples)

    @cached_property
    def backprojection(self) -> np.ndarray:
        self._pool.run(gridding.fill_slots, self.frame.kspace, self._signs, self._groups, self._slots)
        return to_complex(
            self._from_slots(_scales_alone(len(self.maps), self.shape), *self._make_workspace()), self.shape[1]
        )

    def _make_workspace(self) -> tuple[np.ndarray, np.ndarray, gridding.SampleScratch]:
        spectra = self._make_spectra(*self._plans)
        tiles = aligned_empty(self._pool.size, self._stencils.touched.shape[1] * STRIP, 2, STRIP)
        starts = self._groups * spectra.shape[1] * spectra.shape[2]
        return self._make_scratch(*self._plans), spectra, gridding.SampleScratch(self._slots, starts, tiles)

    def _from_slots(
        self, phase: np.ndarray, scratches: np.ndarray, spectra: np.ndarray, samples: gridding.SampleScratch
    ) -> np.ndarray:
        run, plans, out = self._pool.run, self._plans, aligned_empty(*phase.shape)
        run(gridding.from_samples, samples, self.weights, self._stencils, plans[1], spectra)
        run(grid.from_spectra, spectra, phase, self._strips, plans, scratches, out)
        return out


class OffResonanceTwin(TrajectoryTwin):
    """Each time segment is one pass of `TrajectoryTwin`, with the segment's pixel factors in the phase."""

    def __init__(
        self, encoding: OffResonance, maps: np.ndarray, layouts: dict[str, np.ndarray], pool: ThreadPool
    ) -> None:
        super().__init__(encoding, maps, layouts, pool)
        in_time, self._in_space = encoding.segments
        self._in_time = (in_time * encoding.measured)[..., None]

    def normal(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        run, plans, workspace = self._pool.run, self._plans, self._make_workspace()
        if not self._scaled or self._scaled[0] is not phase:
            self._scaled = phase, *self._turned(to_complex(phase, self.shape[1]))
        (scratches, spectra, samples), kspace = workspace, np.zeros(self._slots[:, ::2, 0].shape, np.complex64)
        for in_time, turned in zip(self._in_time, self._scaled[1:], strict=True):
            run(grid.to_spectra, image, turned, self._strips, plans, scratches, spectra)
            run(gridding.to_samples, spectra, self._stencils, self.shape[1], plans[1], samples)
            kspace += in_time * self._from_visits()
        return self._adjoint(kspace, self._scaled[1:], workspace)

    @cached_property
    def backprojection(self) -> np.ndarray:
        self._pool.run(gridding.fill_slots, self.frame.kspace, self._signs, self._groups, self._slots)
        turned = self._turned(np.ones((len(self.maps), *self.shape), np.complex64))
        return to_complex(self._adjoint(self._from_visits(), turned, self._make_workspace()), self.shape[1])

    def _turned(self, phase: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(to_planes(phase * in_space) * scales_of(self.shape) for in_space in self._in_space)

    def _from_visits(self) -> np.ndarray:
        """The slots as complex (group, sample, lane)."""
        kspace = np.empty(self._slots[:, ::2, 0].shape, np.complex64)
        for part, out in enumerate((kspace.real, kspace.imag)):
            np.add(self._slots[:, ::2, part], self._slots[:, 1::2, part], out=out)
        return kspace

    def _adjoint(
        self,
        kspace: np.ndarray,
        turned: tuple[np.ndarray, ...],
        workspace: tuple[np.ndarray, np.ndarray, gridding.SampleScratch],
    ) -> np.ndarray:
        self._slots[:, 1::2], images = 0, []
        for in_time, phase in zip(self._in_time, turned, strict=True):
            part = in_time.conj() * kspace
            self._slots[:, ::2, 0], self._slots[:, ::2, 1] = part.real, part.imag
            images.append(self._from_slots(phase, *workspace))
        for image in images[1:]:
            images[0] += image
        return images[0]


@lru_cache(maxsize=4)
def _scales_alone(sets: int, shape: tuple[int, int]) -> np.ndarray:
    return _no_phase(sets, shape) * scales_of(shape)


@lru_cache(maxsize=4)
def _no_phase(sets: int, shape: tuple[int, int]) -> np.ndarray:
    return to_planes(np.ones((sets, *shape)))


@lru_cache(maxsize=16)
def _centring(size: int) -> np.ndarray:
    """A shift by size // 2 on the other side of an inverse FFT, as factors of a centred axis, with the FFT's scale."""
    return (np.exp(-2j * np.pi * (np.arange(size) - size // 2) * (size // 2) / size) / size**0.5).astype(np.complex64)


@lru_cache(maxsize=16)
def _centring_in_lanes(size: int) -> np.ndarray:
    return _in_lanes(_centring(size)[:, None].repeat(STRIP, axis=1))


def _in_lanes(values: np.ndarray) -> np.ndarray:
    """Complex (row, lane) as a strip."""
    return np.stack([values.real, values.imag], axis=1)


def _for_quick_plan(weights: np.ndarray, axis: int) -> tuple[np.ndarray, Plan]:
    """The convolution that centred `weights` make along `axis`, from zero frequency on and scaled for the inverse."""
    size = length = weights.shape[axis]
    weights = weights.take(np.arange(size) + size // 2, axis, mode="wrap")
    if make_plan(size).radices.max(initial=1) > MAX_RADIX:
        length = scipy.fft.next_fast_len(2 * size - 1, real=True)
        offsets = (np.arange(length) + length // 2) % length - length // 2
        weights = scipy.fft.fft(scipy.fft.ifft(weights, axis=axis).take(offsets % size, axis), axis=axis).real
    return weights / length, make_plan(length)
