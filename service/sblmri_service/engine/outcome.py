"""From what the solver returned or raised, to what is stored and shown."""

import math
from dataclasses import dataclass, field

import numpy as np

from sblmri import Frame, Result, SblmriError
from sblmri.data.scoring import score
from sblmri.data.stamp import Stamp
from sblmri_service.store.records import FrameResult


@dataclass(frozen=True, eq=False)
class Outcome:
    """The results of frames that were solved as one, which is most often a single frame, and their pictures."""

    results: list[FrameResult]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


def summary_of(index: int, result: Result, seconds: float, frame: Frame | None, stamp: Stamp | None) -> FrameResult:
    return FrameResult(
        index=index,
        status="done",
        method=result.method,
        nmse=_finite(score(result, frame.reference) if frame else None),
        estimated_nmse=_finite(result.estimated_nmse),
        noise_std=_finite(result.noise_std),
        support_size=int(result.support_size),
        iterations=int(result.iterations),
        converged=bool(result.converged),
        phase_known=bool(result.phase_known),
        provisional=bool(result.provisional),
        seconds=seconds,
        warnings=[*(frame.warnings if frame else ()), *result.warnings],
        **(stamp.to_json() if stamp else {}),
    )


def pictures_of(result: Result) -> dict[str, np.ndarray]:
    found = {name: getattr(result, name) for name in ("image", "std", "support", "draws")}
    return {name: array for name, array in found.items() if array is not None}


def failure(index: int, error: Exception, frame: Frame | None = None, stamp: Stamp | None = None) -> FrameResult:
    warnings, known = list(frame.warnings) if frame else [], stamp.to_json() if stamp else {}
    return FrameResult(index=index, status="failed", error=describe(error), warnings=warnings, **known)


def describe(error: Exception) -> str:
    """What a client may be told."""
    if isinstance(error, SblmriError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the solver ran out of memory"
    return f"an internal error ({type(error).__name__}); the server's log has the details"


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
