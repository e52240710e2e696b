"""A worker process: call any importable function there, and get what it returns or raises.

It is a plain subprocess. `multiprocessing` would either fork a process that has threads, or run the caller's script
again, which breaks one that has no `__main__` guard.

A worker has one or more channels, each with a thread of its own at the far end. Calls and replies are pickled into a
pipe. On Linux their arrays go through shared memory instead, which has no name and so cannot be left behind.
"""

import ctypes
import mmap
import os
import pickle
import signal
import struct
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from sblmri.data.errors import SblmriError

T = TypeVar("T")

SHARED_BYTES = 2**25
"""A channel's shared memory, of which only the pages in use cost anything. What does not fit takes the pipe."""

_ALIGNMENT = 64
_HEAD = struct.Struct("<2Q")  # The pickle's length, and the number of its arrays.
_PLACE = struct.Struct("<qQ")  # An array's offset in the shared memory or −1, and its length.
_PR_SET_PDEATHSIG = 1
_PROGRAM = f"from {__name__} import serve; serve()"
_SENT_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU")

_unpickling = threading.Lock()
"""A message imports the modules that it names, and two threads that import one package at once can deadlock."""


class WorkerDiedError(SblmriError):
    """`code` is the process's exit status, or minus the signal that ended it."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code

    def __str__(self) -> str:
        return f"a worker process {'crashed' if self.crashed else 'was killed'} (exit code {self.code})"

    @property
    def crashed(self) -> bool:
        """Whether its own code ended it. The kernel's answer to a shortage of memory is a signal from outside."""
        return all(-self.code != getattr(signal, name, None) for name in _SENT_FROM_OUTSIDE)


class Message(NamedTuple):
    pickled: bytes
    arrays: list[memoryview]

    @classmethod
    def of(cls, value: Any) -> Self:
        buffers: list[pickle.PickleBuffer] = []
        return cls(pickle.dumps(value, 5, buffer_callback=buffers.append), [buffer.raw() for buffer in buffers])


class Channel:
    """One end of a conversation in which the two ends take turns, so that they can share one block of memory."""

    def __init__(self, reading: int, writing: int, shared: int | None = None) -> None:
        self._reader, self._writer = open(reading, "rb"), open(writing, "wb")  # noqa: SIM115
        self._shared = np.frombuffer(b"" if shared is None else mmap.mmap(shared, SHARED_BYTES), np.uint8)

    def fileno(self) -> int:
        """It is readable once a message has come, or the other end has gone."""
        return self._reader.fileno()

    def is_quick(self, message: Message) -> bool:
        """Whether sending it takes a millisecond or so, even while the other end is not listening."""
        arrays = sum(len(array) + _ALIGNMENT for array in message.arrays)
        return len(message.pickled) < 2**14 and arrays <= len(self._shared) // 4

    def send(self, message: Message) -> None:
        offset, places, piped = 0, [], []
        for array in message.arrays:
            if offset + len(array) <= len(self._shared):
                self._shared[offset : offset + len(array)] = np.frombuffer(array, np.uint8)
                places.append(_PLACE.pack(offset, len(array)))
                offset += len(array) + -len(array) % _ALIGNMENT
            else:
                places.append(_PLACE.pack(-1, len(array)))
                piped.append(array)
        self._writer.writelines([_HEAD.pack(len(message.pickled), len(places)), *places, message.pickled, *piped])
        self._writer.flush()

    def receive(self) -> Any:
        """The arrays are the receiver's own. Raises EOFError if the other end has gone."""
        length, count = _HEAD.unpack(self._read(_HEAD.size).data)
        places = list(_PLACE.iter_unpack(self._read(count * _PLACE.size).data))
        pickled = self._read(length).data
        arrays = [self._read(size) if at < 0 else self._shared[at : at + size].copy() for at, size in places]
        with _unpickling:
            return pickle.loads(pickled, buffers=arrays)

    def close(self) -> None:
        self._reader.close()
        with suppress(OSError):
            self._writer.close()

    def _read(self, size: int) -> np.ndarray:
        data = np.empty(size, np.uint8)
        if self._reader.readinto(data.data) != size:
            raise EOFError
        return data


