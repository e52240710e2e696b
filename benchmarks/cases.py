"""The cases that sblmri and its peers are measured on, built from the folder of public data.

The image series are magnitude images, so their k-space is simulated: a smooth phase, a ring of coils, noise 30 dB
below the image, 60% of the lines in the first frame and new random lines in each later one.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pydicom
import scipy.io

from benchmarks.bart import read_cfl
from sblmri.operators import nufft
from sblmri.operators.fourier import to_image, to_kspace

SNR_DB = 30
FRAMES = 20
FIRST_FRACTION = 0.6
SPOKES = 21
SEED = 1


@dataclass(frozen=True, eq=False)
class Case:
    """A series with its truth, `reference` (frame, y, x), and its coil `maps` (coil, y, x) if they are known.

    Cartesian: `kspace` is (frame, coil, y, x), zero outside `mask`, which is (frame, y) or (frame, y, x).
    Non-Cartesian: `kspace` is (frame, coil, sample) and `trajectory` is (frame, sample, 2).
    A real `reference` is compared with magnitudes. Live images are scored from frame `settled` on.
    """

    kspace: np.ndarray
    reference: np.ndarray
    maps: np.ndarray | None = None
    mask: np.ndarray | None = None
    trajectory: np.ndarray | None = None
    noise_std: float | None = None
    settled: int = 1
    folds: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.reference.shape[1:]

    def errors(self, images: np.ndarray) -> np.ndarray:
        """The NMSE of each frame, with no rescaling."""
        if np.isrealobj(self.reference) or np.isrealobj(images):
            return frame_errors(abs(images), abs(self.reference))
        return frame_errors(images, self.reference)

    def score(self, images: np.ndarray, start: int | None = None) -> float:
        """The mean NMSE in dB, from frame `start` on: by default, as live images are scored."""
        errors = self.errors(images)
        return float(10 * np.log10(errors[min(self.settled if start is None else start, len(errors) - 1) :].mean()))

    def first(self, frames: int) -> Self:
        series = {name: getattr(self, name) for name in ("kspace", "reference", "mask", "trajectory")}
        return replace(self, **{name: array[:frames] for name, array in series.items() if array is not None})

    def fields(self, frame: int) -> dict[str, np.ndarray]:
        """What a scanner would send for one frame: the measured samples, and neither maps nor truth."""
        if self.trajectory is not None:
            return {"kspace": self.kspace[frame], "trajectory": self.trajectory[frame]}
        if self.mask.ndim == 3:
            return {"kspace": self.kspace[frame], "mask": self.mask[frame]}
        lines = np.flatnonzero(self.mask[frame])
        return {"kspace": self.kspace[frame].take(lines, axis=1), "lines": lines}


def frame_errors(images: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The NMSE of each frame."""
    return np.sum(abs(images - reference) ** 2, axis=(1, 2)) / np.sum(abs(reference) ** 2, axis=(1, 2))


def score_db(images: np.ndarray, reference: np.ndarray) -> float:
    """The mean NMSE in dB of the frames after the first (or of the only one), on complex values, not rescaled."""
    errors = frame_errors(np.asarray(images), reference)
    return float(10 * np.log10(errors[1:].mean() if len(errors) > 1 else errors[0]))


def magnitude_score_db(images: np.ndarray, reference: np.ndarray) -> float:
    return score_db(abs(np.asarray(images)), abs(reference))


def heart_series(data: Path) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # The files' UIDs are malformed.
        slices = [pydicom.dcmread(path) for path in (data / "sunnybrook-cine-a").glob("*.dcm")]
        slices.sort(key=lambda image: float(image.TriggerTime))
        return np.stack([image.pixel_array for image in slices]).astype(float)


def flow_series(data: Path) -> np.ndarray:
    """A phase-contrast cine, with the phase that its velocities give."""
    size, phase = (np.load(data / "flow-cine" / f"example2D_{part}.npy")[:, :, 0] for part in ("magnitude", "phase"))
    return np.moveaxis(size * np.exp(1j * np.pi * (phase / 2048 - 1)), -1, 0)


