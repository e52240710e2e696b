"""What all the sessions of one engine share."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sblmri_service.config import Config
from sblmri_service.engine.metrics import Metrics
from sblmri_service.engine.workers import Workers

T = TypeVar("T")


class DiskThreads(ThreadPoolExecutor):
    def run(self, function: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        return asyncio.wrap_future(self.submit(function, *arguments))


@dataclass
class Context:
    """Writes have threads of their own, so that no viewer or checkpoint can delay a frame's way to the disk."""

    config: Config
    workers: Workers
    metrics: Metrics = field(default_factory=Metrics)
    reading: DiskThreads = field(default_factory=lambda: DiskThreads(4, "read"))
    writing: DiskThreads = field(default_factory=lambda: DiskThreads(16, "write"))
    saving: DiskThreads = field(default_factory=lambda: DiskThreads(4, "save"))
