"""Faults planted in a server's solver, set off by a frame's seed."""

import os

from tests.service.samples import gaussian_fields

CRASHES, WAITS, SHORT_OF_MEMORY = 902, 903, 904
GATE = "SBLMRI_TEST_GATE"
"""Names a file. While it exists, the solve of a WAITS frame does not end, and a SHORT_OF_MEMORY one finds none."""

PLANT = f"""
import os, resource, time, sblmri.solvers.dense.step as dense
real = dense.dense_step
def faulty(settings, arrays, measurements, threads):
    seed = getattr(measurements, "seed", None)
    if seed == {CRASHES}:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.abort()
    if seed == {SHORT_OF_MEMORY} and os.path.exists(os.environ["{GATE}"]):
        raise MemoryError
    while seed == {WAITS} and os.path.exists(os.environ["{GATE}"]):
        time.sleep(0.02)
    return real(settings, arrays, measurements, threads)
dense.dense_step = faulty
"""


def faulty_environment(folder, plant=PLANT):
    """Variables under which a server, and any process that it starts, has the faults."""
    (folder / "sitecustomize.py").write_text(plant)
    return {
        "PYTHONPATH": os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]),
        GATE: folder / "gate",
    }


def seeded(seed):
    return gaussian_fields(0) | {"seed": seed}
