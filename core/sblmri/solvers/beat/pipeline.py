"""From a scan to its beat, step by step."""

from dataclasses import replace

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
from sblmri.solvers.beat.report import Beat, no_rhythm, report_of
from sblmri.solvers.beat.results import results_of
from sblmri.solvers.kspace_step import blank_result
from sblmri.solvers.tracking.report import CONTRADICTED

__all__ = ["Job", "free_breathing", "gated"]

FEWEST_BEATS = 2
USUAL_RR_SECONDS = 0.85
MOST_KNOTS = 40
"""Few phases are taken from a finer ring of knots, up to this many, so that they are no blurrier than the frames."""

FILLED_IN = "This phase holds no signal, so its image is made from its neighbours."
NO_R_WAVES = "The ECG shows fewer than two R waves, so the beats were found in the images."
FALSE_TRIGGERS = "Nothing in the images repeats with the R waves. If those are false, the beat is a blur of all phases."
IRREGULAR = "The rhythm is irregular: over a third of the whole beats were left out, and the rest may be unlike."
EVEN_BREATH = (
    "The breath rests at neither of its ends, or the scan is shorter than a breath. The beat may show the end of "
    "inspiration, and not of expiration."
)
UNLIKE = (
    "The frames do not fit one beat and one breath, so the beat may be blurred, and its error estimate too low. Likely "
    "causes: other motion, a change of contrast, or wrong coil maps."
)
LEAST_SKEWNESS = 0.15
LEAST_BREATH_PIXELS = 1.0
LEAST_WEIGHT = 0.7
LEAST_LIKENESS = 0.25
LARGE_MISFIT = 0.01
"""The share of the samples' energy that may be left unexplained, beyond the noise."""


def gated(job: Job) -> list[Result]:
    with single_threaded_blas():
        frames = Frames(job)
        if not frames.stamps:
            return []
        if not frames.measured:
            blank = blank_result(job.settings, True, not frames.is_estimated)
            draws = np.zeros((job.draws, *frames.shape), np.complex64) if job.draws else None
            return [replace(blank, draws=draws) for _ in frames.stamps]
        solution = solve_jointly(Still(frames))
        warnings = (CONTRADICTED,) * (solution.unexplained > LARGE_MISFIT)
        return [
            result if number in frames.measured else replace(result, warnings=(*result.warnings, FILLED_IN))
            for number, result in enumerate(results_of(frames, solution, len(frames.stamps), warnings))
        ]


def free_breathing(job: Job, phases: int, frame_seconds: float | None) -> Beat:
    with single_threaded_blas():
        frames = Frames(job)
        if len(frames.measured) < FEWEST_BEATS * rhythm.FEWEST_FRAMES:
            raise no_rhythm(f"only {len(frames.measured)} frames with any signal")
        times = _times(frames.stamps, frame_seconds)
        frame_seconds = float(np.median(np.diff(times)))
        triggers = np.array([stamp.trigger_seconds for stamp in frames.stamps], float)
        r_waves = rhythm.ecg_r_waves(times, triggers, frame_seconds)
        has_ecg = len(r_waves) > 1
        rr_seconds = _cycle(phases, r_waves, times)[1] if has_ecg else USUAL_RR_SECONDS
        images, patterns = navigator.thumbnails_of(job)
        breathing = navigator.find_breathing(job, images, rr_seconds / frame_seconds)
        thumbnails = navigator.without_breathing(job, images, breathing), patterns, breathing.amplitudes[:, 0], times
        cycle, rr_seconds = _cycle(
            phases, r_waves if has_ecg else rhythm.image_r_waves(*thumbnails, job.parameters), times
        )
        knots = phases * max(1, round(min(rr_seconds / frame_seconds, MOST_KNOTS) / phases))
        motion = Moving(frames, knots, times, cycle.beats, has_ecg, breathing)
        solution = solve_jointly(motion)
        depths = motion.depths(solution.mean[:, 0, :, : frames.shape[1]].var(axis=0) ** 2)
        whole = sum(beat.rejected != "incomplete" for beat in cycle.beats)
        doubts = {
            NO_R_WAVES: not has_ecg and np.nan_to_num(triggers).any(),
            FALSE_TRIGGERS: has_ecg and rhythm.follows(cycle.beats, *thumbnails) < LEAST_LIKENESS,
            IRREGULAR: cycle.beats_used < 2 / 3 * whole,
            EVEN_BREATH: breathing.skewness < LEAST_SKEWNESS and np.ptp(depths) > LEAST_BREATH_PIXELS,
            UNLIKE: solution.weight < LEAST_WEIGHT or solution.unexplained > LARGE_MISFIT,
        }
        warnings = tuple(text for text, applies in doubts.items() if applies)
        results = results_of(frames, solution, phases, warnings)
    return Beat(results, cycle, report_of(cycle, "ecg" if has_ecg else "self", times, depths, warnings))


def _cycle(phases: int, r_waves: np.ndarray, times: np.ndarray) -> tuple[Cycle, float]:
    """With the mean length of its normal beats, of which there must be several."""
    cycle = Cycle.of_beats(phases, rhythm.heartbeats(r_waves, times))
    if cycle.beats_used < FEWEST_BEATS or cycle.rr_seconds is None:
        raise no_rhythm(f"{len(cycle.beats)} beats, with only {cycle.beats_used} whole and normal")
    return cycle, cycle.rr_seconds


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
