"""Refinement in this process, from the first look at the k-space to the last image, coil maps included."""

import itertools
import multiprocessing
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import catalogue, family, peers
from benchmarks.common import milliseconds, print_table
from benchmarks.solving import measurements, refined, settings_of
from benchmarks.tuning import Tuner, frame_seconds
from sblmri.simulation.undersampling import Undersampling
from sblmri.solvers.refine import refine

ORDER = ("speech-1", "breast-1", "still-4", "heart-1", "free-4", "folded-3", "heart-8")
"""These come first, so that a run that is cut short has cases of each kind."""
SMALL = family.Recipe(0, (48, 48), "heart", Undersampling("interleaved", coils=4, acceleration=3), frames=24)


def offline_table(options: Namespace) -> None:
    """BART runs once, at its best setting, between two refinements. Their mean is sblmri's time."""

    def rows() -> Iterator[list[str]]:
        spent = 0.0
        for name in dict.fromkeys((*ORDER, *catalogue.TEN)):
            if name not in options.cases or spent > options.bart_seconds:
                continue
            case = catalogue.load(options.data, name)
            rival = peers.rivals(case)["bart_offline"]
            if best := Tuner(case, options.cache, options.kept_only).best(rival, 0):
                refined(case.first(3))
                started = time.perf_counter()
                refined(case)
                theirs = frame_seconds(rival.peer, case, best.setting).sum()
                refined(case)
                ours, spent = (time.perf_counter() - started - theirs) / 2, spent + theirs
                yield [name, f"{ours:.2f} s", f"{theirs:.1f} s", f"{theirs / ours:.1f}×"]

    print_table(["Case", "Refinement", "`bart_offline`", "Speed-up"], rows())


def long_refinement(count: int) -> tuple[float, int]:
    """The seconds for `count` small frames, and the process's peak resident bytes. No result is held."""
    case = family.generate(SMALL)
    frames = list(measurements(case))
    refined(case.first(3))
    started = time.perf_counter()
    done = sum(1 for _ in refine(settings_of(case), lambda: itertools.islice(itertools.cycle(frames), count)))
    assert done == count
    return time.perf_counter() - started, _peak_bytes()


def length_table(options: Namespace) -> None:
    def row(count: int) -> list[str]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, peak = fresh.submit(long_refinement, count).result()
        return [f"{count:,}", f"{seconds:.1f} s", milliseconds(seconds / count), f"{peak / 1e6:.0f} MB"]

    print_table(["Frames of 48×48, 4 coils", "Time", "A frame", "The process's peak memory"], map(row, options.lengths))


def _peak_bytes() -> int:
    """From Linux. `ru_maxrss` would start at the parent's size."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["VmHWM"].split()[0])
