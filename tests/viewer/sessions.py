"""Small sessions with known images, and a reader for the page's packets."""

import io
import json
import struct
from contextlib import contextmanager

import httpx
import numpy as np

from sblmri.data.measurements import gaussian_matrix
from sblmri.operators.fourier import to_kspace

SHAPE = (8, 12)
FAILING_SEED = 666

PLANT_FAULTS = f"""
import os, time, sblmri, sblmri.solvers.dense.step as dense, sblmri.solvers.kspace_step as kspace
def planted(solve):
    def faulty(settings, arrays, measurements, *more, **named):
        if getattr(measurements, "seed", None) == {FAILING_SEED}:
            raise sblmri.SolverError("a <b>planted</b> fault")
        while os.path.exists(os.path.join(os.environ["SBLMRI_DATA_DIR"], "stall")):
            time.sleep(0.05)
        return solve(settings, arrays, measurements, *more, **named)
    return faulty
dense.dense_step, kspace.kspace_step = planted(dense.dense_step), planted(kspace.kspace_step)
"""


@contextmanager
def stalled(server):
    """Meanwhile, frames stay in the solver."""
    (server.data_dir / "stall").touch()
    try:
        yield
    finally:
        (server.data_dir / "stall").unlink()


def true_image(index, shape=SHAPE):
    """A ramp down the rows, far from 8-bit values, with a bright column that moves one pixel a frame."""
    image = np.repeat(1000.25 + 100.0 * np.arange(shape[0])[:, None], shape[1], axis=1)
    image[:, index % shape[1]] += 2000
    return image


class Session:
    def __init__(self, http: httpx.Client, **settings):
        self.http = http
        self.info = http.post("/v1/sessions", json={"shape": SHAPE, **settings}).raise_for_status().json()
        self.id = self.info["id"]
        self.path = f"/v1/sessions/{self.id}"
        self.internal = f"/v1/internal/sessions/{self.id}"
        self.count = 0

    def post(self, wait=True, **fields):
        body = io.BytesIO()
        np.savez(body, **{name: value for name, value in fields.items() if value is not None})
        headers = {"Content-Type": "application/x-npz"}
        result = self.http.post(
            f"{self.path}/frames?wait={wait}", content=body.getvalue(), headers=headers
        ).raise_for_status()
        self.count += 1
        return result.json()

    def send(self, frames=1, *, seed=None, share=1.25, reference=True):
        """Gaussian measurements, by default enough for an exact image."""
        for _ in range(frames):
            image, used = true_image(self.count), self.count if seed is None else seed
            y = gaussian_matrix(used, round(share * image.size), image.size) @ image.ravel()
            self.post(y=y, seed=used, reference=image if reference else None)
        return self

    def send_kspace(self, image, lines):
        return self.post(kspace=to_kspace(image)[None, lines], lines=lines, reference=image)

    def array(self, index, name="image", **query):
        response = self.http.get(f"{self.path}/frames/{index}/{name}.npy", params=query)
        return np.load(io.BytesIO(response.raise_for_status().content))

    def layers(self, index, *names):
        return unpack(self.http.get(f"{self.internal}/frames/{index}", params={"layer": names}))


def unpack(response):
    content = response.raise_for_status().content
    start = 4 + struct.unpack_from("<I", content)[0]
    header = json.loads(content[4:start])
    for name, place in header["pictures"].items():
        values = np.frombuffer(content, place["type"], place["height"] * place["width"], start + place["offset"])
        header["pictures"][name] = values.reshape(place["height"], place["width"])
    return header
