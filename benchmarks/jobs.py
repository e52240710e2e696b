"""Scans from which a lab reads a number: a temperature, a bolus's curves, a ventricle's area, a device's contrast.

Each is 128×128, with 34 frames, 8 coils and no maps. The body changes while a frame is read. The anatomy around the
subject is the first frame of a cine, which is either the real one or generated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks import family
from benchmarks.cases import Case, random_lines
from benchmarks.scans import SETTLED, SIDE, moving_heart, ring_of_coils
from sblmri.operators.fourier import to_image, to_kspace

PATTERNS = ("interleaved-4", "random-6", "fixed-3")
FRAMES, SNR_DB = 34, 30
SHOTS = 4
"""A frame's lines are read in this many groups, each of which sees the body at its own time."""
RADIANS_A_DEGREE = 2 * np.pi * 42.577 * 3 * 0.01 * 0.010
"""The proton resonance shifts by 0.01 ppm a degree. This is at 3 T, with an echo time of 10 ms."""
BREATH_PIXELS, BREATH_FRAMES = 2, 14

ROWS, COLUMNS = np.indices((SIDE, SIDE)) - SIDE / 2

Body = Callable[[float], np.ndarray]


@dataclass(frozen=True)
class Job:
    """`truth` is complex. `errors` gives a series' named errors, and `curves` the (curve, frame) that a lab plots."""

    case: Case
    truth: np.ndarray
    errors: Callable[[np.ndarray], dict[str, float]]
    curves: Callable[[np.ndarray], np.ndarray]

    def coverage(self, draws: np.ndarray) -> tuple[float, float]:
        """How often the curves' 90% intervals hold the truth, and the spread over the error, from settled frames."""
        drawn = np.array([self.curves(series) for series in draws])[..., SETTLED:]
        error, spread = drawn.mean(axis=0) - self.curves(self.truth)[:, SETTLED:], drawn.std(axis=0, ddof=1)
        return float(np.mean(abs(error) < 1.645 * spread)), float(np.sqrt(np.mean(spread**2) / np.mean(error**2)))


def generated_cine(seed: int) -> np.ndarray:
    """Stands in for the real cine where parameters are chosen."""
    recipe = family.Recipe(seed, (SIDE, SIDE), ("heart", "organs")[seed % 2], family.Undersampling(), frames=1)
    return abs(family.moving_body(recipe, np.random.default_rng(seed)))


def thermometry(cine: np.ndarray, pattern: str, seed: int, breath: float = 0) -> Job:
    """A focus heats for ten frames and then cools, while the field drifts. Errors are in °C, in its middle 3×3."""
    rng = np.random.default_rng(seed)
    anatomy, distance = moving_heart(cine, 0, rng)[0], _distance(rng.integers(-24, 25, 2))
    width, rate, organ = rng.uniform(1.8, 2.8), rng.uniform(1.5, 2.5), _inside(16 - distance)
    anatomy = (abs(anatomy) * (1 - 0.7 * organ) + 0.25 * organ) * np.exp(1j * np.angle(anatomy))

    def body(t: float) -> np.ndarray:
        degrees = rate * np.clip(t - 14, 0, 10) * np.exp(-max(t - 24, 0) / 6) * np.exp(-((distance / width) ** 2) / 2)
        return anatomy * np.exp(1j * (0.012 * t - RADIANS_A_DEGREE * degrees))

    case, truth = _scanned(body, pattern, rng, breath)
    focus, ring = distance < 1.5, (distance > 10) & (distance < 15)

    def temperatures(images: np.ndarray) -> np.ndarray:
        images = _registered(images, breath)
        change = images * images[9:14].mean(axis=0).conj()
        return -np.angle(change * change[:, ring].sum(axis=1).conj()[:, None, None]) / RADIANS_A_DEGREE

    def errors(images: np.ndarray) -> dict[str, float]:
        error = temperatures(images) - temperatures(truth)
        hot = error[:, focus].mean(axis=1)
        return {"heating": hot[15:25].mean(), "worst": abs(hot[14:]).max(), "noise": error[14:, ring].std()}

    return Job(case, truth, errors, partial(_region_means, [focus, ring], breath))


