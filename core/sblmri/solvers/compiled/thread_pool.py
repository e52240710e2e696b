"""A kernel's work in parts, on several cores when the caller may use them. No part's result depends on who does it.

A frame runs about a hundred kernels of a tenth of a millisecond, and waking a Python thread takes as long as that. So
the partners stay in compiled code, without the GIL, and watch a *board* of shared words. In a lull they give way to
other threads, and they go to sleep soon after the frame. The caller never waits for a partner that has not begun.

A kernel for a pool takes a `Task`, begins with `if handed_out(task, this_call()): return`, and does its `portion`.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from sblmri.solvers.compiled.numba_internals import add, call_c, inline, kernel, part, read, repeat
from sblmri.solvers.cores import usable_cores

PIXELS_PER_CORE = 64 * 64
"""With fewer, handing over a part takes longer than doing it."""
MOST_SEATS = 32
PARTS_PER_SEAT = 8
"""Each seat starts on its own parts, which its cache is likely to hold, and then takes what the others have left."""

_PARTNER_PATIENCE = 1000
"""How often a partner gives way, with no work in between, before it sleeps. That is a millisecond or two."""
_EAGER_LOOKS = 4_000_000
"""How often it first looks, for about a millisecond. If it gave way, a refinement would keep the core."""
_CALLER_PATIENCE = 100_000
"""How often the caller looks whether a partner has finished, before it gives way between looks."""

# The board's words. Those that different threads write are a cache line apart.
_LINE = 16
_OPEN, _TURNS, _ENTRY, _DATA, _STAGE, _SEATS, _GIVE_WAY, _FAILURES = range(8)
_INSIDE, _CLAIMS = _LINE, 2 * _LINE


class Task(NamedTuple):
    """One `part` of a kernel's `stage`, or −1 for all of its `stages`. No two threads have the same `seat` at once."""

    stage: int
    part: int
    seat: int
    seats: int
    stages: int
    board: np.ndarray


def _cores() -> int:
    """A quota is too slow to read for every frame, so it is read again only for another affinity."""
    return _cores_under(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0)


@cache
def _cores_under(affinity: int) -> int:
    return usable_cores()


class ThreadPool:
    def __init__(self, threads: int | None, pixels: int) -> None:
        self.size = max(1, min(threads or _cores(), pixels // PIXELS_PER_CORE, MOST_SEATS))

    def run(self, work: Callable[..., Any], *arguments: Any, stages: int = 1) -> None:
        """Do all parts of a kernel. Each stage begins when the one before is complete."""
        if self.size == 1:
            work(Task(-1, 0, 0, 1, stages, _NO_BOARD), *arguments)
            return
        try:
            board = _free_boards.pop()
        except IndexError:
            board = _Board()
        board.invite(self.size)
        try:
            work(Task(-1, 0, 0, self.size, stages, board.words), *arguments)
        finally:
            _free_boards.append(board)


class _Board:
    """`taken` are the seats whose partners are watching, or on their way."""

    def __init__(self) -> None:
        self.words, self.taken = np.zeros(_CLAIMS + _LINE * MOST_SEATS, np.int64), set[int]()
        if sys.platform == "win32":
            give_way = ctypes.windll.kernel32.SwitchToThread
        else:
            give_way = ctypes.CDLL(None).sched_yield
        self.words[_GIVE_WAY] = ctypes.cast(give_way, ctypes.c_void_p).value or 0

    def invite(self, seats: int) -> None:
        for seat in range(1, seats):
            if seat not in self.taken:
                self.taken.add(seat)
                partners().put((self, seat))


_NO_BOARD = np.zeros(0, np.int64)
_free_boards: list[_Board] = []
"""The last one used comes first, since its partners are still awake."""


@cache
def partners() -> SimpleQueue[tuple[_Board, int]]:
    """The partners' queue. There is one partner for each core but the caller's."""
    invitations: SimpleQueue[tuple[_Board, int]] = SimpleQueue()

    def serve() -> None:
        while True:
            board, seat = invitations.get()
            watch(board.words, seat)
            board.taken.discard(seat)

    watch(_Board().words, 1)  # It is compiled here, so that no thread of ours is in the compiler when Python exits.
    for _ in range(max(1, _cores() - 1)):
        threading.Thread(target=serve, name="sblmri-partner", daemon=True).start()
    return invitations


if hasattr(os, "register_at_fork"):  # A forked child has the queue and the boards without their threads.
    os.register_at_fork(after_in_child=partners.cache_clear)
    os.register_at_fork(after_in_child=_free_boards.clear)


@inline
def portion(task: Task, count: int) -> range:
    """The task's share of `count` items."""
    parts = task.seats * PARTS_PER_SEAT if task.seats > 1 else 1
    return range(count * task.part // parts, count * (task.part + 1) // parts)


@inline
def handed_out(task: Task, call: tuple[int, int]) -> bool:
    """If the task is a whole kernel, have all its parts done."""
    if task.stage < 0 and _lead(task.board, task.seats, task.stages, call[0], call[1]):
        raise RuntimeError("a part of a compiled kernel failed")
    return task.stage < 0


@part
def _lead(board: np.ndarray, seats: int, stages: int, entry: int, data: int) -> bool:
    """Whether a part raised an exception. Later stages are then left undone."""
    for stage in range(stages):
        if seats == 1:
            if repeat(entry, data, (stage, 0, 0)):
                return True
            continue
        board[_ENTRY], board[_DATA], board[_STAGE], board[_SEATS] = entry, data, stage, seats
        for seat in range(seats):
            board[_CLAIMS + _LINE * seat] = 0
        board[_TURNS] += 1
        add(board, _OPEN, board[_TURNS])
        _take_parts(board, np.int64(0))
        add(board, _OPEN, -board[_TURNS])
        looks = 0
        while read(board, _INSIDE):
            looks += 1
            if looks > _CALLER_PATIENCE:
                call_c(board[_GIVE_WAY])
        if board[_FAILURES]:
            board[_FAILURES] = 0
            return True
    return False


@kernel
def watch(board: np.ndarray, seat: int) -> None:
    """A partner counts itself inside, and only then trusts the turn: the caller closes it, and then waits for those."""
    served = idle = 0
    while idle < _PARTNER_PATIENCE:
        turn, looks = read(board, _OPEN), _EAGER_LOOKS * (idle == 0)
        while looks and turn in (0, served):
            turn, looks = read(board, _OPEN), looks - 1
        if turn in (0, served):
            call_c(board[_GIVE_WAY])
            idle += 1
            continue
        add(board, _INSIDE, 1)
        if read(board, _OPEN) == turn and seat < board[_SEATS]:
            _take_parts(board, seat)
            idle = 0
        add(board, _INSIDE, -1)
        served = turn


@part
def _take_parts(board: np.ndarray, seat: int) -> None:
    entry, data, stage, seats = board[_ENTRY], board[_DATA], board[_STAGE], board[_SEATS]
    for step in range(seats):
        owner = (seat + step) % seats
        while True:
            claim = add(board, _CLAIMS + _LINE * owner, 1)
            if claim >= PARTS_PER_SEAT:
                break
            if repeat(entry, data, (stage, owner * PARTS_PER_SEAT + claim, seat)):
                add(board, _FAILURES, 1)
