"""How each frame comes from the beat: at which phase it was taken, and how the breath had moved and shaded it.

    frame t = exp(Σ s_tk (a_k + iθ_k) + g_t) · beat(φ_t), warped along Σ s_tk u_k

The amplitudes s, the smooth fields u, a and θ, the slow complex gain g and the phases φ start from the navigator and
the R waves. They are then fitted to the samples themselves.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from sblmri.data.cycle import Heartbeat
from sblmri.solvers.beat.frames import Frames
from sblmri.solvers.beat.navigator import Breathing
from sblmri.solvers.beat.report import no_rhythm
from sblmri.solvers.beat.splines import Splines
from sblmri.solvers.tracking.backend import MAX_SHIFT, padded, to_complex, turned

TIMING_NODES = (0, 0.36, 0.7, 1)
"""A beat's timing may bend at the end of systole and at the end of rapid filling, which vary less than its length."""
_PICKS = 6

Follow = Callable[[np.ndarray], np.ndarray]
"""Moves a beat along with a change of the motion, so that on average the frames see it where they saw it before."""


class View(NamedTuple):
    """One frame: the two knots that it lies between, with their shares; its flow, if any; its shaded phase."""

    knots: list[int]
    shares: list[float]
    flow: np.ndarray
    phase: np.ndarray


class Still:
    """A gated cine: frame t is knot t. `reach` is how many pixels the breath moves anything."""

    has_moved, reach = False, 0.0

    def __init__(self, frames: Frames) -> None:
        self.frames, self.knots, self.numbers = frames, len(frames.stamps), np.array(frames.measured)

    def view(self, number: int, phase: np.ndarray) -> View:
        return View([number, (number + 1) % self.knots], [1, 0], np.empty(0), phase)

    def forward(self, image: np.ndarray, view: View) -> np.ndarray:
        return image

    def back(self, image: np.ndarray, view: View) -> np.ndarray:
        return image

    def fit(self, beat: np.ndarray, phase: np.ndarray, weights: np.ndarray, coverage: np.ndarray) -> Follow:
        return lambda images: images


