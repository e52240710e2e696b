"""Sessions at work: durable log, step, stored result, subscribers. Knows nothing of HTTP or MRD."""

from sblmri_service.engine.engine import Engine
from sblmri_service.store.records import FrameResult, SessionRecord

__all__ = ["Engine", "FrameResult", "SessionRecord"]
