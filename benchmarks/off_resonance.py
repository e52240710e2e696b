"""Spirals with 6 ms arms and up to 100 Hz off resonance, and the cost of one time segment beside SigPy's.

It needs no data set. The second table needs `pip install sigpy`. Times are of the CPU, on one thread.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import sblmri
from benchmarks import family, imperfect
from benchmarks.common import argument_parser, decibels, print_table
from benchmarks.solving import images_of, measurements, settings_of
from sblmri.data.measurements import NoncartesianMeasurements
from sblmri.operators.encoding import Sense, encoding_of
from sblmri.operators.nufft import golden_angle_spiral
from sblmri.simulation.undersampling import Undersampling, coil_maps
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.refine import refine
from sblmri.solvers.tracking.backend import to_planes

HERTZ, SETTLED = 100, 3


def scores(scan: imperfect.Scan, *given: str) -> tuple[float, float, float]:
    """The live and the refined NMSE in dB, and the live seconds, when the first frame brings the fields `given`."""
    case, frames = scan.case, list(measurements(scan.case))
    frames[0] = replace(frames[0], **{name: getattr(scan, name).astype(np.float32) for name in given})
    state, results, start = sblmri.State(settings_of(case)), [], time.process_time()
    for frame in frames:
        state, result = sblmri.step(state, frame, threads=1)
        results.append(result)
    seconds, refined = time.process_time() - start, refine(settings_of(case), lambda: frames, threads=1)
    return case.score(images_of(results), SETTLED), case.score(images_of(refined), SETTLED), seconds


def accuracy_rows(seeds: range, side: int, frames: int) -> Iterator[list[str]]:
    found = []
    for seed in seeds:
        plan = Undersampling(sampling="spiral", fraction=0.3, coils=6, snr_db=28)
        recipe = family.Recipe(seed, (side, side), ("heart", "organs")[seed % 2], plan, roughness=0.5, frames=frames)
        on, off = (imperfect.generate(recipe, imperfect.Faults(hertz=hertz)) for hertz in (0, HERTZ))
        if not found:
            scores(on)  # Loads the compiled code.
        runs = (on,), (on, "sample_times"), (off,), (off, "sample_times"), (off, "sample_times", "field_map")
        found.append([scores(*run) for run in runs])
    names = "on resonance", "the same, with times", "off resonance", "with times", "with times and field map"
    means = np.mean(found, axis=0)
    for name, (live, refined, seconds) in zip(names, means, strict=True):
        yield [name, decibels(live), decibels(refined), f"{seconds / means[0, 2]:.2f}×"]


def cost_rows(side: int = 192, coils: int = 8, arms: int = 12) -> Iterator[list[str]]:
    """One product with AᴴA, over the count of segments."""
    import sigpy.mri

    shape, rng = (side, side), np.random.default_rng(0)
    path, maps, image = (
        golden_angle_spiral(shape, arms),
        coil_maps(shape, coils),
        rng.random(shape).astype(np.complex64),
    )
    times, field = np.tile(np.linspace(0, imperfect.SPIRAL_SECONDS, len(path) // arms), arms), rng.uniform(-1, 1, shape)
    frame = NoncartesianMeasurements(
        np.ones((coils, len(path)), np.complex64), path, sample_times=times, field_map=HERTZ * field
    )
    encoding = encoding_of(frame, shape)
    count = len(encoding.segments[0])
    twin = CompiledBackend(sblmri.Settings(shape, "noncartesian"), 1).twin(encoding, maps[None], {})
    segments = {"b0": HERTZ * field, "dt": 1 / 256, "lseg": count, "n_bins": 40}
    theirs = sigpy.mri.linop.Sense(maps, path, tseg=segments)
    operators = {
        "sblmri, compiled": partial(twin.normal, to_planes(image[None]), to_planes(np.ones((1, *shape)))),
        "sblmri, NumPy and FINUFFT": partial(Sense(encoding, maps).normal, image),
        "SigPy": lambda: theirs.H(theirs(image)),
    }
    for name, operator in operators.items():
        yield [name, str(count), f"{1e3 * quickest(operator) / count:.1f} ms"]


def quickest(work: Callable[[], object]) -> float:
    def once() -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(4))


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 106), metavar=("FIRST", "STOP"))
    parser.add_argument("--side", type=int, default=96)
    parser.add_argument("--frames", type=int, default=24)
    options = parser.parse_args()
    print_table(
        ["Scan", "Live", "Refined", "Live time"], accuracy_rows(range(*options.seeds), options.side, options.frames)
    )
    print_table(["Operator", "Segments", "AᴴA for each"], cost_rows())


if __name__ == "__main__":
    main()
