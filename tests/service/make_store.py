"""Makes the small store that every later release must open: `python -m tests.service.make_store`.

Run it once for each new store format, and keep the archives of the older ones. The store is left as `kill -9` leaves
it, with write-ahead logs, a failed frame, a queued one, coil maps waiting for a frame, and a checkpoint of a foreign
state version; from format 2 on, with a scan and a refinement.
Beside it lie the frames that were sent and the server's replies. All data is generated.
"""

import json
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from sblmri_service.store.database import FORMAT_VERSION
from tests.service.samples import (
    connect,
    gaussian_fields,
    get_array,
    kspace_fields,
    matrix_fields,
    new_session,
    npy,
    post,
)
from tests.support.server import Server, wait_until

STORES = Path(__file__).with_name("stores")
FAILS, STAYS_QUEUED = 1, 3
GEOMETRY = {"pixel_spacing_mm": [1.5, 2], "position_mm": [1, -2, 3], "orientation": [0, 1, 0, 0, 0, -1]}

# A store's format does not depend on what the images show, so a fixed rule stands in for the solvers.
PRELUDE = f"""
import time, numpy as np, sblmri, sblmri_service.engine.embedded as workers
import sblmri_service.store.bulk as bulk
bulk.SMALLEST_BYTES = 2000
def step(state, measurements, threads):
    if getattr(measurements, "seed", None) == {FAILS}:
        raise sblmri.SolverError("a planted failure")
    if getattr(measurements, "seed", None) == {STAYS_QUEUED}:
        time.sleep(600)
    ramp = np.arange(state.settings.pixels).reshape(state.settings.shape)
    image = ramp / 7 if state.settings.is_dense else (ramp * (1 + 2j)).astype(np.complex64)
    result = sblmri.Result(image, abs(image) / 9, (ramp % 4).astype(np.uint8), "sbl", 5, 6, True, 0.25, 0.5, ("é",))
    return sblmri.State(state.settings, dict(foreign=ramp)), result
workers.step, workers.sequence.warm_up, workers.sequence.STATE_VERSION = step, lambda: None, 0
"""


def fill(folder):
    first, second = kspace_fields(2, shape=(12, 16))
    sequences = {
        "matrix": [matrix_fields(0), {"y": matrix_fields(0)["y"] / 2}],
        "cartesian": [first, second | {"maps": first["maps"]}],
        "noncartesian": kspace_fields(1, "radial", (12, 16)),
        "gaussian": [gaussian_fields(t) for t in range(STAYS_QUEUED + 1)],
    }
    replies, arrays = {}, {}
    with Server(folder / "data", "--checkpoint-frames", 1, prelude=PRELUDE) as server, connect(server) as http:
        for operator, sequence in sequences.items():
            settings = {"name": f"{operator} ♥", "levels": 1, "geometry": GEOMETRY, "scan": "one", "crop": [8, 8]}
            session = new_session(http, sequence[0]["reference"].shape, operator=operator, **settings)
            for t, fields in enumerate(sequence):
                arrays |= {f"{operator}/{t}/sent/{name}": value for name, value in fields.items()}
                if post(http, session, fields, "?wait=false" * (t == STAYS_QUEUED)).json()["status"] == "done":
                    arrays |= {f"{operator}/{t}/{name}": get_array(http, session, t, name) for name in ("image", "std")}
            if operator == "cartesian":
                http.post(f"{session}/refine")
                wait_until(lambda session=session: http.get(f"{session}/refine").json()["status"] == "done")
                arrays["refined"] = get_array(http, session, 1, refined=True)
                arrays["put maps"] = sequence[0]["maps"][::-1]
                http.put(f"{session}/coil-maps", content=npy(arrays["put maps"])).raise_for_status()
            replies[operator] = {"session": http.get(session).json(), **http.get(f"{session}/frames").json()}
        wait_until(lambda: len(list(folder.rglob("checkpoint.npz"))) == len(sequences))
    (folder / "replies.json").write_text(json.dumps(replies))
    np.savez(folder / "arrays.npz", **arrays)


if __name__ == "__main__":
    STORES.mkdir(exist_ok=True)
    with (
        tempfile.TemporaryDirectory() as scratch,
        tarfile.open(STORES / f"format-{FORMAT_VERSION}.tar.xz", "x:xz") as tar,
    ):
        fill(Path(scratch))
        tar.add(scratch, ".")
