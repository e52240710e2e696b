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
_CELLS = 24
_LEVELS = np.geomspace(1e-6, 1e10, 17, dtype=np.float32)
"""The τ that are tried, in units of σ²."""
_GAP_POWER = {False: 2, True: 3.5}
"""A gap costs about twice its share of a band's samples, since those that are left must also find the support.
For a tracked change it costs more, because its estimate has been shrunk, and looks sparser than it is."""
_SLOPE_MARGIN = 0.125
"""Rings. A steep spectrum's power is compared with that of places this much further in and out."""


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
    left = context.energy(inferred.mean.residual) / (2 * context.settings.pixels * encoding.share)
    if encoding.is_complete:
        weights, borne_out = Causes(0, 0, 0, 0, noise=1, residual=0, deficit=0, misfit=1, inherited=0, ghosts=0), 1.0
    else:
        borne_out = _noise_borne_out(observation, inferred, left)
    is_change = state.is_tracked and parameters.carries_mean
    planes, gaps = np.array([1, parameters.phase_error if is_estimated else 1]), _unresolved(observation)
    unresolved = context.backend.wavelets.band_means(gaps)
    amplified = shares * np.maximum(1 - observation.band_coverage - unresolved, 0)

    pixels = inferred.image[:, ::2, ::2]
    energy = pixels.real**2 + pixels.imag**2
    usual, both_planes = float(energy.mean()), float(planes.sum()) / len(energy)
    in_object = energy / (energy + (parameters.object_level * noise + 0.1 * usual))
    residual = max(left - noise / 2, 0) * (1 - encoding.share) / max(encoding.share, 0.1)
    deficit = _deficit(
        inferred.image, state.covered > parameters.stale, gaps, _pace(encoding), parameters.expected_power
    )
    disagreement = max(inferred.misfit - parameters.noise_margin * measured_noise, 0) * encoding.coils
    misfit = weights.misfit * max(disagreement, unexplained * usual)
    ghosts = weights.ghosts * state.unsteadiness * usual
    spread = weights.residual * residual + weights.deficit * deficit + ghosts + misfit

    cells = in_object * (spread * both_planes / (float(in_object.mean()) + 1e-30))
    cells += weights.noise * both_planes * borne_out * noise * encoding.share
    of_variance = borne_out * (weights.posterior * shares + weights.amplified * amplified)
    cells += _summed(context, state.variance, planes, of_variance)
    cells += _summed(context, _aliases(observation, inferred, unresolved, is_change), planes, weights.aliases * shares)
    change = 2 * float(context.band_means(inferred.energies) @ amplified) / (usual + 1e-100)
    unfolded = weights.unfolded * change**0.5 * (is_estimated or not context.seen.all()) * amplified
    cells += _summed(context, inferred.energies, planes, unfolded)
    if state.blind.size:
        cells += weights.inherited * state.blind
    return cells, misfit * both_planes / (float(cells.mean()) + 1e-100)


def blind_variance(observation: Observation, inferred: Inferred) -> np.ndarray:
    """Of a frame solved alone: the part of its error that measuring the same places again would not take away."""
    context, wavelets = observation.context, observation.context.backend.wavelets
    weight = 0 if observation.encoding.is_complete else context.parameters.alone_weights.aliases
    aliases = _aliases(observation, inferred, wavelets.band_means(_unresolved(observation)), False)
    return np.ascontiguousarray(_summed(context, aliases, np.ones(2), weight * wavelets.shares))


def _noise_borne_out(observation: Observation, inferred: Inferred, left: float) -> float:
    """The share of σ² that the residual bears out. σ² may be only a bound, which sharp edges raise.

    Noise leaves a residual of its own size, less what the fit absorbs. `left` is the part that the maps can show.
    """
    context, encoding, noise = observation.context, observation.encoding, observation.noise
    sample = inferred.variances[:, :, ::5, ::3]
    absorbed = context.mean_of(sample / (sample + noise)) / (encoding.share * encoding.coils)
    expected = noise * max(1 - absorbed, _LEAST_MEASURED)
    return min(context.parameters.noise_margin * max(inferred.misfit, left) / expected, 1)


def _aliases(observation: Observation, inferred: Inferred, unresolved: np.ndarray, is_change: bool) -> np.ndarray:
    """Each cell's error from the share of its band that is `unresolved`. A band that is sparse enough has none.

    The samples determine only so many of a band's cells, the strongest first. So the aliases act as a noise τ, at
    which the mean gain has fallen to that share.
    """
    context, noise = observation.context, observation.noise
    height, width = ((size + 1) // 2 for size in context.settings.shape)
    sample = inferred.energies[:, :, :: max(height // _CELLS, 1), : width : max(width // _CELLS, 1)]
    sample = sample.swapaxes(0, 1).reshape(len(unresolved), 1, -1) / np.float32(noise) + 1
    inverses = 1 / (sample + _LEVELS[:, None])
    odds = np.log(_LEVELS * inverses.sum(axis=2) / np.vecdot(inverses, sample))
    determined = (1 - unresolved.astype(float).clip(1e-9, 0.999)) ** _GAP_POWER[is_change]
    levels = [np.interp(*pair, np.log(_LEVELS)) for pair in zip(np.log(1 / determined - 1), odds, strict=True)]
    return context.backend.posterior_variances(inferred.energies, (noise * np.exp(levels)).astype(np.float32))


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
    rings, radii, flattening = _rings(covered.shape)
    places, count = 2 * rings + measured, 2 * rings.max() + 2
    (missing, present), (of_missing, of_present), (weights, _), (at_missing, at_present) = (
        np.bincount(places, values, count).reshape(-1, 2).T
        for values in (None, power * flattening, gaps.ravel() / flattening, radii)
    )
    known = np.flatnonzero(present)
    # A spectrum falls by orders of magnitude, and also within a ring, whose measured places tend to lie further in.
    around = at_missing / np.maximum(missing, 1) + np.array([[-_SLOPE_MARGIN], [0], [_SLOPE_MARGIN]])
    profile = np.log(of_present[known] / present[known] + 1e-30)
    typical = np.exp(np.interp(around, at_present[known] / present[known], profile))
    least, most = expected[0] * typical[1:].min(axis=0), expected[1] * typical[:2].max(axis=0)
    found = of_missing / np.maximum(missing, 1)
    amiss = np.maximum(least - found, 0) + np.maximum(found - most, 0)
    # In the innermost rings, the energy falls too steeply for neighbours to be compared.
    return float(amiss[2:] @ weights[2:]) / len(power)


@lru_cache(maxsize=8)
def _rings(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each place's ring, its radius in rings, and a factor that about evens out an image's spectrum."""
    radii = np.hypot(*np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij")).ravel()
    return (radii * _RINGS).astype(np.int64), radii * _RINGS, (radii + 0.02) ** 2
