"""How far each pixel may be from the truth, without a reference.

The posterior variance Φ takes the learned prior and the coil maps as certain. So it is only one of several causes of
error, each computed from the frame, and the others check the model against the measurements themselves. Their
weights were fitted once, on generated scans, by `benchmarks.error_weights`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d

from sblmri.solvers.tracking.encoding import FrameEncoding
from sblmri.solvers.tracking.inference import Inferred
from sblmri.solvers.tracking.observation import Context, Observation
from sblmri.solvers.tracking.parameters import Causes
from sblmri.solvers.tracking.state import FilterState

_LEAST_MEASURED = 0.02
_RINGS = 24
_COLUMNS = 32


class Evidence(NamedTuple):
    """What is known of a solved frame's error. `state` is what the frame leaves to the next.

    `unexplained` and `measured_noise`, which is a σ², are the calibration's. Where the maps are
    estimated, an error in the phase does not count.
    """

    observation: Observation
    inferred: Inferred
    state: FilterState
    unexplained: float = 0.0
    measured_noise: float = np.inf
    is_estimated: bool = False


def posterior_variance(observation: Observation, variances: np.ndarray) -> np.ndarray:
    """Φ = g τ. A band's τ is the noise, and the aliases of the other cells' errors, over the share that is measured."""
    context, noise = observation.context, observation.noise
    measured = observation.band_coverage.clip(_LEAST_MEASURED, 1)
    sample = variances[:, :, ::7, ::5].swapaxes(0, 1).reshape(len(measured), -1)
    level = noise / measured
    for _ in range(2):
        others = (sample / (sample + level[:, None])).mean(axis=1) * level
        level = (noise + context.parameters.aliasing * (1 - measured) * others) / measured
    return context.backend.posterior_variances(variances, level)


def error_variance(evidence: Evidence, weights: Causes[float]) -> tuple[np.ndarray, float]:
    """E|error|² for every cell (set, y, x), as the weighted sum of its causes; and the share that is the misfit's.

    A fully sampled frame is its inverse FFT, whose error is the noise, and no more.
    """
    observation, inferred, state, unexplained, measured_noise, is_estimated = evidence
    context, encoding, noise = observation.context, observation.encoding, observation.noise
    parameters, shares = context.parameters, context.backend.wavelets.shares
    if encoding.is_complete:
        weights = Causes(0, 0, 0, 0, noise=1, residual=0, deficit=0, misfit=1, inherited=0, ghosts=0)
    planes, gaps = np.array([1, parameters.phase_error if is_estimated else 1]), _unresolved(observation)
    unresolved = shares * context.backend.wavelets.band_means(gaps)
    amplified = np.maximum(shares * (1 - observation.band_coverage) - unresolved, 0)

    pixels = inferred.image[:, ::2, ::2]
    energy = pixels.real**2 + pixels.imag**2
    usual, both_planes = float(energy.mean()), float(planes.sum()) / len(energy)
    in_object = energy / (energy + (parameters.object_level * noise + 0.1 * usual))
    left = context.energy(inferred.mean.residual) / (2 * context.settings.pixels * encoding.share)
    residual = max(left - noise / 2, 0) * (1 - encoding.share) / max(encoding.share, 0.1)
    deficit = _deficit(
        inferred.image, state.covered > parameters.stale, gaps, _pace(encoding), parameters.expected_power
    )
    disagreement = max(inferred.misfit - parameters.noise_margin * measured_noise, 0) * encoding.coils
    misfit = weights.misfit * max(disagreement, unexplained * usual)
    ghosts = weights.ghosts * state.unsteadiness * usual
    spread = weights.residual * residual + weights.deficit * deficit + ghosts + misfit

    cells = in_object * (spread * both_planes / (float(in_object.mean()) + 1e-30))
    cells += weights.noise * both_planes * noise * encoding.share
    cells += _summed(context, state.variance, planes, weights.posterior * shares + weights.amplified * amplified)
    change = 2 * float(context.band_means(inferred.energies) @ amplified) / (usual + 1e-100)
    unfolded = weights.unfolded * change**0.5 * (is_estimated or not context.seen.all()) * amplified
    cells += _summed(context, inferred.energies, planes, weights.aliases * unresolved + unfolded)
    if state.blind.size:
        cells += weights.inherited * state.blind
    return cells, misfit * both_planes / (float(cells.mean()) + 1e-100)


def blind_variance(observation: Observation, inferred: Inferred) -> np.ndarray:
    """Of a frame solved alone: the part of its error that measuring the same places again would not take away."""
    context, wavelets = observation.context, observation.context.backend.wavelets
    weight = 0 if observation.encoding.is_complete else context.parameters.alone_weights.aliases
    unresolved = wavelets.shares * wavelets.band_means(_unresolved(observation))
    return np.ascontiguousarray(_summed(context, inferred.energies, np.ones(2), weight * unresolved))


def _summed(context: Context, cells: np.ndarray, planes: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Over the two planes and the bands of each set, with a weight for each."""
    sums = (planes[:, None] * bands).ravel().astype(np.float32) @ cells.reshape(len(cells) // 2, 2 * len(bands), -1)
    return sums.reshape(-1, *cells.shape[2:])[..., : (context.backend.width + 1) // 2]


def _unresolved(observation: Observation) -> np.ndarray:
    """What is not measured, and lies in wider gaps than the coils can bridge. Two sets of maps share them."""
    context, encoding = observation.context, observation.encoding
    if encoding.is_uniform_with_one_coil:
        return context.parameters.coherence * (1 - encoding.coverage)
    pace = _pace(encoding)
    along_y, along_x = (_smoothing(size)[::pace] for size in np.shape(encoding.coverage))
    sets = 1 + np.count_nonzero(context.seen[1:]) / context.settings.pixels
    bridged = along_y @ encoding.coverage @ along_x.T * (context.parameters.bridged_gap * encoding.coils**0.5 / sets)
    return (1 - encoding.coverage[::pace, ::pace]) * np.exp(-np.minimum((bridged * bridged) ** 2, 30))


def _pace(encoding: FrameEncoding) -> int:
    """Of a large k-space, every other place along each axis is enough, unless a pattern on the grid may favour it."""
    return 1 if encoding.on_grid or min(encoding.shape) < 192 or any(n % 4 for n in encoding.shape) else 2


@lru_cache(maxsize=8)
def _smoothing(size: int) -> np.ndarray:
    return gaussian_filter1d(np.eye(size, dtype=np.float32), 1.5, axis=0, mode="nearest")


def _deficit(
    images: np.ndarray, covered: np.ndarray, gaps: np.ndarray, pace: int, expected: tuple[float, float]
) -> float:
    """The mean energy that the image lacks in `gaps` that go unmeasured, against measured places as far out.

    A posterior mean has less energy than the truth by just its error. So this sees what the model cannot: the far
    side of a partial Fourier scan, the corners that spokes miss, and outer lines that never come. Energy far
    above what is `expected` counts too: a fit to wrong maps puts it there, where nothing contradicts it.
    """
    covered = covered[::pace, ::pace]
    measured = covered.ravel()
    if measured.all() or not measured.any():
        return 0.0
    if covered.shape[1] == 1:
        columns = images[..., :: max(1, images.shape[2] // _COLUMNS)]
        parts = scipy.fft.fft(columns.swapaxes(0, 1).reshape(len(measured), -1), axis=0, norm="ortho").view(np.float32)
        power = scipy.fft.fftshift(np.vecdot(parts, parts)) / columns.shape[2]
    else:
        # Folding an image leaves every `pace`-th sample of its spectrum.
        folded = images.reshape(len(images), pace, len(covered), pace, -1).sum(axis=1).sum(axis=2) / np.float32(pace)
        spectra = scipy.fft.fftshift(scipy.fft.fft2(folded, norm="ortho"), (1, 2))
        power = (spectra.real**2 + spectra.imag**2).sum(axis=0).ravel()
    rings, flattening = _rings(covered.shape)
    places, count = 2 * rings + measured, 2 * rings.max() + 2
    (missing, present), (of_missing, of_present), (weights, _) = (
        np.bincount(places, values, count).reshape(-1, 2).T
        for values in (None, power * flattening, gaps.ravel() / flattening)
    )
    known = np.flatnonzero(present)
    typical = np.interp(np.arange(len(present)), known, of_present[known] / present[known])
    found = of_missing / np.maximum(missing, 1)
    amiss = np.maximum(expected[0] * typical - found, 0) + np.maximum(found - expected[1] * typical, 0)
    # In the innermost rings, the energy falls too steeply for neighbours to be compared.
    return float(amiss[2:] @ weights[2:]) / len(power)


@lru_cache(maxsize=8)
def _rings(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each place's ring, and a factor that about evens out an image's spectrum."""
    radii = np.hypot(*np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij")).ravel()
    return (radii * _RINGS).astype(np.int64), (radii + 0.02) ** 2
