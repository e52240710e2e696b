"""From what the solver returned or raised, to what is stored and shown."""

import math
from dataclasses import dataclass, field

import numpy as np

from sblmri import Frame, Result, SblmriError
from sblmri.data.scoring import score
from sblmri_service.store.records import FrameResult


@dataclass(frozen=True, eq=False)
class Outcome:
    result: FrameResult
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


def success(index: int, frame: Frame, result: Result, seconds: float) -> Outcome:
    summary = FrameResult(
        index=index,
        status="done",
        method=result.method,
        nmse=_finite(score(result, frame.reference)),
        estimated_nmse=_finite(result.estimated_nmse),
        noise_std=_finite(result.noise_std),
        support_size=int(result.support_size),
        iterations=int(result.iterations),
        converged=bool(result.converged),
        phase_known=bool(result.phase_known),
        provisional=bool(result.provisional),
        seconds=seconds,
        warnings=[*frame.warnings, *result.warnings],
    )
    return Outcome(summary, {"image": result.image, "std": result.std, "support": result.support})


def failure(index: int, frame: Frame, error: Exception) -> Outcome:
    return Outcome(FrameResult(index=index, status="failed", error=describe(error), warnings=list(frame.warnings)))


def describe(error: Exception) -> str:
    """What a client may be told."""
    if isinstance(error, SblmriError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the solver ran out of memory"
    return f"an internal error ({type(error).__name__}); the server's log has the details"


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
