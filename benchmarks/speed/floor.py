"""The least that a frame could take, given how often the solver applies AᴴA to how many virtual coils.

The FFTs are those of Aᴴy and of each product, each 5 n log₂ n operations at the rate of a large matrix product. The
memory traffic is one reading of the frame, and of the maps for each product. Both are shared among all cores.
"""

import os
import time
import timeit
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import sblmri
from benchmarks.common import milliseconds, print_table
from benchmarks.solving import calibrated, tracked
from benchmarks.speed.streams import DESIGNS, Stream, make_stream
from sblmri.data.measurements import KspaceMeasurements
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.compiled.stencils import OVERSAMPLING
from sblmri.solvers.tracking.encoding import FrameEncoding

FRAMES = 30
MATRIX_SIDE = 512


def products_per_frame(settings: sblmri.Settings, frames: list[KspaceMeasurements]) -> tuple[float, int]:
    """The median count of products with AᴴA, and the count of virtual coils."""
    calls = []

    class Counting(CompiledBackend):
        def twin(self, *given: Any) -> FrameEncoding:
            twin = super().twin(*given)
            normal = twin.normal
            twin.normal = lambda image, phase: calls.append(None) or normal(image, phase)
            return twin

    models = calibrated(settings.shape, frames)
    totals = [len(calls) for _ in tracked(settings, models, backend=Counting)]
    return float(np.median(np.diff(totals))), len(models[-1].maps)


def fft_seconds(source: Stream, products: float, coils: int) -> float:
    """Whole lines need transforms along y only. Spokes need them on a larger grid, part of it zeros."""
    side = len(source.truth[0])
    if source.operator == "cartesian":
        length, backprojection, product = side, side + len(source.frames[-1]["lines"]), 2 * side
    else:
        length = round(OVERSAMPLING * side)
        backprojection, product = side + length, 2 * (side + length)
    matrix = np.ones((MATRIX_SIDE, MATRIX_SIDE), np.float32)
    each = 5 * length * np.log2(length) * _on_all_cores(lambda: matrix @ matrix) / (2 * MATRIX_SIDE**3)
    return coils * (backprojection + products * product) * each


def traffic_seconds(source: Stream, products: float, coils: int) -> float:
    maps = np.ones(2 * coils * source.truth[0].size, np.float32)
    return (source.frames[-1]["kspace"].nbytes / maps.nbytes + products + 1) * _on_all_cores(lambda: maps @ maps)


def step_seconds(settings: sblmri.Settings, frames: list[KspaceMeasurements]) -> float:
    state, stamps = sblmri.State(settings), []
    for frame in frames:
        state, _ = sblmri.step(state, frame)
        stamps.append(time.perf_counter())
    return float(np.median(np.diff(stamps)))


def floor_table(options: Namespace) -> None:
    def row(name: str) -> list[str]:
        source = make_stream(options.data, DESIGNS[name], options.frames)
        settings = sblmri.Settings(source.truth[0].shape, source.operator)
        frames = [sblmri.parse_frame(settings, fields).measurements for fields in source.frames[:FRAMES]]
        products, coils = products_per_frame(settings, frames)
        floors = [seconds(source, products, coils) for seconds in (fft_seconds, traffic_seconds)]
        ours = step_seconds(settings, frames)
        return [name, str(coils), f"{products:.0f}", *map(milliseconds, (*floors, ours)), f"{ours / max(floors):.1f}×"]

    header = ["Stream", "Virtual coils", "Products with AᴴA", "FFTs", "Memory traffic", "`step`", "Over the floor"]
    print_table(header, map(row, options.streams))


def _on_all_cores(work: Callable[[], object]) -> float:
    """The quickest of many runs on one core, as if it were shared without loss."""
    with single_threaded_blas():
        return min(timeit.repeat(work, number=1, repeat=30)) / os.cpu_count()
