"""A seeded family of generated scans, on which the model's parameters are chosen. It needs no data set.

A seed draws the size, the anatomy, breathing, the phase, 1 to 32 coils, an SNR of 15 to 55 dB, the sampling pattern,
and whether the body folds into the field of view. No scan comes with maps or a noise level.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from benchmarks.cases import Case, with_noise
from sblmri.operators import nufft
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.simulation.phantom import Phantom
from sblmri.simulation.undersampling import Undersampling


@dataclass(frozen=True)
class Recipe:
    """`breath` is the largest shift in pixels, `roughness` the phase's fine part in radians, and `view` the share of
    the body's height that the field of view spans. `flicker` is detail that is new in each frame, as from flow.
    A breath's length is drawn from `breath_frames`. `surplus` is the share by which the first frame is brighter than
    the steady state, and `jitter` how far each frame's phase strays, in radians."""

    seed: int
    shape: tuple[int, int]
    anatomy: str
    plan: Undersampling
    breath: float = 0
    roughness: float = 0.3
    flicker: float = 0.01
    view: float = 1
    frames: int = 24
    repeats_lines: bool = False
    breath_frames: tuple[float, float] = (20, 70)
    surplus: float = 0
    jitter: float = 0

    def __str__(self) -> str:
        plan = self.plan
        rate = f"1/{plan.acceleration}+{plan.centre_lines}" if plan.acceleration else f"{plan.fraction:.0%}"
        extras = ["breathing"] * bool(self.breath) + ["folded"] * (self.view < 1)
        extras += ["the same in every frame"] * self.repeats_lines + ["partial Fourier"] * bool(plan.partial_fourier)
        extras += ["nearing a steady state"] * bool(self.surplus) + ["phase jitter"] * bool(self.jitter)
        size = "×".join(map(str, self.shape))
        return ", ".join(
            [
                f"{self.anatomy} {size}",
                f"{plan.sampling} {rate}",
                f"{plan.coils} coils",
                f"{plan.noise_db:.0f} dB",
                *extras,
            ]
        )


def draw_recipe(seed: int, sides: tuple[int, int] = (72, 136)) -> Recipe:
    rng = np.random.default_rng([seed, 0])
    height, width = (int(side) for side in rng.integers(*sides, 2))
    coils = int(rng.choice([1, 2, 4, 8, 16, 32], p=[0.2, 0.05, 0.15, 0.4, 0.15, 0.05]))
    sampling = ("interleaved", "cartesian", "regular", "interleaved", "cartesian", "interleaved", "radial")[seed % 7]
    most = {1: 2, 2: 2, 4: 4}.get(coils, 6)
    plan: dict = {"sampling": sampling, "coils": coils, "snr_db": float(rng.triangular(15, 28, 55))}
    if sampling == "interleaved":
        plan |= {
            "acceleration": int(rng.integers(2, most + 1)) + (coils < 4),
            "centre_lines": int(rng.choice([0, 0, 8])),
        }
    elif sampling == "regular":
        plan |= {"acceleration": int(rng.integers(2, max(most - 1, 3))), "centre_lines": int(rng.integers(12, 25))}
    else:
        plan["fraction"] = fraction = float(rng.uniform(0.14, 0.28)) + 0.1 * (coils < 4)
        plan |= {"first_fraction": float(rng.choice([fraction, 0.6]))} if sampling == "cartesian" else {}
    if "acceleration" in plan and rng.random() < 0.25:
        plan["partial_fourier"] = 0.75
    folds = coils >= 8 and sampling != "radial" and rng.random() < 0.25
    return Recipe(
        seed,
        (height, width),
        anatomy=str(rng.choice(["heart", "heart", "organs"])),
        plan=Undersampling(**plan),
        breath=float(rng.choice([0, rng.uniform(1, 5)])),
        roughness=float(rng.choice([0, rng.uniform(0.1, 1)], p=[0.25, 0.75])),
        flicker=float(10 ** rng.uniform(-2.5, -1.2)),
        view=float(rng.uniform(0.6, 0.9)) if folds else 1,
        repeats_lines=sampling == "cartesian" and seed % 3 == 1,
    )


