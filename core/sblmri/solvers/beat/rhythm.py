"""The R waves of a scan: from its ECG, or from what repeats in its images."""

import numpy as np
import scipy.sparse.linalg
from scipy import ndimage, signal

from sblmri.data.cycle import Heartbeat, judge_beats
from sblmri.solvers.beat.parameters import BeatParameters
from sblmri.solvers.beat.report import no_rhythm

FEWEST_FRAMES = 5
LONGEST_SECONDS = 2.0
"""A beat that is to be found in the images lasts at least those frames, and at most these seconds."""
_COMPONENTS = 6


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
    if len(ejections) < 3:
        raise no_rhythm("no ECG, and fewer than three beats in the images")
    # The ventricles are fullest at the end of diastole.
    before = np.linspace(0, 0.4 * period, 81)
    filling = np.interp(ejections[:, None] - before, np.arange(len(blood)), blood).mean(axis=0)
    waves = ejections - before[np.argmax(filling >= filling.max() - 0.01 * np.ptp(filling))]
    clock = np.concatenate([[times[0] - period * frame_seconds], times])
    return np.interp(waves, np.append(-period, np.arange(len(times))), clock)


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

    They come as their courses (frame, component) and their maps (component, pixel).
    """
    series = images.reshape(len(images), -1)
    series = series - ndimage.gaussian_filter1d(series, 0.4 * LONGEST_SECONDS / frame_seconds, axis=0)
    for pattern, count in zip(*np.unique(patterns, return_counts=True), strict=True):
        if count >= 4:
            series[patterns == pattern] -= series[patterns == pattern].mean(axis=0)
    breath = np.column_stack([depth, depth**2, np.gradient(depth)])
    breath -= ndimage.gaussian_filter1d(breath, 0.4 * LONGEST_SECONDS / frame_seconds, axis=0)
    basis = np.linalg.qr(breath)[0].astype(np.float32)
    series -= basis @ (basis.T @ series)
    if min(series.shape) <= 2 * FEWEST_FRAMES or not series.any():
        raise no_rhythm("no ECG, and too few changing images to find beats in")
    courses, sizes, maps = scipy.sparse.linalg.svds(series, _COMPONENTS, v0=np.cos(np.arange(min(series.shape)) ** 2))
    return courses * sizes, maps


def _period(courses: np.ndarray, frame_seconds: float, least: float) -> tuple[int, int]:
    """In frames, and the component that repeats most. It is the shortest lag that is nearly as good as any."""
    longest = min(round(LONGEST_SECONDS / frame_seconds), len(courses) // 3)
    each = np.stack([np.sum(courses[lag:] * courses[: len(courses) - lag], axis=0) for lag in range(longest + 2)])
    likeness = each.sum(axis=1) / each[0].sum()
    lags = [lag for lag in signal.find_peaks(likeness)[0] if likeness[:lag].min() < 0]
    best = max((likeness[lag] for lag in lags), default=0.0)
    if best < least:
        raise no_rhythm("no ECG, and no rhythm in the images")
    period = next(int(lag) for lag in lags if likeness[lag] >= 0.6 * best)
    if period < FEWEST_FRAMES:
        raise no_rhythm(f"no ECG, and a rhythm of only {period} frames, which is too fast to follow")
    return period, int(each[period].argmax())


def _ejections(blood: np.ndarray, period: int) -> np.ndarray:
    """The fractional frames at which the blood has fallen half way to each of its troughs."""
    swing = np.subtract(*np.quantile(blood, [0.9, 0.1]))
    found = []
    # The last trough may be cut off by the scan's end.
    for trough in signal.find_peaks(-np.append(blood, blood.max()), distance=0.4 * period, prominence=0.35 * swing)[0]:
        start = max(trough - round(0.55 * period), 0)
        peak = start + int(blood[start : trough + 1].argmax())
        if (fall := blood[peak] - blood[trough]) > 0.35 * swing:
            level = blood[peak] - min(fall, swing) / 2
            last = peak + int(np.flatnonzero(blood[peak:trough] >= level)[-1])
            found.append(last + (blood[last] - level) / (blood[last] - blood[last + 1]))
    return np.array(found)
