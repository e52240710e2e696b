"""Sessions at work: durable log, step, stored result, subscribers. Knows nothing of HTTP or MRD."""

from sblmri_service.engine.engine import Engine
from sblmri_service.engine.scans import StoredScan
from sblmri_service.store.records import FrameResult, HookOutput, Job, JobKind, Refinement, SessionRecord

__all__ = ["Engine", "FrameResult", "HookOutput", "Job", "JobKind", "Refinement", "SessionRecord", "StoredScan"]
