"""From a scan to its beat, step by step."""

import numpy as np

from sblmri.data.cycle import Cycle
from sblmri.data.errors import InvalidInputError
from sblmri.data.result import Result
from sblmri.data.stamp import Stamp
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.beat import navigator, rhythm
from sblmri.solvers.beat.frames import Frames, Job
from sblmri.solvers.beat.joint import solve_jointly
from sblmri.solvers.beat.motion import Moving, Still
from sblmri.solvers.beat.report import Beat, Gating, no_rhythm, report_of
from sblmri.solvers.beat.results import results_of
from sblmri.solvers.kspace_step import blank_result

__all__ = ["Job", "free_breathing", "gated"]

FEWEST_BEATS = 2
MOST_KNOTS = 40
"""Few phases are taken from a finer ring of knots, up to this many, so that they are no blurrier than the frames."""


def gated(job: Job) -> list[Result]:
    with single_threaded_blas():
        frames = Frames(job)
        if not frames.measured:
            return [blank_result(job.settings, True, not frames.is_estimated) for _ in frames.stamps]
        return results_of(frames, solve_jointly(Still(frames)), len(frames.stamps), ())


def free_breathing(job: Job, phases: int, frame_seconds: float | None) -> Beat:
    with single_threaded_blas():
        frames = Frames(job)
        if len(frames.measured) < FEWEST_BEATS * rhythm.FEWEST_FRAMES:
            raise no_rhythm(f"only {len(frames.measured)} frames with any signal")
        times = _times(frames.stamps, frame_seconds)
        frame_seconds = float(np.median(np.diff(times)))
        triggers = np.array([stamp.trigger_seconds for stamp in frames.stamps], float)
        r_waves = rhythm.ecg_r_waves(times, triggers, frame_seconds)
        gating: Gating = "ecg" if len(r_waves) > 1 else "self"
        images, patterns = navigator.thumbnails_of(job)
        breathing = navigator.find_breathing(job, images, frame_seconds)
        if gating == "self":
            images = navigator.without_breathing(job, images, breathing)
            r_waves = rhythm.image_r_waves(images, patterns, breathing.amplitudes[:, 0], times, job.parameters)
        cycle = Cycle.of_beats(phases, rhythm.heartbeats(r_waves, times))
        if cycle.beats_used < FEWEST_BEATS or cycle.rr_seconds is None:
            raise no_rhythm(f"{cycle.beats_used} whole and normal of {len(cycle.beats)} beats")
        knots = phases * max(1, round(min(cycle.rr_seconds / frame_seconds, MOST_KNOTS) / phases))
        motion = Moving(frames, knots, times, cycle.beats, gating == "ecg", breathing)
        solution = solve_jointly(motion)
        heart = solution.mean[:, 0, :, : frames.shape[1]].var(axis=0)
        results = results_of(frames, solution, phases, ())
    return Beat(results, cycle, report_of(cycle, gating, times, motion.depths(heart), ()))


def _times(stamps: list[Stamp], frame_seconds: float | None) -> np.ndarray:
    times = np.array([stamp.time_seconds for stamp in stamps], float)
    if np.isnan(times).all() and frame_seconds is not None:
        return frame_seconds * np.arange(len(times))
    if np.isnan(times).any():
        raise InvalidInputError(
            "time_seconds", "every frame's time, to find the beats by", f"none for frame {np.isnan(times).argmax()}"
        )
    if (late := np.diff(times) <= 0).any():
        raise InvalidInputError("time_seconds", "times that ascend", f"an earlier one at frame {late.argmax() + 1}")
    return times
