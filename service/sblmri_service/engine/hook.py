"""The server's side of `--hook`: a lab's own function, called on each live image in a process of its own.

A result is shown before its hook runs, so no hook can hold up a frame. One that cannot keep up misses images.
"""

import asyncio
import logging
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from sblmri import SblmriError
from sblmri.data.stamp import Stamp
from sblmri.reconstruction.processes import WorkerDiedError
from sblmri_service.engine import hook_call
from sblmri_service.engine.context import Context
from sblmri_service.engine.hook_call import LiveResult
from sblmri_service.engine.hosts import ProcessHost
from sblmri_service.engine.outcome import Outcome
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import StartupError
from sblmri_service.store.records import FrameResult, HookOutput

logger = logging.getLogger(__name__)

STALE_SECONDS = 1
"""An image that has waited so long is skipped, if its session has a newer one."""
MOST_WAITING_BYTES = 2**28
PROMPT_SECONDS = 0.01
"""The most that an image waits for its numbers, where the two travel together."""
COMPLAINT_SECONDS = 10

SHARED = "it shares its image with a later frame, on which the hook is called"
TOO_SLOW = "the hook was too slow, and went on with a newer frame"


@dataclass(frozen=True, eq=False)
class _Call:
    timeline: Timeline
    result: FrameResult
    arrays: dict[str, np.ndarray]
    offered: float


class Hook:
    """Calls are made one at a time, in the order of their frames, and the function keeps its globals between them."""

    def __init__(self, name: str, context: Context) -> None:
        self._name, self._context = name, context
        self._host: ProcessHost | None = None
        self._waiting: deque[_Call] = deque()
        self._offered = asyncio.Event()
        self._was_prompt = True
        self._complained: dict[str, float] = {}

    @property
    def patience(self) -> float:
        """How long to hold an image for its numbers: not at all, unless the hook has been quick."""
        return PROMPT_SECONDS if self._was_prompt else 0

    async def start(self) -> None:
        try:
            await self._process()
        except (SblmriError, OSError) as error:
            await self._end_process()
            raise StartupError(f"--hook {self._name}: {error}") from None
        self._task = asyncio.create_task(self._run())

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])
        await self._end_process()

    def mark(self, outcome: Outcome) -> None:
        """Before it is stored."""
        if outcome.arrays:
            for result in outcome.results:
                result.hook = HookOutput(status="skipped", error=SHARED)
            outcome.results[-1].hook = HookOutput(status="pending")

    def offer(self, timeline: Timeline, outcome: Outcome) -> None:
        """After it is stored."""
        if outcome.arrays:
            self._waiting.append(_Call(timeline, outcome.results[-1], outcome.arrays, time.monotonic()))
            self._skip_stale()
            self._offered.set()

    def _skip_stale(self) -> None:
        newest = {call.timeline: call for call in self._waiting}
        size = sum(call.arrays["image"].nbytes * 2 for call in self._waiting)
        for call in list(self._waiting):
            is_stale = time.monotonic() - call.offered > STALE_SECONDS and newest[call.timeline] is not call
            if is_stale or size > MOST_WAITING_BYTES:
                size -= call.arrays["image"].nbytes * 2
                self._waiting.remove(call)
                output = HookOutput(status="skipped", error=TOO_SLOW)
                skipped = call.result.model_copy(update={"hook": output})
                self._context.writing.submit(call.timeline.store.amend_result, skipped, {})
                self._settle(call, output)

    async def _run(self) -> None:
        while True:
            self._skip_stale()
            if not self._waiting:
                self._offered.clear()
                await self._offered.wait()
            elif not (call := self._waiting.popleft()).timeline.deleted:
                await self._answer(call)

    async def _answer(self, call: _Call) -> None:
        self._was_prompt &= time.monotonic() - call.offered < PROMPT_SECONDS
        output, mask = await self._output(call)
        self._was_prompt = time.monotonic() - call.offered < PROMPT_SECONDS
        result, pictures = call.result.model_copy(update={"hook": output}), {} if mask is None else {"mask": mask}
        try:
            await self._context.writing.run(call.timeline.store.amend_result, result, pictures)
        except Exception as error:
            output = HookOutput(status="failed", error=f"its output could not be stored: {error}")
        self._settle(call, output)

    async def _output(self, call: _Call) -> tuple[HookOutput, np.ndarray | None]:
        patience = self._context.config.hook_timeout_seconds
        try:
            host = await self._process()
            async with asyncio.timeout(patience):
                return await host.call(hook_call.call, _live_result(call))
        except TimeoutError:
            cause = f"the hook took over {patience:g} seconds (the server's hook_timeout_seconds), and was started anew"
        except WorkerDiedError as death:
            cause = f"the hook's process ended with exit code {death.code}, and was started anew"
        except Exception as error:
            cause = f"the hook could not be called: {error}"
        await self._end_process()
        return HookOutput(status="failed", error=cause), None

    def _settle(self, call: _Call, output: HookOutput) -> None:
        call.timeline.settle_hook(call.result.index, output)
        self._context.metrics.hook_calls.labels(output.status).inc()
        if output.seconds is not None:
            self._context.metrics.hook.observe(output.seconds)
        now = time.monotonic()
        if output.error and now - self._complained.get(output.status, float("-inf")) > COMPLAINT_SECONDS:
            self._complained[output.status] = now
            facts = {"session": call.timeline.record.id, "frame": call.result.index, "cause": output.error}
            logger.warning(f"the hook {'failed on' if output.status == 'failed' else 'skipped'} a frame", extra=facts)

    async def _process(self) -> ProcessHost:
        if self._host is None or not self._host.is_alive:
            await self._end_process()
            self._host = ProcessHost()
            await self._host.call(hook_call.load, self._name)
        return self._host

    async def _end_process(self) -> None:
        host, self._host = self._host, None
        if host is not None:
            await host.close()


def _live_result(call: _Call) -> LiveResult:
    record, figures = call.timeline.record, call.result.model_dump()
    given: dict[str, Any] = {name: figures[name] for name in hook_call.FIGURES}
    given.update(call.arrays)
    return LiveResult(
        **given,
        warnings=tuple(call.result.warnings),
        session=record.id,
        name=record.name,
        slice=record.slice,
        geometry=Stamp.of(figures).placed(record.geometry),
    )
