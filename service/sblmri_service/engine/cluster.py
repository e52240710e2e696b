"""Workers on a dask.distributed cluster.

Each Dask worker holds one actor, in which the states of its sessions stay. Calls go straight to it, so frames never
pass through the scheduler.
"""

import asyncio
import logging
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sblmri import Result, State
from sblmri.data.errors import import_extra
from sblmri_service.engine import cluster_host
from sblmri_service.engine.hosted import CheckpointWriter
from sblmri_service.engine.replay import Step
from sblmri_service.engine.workers import StateLostError
from sblmri_service.errors import StartupError

distributed = import_extra("distributed", "cluster")
logger = logging.getLogger(__name__)

CONNECT_SECONDS = 10
ROLL_CALL_SECONDS = 1


@dataclass(eq=False)
class _Host:
    """An actor, which lives as long as its `task` is held. `keys` has the name of each session's state there."""

    address: str
    threads: int
    task: Any
    actor: Any
    keys: dict[str, str] = field(default_factory=dict)
    lost: asyncio.Future[None] = field(default_factory=asyncio.Future)


class ClusterWorkers:
    """A session goes to the worker with the fewest sessions for its threads, and stays until one of the two leaves."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._hosts: dict[str, _Host] = {}
        self._enlisting: dict[str, asyncio.Task[None]] = {}
        self._enlisted = asyncio.Event()
        self._writers: dict[str, CheckpointWriter] = {}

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
        with suppress(OSError):
            await asyncio.wait_for(self._client.close(), 2)

    def warm_up_soon(self) -> None:
        """Each worker does so when it joins."""

    async def load(self, session_id: str, state: State) -> None:
        await self.drop(session_id)
        while True:
            while not self._hosts:
                self._enlisted.clear()
                await self._enlisted.wait()
            host = min(self._hosts.values(), key=lambda each: (len(each.keys) + 1) / each.threads)
            host.keys[session_id] = secrets.token_hex()  # A late call for an earlier state cannot reach this one.
            with suppress(StateLostError):
                await self._call(session_id, "load", state)
                logger.info("session placed", extra={"session": session_id, "worker": host.address})
                return

    async def step(self, session_id: str, step: Step) -> tuple[Result, float]:
        return await self._call(session_id, "step", step)

    async def snapshot(self, session_id: str) -> State:
        return await self._call(session_id, "snapshot")

    async def save(self, session_id: str, folder: Path, position: int) -> bool:
        """A worker may be on another machine, so the state is written here."""
        writer = self._writers.setdefault(session_id, CheckpointWriter())
        if writer.is_writing:
            return False
        writer.begin(folder, position, await self.snapshot(session_id))
        return True

    async def saved(self, session_id: str) -> None:
        if writer := self._writers.get(session_id):
            await asyncio.to_thread(writer.finish)
            self._writers.pop(session_id, None)

    async def drop(self, session_id: str) -> None:
        await self.saved(session_id)
        if host := self._host_of(session_id):
            with suppress(RuntimeError):  # The actor is lost, and the state with it.
                key = host.keys.pop(session_id)
                host.actor.drop(key)

    def _host_of(self, session_id: str) -> _Host | None:
        return next((host for host in self._hosts.values() if session_id in host.keys), None)

    async def _call(self, session_id: str, method: str, *arguments: Any) -> Any:
        if (host := self._host_of(session_id)) is None:
            raise StateLostError("the session's state is on no worker")

        async def reply() -> Any:
            return await host.actor.call(method, host.keys[session_id], *arguments)

        # Dask would wait for ever on a worker that hangs, and long on one that is gone.
        calling = asyncio.ensure_future(reply())
        try:
            await asyncio.wait([calling, host.lost], return_when=asyncio.FIRST_COMPLETED)
        finally:
            calling.cancel()
        if not calling.done() or calling.exception():
            self._give_up(host)
            raise StateLostError(f"the worker at {host.address} is gone")
        value, failure = calling.result()
        if failure is not None:
            raise failure
        return value

    def _give_up(self, host: _Host) -> None:
        if self._hosts.get(host.address) is host:
            del self._hosts[host.address]
            host.lost.set_result(None)

    async def _connect(self) -> Any:
        return await distributed.Client(
            self._address, asynchronous=True, direct_to_workers=True, timeout=CONNECT_SECONDS, name="sblmri"
        )

    async def _watch_cluster(self) -> None:
        """Follow the scheduler's list of workers."""
        complaint = None
        while True:
            last, complaint = complaint, None
            for host in list(self._hosts.values()):
                if host.task.status != "finished":
                    self._give_up(host)
            try:
                if self._client.status == "closed":
                    self._client = await self._connect()
                self._roll_call(await asyncio.wait_for(self._client.nthreads(), CONNECT_SECONDS))
                if not self._hosts and not self._enlisting:
                    complaint = "the cluster has no workers, so frames are stored and wait"
            except Exception:
                complaint = "the Dask scheduler does not answer"
            if complaint not in (None, last):
                logger.warning(complaint, extra={"scheduler": self._address})
            await asyncio.sleep(ROLL_CALL_SECONDS)

    def _roll_call(self, present: dict[str, int]) -> None:
        for address in self._hosts.keys() - present.keys():
            self._give_up(self._hosts[address])
        for address in self._enlisting.keys() - present.keys():
            self._enlisting[address].cancel()
        self._enlisting = {address: task for address, task in self._enlisting.items() if not task.done()}
        for address in present.keys() - self._hosts.keys() - self._enlisting.keys():
            self._enlisting[address] = asyncio.create_task(self._enlist(address, present[address]))

    async def _enlist(self, address: str, threads: int) -> None:
        try:
            placing = {"workers": [address], "actor": True, "pure": False, "priority": 1}
            task = self._client.submit(cluster_host.SessionHost, cluster_host.release(), threads, **placing)
            self._hosts[address] = _Host(address, threads, task, await task)
        except Exception as error:
            logger.warning("a worker cannot be used", extra={"worker": address, "cause": repr(error)})
            await asyncio.sleep(CONNECT_SECONDS)
        else:
            self._enlisted.set()
            logger.info("worker joined", extra={"worker": address, "threads": threads})