def random_lines(rng: np.random.Generator, height: int, fraction: float) -> np.ndarray:
    """A mask (y,) with a full centre of at least six lines, and lines that thin out away from it."""
    frequency = np.arange(height) - height // 2
    chosen = abs(frequency + 0.5) < max(3, height // 42)
    odds = np.where(chosen, 0, 1 / (1 + abs(frequency) / (height / 16)))
    missing = round(fraction * height) - np.count_nonzero(chosen)
    chosen[rng.choice(height, missing, replace=False, p=odds / odds.sum())] = True
    return chosen


def scene(series: np.ndarray, coils: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The complex truth, coil maps of unit root-sum-of-squares, and the noise level for an image series."""
    series = series[:FRAMES] / abs(series).max()
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in series.shape[1:]), indexing="ij")
    maps = np.ones((1, *x.shape))
    if coils > 1:
        bearing = (2 * np.pi * np.arange(coils) / coils).reshape(-1, 1, 1)
        across, down = x - 1.4 * np.cos(bearing), y - 1.4 * np.sin(bearing)
        maps = np.exp(1j * (np.arctan2(across, -down) - bearing)) / (across**2 + down**2)
        maps /= np.sqrt(np.sum(abs(maps) ** 2, axis=0))
    noise_std = float(np.sqrt(np.mean(abs(series) ** 2)) * 10 ** (-SNR_DB / 20))
    return series * np.exp(1j * (0.8 * x + 0.6 * y**2)), maps, noise_std


def with_noise(rng: np.random.Generator, kspace: np.ndarray, noise_std: float) -> np.ndarray:
    real, imaginary = rng.standard_normal((2, *kspace.shape))
    return kspace + noise_std / 2**0.5 * (real + 1j * imaginary)


def cartesian_case(series: np.ndarray, coils: int, fraction: float, *, one_mask: bool = False) -> Case:
    """With `one_mask`, every frame, the first too, has the same `fraction` of the lines."""
    rng = np.random.default_rng(SEED)
    truth, maps, noise_std = scene(series, coils)
    kspace = with_noise(rng, to_kspace(truth[:, None] * maps), noise_std)
    mask = _changing_lines(rng, *truth.shape[:2], fraction)
    if one_mask:
        mask[:] = mask[1]
    kspace *= mask[:, None, :, None]
    return Case(*_single(kspace, truth, maps), mask=mask, noise_std=noise_std)


def radial_case(series: np.ndarray, coils: int, spokes: int) -> Case:
    """Every frame, the first too, has the next `spokes` golden-angle spokes."""
    truth, maps, noise_std = scene(series, coils)
    trajectory = np.stack([nufft.golden_angle_radial(truth.shape[1:], spokes, t * spokes) for t in range(len(truth))])
    clean = np.stack([nufft.forward(image * maps, points) for image, points in zip(truth, trajectory, strict=True)])
    kspace = with_noise(np.random.default_rng(SEED), clean, noise_std)
    return Case(*_single(kspace, truth, maps), trajectory=trajectory, noise_std=noise_std)


def brain_case(data: Path) -> Case:
    """One measured frame under a 2-D mask. The truth is the root-sum-of-squares image of the full scan."""
    full, part = (read_cfl(data / "brain-8ch-kspace" / n).squeeze().transpose(2, 0, 1) for n in ("full", "und2x2"))
    return Case(part[None], np.linalg.norm(to_image(full), axis=0)[None], mask=part.any(axis=0)[None])


def hp13c_case(data: Path) -> Case:
    """A measured series with 40% of its lines kept. The truth is the full scan's image, noise and all, of peak one."""
    full = scipy.io.loadmat(data / "hp13c-kspace" / "t2mapping_urea_retrospective_data.mat")["data"].transpose(2, 0, 1)
    full = full / abs(to_image(full)).max()
    mask = _changing_lines(np.random.default_rng(SEED), *full.shape[:2], 0.4)
    return Case(*_single((full * mask[..., None])[:, None], to_image(full), np.ones((1, *full.shape[1:]))), mask=mask)


def measured_radial_frame(data: Path) -> dict[str, np.ndarray]:
    """The fields of a measured 192×192 radial frame, with the nominal trajectory. It has no truth."""
    kspace = read_cfl(data / "radial-16ch-kspace" / "kMB1_bottom_SP69").squeeze().T
    coils, spokes, samples = kspace.shape
    angles, radii = 2 * np.pi * np.arange(spokes) / spokes, (np.arange(samples) - samples // 2) / 2
    trajectory = np.stack([np.outer(np.sin(angles), radii), np.outer(np.cos(angles), radii)], axis=-1)
    return {"kspace": kspace.reshape(coils, -1), "trajectory": trajectory.reshape(-1, 2).astype(np.float32)}


def _changing_lines(rng: np.random.Generator, frames: int, height: int, fraction: float) -> np.ndarray:
    return np.stack([random_lines(rng, height, share) for share in [FIRST_FRACTION] + [fraction] * (frames - 1)])


def _single(*arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(array, np.complex64) for array in arrays]


CASES: dict[str, Callable[[Path], Case]] = {
    "heart-1": lambda data: cartesian_case(heart_series(data), 1, 0.30),
    "heart-8": lambda data: cartesian_case(heart_series(data), 8, 0.15),
    "speech-1": lambda data: cartesian_case(np.load(data / "speech-rtmri" / "velar_ejective_96.npy"), 1, 0.30),
    "breast-1": lambda data: cartesian_case(scipy.io.loadmat(data / "breast-dce" / "invivo.mat")["DCEdata"], 1, 0.30),
    "heart-1-one-mask": lambda data: cartesian_case(heart_series(data), 1, 0.30, one_mask=True),
    "heart-8-radial": lambda data: radial_case(heart_series(data), 8, SPOKES),
    "radial-128": lambda data: radial_case(heart_series(data).reshape(-1, 128, 2, 128, 2).mean(axis=(2, 4)), 8, SPOKES),
    "flow-8": lambda data: cartesian_case(flow_series(data), 8, 0.25),
    "brain-8": brain_case,
    "hp13c-1": hp13c_case,
}
