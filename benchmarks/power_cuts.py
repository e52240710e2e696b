"""Cut the power, in a model of the disk, at every point of a real server's work and of a migration. Needs strace.

At each point, the writes that were not synced are all lost, lost but for files' names, all kept, and lost or torn at
random. What is left must open with no damage, and hold every session, frame, set of coil maps and deletion that had
been acknowledged.
"""

import logging
import os
import pickle
import random
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.common import argument_parser, print_table
from sblmri import Settings, parse_frame
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.check import session_damage
from sblmri_service.store.database import FORMAT_VERSION
from sblmri_service.store.session import SessionStore
from tests.service.make_store import STORES
from tests.service.samples import KSPACE_SHAPE, SHAPE, connect, kspace_fields, matrix_fields, npy, post
from tests.support import power_cuts
from tests.support.server import Server, wait_until

Promises = dict[str, dict[Any, Any] | None]
"""By session, the arrays that it must have, or None if it must be gone. One that may be either is left out."""

SMALL_BULK = "import sblmri_service.store.bulk as bulk; bulk.SMALLEST_BYTES = 2000"
MIGRATE = """
import pathlib, sys
from sblmri_service.store.catalog import Catalog
catalog = Catalog(pathlib.Path(sys.argv[1]))
catalog.load()
catalog.close()
"""


@dataclass
class Recording:
    """`promises[n]` holds once n replies have been sent."""

    root: Path
    tree: dict[str, Any]
    calls: list[Any] = field(default_factory=list)
    promises: list[Promises] = field(default_factory=lambda: [{}])

    def finish(self, log: Path) -> "Recording":
        """The model must end as the real disk did, or it has missed a call."""
        self.calls = power_cuts.read_calls(log)
        disk = power_cuts.Disk(self.root, self.tree)
        for _ in disk.moments(self.calls):
            pass
        assert disk.replies == len(self.promises) - 1
        assert disk.left(power_cuts.all_kept) == power_cuts.read_tree(self.root)
        return self


def record_a_server(folder: Path, frames: int) -> Recording:
    """From an empty disk: sessions, frames, checkpoints, coil maps, a deletion, an idle spell and a clean stop."""
    (root := folder.resolve() / "disk").mkdir()
    recording, log = Recording(root, {}), folder / "calls"
    promises = recording.promises
    # The process becomes strace, whose child is the server.
    words = power_cuts.recording(log)
    prelude = f"""
import os, sys
if "RECORDED" not in os.environ:
    os.execvpe("strace", [*{words!r}, *sys.orig_argv], os.environ | {{"RECORDED": "1"}})
{SMALL_BULK}"""

    def create(shape: tuple[int, int], operator: str) -> tuple[str, str]:
        made = http.post("/v1/sessions", json={"shape": shape, "operator": operator}).raise_for_status().json()["id"]
        promises.append(promises[-1] | {made: {}})
        return made, f"/v1/sessions/{made}"

    def promise(session_id: str, arrays: dict[Any, Any]) -> None:
        promises.append(promises[-1] | {session_id: (promises[-1][session_id] or {}) | arrays})

    flags = "--checkpoint-frames", 2, "--idle-seconds", 0.5
    with Server(root / "data", *flags, prelude=prelude) as server, connect(server) as http:
        (process,) = psutil.Process(server.pid).children()
        try:
            session_id, path = create(SHAPE, "matrix")
            for t in range(frames):
                post(http, path, matrix_fields(t), "?wait=false" * (t % 2)).raise_for_status()
                fields = parse_frame(Settings(SHAPE, "matrix"), matrix_fields(t)).fields()
                promise(session_id, {("frame", t, name): array for name, array in fields.items()})
            session_id, path = create(KSPACE_SHAPE, "cartesian")
            maps = kspace_fields(1)[0]["maps"]
            http.put(f"{path}/coil-maps", content=npy(maps)).raise_for_status()
            promise(session_id, {("put", 0, "maps"): maps})
            wait_until(lambda: not list(root.glob("data/sessions/*/*-wal")))
            http.get(path).raise_for_status()
            promises.append({key: arrays for key, arrays in promises[-1].items() if key != session_id})
            http.delete(path).raise_for_status()
            promises.append(promises[-1] | {session_id: None})
        finally:
            process.terminate()
            server.process.wait(60)
    return recording.finish(log)


