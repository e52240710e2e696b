"""Small files, sent as the page sends them."""

import io

import numpy as np

from tests.support.server import wait_until
from tests.viewer.sessions import true_image

UPLOADS = "/v1/uploads"
IMAGES = np.array([true_image(index, (24, 32)) for index in range(3)])
IMAGES += np.random.default_rng(0).standard_normal(IMAGES.shape)  # Exact zeros in k-space would count as unmeasured.


def saved(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


def cfl_pair(stem, kspace):
    """BART's files for (frame, y, x) k-space."""
    frames, height, width = kspace.shape
    header = f"# Dimensions\n{height} {width} 1 1 1 1 1 1 1 1 {frames}\n"
    return {f"{stem}.hdr": header.encode(), f"{stem}.cfl": kspace.astype(np.complex64).transpose(0, 2, 1).tobytes()}


def announce(http, sizes):
    return http.post(UPLOADS, json={"files": [{"name": name, "size": size} for name, size in sizes]})


def upload(http, files, piece=5000):
    opened = announce(http, [(name, len(content)) for name, content in files.items()]).raise_for_status()
    path, content = f"{UPLOADS}/{opened.json()['id']}", b"".join(files.values())
    for offset in range(0, len(content), piece):
        http.put(path, params={"offset": offset}, content=content[offset : offset + piece]).raise_for_status()
    return path


def start_import(http, path, **options):
    return http.post("/v1/scans", json={"upload": path.rpartition("/")[2], **options})


def finished(http, started):
    """The scan, once nothing more is fed to it."""
    address = f"/v1/scans/{started.raise_for_status().json()['id']}"
    return wait_until(lambda: (scan := http.get(address).json())["origin"]["status"] != "running" and scan, 240)
