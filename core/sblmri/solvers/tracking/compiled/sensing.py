"""`Sensing`, with AᴴA as one fused pass for each coil."""

from functools import cached_property, lru_cache, partial

import numpy as np
import scipy.fft

from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators import nufft
from sblmri.solvers.tracking.compiled.column_fft import Plan, make_plan
from sblmri.solvers.tracking.compiled.encoding import adjoint_of_lines, lay_out_lines, normal_of_grid, normal_of_lines
from sblmri.solvers.tracking.compiled.lanes import STRIP
from sblmri.solvers.tracking.compiled.team import Span, Team
from sblmri.solvers.tracking.memo import derived
from sblmri.solvers.tracking.planes import aligned_empty, aligned_zeros, padded, to_complex, to_planes
from sblmri.solvers.tracking.sensing import Sensing

MAX_RADIX = 31
"""A length with a larger prime factor is transformed faster inside a smooth one of twice the size."""

COIL_GROUPS = 2
"""On a grid, the coils are summed in this many groups whatever the number of cores, so that the bits are the same."""


class LineSensing(Sensing):
    """Whole rows of a Cartesian grid."""

    frame: CartesianMeasurements

    def __init__(self, frame: CartesianMeasurements, maps: np.ndarray, team: Team) -> None:
        super().__init__(frame, maps)
        self._strips, self._team = derived(maps, "strips", lambda: _to_strips(maps)), team
        weights, self._plan = _in_plan_order(scipy.fft.ifftshift(self.coverage[:, 0]), 0, self.shape[0])
        self._weights = weights.astype(np.float32)[:, None].repeat(STRIP, axis=1)

    def normal(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        out, fixed = aligned_empty(*image.shape), (image, phase, self._strips, self._weights, self._plan)
        self._team.spans(lambda span: normal_of_lines(*fixed, span, self._room(), out), len(self._strips))
        return out

    @cached_property
    def backprojection(self) -> np.ndarray:
        (height, width), rows = self.shape, self.frame.lines
        lines = aligned_zeros(len(self._strips), self.coils, len(rows), 2, STRIP)
        lay_out_lines(
            scipy.fft.ifft(self.frame.kspace, norm="forward"), _centring(height)[rows], _centring(width), lines
        )
        no_phase = _no_phase(len(self.maps), self.shape)
        fixed = lines, _places(height)[(rows - height // 2) % height], no_phase, self._strips, make_plan(height)
        out = aligned_empty(*no_phase.shape)
        self._team.spans(lambda span: adjoint_of_lines(*fixed, span, self._room(), out), len(self._strips))
        return to_complex(out, width)

    def _room(self) -> np.ndarray:
        return aligned_empty(6, len(self._weights) + 1, 2, STRIP)


class GridSensing(Sensing):
    """Any sampling for which each coil's AᴴA is a convolution.

    That is a 2-D mask or, on a grid of twice the size, any trajectory (the Toeplitz form).
    """

    def __init__(self, frame: KspaceMeasurements, maps: np.ndarray, team: Team) -> None:
        super().__init__(frame, maps)
        self._strips, self._team = derived(maps, "strips", lambda: _to_strips(maps)), team
        if isinstance(frame, CartesianMeasurements):
            spectrum = scipy.fft.ifftshift(self.coverage)
        else:
            kernel = partial(nufft.toeplitz_kernel, frame.trajectory, self.shape, self.weights)
            spectrum = team.both(lambda: self.backprojection, kernel)[1]
        spectrum, along_y = _in_plan_order(spectrum, 0, self.shape[0])
        spectrum, along_x = _in_plan_order(spectrum, 1, self.shape[1])
        self._plans = along_y, along_x
        spectrum = np.pad(spectrum, ((0, -len(spectrum) % STRIP), (0, 0))).reshape(-1, STRIP, spectrum.shape[1])
        self._spectrum = np.ascontiguousarray(spectrum.swapaxes(1, 2), np.float32)

    def normal(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        groups, (blocks, length, _) = min(COIL_GROUPS, self.coils), self._spectrum.shape

        def add_up(group: int) -> np.ndarray:
            coils: Span = self.coils * group // groups, self.coils * (group + 1) // groups
            room = aligned_empty(2, max(blocks * STRIP, padded(length)), 2, STRIP)
            sheets = aligned_empty(2, len(self._strips), len(self.maps), self.shape[0] + 1, 2, STRIP)
            spectrum, out = aligned_empty(blocks, image.shape[2] + 1, 2, STRIP), aligned_empty(*image.shape)
            normal_of_grid(image, phase, self._strips, self._spectrum, *self._plans, coils, room, sheets, spectrum, out)
            return out

        total, *others = self._team.each(add_up, groups)
        for other in others:
            total += other
        return total


def _to_strips(maps: np.ndarray) -> np.ndarray:
    """Complex (set, coil, y, x) as float32 (strip, coil, set, y, real or imaginary, lane)."""
    sets, coils, height, width = maps.shape
    if width != padded(width):
        maps = np.pad(maps, ((0, 0), (0, 0), (0, 0), (0, padded(width) - width)))
    parts = maps.reshape(sets, coils, height, -1, STRIP).transpose(3, 1, 0, 2, 4)
    strips = aligned_empty(len(parts), coils, sets, height, 2, STRIP)
    strips[..., 0, :], strips[..., 1, :] = parts.real, parts.imag
    return strips


@lru_cache(maxsize=4)
def _no_phase(sets: int, shape: tuple[int, int]) -> np.ndarray:
    return to_planes(np.ones((sets, *shape)))


@lru_cache(maxsize=16)
def _centring(size: int) -> np.ndarray:
    """A shift by size // 2 on the other side of an inverse FFT, as factors of a centred axis, with the FFT's scale."""
    return (np.exp(-2j * np.pi * (np.arange(size) - size // 2) * (size // 2) / size) / size**0.5).astype(np.complex64)


@lru_cache(maxsize=16)
def _places(size: int) -> np.ndarray:
    return np.argsort(make_plan(size).frequencies)


def _in_plan_order(weights: np.ndarray, axis: int, size: int) -> tuple[np.ndarray, Plan]:
    """The same convolution of `size` pixels along `axis`, as weights for a quick transform, scaled for its inverse."""
    length = weights.shape[axis]
    if make_plan(length).radices.max(initial=1) > MAX_RADIX:
        longer = scipy.fft.next_fast_len(2 * size - 1, real=True)
        offsets = (np.arange(longer) + longer // 2) % longer - longer // 2
        spread = scipy.fft.ifft(weights, axis=axis).take(offsets % length, axis)
        weights, length = scipy.fft.fft(spread, axis=axis).real, longer
    plan = make_plan(length)
    return weights.take(plan.frequencies, axis) / length, plan
