"""The prior of a cycle: each phase is sparse, and so is its change from the one before, all the way round.

For one wavelet coefficient c_p of the phases p,

    c_p ~ Normal(0, u_p)        c_{p+1} − c_p ~ Normal(0, v_p)        c_N = c_0

Its precision P is tridiagonal with two corners, so the Wiener filter G = Wᵀ (I + τP)⁻¹ W takes one sweep each way.
"""

import numpy as np

from sblmri.solvers.beat.frames import Frames


class CyclePrior:
    """`own` is τ/u and `links` is τ/v, both (phase, plane, band, y, x) over the cells."""

    def __init__(self, frames: Frames, own: np.ndarray, links: np.ndarray) -> None:
        self._backend, self._pause, self.own, self.links = frames.backend, frames.job.pause, own, links
        # Gaussian elimination of one phase after another, in a form that never subtracts. Each leaves its successor
        # a tie to zero, and a tie to the last phase.
        self._pivots, self._closing = list[np.ndarray](), list[np.ndarray]()
        ground, closing, last = 1 + own[0], links[-1], 1 + own[-1]
        for p in range(len(own) - 1):
            self._pivots.append(pivot := 1 / (ground + closing + links[p]))
            self._closing.append(closing)
            last = last + ground * pivot * (closing + links[p] * (p == len(own) - 2))
            ground, closing = 1 + own[p + 1] + ground * pivot * links[p], closing * pivot * links[p]
        self._pivots.append(1 / last)
        self._onwards = [link * pivot for link, pivot in zip(links, self._pivots, strict=True)]
        self._closing = [closing * pivot for closing, pivot in zip(self._closing, self._pivots, strict=False)]
        self._zero = np.zeros_like(own[0])

    def shrink(self, images: np.ndarray) -> np.ndarray:
        """G images, for (phase, plane, y, x)."""
        return self._solved([self._backend.analysed(image) for image in images])

    def wiener_error(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """A draw of G (τP)^½ ξ, whose covariance is G − G²."""
        backend, bands = self._backend, []
        for own in self.own:
            bands.append(backend.analysed(rng.standard_normal(shape, np.float32)))
            backend.accumulate(bands[-1], np.sqrt(own), bands[-1], self._zero)
        for p, link in enumerate(self.links):
            change = backend.analysed(rng.standard_normal(shape, np.float32))
            backend.accumulate(bands[p], None, change, np.sqrt(link))
            backend.accumulate(bands[(p + 1) % len(bands)], None, change, -np.sqrt(link))
        return self._solved(bands)

    def _solved(self, bands: list[np.ndarray]) -> np.ndarray:
        self._pause()
        backend, last = self._backend, bands[-1]
        for p in range(len(bands) - 1):
            backend.accumulate(bands[p + 1], None, bands[p], self._onwards[p])
            backend.accumulate(last, None, bands[p], self._closing[p])
        backend.accumulate(last, self._pivots[-1], last, self._zero)
        for p in reversed(range(len(bands) - 1)):
            backend.accumulate(bands[p], self._pivots[p], bands[p + 1], self.links[p])
            backend.accumulate(bands[p], None, last, self._closing[p])
        return np.stack([backend.synthesised(each) for each in bands])


def energies_of(frames: Frames, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of every cell of each phase, and of its change to the next."""
    backend, spread = frames.backend, frames.job.parameters.spread
    own, changes = ([backend.energies(image, spread) for image in x] for x in (images, np.roll(images, -1, 0) - images))
    return np.stack(own), np.stack(changes)


def learned_prior(frames: Frames, own: np.ndarray, changes: np.ndarray, noise: float, tau: float) -> CyclePrior:
    """From the `energies_of` an estimate."""
    parameters = frames.job.parameters
    pooled = (1 - 2 * parameters.neighbours - parameters.whole_cycle) * changes
    pooled += parameters.neighbours * (np.roll(changes, 1, 0) + np.roll(changes, -1, 0))
    pooled += parameters.whole_cycle * changes.mean(axis=0)
    links = tau / (parameters.change_variance * pooled + parameters.change_floor * noise)
    variances = parameters.image_variance * own * (own / (own + noise)) + parameters.image_floor * noise
    return CyclePrior(frames, tau / variances, links)
