"""Workers on a dask.distributed cluster.

The scheduler says which workers there are. Each session then has a connection of its own, straight to one of them,
and its state lives there for as long as that connection does. So frames never pass through the scheduler, a dead
worker shows at once as a closed connection, and a dead server leaves nothing behind on the workers.
"""

import asyncio
import logging
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sblmri import Result, State
from sblmri.data.errors import import_extra
from sblmri.data.measurements import Measurements
from sblmri_service.engine import cluster_host
from sblmri_service.engine.workers import StateLostError
from sblmri_service.errors import StartupError

distributed = import_extra("distributed", "cluster")
logger = logging.getLogger(__name__)

CONNECT_SECONDS = 10
ENLIST_SECONDS = 60
ROLL_CALL_SECONDS = 1


@dataclass(frozen=True)
class _Link:
    worker: str
    comm: Any


class ClusterWorkers:
    """A session goes to the worker with the fewest sessions for its threads, and stays until one of the two leaves."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._links: dict[str, _Link] = {}
        self._threads: dict[str, int] = {}
        self._enlisting: dict[str, asyncio.Task[None]] = {}
        self._enlisted = asyncio.Event()
        self._placing = asyncio.Lock()

    async def start(self) -> None:
        try:
            self._client = await self._connect()
        except Exception as error:
            raise StartupError(f"cannot reach a Dask scheduler at {self._address}: {error}") from error
        self._watch = asyncio.create_task(self._watch_cluster())

    async def close(self) -> None:
        tasks = [self._watch, *self._enlisting.values()]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        for session_id in list(self._links):
            await self.drop(session_id)
        with suppress(OSError):
            await asyncio.wait_for(self._client.close(), 2)

    async def load(self, session_id: str, state: State) -> None:
        await self.drop(session_id)
        async with self._placing:
            while (link := await self._open_link()) is None:
                pass
            self._links[session_id] = link
        await self._call(session_id, "load", state)
        logger.info("session placed", extra={"session": session_id, "worker": link.worker})

    async def step(self, session_id: str, measurements: Measurements) -> tuple[Result, float]:
        return await self._call(session_id, "step", measurements)

    async def snapshot(self, session_id: str) -> State:
        return await self._call(session_id, "snapshot")

    async def drop(self, session_id: str) -> None:
        if link := self._links.pop(session_id, None):
            link.comm.abort()

    async def _call(self, session_id: str, method: str, *arguments: Any) -> Any:
        if session_id not in self._links:
            raise StateLostError("the session's state is on no worker")
        link = self._links[session_id]
        try:
            await link.comm.write(cluster_host.packed(method, *arguments))
            value, failure = await link.comm.read()
        except BaseException as error:
            # A reply may still be on its way, and would be taken for that of the next call.
            await self.drop(session_id)
            if isinstance(error, OSError):
                raise StateLostError(f"the worker at {link.worker} is gone") from error
            raise
        if failure is not None:
            raise failure
        return value

    async def _open_link(self) -> _Link | None:
        """A connection to the least busy worker, or None if that one turns out to be gone."""
        while not self._threads:
            self._enlisted.clear()
            await self._enlisted.wait()
        sessions = Counter(link.worker for link in self._links.values())
        worker = min(self._threads, key=lambda address: (sessions[address] + 1) / self._threads[address])
        comm = None
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                comm = await self._dial(worker)
                await comm.write({"op": cluster_host.OPERATION})
                if await comm.read() == cluster_host.READY:
                    link, comm = _Link(worker, comm), None
                    return link
        except OSError as error:
            logger.warning("a worker does not answer", extra={"worker": worker, "cause": repr(error)})
        finally:
            if comm is not None:
                comm.abort()
        self._threads.pop(worker, None)
        return None

    async def _dial(self, worker: str) -> Any:
        """Dial for as long as the scheduler lists the worker. Dask alone would wait out the whole timeout."""
        while True:
            try:
                return await distributed.comm.connect(worker, ROLL_CALL_SECONDS, **self._client.connection_args)
            except OSError:
                if worker not in self._threads:
                    raise

    async def _connect(self) -> Any:
        return await distributed.Client(
            self._address, asynchronous=True, set_as_default=False, timeout=CONNECT_SECONDS, name="sblmri"
        )

    async def _watch_cluster(self) -> None:
        """Follow the scheduler's list of workers. While it is away, sessions carry on with the workers they have."""
        complaint = None
        while True:
            last, complaint = complaint, None
            try:
                if self._client.status == "closed":
                    self._client = await self._connect()
                self._roll_call(await asyncio.wait_for(self._client.nthreads(), CONNECT_SECONDS))
                if not self._threads and not self._enlisting:
                    complaint = "the cluster has no workers, so frames are stored and wait"
            except Exception:
                complaint = "the Dask scheduler does not answer"
            if complaint not in (None, last):
                logger.warning(complaint, extra={"scheduler": self._address})
            await asyncio.sleep(ROLL_CALL_SECONDS)

    def _roll_call(self, present: dict[str, int]) -> None:
        self._threads = {worker: threads for worker, threads in self._threads.items() if worker in present}
        self._enlisting = {worker: task for worker, task in self._enlisting.items() if not task.done()}
        for link in self._links.values():
            if link.worker not in present:
                link.comm.abort()  # A worker that hangs does not close its connections.
        for worker in present.keys() - self._threads.keys() - self._enlisting.keys():
            self._enlisting[worker] = asyncio.create_task(self._enlist(worker, present[worker]))

    async def _enlist(self, worker: str, threads: int) -> None:
        try:
            async with asyncio.timeout(ENLIST_SECONDS):
                await self._client.run(cluster_host.enlist, cluster_host.release(), workers=[worker])
        except Exception as error:
            logger.warning("a worker cannot be used", extra={"worker": worker, "cause": repr(error)})
            await asyncio.sleep(CONNECT_SECONDS)
        else:
            self._threads[worker] = threads
            self._enlisted.set()
            logger.info("worker joined", extra={"worker": worker, "threads": threads})