def draw_breathing(seed: int) -> Recipe:
    """Lines from a clinical array, and a body that always breathes and half the time folds in. It strains the maps."""
    recipe, rng = draw_recipe(7 * seed + (0, 2, 3, 5, 0, 1)[seed % 6], (72, 120)), np.random.default_rng([seed, 9])
    plan = replace(recipe.plan, coils=int(rng.choice([6, 8, 12, 16, 24])), snr_db=float(rng.uniform(22, 42)))
    if plan.acceleration:
        plan = replace(plan, acceleration=int(rng.integers(2, 5)))
    breath = float(rng.uniform(1, 5))
    return replace(recipe, plan=plan, breath=breath, view=float(rng.choice([1, rng.uniform(0.6, 0.95)])))


def draw_unsteady(seed: int) -> Recipe:
    """Plain interleaves of a signal that is still nearing its steady state, or whose phase jumps between frames."""
    recipe, rng = draw_recipe(7 * seed, (64, 104)), np.random.default_rng([seed, 8])
    recipe = replace(recipe, plan=replace(recipe.plan, centre_lines=0))
    return replace(recipe, jitter=rng.uniform(0.1, 0.5)) if seed % 2 else replace(recipe, surplus=rng.uniform(0.4, 2))


def generate(recipe: Recipe) -> Case:
    """The reference is the root sum of squares of the noise-free coil images; with one coil, that coil's image."""
    rng, plan = np.random.default_rng([recipe.seed, 1]), recipe.plan
    body = _unsteady(moving_body(recipe, rng), recipe)
    images = fold(body[:, None] * surface_coils(recipe.shape, plan.coils, rng), recipe.view)
    reference = np.linalg.norm(images, axis=1) if plan.coils > 1 else images[:, 0]
    shape, noise_std = reference.shape[1:], float(np.sqrt(np.mean(abs(reference) ** 2)) * 10 ** (-plan.noise_db / 20))
    if plan.sampling == "radial":
        spokes = plan.readouts(shape)
        paths = np.stack([nufft.golden_angle_radial(shape, spokes, t * spokes) for t in range(len(images))])
        kspace = with_noise(rng, np.stack(list(map(nufft.forward, images, paths))), noise_std)
        return Case(kspace.astype(np.complex64), reference, trajectory=paths, noise_std=noise_std)
    mask = np.zeros(reference.shape[:2], bool)
    for t, row in enumerate(mask):
        row[plan.lines(len(row), t, rng)] = True
    if recipe.repeats_lines:
        mask[:] = mask[1]
    kspace = with_noise(rng, to_kspace(images), noise_std) * mask[:, None, :, None]
    return Case(kspace.astype(np.complex64), reference, mask=mask, noise_std=noise_std)


