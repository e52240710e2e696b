"""The worker process that the library and the service share."""

import copy
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays

from sblmri import InvalidInputError, Settings
from sblmri.reconstruction.processes import SHARED_BYTES, Message, Worker, WorkerDiedError
from sblmri_service.engine import hosted
from sblmri_service.engine.memory import return_freed_memory
from tests.support.server import has_ended, wait_until


@pytest.fixture(scope="module")
def worker():
    yield (started := Worker())
    started.close()


@given(arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_any_array_comes_back_the_same_in_any_layout(worker, array):
    sent = [array, array.T, np.flip(array)]
    for one, other in zip(sent, worker.call(copy.copy, sent), strict=True):
        assert (one.shape, one.astype(other.dtype).tobytes()) == (other.shape, other.tobytes())


def test_arrays_beyond_the_shared_memory_take_the_pipe_and_a_reply_outlasts_the_next(worker):
    sent = [np.arange(5), np.arange(SHARED_BYTES // 8), np.arange(7)]
    first = worker.call(copy.copy, sent)
    worker.call(np.zeros, 1000)
    assert all(np.array_equal(one, other) and other.flags.writeable for one, other in zip(sent, first, strict=True))


def test_an_exception_is_raised_here_and_the_worker_goes_on(worker):
    with pytest.raises(InvalidInputError, match="shape: expected"):
        worker.call(Settings, (0, 0))
    with pytest.raises(TypeError, match="pickle"):
        worker.call(memoryview, b"")
    assert worker.call(os.getpid) == worker.pid != os.getpid()


def test_first_calls_that_come_at_once_can_import_one_package():
    worker, functions = Worker(3), [return_freed_memory, hosted.set_up_process, hosted.drop]
    for channel, function in zip(worker.channels, functions, strict=True):
        channel.send(Message.of((callable, (function,))))
    assert [worker.exchange(channel, None).unwrapped() for channel in worker.channels] == [True] * 3
    worker.close()


@pytest.mark.parametrize(("number", "crashed"), [(signal.SIGSEGV, True), (signal.SIGTERM, False)])
def test_a_crash_is_told_from_a_signal_from_outside(number, crashed):
    worker = Worker()
    for _ in range(2):
        with pytest.raises(WorkerDiedError) as death:
            worker.call(signal.raise_signal, number)
        assert (death.value.code, death.value.crashed) == (-number, crashed)
    worker.close()


def test_a_busy_worker_ends_with_its_caller():
    program = (
        "import os, time; from sblmri.reconstruction.processes import Worker; worker = Worker();"
        "print(worker.call(os.getpid), flush=True); worker.call(time.sleep, 600)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as caller:
        child = psutil.Process(int(caller.stdout.readline()))
        caller.kill()
    wait_until(lambda: has_ended(child))
