"""The prior of a cycle: each phase is sparse, and so is its change from the one before, all the way round.

For one wavelet coefficient c_p of the phases p,

    c_p ~ Normal(0, u_p)        c_{p+1} − c_p ~ Normal(0, v_p)        c_N = c_0

Its precision P is tridiagonal with two corners, so the Wiener filter G = Wᵀ (I + τP)⁻¹ W takes one sweep each way.
"""

from typing import NamedTuple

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


class Variances(NamedTuple):
    """u and v for every cell, and how far the samples and not the prior determine each: MacKay's γ."""

    own: np.ndarray
    changes: np.ndarray

    def determined(self, precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As if a cell were alike all round the cycle. `precisions` are the samples', for each band of one phase."""
        own, changes = (each * precisions[:, None, None] for each in self)
        return own / (own + 1), np.sqrt(changes / (changes + 4))


def first_variances(frames: Frames, image: np.ndarray, knots: int) -> Variances:
    """Of a beat that hardly changes, from a rough `image` of its mean."""
    own = frames.energies(image)
    own = np.repeat([own + own.mean(axis=(0, 2, 3), keepdims=True)], knots, axis=0)
    return Variances(knots * own, frames.job.parameters.first_change * own)


def learned_variances(
    frames: Frames, images: np.ndarray, determined: tuple[np.ndarray, np.ndarray], noise: float
) -> Variances:
    """MacKay's update, v = μ² / γ, from an estimate and how far that was `determined`. Neighbours pool their claims."""
    parameters = frames.job.parameters
    own, changes = (np.stack(list(map(frames.energies, x))) for x in (images, np.roll(images, -1, 0) - images))
    steady = changes.mean(axis=0) / determined[1].mean(axis=0)
    changes += parameters.neighbours * (np.roll(changes, 1, 0) + np.roll(changes, -1, 0) - 2 * changes)
    changes *= parameters.change_variance / determined[1]
    changes += parameters.whole_cycle * steady + parameters.change_floor * noise
    own *= parameters.image_variance * len(images) / np.sqrt(determined[0])
    return Variances(own + parameters.image_floor * noise, changes)
