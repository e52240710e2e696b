"""One clean beat, and a gated cine: their accuracy, the honesty of their error bars, and their time.

    python -m benchmarks.beats --data FOLDER     the real cine's cases
    python -m benchmarks.beats                   generated scans, on which the parameters are chosen
    python -m benchmarks.beats --weights         fit the weights of the error estimate to those

The region's coverage is how often a 90% interval from the draws holds the true mean of a patch that beats.
"""

import time
from collections.abc import Iterator
from unittest import mock

import numpy as np
import scipy.optimize
from scipy import ndimage

from benchmarks.beat_scans import CINE_CASES, BeatScan, from_cine, generated
from benchmarks.cases import heart_series
from benchmarks.common import add_choices, argument_parser, decibels, hardware_line, print_table
from sblmri import Result
from sblmri.solvers import beat
from sblmri.solvers.beat import results as beat_results
from sblmri.solvers.refine import refine
from sblmri.solvers.step import warm_up

PATCH = 7


def solve(scan: BeatScan, draws: int = 0) -> list[Result]:
    if scan.protocol.sampling == "segmented":
        return beat.solve_cycle(scan.settings, lambda: scan.frames, threads=1, draws=draws)
    return beat.solve_beat(scan.settings, lambda: scan.frames, scan.protocol.phases, threads=1, draws=draws).results


def region_coverage(results: list[Result], truth: np.ndarray) -> tuple[float, float]:
    """Over the patches that change most; and the draws' spread against the error, both as root mean squares."""
    images, draws = (abs(np.stack([getattr(each, name) for each in results])) for name in ("image", "draws"))
    error, spread = (
        x[:, _beating(truth)] for x in (abs(_patches(images - truth)), _patches(draws).std(axis=1, ddof=1))
    )
    return float(np.mean(error < 1.645 * spread)), float(np.sqrt(np.mean(spread**2) / np.mean(error**2)))


def row(name: str, scan: BeatScan, draws: int) -> list[str]:
    clock = [time.process_time()]
    results = solve(scan)
    clock.append(time.process_time())
    list(refine(scan.settings, lambda: scan.frames, threads=1))
    own, refinement = np.diff([*clock, time.process_time()])
    score, start = scan.score(np.stack([each.image for each in results]))
    estimate = 10 * np.log10(np.mean([each.estimated_nmse for each in results]))
    held = "{:.0%}, {:.1f}×".format(*region_coverage(solve(scan, draws), scan.truth(start))) if draws > 1 else ""
    return [name, decibels(score), decibels(estimate), f"{start:+.0%}", held, f"{own:.1f} s, {own / refinement:.1f}×"]


def causes_and_errors(scan: BeatScan) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each cause's variance and the true squared error, in units of its mean: of pixels, and of patches that beat."""
    with mock.patch.object(beat_results, "errors_by_cause", wraps=beat_results.errors_by_cause) as spy:
        images = abs(np.stack([each.image for each in solve(scan)]))
    frames, solution = spy.call_args.args
    causes = np.array(beat_results.errors_by_cause(frames, solution)) * (frames.unit / frames.sensitivity.peak)
    truth, pairs = scan.truth(scan.score(images)[1]), []
    for side, where in ((1, np.ones(truth.shape[1:], bool)), (PATCH, _beating(truth))):
        variances = np.array([beat_results.variance_of(_patches(cause, side)) for cause in causes])
        variances, errors = (
            variances[:, :: causes.shape[1] // len(images), where],
            _patches(images - truth, side)[:, where] ** 2,
        )
        pairs.append((variances.reshape(len(causes), -1)[:, ::5] / errors.mean(), errors.ravel()[::5] / errors.mean()))
    return pairs


def fitted_weights(pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """They maximise the likelihood of the errors. A floor keeps the empty pixels from deciding."""

    def cost(logarithms: np.ndarray) -> float:
        estimates = [(np.exp(logarithms) @ causes + 0.3, errors + 0.3) for causes, errors in pairs]
        return float(np.mean([np.mean(errors / variances + np.log(variances)) for variances, errors in estimates]))

    start = np.log(0.2 / np.mean([causes.mean(axis=1) for causes, _ in pairs], axis=0))
    return np.exp(scipy.optimize.minimize(cost, start, method="L-BFGS-B").x)


def _patches(images: np.ndarray, side: int = PATCH) -> np.ndarray:
    return ndimage.uniform_filter(images, side, axes=(-2, -1))


def _beating(truth: np.ndarray) -> np.ndarray:
    change = _patches(truth).std(axis=0)
    return change > 0.3 * change.max()


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    add_choices(parser, "--cases", CINE_CASES)
    parser.add_argument("--seeds", type=int, default=12, help="how many generated scans (12)")
    parser.add_argument("--draws", type=int, default=16, help="for the region's coverage (16)")
    parser.add_argument("--weights", action="store_true")
    arguments = parser.parse_args()
    warm_up()
    scans: Iterator[tuple[str, BeatScan]] = ((str(s.protocol), s) for s in map(generated, range(arguments.seeds)))
    if arguments.weights:
        weights = fitted_weights([pair for _, scan in scans for pair in causes_and_errors(scan)])
        print("error_weights =", ", ".join(f"{weight:.2g}" for weight in weights))
        return
    if arguments.data:
        scans = ((name, from_cine(heart_series(arguments.data), CINE_CASES[name])) for name in arguments.cases)
    print(hardware_line())
    header = "Case", "NMSE", "Estimated", "Start", "Region held, spread", "One core, against refinement"
    print_table(header, (row(name, scan, arguments.draws) for name, scan in scans))


if __name__ == "__main__":
    main()
