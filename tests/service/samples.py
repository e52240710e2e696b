"""Small sequences, their bodies, and what the library makes of them without a server."""

import asyncio
import io
import json

import httpx
import numpy as np

from sblmri import Settings, State, parse_frame, step
from sblmri.data.measurements import gaussian_matrix
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service.config import Config
from sblmri_service.engine import Engine

SHAPE = (6, 8)
KSPACE_SHAPE = (24, 32)


def image(t=0):
    return np.outer(np.hanning(SHAPE[0] + 2)[1:-1], np.hanning(SHAPE[1] + 2)[1:-1]) * (1 + t / 10)


def gaussian_fields(t=0, rows=30):
    return {"y": gaussian_matrix(t, rows, image().size) @ image(t).ravel(), "seed": t, "reference": image(t)}


def matrix_fields(t=0):
    fields = gaussian_fields(t)
    return {"y": fields["y"], "matrix": gaussian_matrix(t, 30, image().size), "reference": image(t)}


def kspace_fields(count, sampling="cartesian", shape=KSPACE_SHAPE):
    frames = simulate(beating_heart(shape, count), Undersampling(sampling=sampling, coils=2))
    return [frame.fields() for frame in frames]


def undisturbed(settings, sequence):
    state, results = State(settings), []
    for fields in sequence:
        state, result = step(state, parse_frame(settings, fields).measurements)
        results.append(result)
    return results


def with_engine(folder, work, workers=None, **config):
    async def main():
        async with asyncio.timeout(240), Engine(Config(data_dir=folder, **config), workers) as engine:
            return await work(engine)

    return asyncio.run(main())


def npz(fields, save=np.savez):
    body = io.BytesIO()
    save(body, **fields)
    return body.getvalue()


def npy(array):
    body = io.BytesIO()
    np.save(body, array)
    return body.getvalue()


def as_json(fields):
    def plain(array):
        return {"real": array.real, "imag": array.imag} if np.iscomplexobj(array) else array.tolist()

    return json.dumps(fields, default=plain).encode()


def connect(server, **options):
    return httpx.Client(base_url=server.url, timeout=240, trust_env=False, **options)


def new_session(http, shape=SHAPE, **settings):
    """The path of a new session."""
    return http.post("/v1/sessions", json={"shape": shape, **settings}).raise_for_status().headers["Location"]


def post(http, session, fields, query=""):
    return http.post(f"{session}/frames{query}", content=npz(fields), headers={"Content-Type": "application/x-npz"})


def get_array(http, session, t, name="image", **query):
    return np.load(io.BytesIO(http.get(f"{session}/frames/{t}/{name}.npy", params=query).raise_for_status().content))


def metric(http, name):
    lines = http.get("/metrics").text.splitlines()
    return next(float(line.split()[-1]) for line in lines if line.startswith(f"sblmri_{name} "))


def assert_last_image_follows(http, session, t, sequence, operator="gaussian", **settings):
    expected = undisturbed(Settings(sequence[0]["reference"].shape, operator, **settings), sequence)[-1]
    np.testing.assert_array_equal(get_array(http, session, t), expected.image)
