"""The prior of several frames together: each is sparse, and so is its change from the one before.

For one wavelet coefficient c_t of the frames t, with the move m_t that was expected,

    c_t ~ Normal(0, u_t)        c_t − c_{t−1} − m_t ~ Normal(0, v_t)

Its precision P is tridiagonal in time. So the Wiener filter G = Wᵀ (I + τP)⁻¹ W is a Kalman smoother for each
coefficient: one sweep forwards, and one back.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from sblmri.solvers.tracking.backend import aligned_empty, complex_inner, turned
from sblmri.solvers.tracking.observation import Context


class TimePrior:
    """u and v are learned from `images` (frame, plane, y, x). `flows` lead from each of them to the next.

    `noise` is σ², and `tau` is τ.
    """

    def __init__(
        self, context: Context, images: np.ndarray, flows: list[np.ndarray], noise: float, pause: Callable[[], None]
    ) -> None:
        self._backend, self._pause, parameters = context.backend, pause, context.parameters
        self._moves, self._clear, changes, level = [], [], [], 0.0
        for (before, after), flow in zip(pairwise(images), flows, strict=True):
            pause()
            move, clear, change = _move_and_change(context, before, after, flow, noise)
            self._moves.append(move + clear)
            self._clear.append(clear)
            changes.append(change)
            level += context.mean_of(change) / len(flows)
        self.noise = noise + parameters.model_error * level
        self.tau = parameters.joint_tempering * self.noise
        # τ/v of each link; and the pivots of I + τP, in a form that never subtracts.
        self._links = [self.tau / (each + parameters.joint_floor * self.noise) for each in changes]
        self._inverse_pivots, self._context, self._images = [], context, images
        earlier: np.ndarray | float = 0
        for image, link in zip(images, [*self._links, 0], strict=True):
            pause()
            own = 1 + earlier + self.tau / self._own_variance(image)
            self._inverse_pivots.append(pivot := 1 / (own + link))
            earlier = own * link * pivot

    def _own_variance(self, image: np.ndarray) -> np.ndarray:
        """u."""
        energy, parameters = self._context.energies(image), self._context.parameters
        signal = self._backend.gains(energy, self.noise) * energy
        return parameters.image_variance * signal + parameters.image_floor * self.noise

    def pull_of_a_draw(self, chances: Sequence[np.random.Generator]) -> np.ndarray:
        """σ²P d, for a d that is drawn with each frame's own generator.

        A change that the prior expects may also be wrong as a whole, by as much as itself, as at a sharp peak.
        """
        pull = np.zeros_like(self._images)

        def drawn(t: int, variance: np.ndarray) -> np.ndarray:
            white = chances[t].standard_normal(pull.shape[1:], np.float32)
            return self._backend.shrink(self.noise / np.sqrt(variance), white)

        for t, image in enumerate(self._images):
            self._pause()
            pull[t] += drawn(t, self._own_variance(image))
            if t:
                variance = self.tau / self._links[t - 1]
                whole = self._backend.shrink(self.noise / variance, self._clear[t - 1])
                change = drawn(t, variance) + chances[t].standard_normal() * whole
                pull[t] += change
                pull[t - 1] -= change
        return pull

    def shrink(self, images: np.ndarray, with_moves: bool = False) -> np.ndarray:
        """G images or, `with_moves`, the posterior mean of images that are seen through white noise τ."""
        backend, links, pivots, bands = self._backend, self._links, self._inverse_pivots, []
        for image in images:
            self._pause()
            bands.append(backend.analysed(image))
        for t, move in enumerate(self._moves if with_moves else ()):
            backend.accumulate(bands[t + 1], None, expected := backend.analysed(move), links[t])
            backend.accumulate(bands[t], None, expected, -links[t])
        backend.accumulate(bands[0], pivots[0], bands[0], np.zeros_like(pivots[0]))
        for t in range(1, len(bands)):
            backend.accumulate(bands[t], pivots[t], bands[t - 1], links[t - 1])
        out = aligned_empty(*images.shape)
        for t in reversed(range(len(bands))):
            self._pause()
            if t < len(links):
                backend.accumulate(bands[t], None, bands.pop(), links[t] * pivots[t])
            out[t] = backend.synthesised(bands[t])
        return out


def _move_and_change(
    context: Context, before: np.ndarray, after: np.ndarray, flow: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two parts of m, and v. A cell follows the flow and the gain only as far as they lessen its change."""
    backend, parameters = context.backend, context.parameters
    moved = backend.warp(before, flow) if flow.size else before
    moved = turned(moved, complex_inner(moved, after) / (context.energy(moved) + 1e-30))
    still, followed = (context.energies(after - each) + 1e-15 for each in (before, moved))
    ratio = np.minimum(followed / still, 1e6)
    move = backend.shrink(1 / (1 + ratio * ratio), moved - before)
    left = context.energies(after - before - move)
    # Without the clear part of what was tracked, a peak would be averaged with its neighbours where it went unmeasured.
    gains = parameters.change_gain * backend.gains(left, parameters.clear_change * noise)
    clear = backend.shrink(gains, after - before - move)
    return move, clear, backend.mixed(left, context.energies(move), (parameters.hindsight, parameters.move_error))
