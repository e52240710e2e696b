"""The R waves of a scan: from its ECG, or from what repeats in its images."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse.linalg
from scipy import ndimage, signal

from sblmri.data.cycle import Heartbeat, judge_beats, usual_rr
from sblmri.solvers.beat.parameters import BeatParameters
from sblmri.solvers.beat.report import no_rhythm

FEWEST_FRAMES = 5
LONGEST_SECONDS = 1.7
"""A beat that is to be found in the images lasts at least those frames, and at most these seconds."""
_COMPONENTS = 6
_STEADY = 0.15


def ecg_r_waves(times: np.ndarray, triggers: np.ndarray, frame_seconds: float) -> np.ndarray:
    """Each frame dates the last R wave, or has NaN. A date counts if neighbours agree on it.

    So a frame that straddles an R wave does no harm, and an ECG that reads zero throughout gives none.
    """
    dates = (times - triggers)[np.isfinite(triggers)]
    runs = np.split(dates, np.flatnonzero(abs(np.diff(dates)) > frame_seconds / 2) + 1)
    waves = np.sort([np.median(run) for run in runs if len(run) > 1])
    return waves[np.diff(waves, prepend=-np.inf) > frame_seconds]


def image_r_waves(
    images: np.ndarray, patterns: np.ndarray, depth: np.ndarray, times: np.ndarray, parameters: BeatParameters
) -> np.ndarray:
    """The ends of diastole, in thumbnails that have been rid of the breath's motion, whose `depth` is given.

    Each beat is dated by its ejection, the sharpest event in it. Blood is taken to be brighter than muscle.
    """
    frame_seconds = float(np.median(np.diff(times)))
    courses, maps = _changes(images, patterns, depth, frame_seconds)
    period, leading = _period(courses, frame_seconds, parameters.least_repetition)
    if courses[:, leading].std() < parameters.least_pulsation * np.linalg.norm(images.mean(axis=0)):
        raise no_rhythm("no ECG, and too faint a pulse in the images")
    blood = courses[:, leading] * np.sign(np.sum(maps[leading] * abs(maps[leading])))
    blood = ndimage.gaussian_filter1d(blood, period / 40, mode="nearest")
    ejections = _ejections(blood, period)
    if len(intervals := np.diff(ejections)) < 3:
        raise no_rhythm("no ECG, and fewer than three whole beats in the images")
    # Any motion has dips, and by chance some likeness at some lag. A heart also keeps its time and its stroke.
    steady = abs(intervals / usual_rr(intervals) - 1) < _STEADY
    likeness = _likeness(np.arange(len(blood)), blood, ejections[:-1][steady], intervals[steady])
    if intervals[steady].sum() < parameters.least_steady * len(blood) or likeness < parameters.least_likeness:
        raise no_rhythm("no ECG, and motion in the images that is too irregular to be taken for beats")
    # The ventricles are fullest at the end of diastole.
    before = np.linspace(0, 0.4 * period, 81)
    filling = np.interp(ejections[:, None] - before, np.arange(len(blood)), blood).mean(axis=0)
    waves = ejections - before[np.argmax(filling >= filling.max() - 0.01 * np.ptp(filling))]
    clock = np.concatenate([[times[0] - period * frame_seconds], times])
    return np.interp(waves, np.append(-period, np.arange(len(times))), clock)


def follows(
    beats: Sequence[Heartbeat], images: np.ndarray, patterns: np.ndarray, depth: np.ndarray, times: np.ndarray
) -> float:
    """How far anything in such thumbnails repeats with the normal `beats`: near 1 if they are the heart's."""
    courses = _changes(images, patterns, depth, float(np.median(np.diff(times))))[0]
    starts, lengths = np.array([(beat.start_seconds, beat.rr_seconds) for beat in beats if not beat.rejected]).T
    return max((_likeness(times, course, starts, lengths) for course in courses.T), default=1.0)