def record_a_migration(folder: Path, version: int) -> Recording:
    """All that the fixture of an older format holds must be there, whenever its migration is cut short."""
    root, log = folder.resolve() / "disk", folder / "calls"
    with tarfile.open(STORES / f"format-{version}.tar.xz") as archive:
        archive.extractall(root, filter="data")
    recording = Recording(root, power_cuts.read_tree(root))
    subprocess.run([*power_cuts.recording(log), sys.executable, "-c", MIGRATE, root / "data"], check=True)
    recording.finish(log)
    with closing(Catalog(root / "data")) as catalog:
        recording.promises = [{record.id: _arrays_of(catalog.store(record)) for record in catalog.load()}]
    return recording


def every_fate(tears: int) -> list[Callable]:
    plain = [power_cuts.all_lost, power_cuts.names_kept, power_cuts.all_kept]
    return plain + [power_cuts.at_random(random.Random(seed)) for seed in range(tears)]


def cuts(
    recording: Recording, fates: Sequence[Callable], ignores: Callable[[Path], bool] = lambda path: False
) -> Iterator[str | None]:
    """For each different thing that a cut could leave, how it breaks a promise, or None if it does not."""
    disk, seen = power_cuts.Disk(recording.root, recording.tree, ignores), set()
    for moment in disk.moments(recording.calls):
        for fate in fates:
            tree = disk.left(fate)
            if (key := (sha256(pickle.dumps(tree)).digest(), disk.replies)) not in seen:
                seen.add(key)
                broken = _broken_promise(tree, recording.promises[disk.replies])
                yield broken and f"{moment}: {broken}"


def _broken_promise(tree: dict[str, Any], promises: Promises) -> str | None:
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as scratch:
        power_cuts.write_tree(tree, Path(scratch, "disk"))
        with closing(Catalog(Path(scratch, "disk", "data"))) as catalog:
            stores = {record.id: (record, catalog.store(record)) for record in catalog.load()}
            if list(Path(scratch).rglob("*.damaged")):
                return "the catalog was damaged"
            for record, store in stores.values():
                if damage := session_damage(store):
                    return str(damage[0])
                if record.frames != store.count()[0] or record.name.startswith("Recovered"):
                    return "the catalog does not agree with a session"
            for session_id, arrays in promises.items():
                if (arrays is None) == (session_id in stores):
                    return "a deleted session came back" if arrays is None else "a session was lost"
                found = _arrays_of(stores[session_id][1]) if arrays else {}
                for key, array in (arrays or {}).items():
                    if key not in found or not np.array_equal(found[key], array):
                        return "the {2} of {0} {1} was lost or changed".format(*key)
    return None


def _arrays_of(store: SessionStore) -> dict[tuple[str, int, str], np.ndarray]:
    store.hold()
    found = {entry: store.read_arrays(*entry)[1] for entry in store.entry_names()}
    store.release()
    return {(*entry, name): array for entry, arrays in found.items() for name, array in arrays.items()}


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--frames", type=int, default=12)
    parser.add_argument("--tears", type=int, default=10, help="random outcomes at each point")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = []
    for version in 0, *range(1, FORMAT_VERSION):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            recording = record_a_migration(folder, version) if version else record_a_server(folder, arguments.frames)
            found = list(cuts(recording, every_fate(arguments.tears)))
        print(*filter(None, found), sep="\n")
        work = f"Migrating format {version}" if version else f"Serving {arguments.frames} frames"
        rows.append([work, len(found), len(found) - found.count(None)])
    print_table(["Work", "Different outcomes of a cut", "Promises broken"], rows)
    raise SystemExit(any(broken for *_, broken in rows))


if __name__ == "__main__":
    main()