def moving_body(recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    """Complex (frame, y, x). It is drawn at twice the size and cut down in k-space, so edges ring as a scan's do."""
    fine = (2 * recipe.shape[0], 2 * recipe.shape[1])
    series = {"heart": _heart, "organs": _organs}[recipe.anatomy](fine, recipe.frames, rng)
    grid = np.indices(fine, np.float32)
    reach = (1 + 0.3 * smooth_field(fine, 0.25, rng)) * np.array([1, rng.uniform(-0.5, 0.5)])[:, None, None]
    period, start = rng.uniform(*recipe.breath_frames), rng.uniform(0, 2 * np.pi)
    static = rng.uniform(0.3, 2) * smooth_field(fine, 0.4, rng) + recipe.roughness * 0.5 * smooth_field(fine, 0.05, rng)
    drift, images = recipe.roughness * 0.04 * smooth_field(fine, 0.5, rng), []
    for t, image in enumerate(series):
        depth = recipe.breath * np.sin(2 * np.pi * t / period + start)
        image = image + recipe.flicker * np.sqrt(image * image.mean()) * rng.standard_normal(fine) * 2
        if recipe.breath:
            image = ndimage.map_coordinates(image, grid + 2 * depth * reach, order=1, mode="nearest")
        phase = static + depth * drift + 2 * recipe.roughness * ndimage.gaussian_filter(image, 2)
        kspace = to_kspace((image * np.exp(1j * phase)).astype(np.complex64))
        images.append(to_image(kspace[tuple(slice(n - n // 2, 2 * n - n // 2) for n in recipe.shape)]))
    return np.stack(images)


def surface_coils(shape: tuple[int, int], coils: int, rng: np.random.Generator) -> np.ndarray:
    """Loops at uneven places round the body. They leave its middle darker."""
    if coils == 1:
        return np.ones((1, *shape), np.complex64)
    pixels = np.linspace(-1, 1, shape[1]) + 1j * np.linspace(-1, 1, shape[0])[:, None]
    bearings = 2 * np.pi * (np.arange(coils) + rng.uniform(0.2, 0.8, coils)) / coils
    loops = (rng.uniform(1.4, 1.7, coils) * np.exp(1j * bearings))[:, None, None]
    towards = 1 - pixels / loops
    return (towards.conj() / abs(towards) / (0.4 + abs(loops - pixels) ** 2) ** rng.uniform(1, 1.5)).astype(
        np.complex64
    )


def fold(images: np.ndarray, view: float) -> np.ndarray:
    """(..., y, x) as a field of view that spans the share `view` of their height sees them."""
    full = images.shape[-2]
    height = round(view * full)
    folded = np.zeros((*images.shape[:-2], height, images.shape[-1]), images.dtype)
    for row in range(full):
        folded[..., (row - (full - height) // 2) % height, :] += images[..., row, :]
    return folded


def _unsteady(body: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Dark tissue has the furthest to fall. The jitter has a slope across the body, as from a breath's field."""
    rng, times = np.random.default_rng([recipe.seed, 2]), np.arange(len(body))[:, None, None]
    surplus = recipe.surplus * np.exp(-times / rng.uniform(1, 4)) * (1.2 - abs(body) / abs(body).max())
    offset, slope = recipe.jitter * rng.standard_normal((2, *times.shape))
    phase = offset + slope * np.linspace(-0.5, 0.5, body.shape[1])[:, None]
    return body * ((1 + surplus) * np.exp(1j * phase)).astype(np.complex64)


def _heart(shape: tuple[int, int], frames: int, rng: np.random.Generator) -> list[np.ndarray]:
    phantom = Phantom(shape, rng.uniform(230, 340), complex(*rng.uniform(-15, 15, 2)), breath_mm=0)
    start, pace, contrast = rng.uniform(0, 1), rng.uniform(0.03, 0.07), rng.uniform(0.8, 1.4)
    return [phantom.image(start + pace * t).clip(0) ** contrast for t in range(frames)]


def _organs(shape: tuple[int, int], frames: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Textured blobs in an oval. One part moves to and fro without a rhythm, and some take up contrast agent."""
    grid = np.indices(shape, np.float32)
    y, x = 2 * grid / np.array(shape)[:, None, None] - 1
    body = np.hypot(y / rng.uniform(0.7, 1.1), x / rng.uniform(0.7, 1.1)) + 0.05 * smooth_field(shape, 0.15, rng) < 1
    tissue, uptake = np.full(shape, 0.3), np.zeros(shape)
    for grain, level in ((0.25, 0.3), (0.15, 0.6), (0.1, 0.9), (0.05, 1.3), (0.025, 1.6)):
        organ = smooth_field(shape, grain, rng) > level
        tissue[organ], uptake[organ] = rng.uniform(0.02, 0.9), rng.choice([0, rng.uniform(0, 0.6)])
    texture = body * (1 + 0.07 * smooth_field(shape, 0.012, rng) + 0.1 * smooth_field(shape, 0.04, rng)).clip(0)
    grip = np.exp(-((y - rng.uniform(-0.4, 0.4)) ** 2 + (x - rng.uniform(-0.4, 0.4)) ** 2) / 0.08)
    path = ndimage.gaussian_filter1d(rng.standard_normal((frames, 2)), 1.5, axis=0) * rng.uniform(0, 12)
    arrival, rise = rng.uniform(0, frames), rng.uniform(0.3, 4)
    stills = (texture * (tissue + uptake / (1 + np.exp((arrival - t) / rise))) for t in range(frames))
    return [
        ndimage.map_coordinates(still, grid + grip * shift[:, None, None], order=1, mode="nearest")
        for still, shift in zip(stills, path, strict=True)
    ]


def smooth_field(shape: tuple[int, int], grain: float, rng: np.random.Generator) -> np.ndarray:
    """A smooth random field of about unit variance, with features `grain` times the image's size."""
    knots = round(1 / grain) + 1
    return ndimage.zoom(rng.standard_normal((knots, knots)), np.array(shape) / knots, order=3, mode="nearest")
