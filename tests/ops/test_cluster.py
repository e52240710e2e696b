"""A real server on a real scheduler and worker processes. The images must be those of one undisturbed process."""

import asyncio
import itertools
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest

from sblmri import InvalidInputError, SblmriError, Settings, State, reconstruct, step
from sblmri.data.measurements import MatrixMeasurements
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri.solvers.refine import refine
from sblmri_service import Client
from sblmri_service.cli.main import app
from sblmri_service.engine import cluster as cluster_module
from sblmri_service.engine import cluster_host
from sblmri_service.engine.replay import Step
from sblmri_service.engine.workers import StateLostError
from sblmri_service.errors import StartupError
from tests.support.cluster import Cluster, logged
from tests.support.demo import clean_environment
from tests.support.scans import sensitivities, volume
from tests.support.server import Server, free_port, wait_until


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def server(cluster, tmp_path_factory):
    cluster.add_worker()
    cluster.add_worker()
    flags = ("--scheduler", cluster.address, "--checkpoint-frames", 4)
    with Server(tmp_path_factory.mktemp("store"), *flags) as server:
        wait_until(lambda: len(logged(server, "worker joined")) == 2)
        yield server


class Stream:
    """A session, beside the same frames solved here."""

    def __init__(self, client, server, shape, plan):
        self.session = client.create_session(shape, operator=plan.operator)
        self._server = server
        self._frames = simulate(beating_heart(shape), plan)
        self._state = State(Settings(shape, plan.operator))
        self._expected = []
        self._sent = []

    def send(self, count, wait=True):
        frames = list(itertools.islice(self._frames, count))
        for frame in frames:
            self._state, result = step(self._state, frame.measurements)
            self._expected.append(result)
            self._sent.append(frame.measurements)
        for frame in frames:
            self.session.send(frame, wait=wait)

    def workers(self):
        placings = logged(self._server, "session placed")
        return [entry["worker"] for entry in placings if entry["session"] == self.session.id]

    def check(self):
        assert [result["status"] for result in self.session.results()] == ["done"] * len(self._expected)
        for index, expected in enumerate(self._expected):
            np.testing.assert_array_equal(self.session.image(index), expected.image)
            np.testing.assert_array_equal(self.session.std(index), expected.std)

    def check_refined(self):
        self.session.refine()
        for index, expected in enumerate(refine(self._state.settings, lambda: self._sent)):
            np.testing.assert_array_equal(self.session.image(index, refined=True), expected.image)


def local_addresses(processes):
    return {each.laddr.ip for process in processes for each in process.net_connections()}


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_the_cluster_listens_on_loopback_only(cluster, server):
    assert local_addresses(psutil.Process(process.pid) for process in cluster.processes) == {"127.0.0.1"}


def test_a_solver_failure_comes_back_and_leaves_the_state(cluster, server):
    async def scenario():
        workers = cluster_module.ClusterWorkers(cluster.address)
        await workers.start()
        try:
            await workers.load("one", State(Settings((2, 2), "matrix")))
            with pytest.raises(InvalidInputError, match="matrix"):
                await workers.step("one", Step(MatrixMeasurements(np.ones(4))))
            assert not (await workers.snapshot("one")).arrays
            result, _ = await workers.step("one", Step(MatrixMeasurements(np.arange(4.0), np.eye(4))))
            assert result.image.shape == (2, 2)
            await workers.drop("one")
            with pytest.raises(StateLostError):
                await workers.snapshot("one")
        finally:
            await workers.close()

    asyncio.run(scenario())


def test_the_planes_of_a_volume_are_spread_over_the_workers_live_and_refined(server, tmp_path):
    images = np.array([sensitivities((8, 16), 2)[..., None] * volume(8, (16, 4), t) for t in range(2)])
    mask = np.random.default_rng(0).random((2, 8, 16)) < 0.7
    np.savez(scan := tmp_path / "scan.npz", kspace=to_kspace(images, (2, 3, 4)), mask=mask)
    before, output = len(logged(server, "session placed")), tmp_path / "out.npy"
    for flags in ([], ["--refine"]):
        app(["send", str(scan), "--url", server.url, "-o", str(output), *flags], standalone_mode=False)
        np.testing.assert_array_equal(np.load(output), reconstruct(scan, refine=bool(flags)).images)
    assert len({entry["worker"] for entry in logged(server, "session placed")[before:][:4]}) == 2


def test_sessions_outlive_their_workers_and_the_scheduler_with_the_same_images(cluster, server):
    with Client(server.url) as client:
        kspace = Stream(client, server, (30, 24), Undersampling(coils=2))
        dense = Stream(client, server, (8, 8), Undersampling("gaussian", fraction=0.6))
        kspace.send(6)
        dense.send(6)
        (first,), (second,) = kspace.workers(), dense.workers()
        assert first != second
        with (
            distributed.Client(cluster.address, set_as_default=False) as dask,
            distributed.get_task_stream(dask) as tasks,
        ):
            kspace.check_refined()
        assert [task["key"].partition("-")[0] for task in tasks.data] == ["refine_window"]

        # Stopped first, the worker is sure to die with a frame in its hands and more in the queue.
        cluster.workers[first].send_signal(signal.SIGSTOP)
        kspace.send(4, wait=False)
        cluster.workers[first].kill()
        dense.send(1)
        kspace.check()
        assert (kspace.workers(), dense.workers()) == ([first, second], [second])

        for process in (cluster.workers[second], cluster.scheduler):
            process.kill()
            process.wait()
        kspace.send(2, wait=False)
        dense.send(2, wait=False)
        cluster.start_scheduler()
        cluster.add_worker()
        kspace.check()
        dense.check()
    assert server.stop() == 0


def test_the_commands_in_the_docs_serve_a_frame(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text()
    commands = re.search(r"```sh\n(dask scheduler.*?)```", page, re.DOTALL)[1].replace("8786", str(free_port()))
    port, path = free_port(), f"{Path(sys.executable).parent}:{os.defpath}"
    env = clean_environment(PATH=path, SBLMRI_PORT=str(port), TMPDIR=str(tmp_path))
    with subprocess.Popen(["sh", "-c", commands], cwd=tmp_path, env=env, process_group=0) as shell:
        try:
            wait_until(lambda: is_listening(port))
            with Client(f"http://127.0.0.1:{port}") as client:
                assert client.create_session((2, 2)).send(y=[1, 2, 3, 4], seed=0)["status"] == "done"
            assert local_addresses(psutil.Process(shell.pid).children(recursive=True)) == {"127.0.0.1"}
        finally:
            os.killpg(shell.pid, signal.SIGKILL)


def test_a_missing_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.2)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(StartupError, match=f"cannot reach a Dask scheduler at {address}"):
        asyncio.run(cluster_module.ClusterWorkers(address).start())


def test_a_worker_of_another_release_is_turned_down():
    with pytest.raises(SblmriError, match=r"the server runs sblmri 0\.0\.1"):
        cluster_host.SessionHost("sblmri 0.0.1", 1)