class Moving(Still):
    """The frames `numbers` of the normal `beats`. With `has_ecg`, the ends of a beat stay at its R waves."""

    has_moved = True

    def __init__(
        self,
        frames: Frames,
        knots: int,
        times: np.ndarray,
        beats: Sequence[Heartbeat],
        has_ecg: bool,
        breathing: Breathing,
    ) -> None:
        self.frames, self.knots, self._times, self._expiration = frames, knots, times, breathing.expiration
        starts, lengths = np.array([(beat.start_seconds, beat.rr_seconds) for beat in beats]).T
        self._beat = (np.searchsorted(starts, times, "right") - 1).clip(0)
        self.shares = (times - starts[self._beat]) / lengths[self._beat]
        self.numbers = np.array([n for n in frames.measured if not beats[self._beat[n]].rejected], int)
        if not len(self.numbers):
            raise no_rhythm("no signal during any normal beat")
        self._rr = float(np.median(lengths[self._beat[self.numbers]]))
        nodes = np.eye(len(TIMING_NODES))[slice(1, -1) if has_ecg else slice(None)]
        self._hats = np.column_stack([np.interp(self.shares, TIMING_NODES, node) for node in nodes])
        self._splines = Splines(frames.shape, frames.job.parameters.motion_knots)
        self.amplitudes, self._gains = breathing.amplitudes.copy(), np.zeros(len(times), complex)
        zoom = (1, 1, *np.divide(frames.shape, breathing.flows.shape[2:]))
        flows = ndimage.zoom(breathing.flows, zoom, order=1, mode="nearest", grid_mode=True)
        sets = len(frames.sensitivity.maps)
        self._fields = np.zeros((len(flows), sets, 4, *self._splines.shape), np.float32)
        self._fields[:, :, :2] = self._splines.coefficients(flows)[:, None]
        farthest = np.tensordot(abs(self.amplitudes).max(axis=0), abs(flows), 1).max()
        self.reach = float(farthest)
        self._steps = int(1.2 * farthest / MAX_SHIFT) + 1

    def view(self, number: int, phase: np.ndarray) -> View:
        knot, part = divmod(self.shares[number] * self.knots, 1)
        fields = self._padded(np.tensordot(self.amplitudes[number].astype(np.float32), self._fields, 1))
        fields[:, 2] += self._gains[number].real
        fields[:, 3] += self._gains[number].imag
        knots = [int(knot) % self.knots, int(knot + 1) % self.knots]
        return View(knots, [1 - part, part], fields[:, :2] / np.float32(self._steps), _shaded(phase, fields[:, 2:]))

    def forward(self, image: np.ndarray, view: View) -> np.ndarray:
        for _ in range(self._steps):
            image = self.frames.backend.warp(image, view.flow)
        return image

    def back(self, image: np.ndarray, view: View) -> np.ndarray:
        """The inverse of `forward`, to second order. It stands in for the adjoint, and only steers the search."""
        width, flow = self.frames.shape[1], np.zeros_like(view.flow)
        u, v = view.flow[:, 0, :, :width], view.flow[:, 1, :, :width]
        (u_y, u_x), (v_y, v_x) = (np.gradient(each, axis=(1, 2)) for each in (u, v))
        flow[:, 0, :, :width], flow[:, 1, :, :width] = u * (u_y - 1) - v * u_x, v * (v_x - 1) + u * v_y
        # Where the shading brightens, the samples count for no more than elsewhere.
        power = np.maximum(view.phase[0::2] ** 2 + view.phase[1::2] ** 2, 1)
        return self.forward(image / power.repeat(2, axis=0), view._replace(flow=flow))

    def depths(self, where: np.ndarray) -> np.ndarray:
        """For every frame, the mean shift in pixels under the weights `where` (y, x), along the breath's direction."""
        shifts = np.sum(self._splines.fields(self._fields[:, 0, :2]) * where, axis=(2, 3)) / (where.sum() + 1e-30)
        return self.amplitudes @ shifts @ shifts[0] / (np.linalg.norm(shifts[0]) + 1e-30)

    def fit(self, beat: np.ndarray, phase: np.ndarray, weights: np.ndarray, coverage: np.ndarray) -> Follow:
        """One Gauss-Newton step. Each frame's own few numbers come first, and the fields get what they leave."""
        backend, width = self.frames.backend, self.frames.shape[1]
        middle = np.average(self.amplitudes, 0, weights)
        used, before = self.amplitudes[self.numbers] - middle, np.tensordot(middle, self._fields, 1)
        # Amplitudes that are orthonormal over the frames separate the components.
        energies, axes = np.linalg.eigh(used.T @ (weights[self.numbers, None] * used))
        sizes = np.sqrt(energies.clip(1e-6 * energies.max() + 1e-30))
        apart = (self.amplitudes - middle) @ axes / sizes
        main, sums = self._padded(self._fields[0]), np.zeros_like(self._fields)
        steps, curvatures = np.zeros((2, len(self._times), 4))
        for number, observation in self.frames.observations(self.numbers):
            view = self.view(number, phase)
            pair = [beat[knot] for knot in view.knots]
            image = self.forward(backend.blend(pair, view.shares), view)
            regressors = backend.regressors(image)
            later = self.forward(backend.blend(pair, [-self.knots, self.knots]), view)
            changes = [backend.combine(regressors, main), later, image]
            mapped = [observation.encoding.normal(change, view.phase) for change in changes]
            changes, mapped = [*changes, regressors[3]], [*mapped, turned(mapped[2], 1j)]
            residual = observation.target(view.phase) - mapped[2]
            products = np.array([backend.inners(change, [residual, *mapped]) for change in changes])
            gram = products[:, 1:] + np.diag(1e-3 * products[:, 1:].diagonal() + 1e-30)
            steps[number] = np.linalg.solve(gram, products[:, 0])
            curvatures[number] = weights[number] / np.linalg.inv(gram).diagonal()
            slopes = regressors * backend.blend([residual, *mapped], [1, *-steps[number]])
            slopes = (slopes[:, 0::2] + slopes[:, 1::2]).swapaxes(0, 1)[..., :width]
            sums += np.multiply.outer(weights[number] * apart[number], self._splines.sums(slopes))
        parameters, now = self.frames.job.parameters, np.tensordot((axes * sizes).T, self._fields, 1)
        penalties = np.repeat([parameters.stiffness, parameters.shading_stiffness], 2)
        step = np.zeros_like(sums)
        for k, shares in enumerate(weights[self.numbers] * apart[self.numbers].T ** 2):
            products = self._products(beat, phase, shares, coverage / np.float32(weights.sum()))
            # Where little folds in, the second set has too little contrast of its own to be held by.
            stiffness = penalties * self._splines.curvatures(products[0])
            for n, each in enumerate(products):
                step[k, n] = self._splines.step(each, sums[k, n], now[k, n], stiffness, parameters.restraint)
        self._fields += np.tensordot(axes / sizes, step, 1)
        self._fit_timing(steps[:, 1], curvatures[:, 1])
        self._fit_courses(steps, curvatures)
        drift = self._padded(before - np.tensordot(np.average(self.amplitudes, 0, weights), self._fields, 1))
        flow = np.ascontiguousarray(drift[:, :2])
        return lambda images: np.stack([_shaded(backend.warp(image, flow), drift[:, 2:]) for image in images])

    def _products(self, beat: np.ndarray, phase: np.ndarray, shares: np.ndarray, coverage: np.ndarray) -> np.ndarray:
        """The regressors' products (set, 4, 4, y, x), as far as they are measured, from a few frames.

        Those are picked by the `shares` that the frames have in a field.
        """
        picks = np.searchsorted(np.cumsum(shares), (np.arange(_PICKS) + 0.5) / _PICKS * shares.sum())
        root, total = np.sqrt(scipy.fft.ifftshift(coverage) / np.float32(_PICKS)), np.zeros(1, np.float32)
        for number in self.numbers[picks.clip(0, len(shares) - 1)]:
            view = self.view(number, phase)
            regressors = self.frames.backend.regressors(self.forward(beat[view.knots[0]], view))
            seen = scipy.fft.ifft2(scipy.fft.fft2([to_complex(x, self.frames.shape[1]) for x in regressors]) * root)
            total = total + seen.real[:, None] * seen.real + seen.imag[:, None] * seen.imag
        return ndimage.gaussian_filter(np.moveaxis(total, 2, 0), 2, axes=(3, 4))

    def _fit_timing(self, steps: np.ndarray, curvatures: np.ndarray) -> None:
        """Each beat bends at its nodes. The mean beat does not: only the R waves can say where it lies."""
        members = [self.numbers[self._beat[self.numbers] == beat] for beat in np.unique(self._beat[self.numbers])]
        bends = []
        for own in members:
            weighted = self._hats[own].T * curvatures[own]
            gram = weighted @ self._hats[own]
            ridge = (0.01 * np.trace(gram) + 1e-30) * np.eye(len(gram))
            bends.append(np.linalg.solve(gram + ridge, weighted @ steps[own]).clip(-0.05, 0.05))
        for own, bend in zip(members, bends - np.mean(bends, axis=0), strict=True):
            self.shares[own] += self._hats[own] @ bend

    def _fit_courses(self, steps: np.ndarray, curvatures: np.ndarray) -> None:
        """The depth of the breath, and the gain. Then the end of expiration is made the origin again."""
        frame_seconds, used = float(np.median(np.diff(self._times))), self.numbers
        width = self.frames.job.parameters.amplitude_smoothing * self._rr / frame_seconds
        deeper = _smoothed(steps[:, 0].clip(-1, 1), curvatures[:, 0], width)[used]
        # What repeats with the heart belongs to the beat. Otherwise a held breath would take over the heart's motion.
        turns = np.exp(2j * np.pi * np.outer(self.shares[used], [1, 2, 3])).view(float)
        self.amplitudes[used, 0] += deeper - turns @ np.linalg.lstsq(turns, deeper - deeper.mean(), 0.1)[0]
        self._gains += _smoothed(
            steps[:, 2].clip(-0.3, 0.3) + 1j * steps[:, 3], curvatures[:, 2], self._rr / 2 / frame_seconds
        )
        self._gains -= self._gains[used].mean()
        at_rest = np.intersect1d(np.flatnonzero(self._expiration), used)
        if len(at_rest):
            self.amplitudes -= self.amplitudes[at_rest].mean(axis=0)

    def _padded(self, coefficients: np.ndarray) -> np.ndarray:
        height, width = self.frames.shape
        fields = np.zeros((*coefficients.shape[:-2], height, padded(width)), np.float32)
        fields[..., :width] = self._splines.fields(coefficients)
        return fields


def _shaded(planes: np.ndarray, logarithms: np.ndarray) -> np.ndarray:
    size, angle = np.exp(logarithms[:, 0].clip(-0.3, 0.3)), logarithms[:, 1]
    cosine, sine, out = size * np.cos(angle), size * np.sin(angle), np.empty_like(planes)
    out[0::2], out[1::2] = planes[0::2] * cosine - planes[1::2] * sine, planes[0::2] * sine + planes[1::2] * cosine
    return out


def _smoothed(values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(values * weights, width) / (ndimage.gaussian_filter1d(weights, width) + 1e-30)
