"""Servers to compare: of this checkout or another, and with a solver that only sleeps."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sblmri_service import Client
from tests.support.server import Server

SOLVED_FRAMES = 4

RESTING_SOLVER = f"""
import time, sblmri.solvers.kspace_step as kspace, sblmri.solvers.step as sequence
real, outcomes = kspace.kspace_step, dict()
def resting(settings, state, measurements, *more):
    found = outcomes.setdefault((settings.shape, len(measurements.kspace)), [])
    if len(found) < {SOLVED_FRAMES}:
        found.append(real(settings, state, measurements, *more))
    time.sleep(0.02 * settings.pixels / 256**2 + 0.002)
    return found[-1]
kspace.kspace_step, sequence.prepare_ahead = resting, lambda *_: None
"""
"""After its first frames it repeats its last result, so all processor time is the service's own."""


@contextmanager
def server_of(checkout: Path | None = None, plant: str = "", **env: str) -> Iterator[tuple[Server, Client]]:
    """`sblmri serve` on loopback with an empty store, once it has loaded its solvers, and a client of it."""
    env, check = {"SBLMRI_WARM_UP": "true"} | env, ""
    if checkout := checkout and checkout.resolve():
        env["PYTHONPATH"] = os.pathsep.join(str(checkout / part) for part in ("core", "service", "frontend"))
        check = f"import sblmri; assert sblmri.__file__.startswith({str(checkout)!r}), sblmri.__file__"
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, env=env, prelude=check, plant=plant) as server,
        Client(server.url) as client,
    ):
        used = float("-inf")
        while -used + (used := server.cpu_seconds()) > 0.05:
            time.sleep(1.5)
        yield server, client
