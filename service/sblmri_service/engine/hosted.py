"""What runs where the sessions' states are kept: in a worker process, or on the threads of a Dask worker.

Each state has a key of its own, so a late call for an earlier state of its session cannot reach it.
"""

import logging
import threading
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from sblmri import Result, SblmriError, State
from sblmri.reconstruction.processes import after_reply
from sblmri.solvers import step as sequence
from sblmri_service.engine.memory import Trimmer, return_freed_memory, reuse_large_blocks
from sblmri_service.engine.replay import Step
from sblmri_service.engine.warm_up import WARM_UP
from sblmri_service.logs import configure_logging
from sblmri_service.store.checkpoints import write_checkpoint

logger = logging.getLogger(__name__)

CHECKPOINT_PAUSE_SECONDS = 0.03
"""After each piece of a checkpoint that nobody waits for, so that a frame meets about one."""


class CheckpointWriter:
    """Writes one session's checkpoints in the background, one at a time."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._awaited = threading.Event()

    @property
    def is_writing(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def begin(self, folder: Path, position: int, state: State) -> None:
        self._awaited.clear()
        self._thread = threading.Thread(target=self._write, args=(folder, position, state), name="save", daemon=True)
        self._thread.start()

    def finish(self) -> None:
        if self._thread is not None:
            self._awaited.set()
            self._thread.join()

    def _write(self, folder: Path, position: int, state: State) -> None:
        started = time.perf_counter()
        try:
            write_checkpoint(folder, position, state, lambda: self._awaited.wait(CHECKPOINT_PAUSE_SECONDS))
        except (OSError, MemoryError, SblmriError) as error:
            logger.warning("no checkpoint was saved", extra={"session": folder.name, "cause": str(error)})
        else:
            facts = {"session": folder.name, "frame": position, "seconds": time.perf_counter() - started}
            logger.debug("checkpoint saved", extra=facts)
        if _trimmer.is_due():
            _trimmer.trim()


@dataclass
class _Held:
    state: State
    working: threading.Lock = field(default_factory=threading.Lock)
    writer: CheckpointWriter = field(default_factory=CheckpointWriter)


_held: dict[str, _Held] = {}
_trimmer = Trimmer()


def set_up_process(log_level: str) -> None:
    configure_logging(log_level)
    reuse_large_blocks()


def load(key: str, state: State) -> None:
    WARM_UP.load_dense_solver()
    _held[key] = _Held(state)


def step(key: str, next_step: Step, threads: int) -> tuple[Result, float]:
    held = _held[key]
    with held.working:
        started = time.perf_counter()
        held.state, result = next_step.taken_from(held.state, threads)
        seconds = time.perf_counter() - started
    if threads > 1:  # With a core to spare, the next frame's solve begins while that core sends this one's reply.
        after_reply(partial(_prepare, held, threads - 1))
    return result, seconds


def snapshot(key: str) -> State:
    state = _held[key].state
    return State(state.settings, dict(state.arrays))


def save(key: str, folder: Path, position: int) -> bool:
    held = _held[key]
    if held.writer.is_writing:
        return False
    held.writer.begin(folder, position, held.state)
    return True


def saved(key: str) -> None:
    _held[key].writer.finish()


def drop(key: str) -> None:
    if _held.pop(key, None):
        return_freed_memory()


def _prepare(held: _Held, threads: int) -> None:
    with held.working:
        sequence.prepare_ahead(held.state, threads)