def perfusion(cine: np.ndarray, pattern: str, seed: int, breath: float = 0) -> Job:
    """A bolus passes the right ventricle, the left one, and the wall, which has a defect. Errors are in percent.

    `input` is the left ventricle's worst frame against its peak, `upslope` is the healthy wall's, and `defect` is that
    region's worst frame against the healthy wall's peak.
    """
    rng = np.random.default_rng(seed)
    anatomy, (row, column), arrival = moving_heart(cine, 0, rng)[0], rng.integers(-10, 11, 2), rng.uniform(9, 12)
    radius, across, rise = _distance((row, column)), COLUMNS - column, rng.uniform(4, 6)
    left = _inside(11 - radius)
    right, wall = _inside(6 - 6 * np.hypot((ROWS - row) / 14, (across + 25) / 6)), _inside(17 - radius) - left
    uptake = 0.13 * wall * (1 - 0.6 * _inside(across - 9))
    at_rest = 0.3 * abs(anatomy) * _inside(radius - 17) + 0.04 * left + 0.05 * wall

    def body(t: float) -> np.ndarray:
        since = t - arrival
        blood = 0.9 * right * _bolus(since / (rise - 1)) + 0.8 * left * _bolus((since - 3) / rise)
        return (at_rest + blood + uptake * _bolus((since - 6) / 9)) * _field_phase()

    case, truth = _scanned(body, pattern, rng, breath, duty=0.15)
    midwall = abs(radius - 14) < 1.6
    curves = partial(_region_means, [radius < 8, midwall & (across < 5), midwall & (across > 11)], breath)
    rising = round(arrival) + np.arange(8, 14)

    def errors(images: np.ndarray) -> dict[str, float]:
        found, true = curves(images), curves(truth)
        worst = 100 * abs(found - true)[:, SETTLED:].max(axis=1)
        slope, true_slope = np.polyfit(rising, np.column_stack([found[1, rising], true[1, rising]]), 1)[0]
        return {
            "input": worst[0] / true[0].max(),
            "upslope": 100 * (slope / true_slope - 1),
            "defect": worst[2] / true[1].max(),
        }

    return Job(case, truth, errors, curves)


def ventricle(cine: np.ndarray, pattern: str, seed: int) -> Job:
    """A blood pool beats unevenly inside a wall. `area` is the worst frame's error, in percent of the largest area."""
    rng = np.random.default_rng(seed)
    anatomy, (row, column), beat = abs(moving_heart(cine, 0, rng)[0]), rng.integers(-10, 11, 2), rng.uniform(16, 22)
    angle = np.arctan2(ROWS - row, COLUMNS - column)
    radius = _distance((row, column)) * (1 + 0.08 * np.cos(2 * angle + rng.uniform(0, 6)) + 0.04 * np.cos(5 * angle))

    def body(t: float) -> np.ndarray:
        inner = 13 - 5 * np.sin(np.pi * (t + 0.7 * np.sin(t / 5)) / beat) ** 4
        heart = 0.12 + 0.38 * _inside(inner - radius)
        return (anatomy + (heart - anatomy) * _inside(np.hypot(inner, 14) - radius)) * _field_phase()

    case, truth = _scanned(body, pattern, rng)
    around = radius < 15
    blood = np.percentile(abs(truth[0, around]), 75)

    def areas(images: np.ndarray) -> np.ndarray:
        """Pixels count in part as they pass the level half way between wall and blood."""
        return np.clip(abs(images[:, around]) / blood * 4 - 2, 0, 1).sum(axis=1)[None]

    def errors(images: np.ndarray) -> dict[str, float]:
        return {"area": 100 * abs(areas(images) - areas(truth))[0, SETTLED:].max() / areas(truth).max()}

    return Job(case, truth, errors, areas)


def devices(cine: np.ndarray, pattern: str, seed: int) -> Job:
    """A thin dark needle advances, and a bright catheter tip passes from muscle into fat.

    The errors are the percent of contrast that is lost: on average along the needle's newest part, and in the tip's
    worst frame.
    """
    rng = np.random.default_rng(seed)
    anatomy, (row, column), tilt = abs(moving_heart(cine, 0, rng)[0]), rng.integers(-8, 9, 2), rng.uniform(0.3, 1.2)
    along = (ROWS - row) * np.sin(tilt) + (COLUMNS - column) * np.cos(tilt)
    aside = (ROWS - row) * np.cos(tilt) - (COLUMNS - column) * np.sin(tilt)
    organ = _inside(30 - _distance((row, column)))
    empty = (anatomy * (1 - 0.8 * organ) + organ * (0.2 + 0.4 * _inside(along - 2))) * _field_phase()

    def reach(t: float) -> float:
        return -22 + 1.7 * max(t - SETTLED, 0)

    def tip(t: float) -> np.ndarray:
        return np.exp(-((along - reach(t)) ** 2 + (aside - 9) ** 2) / 2.5)

    def needle(t: float, length: float = 200) -> np.ndarray:
        return np.exp(-((aside + 9) ** 2) / 0.9) * _inside(reach(t) - along) * _inside(along - reach(t) + length)

    def body(t: float) -> np.ndarray:
        return empty * (1 - 0.9 * needle(t)) + 0.4 * tip(t) * _field_phase()

    case, truth = _scanned(body, pattern, rng)
    background = abs(empty) * abs(truth[0]) / (abs(body(0)) + 1e-12)
    shapes = np.array([[needle(t, 4), tip(t)] for t in range(FRAMES)])

    def contrasts(images: np.ndarray) -> np.ndarray:
        return np.einsum("tkyx,tyx->kt", shapes, abs(images) - background)

    def errors(images: np.ndarray) -> dict[str, float]:
        lost = 100 * (1 - contrasts(images) / contrasts(truth))[:, SETTLED + 1 :]
        return {"needle": lost[0].mean(), "catheter": lost[1].max()}

    return Job(case, truth, errors, contrasts)