def heartbeats(r_waves: np.ndarray, times: np.ndarray) -> tuple[Heartbeat, ...]:
    """Every frame lies in one of them. Those that the scan cuts off before their length is known are rejected."""
    beats = judge_beats(r_waves)
    if times[0] < r_waves[0]:
        beats = (Heartbeat(float(times[0]), float(r_waves[0] - times[0]), "incomplete"), *beats)
    if times[-1] > r_waves[-1]:
        beats = (*beats, Heartbeat(float(r_waves[-1]), float(times[-1] - r_waves[-1]), "incomplete"))
    return beats


def _changes(
    images: np.ndarray, patterns: np.ndarray, depth: np.ndarray, frame_seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """The principal components of what is neither slow, nor the breath's, nor locked to the sampling pattern.

    They come as their courses (frame, component) and their maps (component, pixel). Tiny or blank series have none.
    """
    series = images.reshape(len(images), -1)
    series = series - ndimage.gaussian_filter1d(series, 0.35 * LONGEST_SECONDS / frame_seconds, axis=0)
    for pattern, count in zip(*np.unique(patterns, return_counts=True), strict=True):
        if count >= 4:
            series[patterns == pattern] -= series[patterns == pattern].mean(axis=0)
    breath = np.column_stack([depth, depth**2, np.gradient(depth), np.gradient(depth**2)])
    breath = ndimage.gaussian_filter1d(breath, 0.2 * LONGEST_SECONDS / frame_seconds, axis=0, mode="nearest")
    breath -= ndimage.gaussian_filter1d(breath, 0.35 * LONGEST_SECONDS / frame_seconds, axis=0)
    basis = np.linalg.qr(breath)[0].astype(np.float32)
    series -= basis @ (basis.T @ series)
    if min(series.shape) <= 2 * FEWEST_FRAMES or not series.any():
        return np.empty((len(series), 0)), np.empty((0, series.shape[1]))
    courses, sizes, maps = scipy.sparse.linalg.svds(series, _COMPONENTS, v0=np.cos(np.arange(min(series.shape)) ** 2))
    return courses * sizes, maps


def _period(courses: np.ndarray, frame_seconds: float, least: float) -> tuple[int, int]:
    """In frames, and the component in which most repeats. It is the shortest lag that is nearly as good as any."""
    longest = min(round(LONGEST_SECONDS / frame_seconds), len(courses) // 3)
    products = np.stack([np.sum(courses[lag:] * courses[: len(courses) - lag], axis=0) for lag in range(longest + 2)])
    peaks = [
        (float(own[lag]), int(lag), component)
        for component, own in enumerate(products.T)
        for lag in signal.find_peaks(own, height=least * own[0])[0]
        if own[:lag].min() < 0
    ]
    if not peaks:
        raise no_rhythm("no ECG, and no rhythm in the images")
    best, _, leading = max(peaks)
    period = min(lag for height, lag, component in peaks if component == leading and height >= 0.6 * best)
    if period < FEWEST_FRAMES:
        raise no_rhythm(f"no ECG, and a rhythm of only {period} frames, which is too fast to follow")
    return period, leading


def _likeness(clock: np.ndarray, course: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> float:
    """The share of a course's variance that is explained, in each of some beats, by the mean of the others."""
    if len(starts) < 2:
        return 0.0
    strokes = np.interp(np.linspace(starts, starts + lengths, 24, endpoint=False, axis=1), clock, course)
    return 1 - float(strokes.var(axis=0).mean() / (strokes.var() + 1e-30)) * (len(starts) / (len(starts) - 1)) ** 2


def _ejections(blood: np.ndarray, period: int) -> np.ndarray:
    """The fractional frames at which the blood falls fastest towards each of its troughs."""
    swing = np.subtract(*np.quantile(blood, [0.9, 0.1]))
    found = []
    # The last trough may be cut off by the scan's end.
    for trough in signal.find_peaks(-np.append(blood, blood.max()), distance=0.4 * period, prominence=0.35 * swing)[0]:
        start = max(trough - round(0.55 * period), 0)
        peak = start + int(blood[start : trough + 1].argmax())
        if blood[peak] - blood[trough] > 0.45 * swing:
            falls = np.diff(blood[peak : trough + 1]).clip(None, 0) ** 4
            found.append(np.average(np.arange(peak, trough) + 0.5, weights=falls))
    return np.array(found)
