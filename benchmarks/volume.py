"""A dynamic 3-D scan beside `bart pics` with total variation over time and space.

The simulated volume is a head whose vessels and lesion take up contrast agent. Each frame has its own random (ky, kz)
of variable density. `sblmri reconstruct` gets only the MRD file. BART gets the true coil maps, and keeps the best of
its weights. Each time is that of the whole command, and each error is of the magnitude over all frames.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import bart
from benchmarks.common import argument_parser, decibels, hardware_line, print_table
from sblmri.operators.fourier import to_kspace
from tests.support import scans

Shape = tuple[int, int, int]
NOISE = 0.01
CENTRE = 4
"""Every frame has the (ky, kz) within this many steps of the centre."""


def coordinates(shape: Shape) -> tuple[np.ndarray, ...]:
    return np.ix_(*((np.arange(n, dtype=np.float32) - n // 2) / (n / 2) for n in shape))


def contrast_series(shape: Shape, frames: int) -> np.ndarray:
    """(frame, z, y, x). Vessels enhance early and wash out; the lesion and the tissue follow."""
    rng, (z, y, x) = np.random.default_rng(0), coordinates(shape)

    def ellipsoid(centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
        distance = np.sqrt(sum(((axis - c) / r) ** 2 for axis, c, r in zip((z, y, x), centre, radii, strict=True)))
        return 0.5 - 0.5 * np.tanh((distance - 1) * min(radii[1:]) * shape[1] / 2)

    head, brain = (ellipsoid(np.zeros(3), size * np.array([0.9, 0.85, 0.7])) for size in (1, 0.9))
    tissue = 0.35 + sum(
        rng.uniform(-0.1, 0.15) * ellipsoid(rng.uniform(-0.55, 0.55, 3), rng.uniform(0.08, 0.35, 3)) for _ in range(30)
    )
    vessels = sum(ellipsoid(rng.uniform(-0.45, 0.45, 3), np.roll([0.6, 0.05, 0.05], n)) for n in range(6))
    lesion = ellipsoid(np.array([0.2, -0.3, 0.25]), np.array([0.25, 0.12, 0.12]))
    since = np.linspace(-0.2, 1, frames).clip(0)[:, None, None, None] / 0.2
    uptake = 1 - np.exp(-since / 2)
    inside = tissue * (1 + 0.15 * uptake) + 0.6 * vessels * since * np.exp(1 - since) + 0.5 * lesion * uptake
    return (0.7 * (head - brain) + brain * inside).astype(np.float32)


def coil_maps(shape: Shape, coils: int) -> np.ndarray:
    """Two rings of coils about z, of unit root sum of squares."""
    z, y, x = coordinates(shape)
    maps = []
    for number, angle in enumerate(2 * np.pi * np.arange(coils) / coils):
        far = (z - 0.6 * (-1) ** number) ** 2 + (y - 1.3 * np.sin(angle)) ** 2 + (x - 1.3 * np.cos(angle)) ** 2
        maps.append(np.exp(-far / 1.6 + 1j * (angle + 0.8 * (y * np.cos(angle) - x * np.sin(angle)) + 0.4 * z)))
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)


def measure(truth: np.ndarray, maps: np.ndarray, acceleration: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each frame's (coil, z, y, x) k-space, and its (z, y) mask."""
    rng, (depth, height, _) = np.random.default_rng(1), truth.shape[1:]
    kz, ky = np.ix_(np.arange(depth) - depth // 2, np.arange(height) - height // 2)
    density = 1 / (1 + (np.hypot(kz / depth, ky / height) / 0.2) ** 2) + 1e9 * (np.hypot(kz, ky) <= CENTRE)
    for image in truth:
        keys = rng.exponential(size=density.shape) / density
        mask = keys <= np.quantile(keys, 1 / acceleration)
        kspace = to_kspace(maps * image, (1, 2, 3))
        kspace += NOISE * rng.standard_normal((*kspace.shape, 2), np.float32).view(np.complex64)[..., 0] / np.sqrt(2)
        yield kspace * mask[..., None], mask


def write_inputs(folder: Path, truth: np.ndarray, maps: np.ndarray, acceleration: float) -> None:
    """The same samples as an MRD stream and in BART's format, where the dimensions are (x, y, z, coil) and time."""
    frames, depth, height, width = truth.shape
    bart.write_cfl(folder / "maps", maps.T)
    (folder / "kspace.hdr").write_text(f"# Dimensions\n{width} {height} {depth} {len(maps)} {'1 ' * 6}{frames}\n")
    with (folder / "scan.mrd").open("wb") as mrd, (folder / "kspace.cfl").open("wb") as cfl:
        mrd.write(scans.opening(scans.header((height, width), z=depth)))
        for t, (kspace, mask) in enumerate(measure(truth, maps, acceleration)):
            kspace.astype(np.complex64).tofile(cfl)
            for z, y in np.argwhere(mask).tolist():
                mrd.write(scans.messages(scans.readout(kspace[:, z, y], y, kspace_encode_step_2=z, repetition=t)))
        mrd.write(scans.CLOSE)


def run(folder: Path, *command: str) -> tuple[float, float, float]:
    """A command's seconds, its seconds of CPU, and its peak memory in GB.

    A child's peak starts from its parent's, so a small Python in between does the measuring.
    """
    measuring = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr); "
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    started, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": str(os.cpu_count())}
    done = subprocess.run([sys.executable, "-c", measuring, *command], cwd=folder, env=environment, capture_output=True)
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    cpu, peak = map(float, done.stdout.split())
    return time.perf_counter() - started, cpu, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def error_db(images: np.ndarray, truth: np.ndarray) -> float:
    return 20 * np.log10(np.linalg.norm(abs(images) - truth) / np.linalg.norm(truth))


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--depth", type=int, default=32)
    parser.add_argument("--coils", type=int, default=8)
    parser.add_argument("--frames", type=int, default=8)
    parser.add_argument("--acceleration", type=float, default=8)
    parser.add_argument("--weights", type=float, nargs="+", default=[4e-3], help="BART's, for time")
    parser.add_argument("--iterations", type=int, default=100, help="BART's")
    arguments = parser.parse_args()
    shape = arguments.depth, arguments.side, arguments.side
    truth, rows = contrast_series(shape, arguments.frames), {}
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name), truth, coil_maps(shape, arguments.coils), arguments.acceleration)
        ours = sys.executable, "-m", "sblmri_service", "reconstruct", "scan.mrd", "-o", "out.npy"
        for label, flags in (("sblmri, live", ()), ("sblmri, refined", ("--refine",))):
            cost = run(folder, *ours, *flags)
            rows[label] = error_db(np.load(folder / "out.npy"), truth), *cost
        trials = []
        for weight in arguments.weights:
            options = f"-d0 -w1 -R T:1024:0:{weight} -R T:7:0:{weight / 6} -i {arguments.iterations} -u 0.05"
            cost = run(folder, "bart", "pics", *options.split(), "kspace", "maps", "out")
            trials.append((error_db(bart.read_cfl(folder / "out").T.reshape(truth.shape), truth), *cost))
        rows[f"`bart pics` {bart.version()}"] = peer = min(trials)
    print_table(
        ["Method", "Error", "Time", "CPU time", "Times as fast as BART", "Peak memory"],
        [
            (label, decibels(error), f"{seconds:.1f} s", f"{cpu:.1f} s", f"{peer[1] / seconds:.1f}", f"{peak:.2f} GB")
            for label, (error, seconds, cpu, peak) in rows.items()
        ],
    )
    print(hardware_line())


if __name__ == "__main__":
    main()
