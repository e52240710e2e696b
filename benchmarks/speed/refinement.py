"""Refinement in this process, from the first look at the k-space to the last image, coil maps included."""

import itertools
import multiprocessing
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import catalogue, family, peers
from benchmarks.common import decibels, milliseconds, print_table
from benchmarks.solving import measurements, refined, settings_of
from benchmarks.speed.tuned import OFFLINE
from benchmarks.tuning import timed
from sblmri.simulation.undersampling import Undersampling
from sblmri.solvers.refine import refine

SMALL = family.Recipe(0, (48, 48), "heart", Undersampling("interleaved", coils=4, acceleration=3), frames=24)


def offline_table(options: Namespace) -> None:
    """BART runs once, at its best setting, between two refinements. Their mean is sblmri's time."""

    def rows() -> Iterator[list[str]]:
        spent = 0.0
        for name, setting in OFFLINE.items():
            if name in options.cases and spent <= options.bart_seconds:
                case = catalogue.load(options.data, name)
                refined(case.first(3))
                started = time.perf_counter()
                refined(case)
                images, seconds = timed(peers.rivals(case)["bart_offline"].peer, case, setting)
                refined(case)
                ours, theirs = (time.perf_counter() - started - seconds.sum()) / 2, seconds.sum()
                spent, score = spent + theirs, decibels(case.score(images, 0))
                yield [name, f"{ours:.2f} s", f"{theirs:.1f} s", score, f"{theirs / ours:.1f}×"]

    print_table(["Case", "Refinement", "`bart_offline`", "Its NMSE", "Speed-up"], rows())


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
