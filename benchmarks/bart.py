"""Debian's `bart` command, with arrays in sblmri's axis order. BART's first two dimensions hold y and x."""

import functools
import math
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from sblmri.operators.fourier import to_image, to_kspace

_SET_AXIS, _TIME_AXIS = 4, 10


def read_cfl(stem: Path) -> np.ndarray:
    sizes = Path(f"{stem}.hdr").read_text().splitlines()[1].split()
    return np.fromfile(f"{stem}.cfl", np.complex64).reshape([int(size) for size in sizes], order="F")


def write_cfl(stem: Path, array: np.ndarray) -> None:
    Path(f"{stem}.hdr").write_text("# Dimensions\n" + " ".join(str(size) for size in array.shape) + "\n")
    np.ascontiguousarray(array.T, np.complex64).tofile(f"{stem}.cfl")


@functools.cache
def version() -> str:
    if shutil.which("bart") is None:
        raise SystemExit("This benchmark needs the bart command: apt-get install bart")
    return subprocess.run(["bart", "version"], check=True, capture_output=True, text=True).stdout.strip()


def run(command: str, **inputs: np.ndarray) -> np.ndarray:
    """Run `bart command out`, where the command names its inputs, and return `out`. All are in BART's order."""
    version()
    with tempfile.TemporaryDirectory() as folder:
        for name, array in inputs.items():
            write_cfl(Path(folder, name), array)
        done = subprocess.run(["bart", *command.split(), "out"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"bart {command} failed: {done.stderr.strip()}")
        return read_cfl(Path(folder, "out"))


def pics(kspace: np.ndarray, maps: np.ndarray, options: str) -> np.ndarray:
    """(frame, coil, y, x) k-space to (frame, y, x) images. `-w1` keeps the input's units."""
    sign = math.prod(_sign_at_two_mod_four() for size in maps.shape[1:] if size % 4 == 2)
    return sign * _pics(kspace, maps, options)


def ecalib(kspace: np.ndarray, options: str = "") -> np.ndarray:
    """One set of ESPIRiT maps (coil, y, x) from (coil, y, x) k-space."""
    maps = run(f"ecalib -d0 -m1 {options} kspace", kspace=_grids(kspace[None]))
    return maps.reshape((*kspace.shape[1:], len(kspace)), order="F").transpose(2, 0, 1)


def espirit_pics(kspace: np.ndarray, calibration: np.ndarray, sets: int, options: str) -> np.ndarray:
    """`ecalib` on (coil, y, x) `calibration`, then `pics`: (frame, y, x), the root sum of squares over the sets."""
    maps = run(f"ecalib -d0 -m{sets} -c{0.8 if sets > 1 else 0} kspace", kspace=_grids(calibration[None]))
    images = run(f"pics -d0 -w1 {options} kspace maps", kspace=_grids(kspace), maps=maps)
    return _images(np.linalg.norm(images, axis=_SET_AXIS))


def pics_radial(
    kspace: np.ndarray, trajectory: np.ndarray, maps: np.ndarray, weights: np.ndarray, options: str
) -> np.ndarray:
    """(frame, coil, spoke, sample) k-space and its (frame, spoke, sample, 2) trajectory to (frame, y, x) images.

    The (frame, spoke, sample) `weights` apply to the residuals if the options hold `-p weights`.
    """
    inputs = _spokes(kspace, trajectory) | {
        "maps": _grids(maps[None]),
        "weights": _with_time(weights.T[None, :, :, None]),
    }
    return _images(run(f"pics -d0 -w1 {options} -t trajectory kspace maps", **inputs))


def nlinv(
    kspace: np.ndarray, trajectory: np.ndarray, side: int | None = None, iterations: int | None = None
) -> np.ndarray:
    """The joint estimate of image and maps, with arrays as for `pics_radial`: `rtnlinv` live, or `nlinv` for one frame.

    BART takes the image's size from the trajectory's reach. Its spectrum is padded or cut to `side`.
    """
    tool = f"rtnlinv -i{iterations or 7}" if len(kspace) > 1 else f"nlinv -i{iterations or 9}"
    images = _images(run(f"{tool} -t trajectory kspace", **_spokes(kspace, trajectory)))
    if side is None or images.shape[1:] == (side, side):
        return images
    spectra = np.pad(to_kspace(images), ((0, 0), (side, side), (side, side)))
    y, x = (slice(n // 2 - side // 2, n // 2 - side // 2 + side) for n in spectra.shape[1:])
    return to_image(spectra[:, y, x])


def _pics(kspace: np.ndarray, maps: np.ndarray, options: str) -> np.ndarray:
    return _images(run(f"pics -d0 -w1 {options} kspace maps", kspace=_grids(kspace), maps=_grids(maps[None])))


@functools.cache
def _sign_at_two_mod_four() -> float:
    """BART 0.8 negates the image for each side of such a length, which is a convention and no error of its own."""
    return float(np.sign(_pics(np.ones((1, 1, 4, 6)), np.ones((1, 4, 6)), "-l2 -r0.01")[0, 2, 3].real))


def _with_time(array: np.ndarray) -> np.ndarray:
    """Move the last axis to BART's dimension for time."""
    return np.expand_dims(array, tuple(range(array.ndim - 1, _TIME_AXIS)))


def _grids(series: np.ndarray) -> np.ndarray:
    return _with_time(series.transpose(2, 3, 1, 0)[:, :, None])


def _spokes(kspace: np.ndarray, trajectory: np.ndarray) -> dict[str, np.ndarray]:
    in_space = np.concatenate([trajectory, np.zeros_like(trajectory[..., :1])], axis=-1)
    return {"kspace": _with_time(kspace.T[None]), "trajectory": _with_time(in_space.T)}


def _images(array: np.ndarray) -> np.ndarray:
    return array.reshape((*array.shape[:2], -1), order="F").transpose(2, 0, 1)
