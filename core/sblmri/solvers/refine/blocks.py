"""Which frames are solved jointly: runs of like ones, in blocks of a bounded size."""

from collections.abc import Callable, Iterator
from itertools import groupby, islice
from operator import itemgetter

import numpy as np

from sblmri.solvers.refine.draws import drawn_errors
from sblmri.solvers.refine.forward_backward import Calibrated, Tracked
from sblmri.solvers.refine.joint import JointProblem
from sblmri.solvers.refine.windowing import Window
from sblmri.solvers.tracking.backend import inner
from sblmri.solvers.tracking.filter import FrameEstimate

JOINT_PIXELS = 2**20
JOINT_FRAMES = 8
"""Frames are solved jointly until they hold that many pixels, at 250 bytes each, and are at least this many."""
CONTEXT = 2
"""Frames on each side that a joint solve reads but leaves to the next one."""


def in_blocks(
    tracked: Iterator[Tracked], window: Window, pause: Callable[[], None], draws: int, seed: int
) -> Iterator[tuple[Calibrated, FrameEstimate, list[np.ndarray]]]:
    """The kept frames, each solved with those that are near it and like it, and as many drawn errors of each."""
    for _, group in groupby(_in_runs(tracked), itemgetter(0)):
        run = map(itemgetter(1), group)
        block, done = [next(run)], 0
        size = max(JOINT_PIXELS // block[0][1].state.image.size, JOINT_FRAMES)
        while done < len(block):
            block += islice(run, size - len(block))
            stop = len(block) - CONTEXT * (len(block) == size)
            frames, estimates = zip(*block, strict=True)
            if kept := [t for t in range(done, stop) if frames[t].number in window.kept]:
                problem, numbers = JointProblem(estimates, pause), [frame.number for frame in frames]
                solved, errors = problem.solved(), [drawn_errors(problem, numbers, seed, k) for k in range(draws)]
                del problem
                yield from ((frames[t], solved[t], [each[t] for each in errors]) for t in kept)
            block, done = (block[-2 * CONTEXT :], CONTEXT) if len(block) == size else ([], 0)


def _in_runs(tracked: Iterator[Tracked]) -> Iterator[tuple[int, Tracked]]:
    """Number the runs of frames that have the same maps, place and unit, and no leap in their energy."""
    run, last_kind, last_energy = 0, None, 0.0
    for frame, estimate in tracked:
        kind, energy = (
            (id(frame.context), frame.place, estimate.state.unit),
            inner(estimate.state.image, estimate.state.image),
        )
        leap = frame.context.parameters.discontinuity
        run += kind != last_kind or not last_energy / leap <= energy <= last_energy * leap
        last_kind, last_energy = kind, energy
        yield run, (frame, estimate)
