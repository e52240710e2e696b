"""`prior: support` on k-space: real series beside BART, a sparsified one, and whether its claims to be exact are true.

    python -m benchmarks.support_prior --data DIR

The k-space is simulated from public magnitude images. Times are processor time for the median frame after the first.
"""

import itertools
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import bart, peers
from benchmarks.cases import CASES, Case, score_db
from benchmarks.common import add_choices, argument_parser, decibels, hardware_line, milliseconds, print_table
from benchmarks.dense import prepared, speech_series
from benchmarks.solving import live
from benchmarks.tuning import Tuner, add_cache_arguments
from sblmri import Settings, State, nmse, parse_frame, step
from tests.support.sparse_scans import is_called_exact, line_series, masked_series, run

METHODS = ("sa-sbl-sl", "sa-sbl-nsl", "sbl")
TIMED_FRAMES = 4


def processor_seconds() -> float:
    """Of this process, and of the commands that it has run."""
    return time.process_time() + os.times().children_user + os.times().children_system


def seconds_in_turns(case: Case, weight: float) -> np.ndarray:
    """Ours and BART's, for each frame."""
    state, theirs, seconds = (
        State(Settings(case.shape, "cartesian", prior="support")),
        peers.bart_per_frame(case, weight),
        [],
    )
    for index in range(TIMED_FRAMES):
        fields = case.fields(index) | {"maps": None if index else case.maps}
        began = processor_seconds()
        state, _ = step(state, parse_frame(state.settings, fields).measurements, threads=1)
        between = processor_seconds()
        next(theirs)
        seconds.append([between - began, processor_seconds() - between])
    return np.array(seconds)


def real_row(name: str, tuner: Tuner) -> list[str]:
    case, best = tuner.case, tuner.best(peers.rivals(tuner.case)["bart_per_frame"])
    if best is None:
        raise SystemExit(f"the cache holds no BART images of {name}")
    runs = [live(case, prior="support", method=method) for method in METHODS]
    scores = [score_db(np.array([result.image for result in results]), case.reference) for results in runs]
    estimated = 10 * np.log10(np.mean([result.estimated_nmse for result in runs[0][1:]]))
    seconds = seconds_in_turns(case, *best.setting)
    ours, theirs = np.median(seconds[1:], axis=0)
    times = map(milliseconds, (seconds[0, 0], ours, theirs))
    return [name, *map(decibels, [*scores, best.score, estimated]), *times, f"{theirs / ours:.0f}×"]


def sparse_rows(data: Path) -> Iterator[list[str]]:
    images = prepared(speech_series(data)[:4], 32)
    for label, noise_std in (("none", 0), ("40 dB", 0.01 * np.sqrt(np.mean(images**2)))):
        series = masked_series(images, fraction=0.25, noise_std=noise_std)
        runs = (run(Settings((32, 32), "cartesian", method, "support"), series)[1] for method in METHODS)
        yield [label, *(decibels(score_db([result.image for result in results], images)) for results in runs)]


def claims_row(data: Path, coils: int, seeds: int) -> list[int]:
    images, found = prepared(speech_series(data)[:2], 32), []
    for seed, fraction in zip(range(seeds), itertools.cycle((0.3, 0.3, 0.5, 0.5, 0.7, 0.7))):
        series = line_series(images, coils, (max(fraction, 0.6), fraction), seed)
        _, results = run(Settings((32, 32), "cartesian", prior="support"), series)
        found += [(nmse(r.image, image) <= 1e-6, is_called_exact(r)) for r, image in zip(results, images, strict=True)]
    exact, called = np.transpose(found)
    return [coils, len(found), exact.sum(), called.sum(), (called & ~exact).sum()]


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--parts", ("real", "sparsified", "claims"))
    add_choices(parser, "--cases", ("heart-1", "heart-8", "speech-1"))
    parser.add_argument("--seeds", type=int, default=6, help="pairs of line masks for each coil count; default: 6")
    add_cache_arguments(parser)
    options = parser.parse_args()
    methods = [method.upper() for method in METHODS]
    print(hardware_line(), f"BART {bart.version()}." if "real" in options.parts else "")
    if "real" in options.parts:
        header = ["Case", *methods, "`bart_per_frame`", "`estimated_nmse`", "First frame", "Later", "BART", "Speed-up"]
        rows = (
            real_row(name, Tuner(CASES[name](options.data), options.cache, options.kept_only)) for name in options.cases
        )
        print_table(header, rows)
    if "sparsified" in options.parts:
        print_table(["Noise", *methods], sparse_rows(options.data))
    if "claims" in options.parts:
        rows = (claims_row(options.data, coils, options.seeds) for coils in (1, 2, 4))
        print_table(["Coils", "Frames", "Exact", "Called exact", "Wrongly so"], rows)


if __name__ == "__main__":
    main()
