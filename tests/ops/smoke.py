"""A short way through every dependency, for `scripts/test-lowest`. It needs nothing but the installed package."""

import sys
from importlib import import_module
from pathlib import Path

import httpx
import numpy as np

from sblmri.simulation.phantom import beating_heart
from sblmri_service import Client
from sblmri_service.cli.main import app
from tests.support.server import Server

ONLY_IMPORTED = (
    *("sblmri_service.engine.cluster", "sblmri_service.scanner", "ismrmrd.serialization"),
    *("brukerapi.dataset", "clarabel", "imageio_ffmpeg", "matplotlib.figure", "pypulseq", "tifffile", "twixtools"),
)


def sblmri(*words):
    app([str(word) for word in words], standalone_mode=False)


def main(folder):
    for name in ONLY_IMPORTED:
        import_module(name)
    np.save(images := folder / "images.npy", np.array(list(beating_heart((32, 32), 3))))
    for source, output in ((images, "a.nii.gz"), (folder / "a.nii.gz", "dicom"), (folder / "dicom", "a.mrd")):
        sblmri("reconstruct", source, "--size", 8, "--sampling", "gaussian", "-o", folder / output)
    with Server(folder / "data", env={"SBLMRI_ALLOWED_HOSTS": "a,b"}) as server, Client(server.url) as client:
        sblmri("send", images, "--url", server.url, "--coils", 2, "--sampling", "radial", "--method", "sa-sbl-nsl")
        session = next(client.sessions())
        assert [result["nmse"] < 0.2 for result in session.results()] == [True] * 3
        assert session.refine()["finished"] == 3
        for path in ("/", "/docs", "/openapi.json", "/metrics", f"/v1/sessions/{session.id}/frames/2/image.png"):
            httpx.get(server.url + path, trust_env=False).raise_for_status()
        assert server.stop() == 0 and "Cannot cache" not in server.log(), server.log()
    print("The lowest versions work.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