JOBS: dict[str, Callable[[np.ndarray, str, int], Job]] = {
    "thermometry": thermometry,
    "perfusion": perfusion,
    "breathing-thermometry": partial(thermometry, breath=BREATH_PIXELS),
    "breathing-perfusion": partial(perfusion, breath=BREATH_PIXELS),
    "ventricle": ventricle,
    "devices": devices,
}


def _scanned(
    body: Body, pattern: str, rng: np.random.Generator, breath: float = 0, duty: float = 1
) -> tuple[Case, np.ndarray]:
    """A frame is read during the share `duty` of its time. The truth is the body at the middle of that."""
    maps = ring_of_coils(rng)
    mask = np.array([_lines(pattern, frame, rng) for frame in range(FRAMES)])
    truth = np.array([_shifted(body(t), _depth(t, breath)) for t in range(FRAMES)]) * np.linalg.norm(maps, axis=0)
    kspace = np.zeros((FRAMES, *maps.shape), np.complex64)
    for frame, lines in enumerate(mask):
        times = frame + duty * ((np.arange(SHOTS) + 0.5) / SHOTS - 0.5)
        for t, shot in zip(times, np.array_split(np.flatnonzero(lines), SHOTS), strict=True):
            seen = (maps * _shifted(body(t), _depth(t, breath))).astype(np.complex64)
            kspace[frame][:, shot] = to_kspace(to_kspace(seen, (1,))[:, shot], (2,))
    deviation = np.sqrt(np.mean(abs(truth) ** 2) / 2) * 10 ** (-SNR_DB / 20)
    kspace += deviation * (rng.standard_normal(kspace.shape) + 1j * rng.standard_normal(kspace.shape))
    return Case(kspace * mask[:, None, :, None], abs(truth), mask=mask, settled=SETTLED), truth


def _lines(pattern: str, frame: int, rng: np.random.Generator) -> np.ndarray:
    frequency = np.arange(SIDE) - SIDE // 2
    if pattern == "interleaved-4":
        return frequency % 4 == frame % 4
    return (
        random_lines(rng, SIDE, 1 / 6) if pattern == "random-6" else (frequency % 3 == 0) | (abs(frequency + 0.5) < 8)
    )


def _depth(t: float, breath: float) -> float:
    return breath * np.sin(2 * np.pi * t / BREATH_FRAMES)


def _shifted(image: np.ndarray, rows: float) -> np.ndarray:
    return to_image(to_kspace(image, (0,)) * np.exp(-2j * np.pi * rows * ROWS / SIDE), (0,)) if rows else image


def _registered(images: np.ndarray, breath: float) -> np.ndarray:
    """With the true breath taken out, as a lab's registration would."""
    return np.array([_shifted(image, -_depth(t, breath)) for t, image in enumerate(images)])


def _region_means(regions: list[np.ndarray], breath: float, images: np.ndarray) -> np.ndarray:
    magnitudes = abs(_registered(abs(images), breath))
    return np.array([magnitudes[:, region].mean(axis=1) for region in regions])


def _distance(centre: tuple[int, int] | np.ndarray) -> np.ndarray:
    return np.hypot(ROWS - centre[0], COLUMNS - centre[1])


def _inside(depth: np.ndarray) -> np.ndarray:
    """From 0 to 1 over about a pixel, as `depth` passes zero."""
    return (1 + np.tanh(depth / 0.6)) / 2


def _bolus(u: float) -> float:
    """A gamma variate that peaks at u = 1, and its recirculation."""
    return u**3 * np.exp(3 - 3 * u) + 0.15 * (1 - np.exp(-u)) if u > 0 else 0.0


def _field_phase() -> np.ndarray:
    return np.exp(1j * (2.5 * COLUMNS / SIDE + 5 * (ROWS / SIDE) ** 2))
