"""What users stored opens whole in every later release."""

import io
import json
import signal
import subprocess
import sys
import tarfile

import numpy as np
import pytest

from sblmri_service.store.database import FORMAT_VERSION
from tests.service.make_store import FAILS, STAYS_QUEUED, STORES
from tests.service.samples import assert_last_image_follows, connect, get_array, post
from tests.support.server import Server

MOVING = {"frames_per_second", "solving_seconds", "behind_seconds"}


KILLED_WHILE_MIGRATING = """
import os, pathlib, signal, sqlite3, sys
from sblmri_service.store.catalog import Catalog
real = sqlite3.connect
def connect(*arguments, **options):
    connection = real(*arguments, **options)
    connection.set_trace_callback(lambda sql: "INSERT INTO entries" in sql and os.kill(os.getpid(), signal.SIGKILL))
    return connection
sqlite3.connect = connect
Catalog(pathlib.Path(sys.argv[1]))
"""


def holds(now, then):
    """Later releases may add fields."""
    if isinstance(then, dict):
        return all(holds(now[name], value) for name, value in then.items() if name not in MOVING)
    return len(now) == len(then) and all(map(holds, now, then)) if isinstance(then, list) else now == then


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_store_of_each_format_opens_whole_and_goes_on(tmp_path, version):
    with tarfile.open(STORES / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    if version == 1:
        killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_MIGRATING, tmp_path / "data"], check=False)
        assert killed.returncode == -signal.SIGKILL
    replies = json.loads((tmp_path / "replies.json").read_text())
    with np.load(tmp_path / "arrays.npz") as file:
        arrays = dict(file)

    def sent(operator, t):
        return {
            name.rpartition("/")[2]: array for name, array in arrays.items() if name.startswith(f"{operator}/{t}/sent")
        }

    paths = {operator: f"/v1/sessions/{then['session']['id']}" for operator, then in replies.items()}
    with Server(tmp_path / "data") as server, connect(server) as http:
        assert len(replies) == 4 and http.get("/v1/sessions").json()["total"] == (4 if version < 3 else 6)
        for operator, then in replies.items():
            now = http.get(paths[operator]).json()
            assert holds(now, {name: value for name, value in then["session"].items() if name != "finished"})
            scan = http.get(f"/v1/scans/{now['scan']}").json()["sessions"]
            assert now["id"] in [each["id"] for each in scan] and len(scan) == (1 if version == 1 else 4)
            for t, result in enumerate(then["frames"]):
                retried = post(http, paths[operator], sent(operator, t) | {"index": t}).raise_for_status().json()
                assert result["status"] == "queued" or retried.items() >= result.items()
                for name in ("image", "std") if result["status"] == "done" else ():
                    stored = get_array(http, paths[operator], t, name)
                    np.testing.assert_array_equal(stored, arrays[f"{operator}/{t}/{name}"], strict=True)

        if version >= 2:
            np.testing.assert_array_equal(get_array(http, paths["cartesian"], 1, refined=True), arrays["refined"])
        if version >= 3:
            for path, then in json.loads((tmp_path / "readings.json").read_text()).items():
                assert holds(http.get(path).json(), then), path
            for path in (name for name in arrays if name.startswith("/v1")):
                np.testing.assert_array_equal(np.load(io.BytesIO(http.get(path).content)), arrays[path], strict=True)

        # A session keeps the settings that it was made with, whatever the defaults have become.
        kept = {name: replies["cartesian"]["session"][name] for name in ("levels", "effort")}
        solved = [sent("gaussian", t) for t in range(STAYS_QUEUED + 1) if t != FAILS]
        assert_last_image_follows(http, paths["gaussian"], STAYS_QUEUED, solved, **kept)
        first, second = sent("cartesian", 0), sent("cartesian", 1)
        post(http, paths["cartesian"], {name: value for name, value in second.items() if name != "maps"})
        sequence = [first, second, second | {"maps": arrays["put maps"]}]
        assert_last_image_follows(http, paths["cartesian"], 2, sequence, "cartesian", **kept)
