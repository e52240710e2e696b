"""`prior: support` on k-space: real series beside zero-filling, and a sparsified one under all three methods.

    python -m benchmarks.support_prior --data DIR

The k-space is simulated from public magnitude images.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.cases import CASES, score_db
from benchmarks.common import add_choices, argument_parser, decibels, hardware_line, print_table
from sblmri import Settings, State, parse_frame, sparsify, step
from sblmri.operators.fourier import to_image
from sblmri.simulation.undersampling import shrink
from tests.support.sparse_scans import masked_series, run

SERIES = ("heart-1", "speech-1", "heart-8")
METHODS = ("sa-sbl-sl", "sa-sbl-nsl", "sbl")
INTERVAL = np.log(10) ** 0.5
"""A circular Gaussian error lies within this many standard deviations 90% of the time."""


def real_row(data: Path, name: str, frames: int) -> list[str]:
    case = CASES[name](data).first(frames)
    state, results, seconds = State(Settings(case.shape, "cartesian", prior="support")), [], []
    for index in range(frames):
        frame = parse_frame(state.settings, case.fields(index) | {"maps": case.maps})
        began = time.perf_counter()
        state, result = step(state, frame.measurements)
        seconds.append(time.perf_counter() - began)
        results.append(result)
    images, stds = (np.array([getattr(result, field) for result in results]) for field in ("image", "std"))
    return [
        name,
        decibels(score_db((case.maps.conj() * to_image(case.kspace)).sum(axis=1), case.reference)),
        decibels(score_db(images, case.reference)),
        decibels(10 * np.log10(np.mean([result.estimated_nmse for result in results[1:]]))),
        f"{np.mean((abs(images - case.reference) <= INTERVAL * stds)[1:]):.0%}",
        f"{seconds[0]:.1f} s, {np.median(seconds[1:]):.1f} s",
    ]


def sparse_rows(data: Path, frames: int) -> Iterator[list[str]]:
    speech = np.load(data / "speech-rtmri" / "velar_ejective_96.npy")[:frames]
    images = sparsify(np.stack([shrink(image, (32, 32)) for image in speech]))
    for label, noise_std in (("none", 0), ("40 dB", 0.01 * np.sqrt(np.mean(images**2)))):
        series = masked_series(images, fraction=0.25, noise_std=noise_std)
        runs = (run(Settings((32, 32), "cartesian", method, "support"), series)[1] for method in METHODS)
        yield [label, *(decibels(score_db([result.image for result in results], images)) for results in runs)]


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--cases", (*SERIES, "sparsified"))
    parser.add_argument("--frames", type=int, default=4, help="of each series, the first included; default: 4")
    options = parser.parse_args()
    print(hardware_line())
    header = ["Case", "Zero-filled", "SA-SBL-SL", "`estimated_nmse`", "In the 90% interval", "First, later frames"]
    print_table(header, (real_row(options.data, name, options.frames) for name in options.cases if name in SERIES))
    if "sparsified" in options.cases:
        print_table(["Noise", *(method.upper() for method in METHODS)], sparse_rows(options.data, options.frames))


if __name__ == "__main__":
    main()
