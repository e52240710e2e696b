"""Generated spokes and spirals with the faults of a real scanner, at the strengths that measured scans show.

They extend `benchmarks.family`, and the self-calibration's parameters are chosen on them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from benchmarks import family
from benchmarks.cases import Case, with_noise
from sblmri.operators import nufft
from sblmri.simulation.undersampling import Undersampling

SPIRAL_SECONDS = 0.006


@dataclass(frozen=True)
class Faults:
    """`delay` is in cycles per field of view, and `eddy_phase` and each readout's `jitter` are in radians.

    The scan's first readout is brighter by `transient`, and each frame's first is darker by `recovery`, as after a
    saturation pulse. `flutter` is the share by which the image changes smoothly from readout to readout, as under flow.
    The body is `overhang` times as wide as the field of view. `hertz` is the largest off-resonance, and `drift` is
    added to it over the scan.
    """

    delay: float = 0
    eddy_phase: float = 0
    jitter: float = 0
    transient: float = 0
    recovery: float = 0
    flutter: float = 0
    overhang: float = 1
    hertz: float = 0
    drift: float = 0


class Scan(NamedTuple):
    """A case of this many `readouts` a frame, the `sample_times` of each frame, and the first one's `field_map`."""

    case: Case
    readouts: int
    sample_times: np.ndarray
    field_map: np.ndarray


def draw(seed: int, frames: int = 16) -> tuple[family.Recipe, Faults]:
    """Every fourth is a spiral. The measured heart has a delay of 0.3, a phase of 0.24 and a flutter near 0.07."""
    rng = np.random.default_rng([seed, 7])
    side, sampling = 2 * int(rng.integers(40, 57)), "spiral" if seed % 4 == 3 else "radial"
    plan = Undersampling(
        sampling=sampling,
        fraction=float(rng.uniform(0.12, 0.2)) * (2 if sampling == "spiral" else 1),
        coils=int(rng.choice([6, 8, 12])),
        snr_db=float(rng.uniform(16, 32)),
    )
    anatomy, breath = str(rng.choice(["heart", "organs"])), float(rng.choice([0, rng.uniform(1, 3)]))
    recipe = family.Recipe(seed, (side, side), anatomy, plan, breath, float(rng.uniform(0.2, 0.8)), frames=frames)
    return recipe, Faults(
        delay=rng.uniform(-0.5, 0.5) * (0.1 if sampling == "spiral" else 1),
        eddy_phase=rng.uniform(0.05, 0.3),
        jitter=rng.uniform(0, 0.03),
        transient=rng.uniform(0, 0.4),
        recovery=rng.uniform(0.2, 0.5) * (seed % 3 == 0),
        flutter=rng.uniform(0.02, 0.08),
        overhang=rng.uniform(1.2, 1.5) if seed % 4 == 1 else 1,
    )


def generate(recipe: family.Recipe, faults: Faults) -> Scan:
    rng, plan, side = np.random.default_rng([recipe.seed, 1]), recipe.plan, recipe.shape[0]
    wide = 2 * round(side * faults.overhang / 2)
    body = family.moving_body(replace(recipe, shape=(wide, wide)), rng)
    images = body[:, None] * family.surface_coils((wide, wide), plan.coils, rng)
    inside = np.s_[..., (wide - side) // 2 : (wide + side) // 2, (wide - side) // 2 : (wide + side) // 2]
    reference, count = np.linalg.norm(images, axis=1)[inside], plan.readouts(recipe.shape)
    field = family.smooth_field((wide, wide), 0.3, rng)
    field *= faults.hertz / abs(field[abs(body[0]) > 0.2 * abs(body[0]).mean()]).max()
    modes = np.stack([family.smooth_field((wide, wide), 0.15, rng) for _ in range(3 * bool(faults.flutter))] or [field])
    delay = faults.delay * (np.eye(2) + 0.3 * rng.uniform(-1, 1, (2, 2)))
    bearing = rng.uniform(0, 2 * np.pi)
    eddy = faults.eddy_phase * np.array([np.sin(bearing), np.cos(bearing)])
    path_of = nufft.golden_angle_spiral if plan.sampling == "spiral" else nufft.golden_angle_radial
    paths = np.stack([path_of(recipe.shape, count, t * count) for t in range(len(images))])
    times = np.linspace(0, SPIRAL_SECONDS, paths.shape[1] // count)
    kspace = []
    for t, (coil_images, path) in enumerate(zip(images, paths, strict=True)):
        velocity = np.gradient(path.reshape(count, -1, 2), axis=1)
        velocity /= np.median(np.linalg.norm(velocity, axis=-1))
        true = (path + velocity.reshape(-1, 2) @ delay) * (wide / side)
        hertz = field + faults.drift * t / len(images)
        samples = _measured(coil_images, true.reshape(count, -1, 2), times, hertz)
        for mode in modes if faults.flutter else ():
            amount = faults.flutter / 6**0.5 * (rng.standard_normal((count, 2)) @ [1, 1j])[:, None]
            samples += amount * _measured(coil_images * mode, true.reshape(count, -1, 2), times, hertz)
        order = np.arange(count)
        gains = (1 + faults.transient * np.exp(-(order + t * count) / 8)) * (
            1 + faults.recovery * (order / count - 0.5)
        )
        phases = velocity[:, :1] @ eddy + faults.jitter * rng.standard_normal((count, 1))
        kspace.append((samples * (gains[:, None] * np.exp(1j * phases) * wide / side)).reshape(plan.coils, -1))
    noise_std = float(np.sqrt(np.mean(reference**2)) * 10 ** (-plan.noise_db / 20))
    noisy = with_noise(rng, np.stack(kspace), noise_std).astype(np.complex64)
    case = Case(noisy, reference, trajectory=paths, noise_std=noise_std)
    return Scan(case, count, np.tile(times, count), field[inside])


def _measured(images: np.ndarray, path: np.ndarray, times: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """(coil, readout, sample). Off-resonance is a polynomial through Chebyshev's nodes, unlike the solver's model."""

    def at(time: float) -> np.ndarray:
        turned = images * np.exp(-2j * np.pi * hertz * time).astype(np.complex64)
        return nufft.forward(turned, path.reshape(-1, 2)).reshape(len(images), *path.shape[:2])

    if not hertz.any():
        return at(0)
    order = 5 + int(4 * abs(hertz).max() * times[-1])
    nodes = np.polynomial.chebyshev.chebpts1(order)
    basis = np.polynomial.chebyshev.chebvander(2 * times / times[-1] - 1, order - 1)
    weights = basis @ np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, order - 1))
    return sum(weight * at((node + 1) / 2 * times[-1]) for node, weight in zip(nodes, weights.T, strict=True))
