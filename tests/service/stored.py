"""A small store with one of everything, made without a server, and all that can be read from a store."""

import sqlite3
import tarfile
import time
from contextlib import closing
from unittest.mock import patch

import numpy as np
from typer.testing import CliRunner

from sblmri import Settings, State, parse_frame, step
from sblmri.data.continuity import Continuity
from sblmri.data.cycle import Cycle, Heartbeat
from sblmri.data.geometry import Geometry
from sblmri_service.cli.main import app
from sblmri_service.engine.outcome import pictures_of, summary_of
from sblmri_service.store import bulk
from sblmri_service.store.arrays import read_stored
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.checkpoints import write_checkpoint
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.records import FrameResult, Job, SessionRecord
from tests.service.make_store import STORES
from tests.service.samples import KSPACE_SHAPE, SHAPE, kspace_fields, matrix_fields

FRAMES = 4
ORIGIN = {"source": "file", "status": "done", "file": "heart ♥.h5"}


def fill(directory):
    """The session "solved" has true results and a checkpoint. "cine" has a queue, waiting maps and a job's series."""
    now, geometry = time.time(), Geometry((1.5, 2), position_mm=(1, 2, 3))
    solved = SessionRecord("solved", "Solved ♥", Settings(SHAPE, "matrix", levels=1), geometry, now, now, scan="one")
    cine = SessionRecord("cine", "", Settings(KSPACE_SHAPE, "cartesian"), geometry, now + 1, now + 1, scan="one")
    cine.slice, cine.crop, cine.max_lag_seconds, cine.cycle = 1, (8, 8), 0.2, Cycle(2, 0.8, (Heartbeat(0, 0.8),))
    with closing(Catalog(directory)) as catalog, patch.object(bulk, "SMALLEST_BYTES", 2000):
        catalog.note_scan("one", ORIGIN)
        for record in solved, cine:
            catalog.add(record)
        store, state = catalog.store(solved), State(solved.settings)
        for t in range(FRAMES):
            frame = parse_frame(solved.settings, matrix_fields(t))
            store.append(t, frame, Continuity(matrix_rows=30), now)
            state, result = step(state, frame.measurements)
            store.write_result(summary_of(t, result, 0.5, frame, frame.stamp), pictures_of(result))
        write_checkpoint(store.folder, FRAMES, state, lambda: None)

        store, (first, second) = catalog.store(cine), kspace_fields(2)
        for t, fields in enumerate([first, second | {"maps": first["maps"]}]):
            store.append(t, parse_frame(cine.settings, fields | {"time_seconds": t / 3}), Continuity(2), now)
        store.put_maps(2, first["maps"][::-1])
        store.jobs["beat"].begin({"maps": first["maps"]})
        store.jobs["beat"].write_result(FrameResult(index=0, status="done"), {"image": first["reference"]})
        job = Job(status="done", frames=2, finished=1, options={"phases": 1}, report={"beats": [1, 2]})
        catalog.note_job("cine", "beat", job)
        for record in solved, cine:
            catalog.recount(record)


def contents(directory):
    """Everything by name, as a server would read it after starting. What it refuses as damaged is None."""
    found = {}
    with closing(Catalog(directory)) as catalog:
        for record in catalog.load():
            store = catalog.store(record)
            found[record.id, "description"] = record.description(), catalog.origin(record.scan)
            found[record.id, "jobs"] = record.jobs
            reads = {("frame", t): lambda t=t, store=store: store.read_frame(t).fields() for t in range(record.frames)}
            series = [
                (store, record.finished),
                *((store.jobs[kind], job.finished) for kind, job in record.jobs.items()),
            ]
            for each, count in series:
                reads |= {(each.series, t): lambda t=t, each=each: each.read_arrays("result", t) for t in range(count)}
            reads["put", 0] = lambda store=store, record=record: store.read_end(record.frames)[1]
            for name, read in reads.items():
                try:
                    found[record.id, *name] = read()
                except DamagedError:
                    found[record.id, *name] = None
    return found


def command(data, *words):
    result = CliRunner().invoke(app, ["store", *words, "--data-dir", str(data)], catch_exceptions=False)
    return result.exit_code, result.output.splitlines()


def older(tmp_path, version):
    with tarfile.open(STORES / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "data"


def same(one, other):
    try:
        np.testing.assert_equal(one, other)
    except AssertionError:
        return False
    return True


def flip(path, needle):
    """Flip one bit where these bytes lie in a file."""
    content = bytearray(path.read_bytes())
    content[content.rindex(needle) + len(needle) // 2] ^= 1
    path.write_bytes(content)


def flip_in_image(folder, index, series="session"):
    with closing(sqlite3.connect(folder / f"{series}.sqlite")) as connection:
        stored = read_stored(connection, index, "result", "image").data.tobytes()
    flip(folder / f"{series}.sqlite", stored[100:140])
