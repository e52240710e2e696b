"""Makes the small store that every later release must open: `python -m tests.service.make_store`.

Run it once for each new store format, and keep the archives of the older ones. The store is left as `kill -9` leaves
it, with write-ahead logs, a failed frame, a queued one, coil maps waiting for a frame, and a checkpoint of a foreign
state version; from format 2 on, with a scan and a refinement; from format 3 on, with a scan's origin, a cycle, frames'
times and places, a hook's output, frames solved together, a beat and draws.
Beside it lie the frames that were sent and the server's replies. All data is generated.
"""

import io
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
PLANT = f"""
import dataclasses, time, types, numpy as np, sblmri
import sblmri.solvers.beat as beat, sblmri.solvers.refine as refine, sblmri.solvers.step as sequence
import sblmri_service.store.bulk as bulk
bulk.SMALLEST_BYTES = 2000
def result(settings):
    ramp = np.arange(settings.pixels).reshape(settings.shape)
    image = ramp / 7 if settings.is_dense else (ramp * (1 + 2j)).astype(np.complex64)
    return sblmri.Result(image, abs(image) / 9, (ramp % 4).astype(np.uint8), "sbl", 5, 6, True, 0.25, 0.5, ("é",))
def step(state, measurements, threads):
    if getattr(measurements, "seed", None) == {FAILS}:
        raise sblmri.SolverError("a planted failure")
    if getattr(measurements, "seed", None) == {STAYS_QUEUED}:
        time.sleep(600)
    if getattr(measurements, "time_seconds", None) == 0:
        time.sleep(2)
    return sblmri.State(state.settings, dict(foreign=np.arange(9))), result(state.settings)
def refine_window(settings, survey, frames, window, draws=0, **_):
    one = result(settings)
    drawn = np.stack([one.image + k for k in range(draws)]) if draws else None
    return [dataclasses.replace(one, image=one.image * (t + 2), draws=drawn) for t in window.kept]
def solve_beat(settings, read, phases, **_):
    results = refine_window(settings, None, None, types.SimpleNamespace(kept=range(5, 5 + phases)))
    return types.SimpleNamespace(results=results, trigger_seconds=[0, 0.4], report=dict(rr_seconds=0.8))
def hook(live):
    return dict(area=1.5), abs(live.image) > 9
sequence.step, sequence.warm_up, sequence.STATE_VERSION = step, lambda: None, 0
refine.refine_window, beat.solve_beat = refine_window, solve_beat
"""


def fill_what_format_3_added(http):
    """The paths at which it can be read."""
    cycle = {"phases": 4, "rr_seconds": 0.8, "beats": [{"start_seconds": 0, "rr_seconds": 0.5, "rejected": "ectopic"}]}
    gated = new_session(http, (12, 16), operator="cartesian", scan="two", cycle=cycle)
    session = new_session(http, (12, 16), operator="cartesian", scan="two", max_lag_seconds=0.01)
    origin = {"file": "cœur.h5", "reading": {"series": 2}, "expected_frames": 9, "status": "stopped"}
    http.put("/v1/scans/two/origin", json=origin).raise_for_status()
    for t, fields in enumerate(kspace_fields(4, shape=(12, 16))):
        stamp = {"time_seconds": t / 4, "trigger_seconds": t / 8, "position_mm": [1, 2, 3]}
        post(http, session, fields | stamp, "?wait=false").raise_for_status()
    wait_until(lambda: http.get(f"{session}/frames/3/mask.npy").is_success)
    assert http.get(f"{session}/frames/3").json()["solved_with"]
    for job, options in ("beat", {"phases": 2}), ("draws", {"draws": 2, "seed": 7}):
        http.post(f"{session}/{job}", json=options).raise_for_status()
        wait_until(lambda job=job: http.get(f"{session}/{job}").json()["status"] not in ("queued", "running"))
    arrays = ["3/mask.npy", "2/image.npy", "3/draws.npy", "1/image.npy?beat=true"]
    listings = ["beat", "draws", "frames", "frames?beat=true", *(f"frames/{name}" for name in arrays)]
    return [gated, session, "/v1/scans/two", *(f"{session}/{name}" for name in listings)]


def fill(folder):
    first, second = kspace_fields(2, shape=(12, 16))
    sequences = {
        "matrix": [matrix_fields(0), {"y": matrix_fields(0)["y"] / 2}],
        "cartesian": [first, second | {"maps": first["maps"]}],
        "noncartesian": kspace_fields(1, "radial", (12, 16)),
        "gaussian": [gaussian_fields(t) for t in range(STAYS_QUEUED + 1)],
    }
    replies, arrays = {}, {}
    with (
        Server(folder / "data", "--checkpoint-frames", 1, "--hook", "sitecustomize:hook", plant=PLANT) as server,
        connect(server) as http,
    ):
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
        readings = {path: http.get(path).raise_for_status() for path in fill_what_format_3_added(http)}
    arrays |= {path: np.load(io.BytesIO(reply.content)) for path, reply in readings.items() if ".npy" in path}
    (folder / "readings.json").write_text(
        json.dumps({path: reply.json() for path, reply in readings.items() if ".npy" not in path})
    )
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
