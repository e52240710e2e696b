"""One clean beat, and what is reported of the scan that it came from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypedDict

import numpy as np

from sblmri.data.cycle import Cycle
from sblmri.data.errors import InvalidInputError
from sblmri.data.result import Result

Gating = Literal["ecg", "self"]


class NoRhythmError(InvalidInputError):
    """The scan holds no heartbeats that could be put together."""


def no_rhythm(found: str) -> NoRhythmError:
    return NoRhythmError("phases", "a scan of several normal heartbeats", found)


class HeartbeatReport(TypedDict):
    """`reason` is empty for a beat that was used, and otherwise a `data.cycle.Rejection`."""

    start_seconds: float
    rr_seconds: float
    first_frame: int
    frames: int
    used: bool
    reason: str


class BeatReport(TypedDict):
    """Plain numbers, fit for JSON. Times count from the scan's first frame, and frames from zero.

    `time_seconds` and `breathing_pixels` have a value for each frame of the scan. The latter is how far the breath has
    moved the heart from where it lies at the end of expiration.
    """

    phases: int
    gating: Gating
    mean_rr_seconds: float
    beats_used: int
    beats_rejected: int
    beats: list[HeartbeatReport]
    time_seconds: list[float]
    breathing_pixels: list[float]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Beat:
    """Evenly spaced images of the normal beat at the end of expiration, the first at the R wave.

    `cycle` has the beats on the clock of the frames' own `time_seconds`.
    """

    results: list[Result]
    cycle: Cycle
    report: BeatReport

    @property
    def trigger_seconds(self) -> tuple[float, ...]:
        return tuple(p / len(self.results) * self.report["mean_rr_seconds"] for p in range(len(self.results)))


def report_of(
    cycle: Cycle, gating: Gating, times: np.ndarray, breathing: np.ndarray, warnings: Sequence[str]
) -> BeatReport:
    beats = []
    for beat in cycle.beats:
        first, stop = np.searchsorted(times, [beat.start_seconds, beat.start_seconds + beat.rr_seconds]).tolist()
        stop = len(times) if beat is cycle.beats[-1] else stop
        beats.append(
            HeartbeatReport(
                start_seconds=round(beat.start_seconds - float(times[0]), 4),
                rr_seconds=round(beat.rr_seconds, 4),
                first_frame=first,
                frames=stop - first,
                used=not beat.rejected,
                reason=beat.rejected or "",
            )
        )
    return BeatReport(
        phases=cycle.phases,
        gating=gating,
        mean_rr_seconds=round(cycle.rr_seconds or 0, 4),
        beats_used=cycle.beats_used,
        beats_rejected=cycle.beats_rejected,
        beats=beats,
        time_seconds=np.round(times - times[0], 4).tolist(),
        breathing_pixels=np.round(breathing.astype(float), 2).tolist(),
        warnings=list(warnings),
    )


def summary(report: BeatReport) -> str:
    """One line for people."""
    left_out = [f"{n} ({beat['reason']})" for n, beat in enumerate(report["beats"], 1) if not beat["used"]]
    return (
        f"{report['phases']} cardiac phases from {report['beats_used']} of {len(report['beats'])} beats, "
        f"found {'by the ECG' if report['gating'] == 'ecg' else 'in the images'}; "
        f"mean R-R {1000 * report['mean_rr_seconds']:.0f} ms; "
        f"breathing of up to {max(report['breathing_pixels']):.1f} pixels"
        + (f"; beats left out: {', '.join(left_out)}" if left_out else "")
    )
