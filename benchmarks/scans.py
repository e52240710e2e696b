"""Six protocols as scanners run them, simulated from the real cine at 128×128 with 8 surface coils.

There are no maps and no dense first frame. The beats are uneven, the phase is rough, and the breathing is simulated.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from benchmarks.cases import SEED, Case, random_lines, with_noise
from benchmarks.family import fold
from sblmri.operators.fourier import to_image, to_kspace

FRAMES, COILS, SIDE = 32, 8, 128
SETTLED = 8
"""By this frame every pattern has been once round k-space, and a live image is scored from it on."""


class Protocol(NamedTuple):
    """Every `step`-th line, interleaved; fixed if there are `centre` lines too; without a step, a random fifth.

    `breath` is the largest shift in pixels, and `view` the share of the body's height that the field of view spans.
    """

    step: int = 0
    centre: int = 0
    breath: float = 0
    partial_fourier: float = 1
    view: float = 1
    snr_db: float = 30


PROTOCOLS = {
    "still-4": Protocol(step=4),
    "still-6": Protocol(step=6),
    "free-4": Protocol(step=4, breath=4, partial_fourier=0.75),
    "free-random": Protocol(breath=4),
    "clean-3": Protocol(step=3, centre=16, snr_db=48),
    "folded-3": Protocol(step=3, view=0.66),
}


def scan_case(cine: np.ndarray, protocol: Protocol) -> Case:
    """The reference is the root sum of squares of the noise-free coil images."""
    rng = np.random.default_rng(SEED)
    body = moving_heart(cine, protocol.breath, rng)
    images = fold(body[:, None] * ring_of_coils(rng), protocol.view)
    reference = np.linalg.norm(images, axis=1)
    noise_std = float(np.sqrt(np.mean(reference**2)) * 10 ** (-protocol.snr_db / 20))
    kspace = with_noise(rng, to_kspace(images), noise_std)
    mask = _lines(protocol, reference.shape[1], rng)
    kspace = (kspace * mask[:, None, :, None]).astype(np.complex64)
    return Case(kspace, reference.astype(np.float32), mask=mask, settled=SETTLED, folds=protocol.view < 1)


def moving_heart(cine: np.ndarray, breath: float, rng: np.random.Generator) -> np.ndarray:
    """Complex (frame, y, x). The phase has a part from the field, one from the tissue and one from breathing."""
    rows, columns = (slice((n - SIDE) // 2, (n + SIDE) // 2) for n in cine.shape[1:])
    cine = abs(to_image(to_kspace(cine)[:, rows, columns]))
    cine = cine / cine.max()
    grid = np.indices((SIDE, SIDE))
    y, x = grid - SIDE / 2
    ripple = gaussian_filter(rng.standard_normal((SIDE, SIDE)), 6)
    field = 0.4 * ripple / ripple.std() + 2.5 * x / SIDE + 5 * (y / SIDE) ** 2
    reach = np.stack([np.exp(-((x / 50) ** 2)), np.full_like(x, 0.35)])
    series = []
    for t in range(FRAMES):
        whole, part = divmod(1.07 * t + 0.6 * np.sin(t / 7), 1)
        before, after = cine.take([int(whole), int(whole) + 1], axis=0, mode="wrap")
        depth = breath * np.sin(2 * np.pi * t / 26)
        size = abs(map_coordinates((1 - part) * before + part * after, grid + depth * reach, mode="nearest"))
        series.append(size * np.exp(1j * (field + 2 * gaussian_filter(size, 1) + 0.03 * depth * (1 + y / SIDE))))
    return np.stack(series)


def ring_of_coils(rng: np.random.Generator) -> np.ndarray:
    y, x = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2, indexing="ij")
    bearing = 2 * np.pi * (np.arange(COILS) + rng.uniform(-0.2, 0.2, COILS)).reshape(-1, 1, 1) / COILS
    across, down = x - 1.4 * np.cos(bearing), y - 1.4 * np.sin(bearing)
    return np.exp(1j * (np.arctan2(across, -down) - bearing)) / (0.5 + across**2 + down**2)


def _lines(protocol: Protocol, height: int, rng: np.random.Generator) -> np.ndarray:
    if not protocol.step:
        return np.stack([random_lines(rng, height, 0.2) for _ in range(FRAMES)])
    rows = np.arange(height)
    frequency, turns = rows - height // 2, np.arange(FRAMES)[:, None] * (protocol.centre == 0)
    chosen = ((frequency - turns) % protocol.step == 0) | (abs(frequency + 0.5) < protocol.centre / 2)
    return chosen & (rows >= round((1 - protocol.partial_fourier) * height))