class Reply(NamedTuple):
    value: Any = None
    error: BaseException | None = None

    def unwrapped(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


class Worker:
    """The outside of the process. It ends with the process that started it, however that ends."""

    def __init__(self, channels: int = 1, *, quiet: bool = False) -> None:
        """With `quiet`, what it prints is dropped. Otherwise that goes to this process's standard error."""
        self.channels: list[Channel] = []
        with ExitStack() as far_ends, ExitStack() as on_failure:
            theirs = []
            for _ in range(channels):
                (calls_out, calls_in), (replies_out, replies_in), shared = os.pipe(), os.pipe(), _shared_memory()
                theirs.append([calls_out, replies_in, *shared])
                for descriptor in theirs[-1]:
                    far_ends.callback(os.close, descriptor)
                self.channels.append(Channel(replies_out, calls_in, *shared))
                on_failure.callback(self.channels[-1].close)
            self._process = _start(theirs, subprocess.DEVNULL if quiet else None)
            on_failure.pop_all()
        self.pid = self._process.pid

    @classmethod
    def start(cls) -> Self | None:
        """A quiet one. None where Python is embedded in another program, such as MATLAB, or can start no process."""
        if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
            return None
        with suppress(OSError):
            return cls(quiet=True)
        return None

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(*arguments)`, on the first channel."""
        return self.exchange(self.channels[0], Message.of((function, arguments))).unwrapped()

    def exchange(self, channel: Channel, call: Message | None) -> Reply:
        """Send a call, unless that has been done, and wait for its reply."""
        try:
            if call is not None:
                channel.send(call)
            return channel.receive()
        except (OSError, EOFError):
            return Reply(error=self.death())
        except Exception as error:  # Part of the reply may be unread, so the channel is of no more use.
            self.kill()
            return Reply(error=error)

    def death(self) -> WorkerDiedError:
        """For a process that has closed its channels, and so is ending or of no more use."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self.kill()
        return WorkerDiedError(self._process.wait())

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        for channel in self.channels:
            channel.close()
        assert self._process.stdin is not None
        self._process.stdin.close()


def _shared_memory() -> list[int]:
    """Its descriptor, or none."""
    if sys.platform != "linux":
        return []
    with suppress(OSError, AttributeError), ExitStack() as on_failure:
        descriptor = os.memfd_create("sblmri")
        on_failure.callback(os.close, descriptor)
        os.ftruncate(descriptor, SHARED_BYTES)
        on_failure.pop_all()
        return [descriptor]
    return []


def _start(channels: list[list[int]], errors: int | None) -> "subprocess.Popen[bytes]":
    options: dict[str, Any]
    if sys.platform == "win32":
        import msvcrt

        channels = [list(map(msvcrt.get_osfhandle, channel)) for channel in channels]
        handles = [handle for channel in channels for handle in channel]
        for handle in handles:
            os.set_handle_inheritable(handle, True)
        options = {
            "startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": handles}),
            "creationflags": subprocess.CREATE_NO_WINDOW,
        }
    else:
        # In a group of its own it misses the terminal's Ctrl-C. It is for the caller to end it.
        options = {"pass_fds": [descriptor for channel in channels for descriptor in channel], "process_group": 0}
    parent = "main" if threading.current_thread() is threading.main_thread() else "other"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM, parent, *(",".join(map(str, channel)) for channel in channels)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=errors,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        **options,
    )


_own = threading.local()


def after_reply(work: Callable[[], object]) -> None:
    """For a called function: do `work` once its reply has left, and before this thread takes another call."""
    _own.afterwards = work


def do_what_follows_the_reply() -> None:
    if work := vars(_own).pop("afterwards", None):
        try:
            work()
        except Exception:
            traceback.print_exc()


def serve() -> None:
    """The inside of the process. Its input closes when the caller ends, even by `kill -9`."""
    _, parent, *channels = sys.argv
    if sys.platform == "linux" and parent == "main":
        # This also ends a process that is stopped, or keeps the GIL. It follows the *thread* that started it.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.dup2(2, 1)
    first, *others = map(_opened, channels)
    for channel in others:
        threading.Thread(target=_answer, args=(channel,), daemon=True).start()
    threading.Thread(target=lambda: os._exit(len(os.read(0, 1))), daemon=True).start()
    _answer(first)  # Some libraries work only on the main thread.
    os._exit(0)


def _opened(argument: str) -> Channel:
    descriptors = [int(word) for word in argument.split(",")]
    if sys.platform == "win32":
        import msvcrt

        descriptors = [msvcrt.open_osfhandle(handle, 0) for handle in descriptors]
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    return Channel(*descriptors)


def _answer(channel: Channel) -> None:
    try:
        while True:
            channel.send(_reply(*channel.receive()))
            do_what_follows_the_reply()
    except (EOFError, BrokenPipeError):
        pass
    except MemoryError:  # Between calls. It ends as one does whose memory the kernel wants back.
        os.kill(os.getpid(), signal.SIGTERM)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def _reply(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Message:
    try:
        return Message.of(Reply(function(*arguments)))
    except Exception as error:
        sent = MemoryError(str(error)) if isinstance(error, MemoryError) else error
        try:
            sent = pickle.loads(pickle.dumps(sent))
        except Exception:
            sent = RuntimeError(f"{type(error).__name__}: {error}")
        sent.add_note("In the worker process:\n" + "".join(traceback.format_exception(error)))
        return Message.of(Reply(error=sent))
