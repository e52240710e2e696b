"""Measurements simulated from an image series, one frame at a time. The images are kept as the reference."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from sblmri.data import checks, limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.frames import Frame, parse_frame
from sblmri.data.measurements import gaussian_blocks
from sblmri.data.settings import FIRST_FRAME_FRACTION, LATER_FRAME_FRACTION, OperatorName, Settings
from sblmri.operators.fourier import to_kspace
from sblmri.operators.wavelets import sparsify

Sampling = Literal["cartesian", "interleaved", "regular", "radial", "spiral", "gaussian"]

DEFAULT_SNR_DB = 30.0
MAX_SPOKES = 1024
DEFAULT_ACCELERATION = 4
MAX_ACCELERATION = 16

LATTICES = {"interleaved": 0, "regular": 24}
"""The samplings that take evenly spaced lines, and how many central lines each adds by default."""


@dataclass(frozen=True)
class Undersampling:
    """How to measure an image series.

    `cartesian` draws new random lines for each frame. `interleaved` takes every `acceleration`-th line, one further on
    in each frame, and `regular` the same ones each time; both add `centre_lines`, by default none and 24.
    `partial_fourier` is the share of k-space that those two reach.

    `fraction` is the share of random lines in each frame (of pixels, for `gaussian`), and `first_fraction` that of the
    first: by default 60%, or `fraction` if that is more. Radial and spiral frames all have `spokes` readouts, by
    default as many samples' worth as `fraction` of the lines. `snr_db` is the first image's root mean square over the
    noise's standard deviation: by default 30 dB in k-space, and no noise (infinity) for `gaussian`. `sparsify` first
    keeps only the db4 coefficients that hold 99% of each image's energy.
    """

    sampling: Sampling = "cartesian"
    fraction: float = LATER_FRAME_FRACTION
    first_fraction: float | None = None
    coils: int = 1
    snr_db: float | None = None
    spokes: int | None = None
    sparsify: bool = False
    seed: int = 0
    acceleration: int | None = None
    centre_lines: int | None = None
    partial_fourier: float | None = None

    def __post_init__(self) -> None:
        off_grid, on_lattice = self.operator == "noncartesian", self.sampling in LATTICES
        most_coils = 1 if self.sampling == "gaussian" else limits.MAX_COILS
        rules = {
            "sampling": (self.sampling in get_args(Sampling), "one of " + ", ".join(get_args(Sampling))),
            "fraction": (0 < self.fraction <= 1, "a share above 0 and at most 1"),
            "first_fraction": (
                self.first_fraction is None or (0 < self.first_fraction <= 1 and not (off_grid or on_lattice)),
                "a share above 0 and at most 1, with cartesian or gaussian sampling",
            ),
            "coils": (1 <= self.coils <= most_coils, f"1 to {most_coils} with {self.sampling} sampling"),
            "snr_db": (self.snr_db is None or self.snr_db >= -60, "-60 dB or more, or inf for no noise"),
            "spokes": (
                self.spokes is None or (1 <= self.spokes <= MAX_SPOKES and off_grid),
                f"1 to {MAX_SPOKES}, with radial or spiral sampling",
            ),
            "acceleration": (
                self.acceleration is None or (1 <= self.acceleration <= MAX_ACCELERATION and on_lattice),
                f"1 to {MAX_ACCELERATION}, with interleaved or regular sampling",
            ),
            "centre_lines": (
                self.centre_lines is None or (self.centre_lines >= 0 and on_lattice),
                "a whole number from 0, with interleaved or regular sampling",
            ),
            "partial_fourier": (
                self.partial_fourier is None or (0.5 < self.partial_fourier <= 1 and on_lattice),
                "a share above 0.5 and at most 1, with interleaved or regular sampling",
            ),
            "seed": (self.seed >= 0, "a whole number from 0"),
        }
        for name, (holds, expected) in rules.items():
            if not holds:
                raise InvalidInputError(name, expected, repr(getattr(self, name)))

    @property
    def operator(self) -> OperatorName:
        if self.sampling == "gaussian":
            return "gaussian"
        return "noncartesian" if self.sampling in ("radial", "spiral") else "cartesian"

    @property
    def noise_db(self) -> float:
        """The SNR in force."""
        if self.snr_db is not None:
            return self.snr_db
        return math.inf if self.sampling == "gaussian" else DEFAULT_SNR_DB

    def share(self, index: int) -> float:
        """The share of lines or pixels measured in frame `index`."""
        return self.fraction if index else self.first_fraction or max(FIRST_FRAME_FRACTION, self.fraction)

    def lines(self, height: int, index: int, rng: np.random.Generator) -> np.ndarray:
        """The ascending rows that frame `index` measures."""
        if self.sampling not in LATTICES:
            return draw_lines(rng, height, self.share(index))
        rows = np.arange(round((1 - (self.partial_fourier or 1)) * height), height)
        ky, shift = rows - height // 2, index if self.sampling == "interleaved" else 0
        centre = LATTICES[self.sampling] if self.centre_lines is None else self.centre_lines
        spacing = min(self.acceleration or DEFAULT_ACCELERATION, len(rows))
        return rows[((ky - shift) % spacing == 0) | (abs(ky + 0.25) < centre / 2)]

    def readouts(self, shape: tuple[int, int]) -> int:
        """Spokes or spiral arms in each frame. An arm is three times as long as a spoke."""
        return self.spokes or max(1, round(self.fraction * max(shape) / (1 if self.sampling == "radial" else 3)))


def simulate(images: Iterable[np.ndarray], plan: Undersampling) -> Iterator[Frame]:
    """Measure each (y, x) image in turn. Coil maps ride on the first frame. The same seed gives the same frames."""
    sampling_rng, noise_rng = np.random.default_rng(plan.seed).spawn(2)
    noise_std = 0.0
    for index, given in enumerate(images):
        image = checks.finite(f"image {index}", given)
        if index == 0:
            settings = Settings(image.shape, plan.operator)
            maps = coil_maps(settings.shape, plan.coils)
        checks.shaped(f"image {index}", image, settings.shape)
        if plan.sparsify:
            image = sparsify(image)
        if settings.is_dense:
            seed, rows = int(sampling_rng.integers(2**32)), max(1, round(plan.share(index) * image.size))
            name, gain = "y", math.sqrt(image.size)
            fields: dict[str, Any] = {
                "y": np.concatenate([block @ image.ravel() for block in gaussian_blocks(seed, rows, image.size)]),
                "seed": seed,
            }
        else:
            name, gain = "kspace", 1.0
            fields = _measure_kspace(maps * image.astype(np.complex64), plan, index, sampling_rng)
            fields["maps"] = None if index else maps
        # A scanner's noise does not follow the signal, so the first image that is not blank sets it for good.
        noise_std = noise_std or gain * math.sqrt(np.mean(abs(image) ** 2)) * 10 ** (-plan.noise_db / 20)
        if noise_std:
            fields[name] = fields[name] + noise_std * _unit_noise(noise_rng, fields[name])
        yield parse_frame(settings, {**fields, "reference": image})


def coil_maps(shape: tuple[int, int], coils: int) -> np.ndarray:
    """Smooth complex64 (coil, y, x) sensitivities of loops on a ring around the image, with Σ|map|² = 1."""
    if coils == 1:
        return np.ones((1, *shape), np.complex64)
    pixels = np.linspace(-1, 1, shape[1]) + 1j * np.linspace(-1, 1, shape[0])[:, None]
    loops = 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    # Seen from afar a loop is a dipole: its field falls with the square of the distance, and turns with the bearing.
    field = (1 - pixels / loops).conj() / abs(loops - pixels) ** 3
    return (field / np.linalg.norm(field, axis=0)).astype(np.complex64)


def draw_lines(rng: np.random.Generator, height: int, fraction: float) -> np.ndarray:
    """Ascending rows: the central 2.5% always, and the others with a chance that falls as 1 / distance."""
    count = max(1, round(fraction * height))
    distance = abs(np.arange(height) - height // 2 + 0.25)
    central = min(max(6, round(height / 40) * 2), (count + 1) // 2)
    # The smallest exponential variates over their weights are a weighted draw without replacement.
    order = rng.exponential(size=height) * (height + 16 * distance)
    order[np.argsort(distance)[:central]] = 0
    return np.sort(np.argsort(order)[:count])


def shrink(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """An image of another size, each of whose pixels is the mean of the area that it covers."""
    rows, columns = (_area_weights(new, old) for new, old in zip(shape, image.shape, strict=True))
    return rows @ image @ columns.T


def _area_weights(new: int, old: int) -> np.ndarray:
    edges = np.linspace(0, old, new + 1)[:, None]
    return np.diff(np.clip(edges - np.arange(old), 0, 1), axis=0) * (new / old)


def _measure_kspace(coils: np.ndarray, plan: Undersampling, index: int, rng: np.random.Generator) -> dict[str, Any]:
    shape = (coils.shape[1], coils.shape[2])
    if plan.operator == "cartesian":
        lines = plan.lines(shape[0], index, rng)
        return {"kspace": to_kspace(to_kspace(coils, (-2,))[:, lines], (-1,)), "lines": lines}
    from sblmri.operators import nufft

    draw = nufft.golden_angle_radial if plan.sampling == "radial" else nufft.golden_angle_spiral
    trajectory = draw(shape, plan.readouts(shape), index * plan.readouts(shape))
    return {"kspace": nufft.forward(coils, trajectory), "trajectory": trajectory}


def _unit_noise(rng: np.random.Generator, like: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(like):
        return rng.standard_normal(like.shape)
    return rng.standard_normal((*like.shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(math.sqrt(0.5))
