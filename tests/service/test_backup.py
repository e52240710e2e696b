"""A copy made while the store changes opens whole."""

import itertools
import os
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from sblmri import parse_frame
from sblmri.data.continuity import Continuity
from sblmri_service.store import backup
from sblmri_service.store.backup import back_up
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.check import check
from sblmri_service.store.records import Job
from tests.service.samples import SHAPE, connect, matrix_fields, new_session, post
from tests.service.stored import command, contents, fill, older, same
from tests.support.server import Server, wait_until

SMALL_BULK = "import sblmri_service.store.bulk as bulk; bulk.SMALLEST_BYTES = 2000"


def test_copies_of_a_streaming_server_hold_all_that_it_had_acknowledged(tmp_path):
    acknowledged, stop = [], threading.Event()

    def stream():
        for t in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            acknowledged.append(post(http, session, matrix_fields(t)).raise_for_status().json())

    data, copies = tmp_path / "data", {}
    with Server(data, "--checkpoint-frames", 2, prelude=SMALL_BULK) as server, connect(server) as http:
        session = new_session(http, SHAPE, operator="matrix")
        with ThreadPoolExecutor() as pool:
            sender = pool.submit(stream)
            try:
                for number in range(3):
                    wait_until(lambda: len(acknowledged) > max(copies.values(), default=0) or sender.done())
                    copies[copy := tmp_path / f"copy {number}"] = len(acknowledged)
                    assert command(data, "backup", str(copy))[0] == 0 and check(data).is_sound
            finally:
                stop.set()
            sender.result()
    truth = contents(data)
    for copy, count in copies.items():
        found = {name: value for name, value in contents(copy).items() if name[1] in ("frame", "session")}
        assert (session.rpartition("/")[2], "frame", count - 1) in found
        assert all(same(value, truth[name]) for name, value in found.items())


@pytest.mark.parametrize("change", ["frame", "deletion", "job"])
def test_a_change_after_any_file_of_a_backup_leaves_the_copy_sound(tmp_path, monkeypatch, change):
    def copy_and_change(path, target):
        real(path, target)
        if path.exists() and next(steps) == moment:
            if change == "frame":
                catalog.mark(solved, in_use=True)
                catalog.store(solved).append(4, parse_frame(solved.settings, matrix_fields(4)), Continuity(), 0)
            elif change == "deletion":
                catalog.remove("cine")
            else:
                catalog.note_job("cine", "beat", Job(status="running", frames=2, options={"phases": 9}))
                catalog.store(cine).jobs["beat"].begin({"other": np.ones(1)})

    real = backup._copy_file
    monkeypatch.setattr(backup, "_copy_file", copy_and_change)
    monkeypatch.setattr("sblmri_service.store.bulk.SMALLEST_BYTES", 2000)
    for moment in range(0, 7, 2):
        fill(data := tmp_path / f"data {moment}")
        steps = itertools.count()
        with closing(Catalog(data)) as catalog:
            solved, cine = catalog.load()
            report = back_up(data, tmp_path / f"copy {moment}")
        assert report.is_sound and next(steps) > moment
        assert ("cine" in report.sessions) == (change != "deletion")
        assert change != "job" or not report.sessions["cine"].jobs


def test_a_copy_keeps_an_older_format_and_leaves_out_sign_ins_and_uploads(tmp_path):
    data, copy = older(tmp_path, 2), tmp_path / "copy"
    for folder in ("sign-ins", "uploads"):
        (data / folder).mkdir(exist_ok=True)
    assert back_up(data, copy).is_sound and copy.stat().st_mode & 0o077 == 0
    assert {path.name for path in copy.iterdir() if path.is_dir()} == {"sessions"}
    for path in [*data.rglob("*.sqlite"), *copy.rglob("*.sqlite")]:
        with closing(sqlite3.connect(path)) as connection:
            assert connection.execute("PRAGMA user_version").fetchone() == (2,)
    assert same(contents(copy), contents(data))


def test_a_damaged_store_is_copied_as_it_is_and_the_command_says_so(tmp_path):
    fill(data := tmp_path / "data")
    os.truncate(data / "sessions" / "cine" / "session.sqlite", 40_000)
    (data / "catalog.sqlite").unlink()
    status, lines = command(data, "backup", str(tmp_path / "copy"))
    assert status == 1 and "damage in 1 of the sessions and the catalog; copied" in lines[-1]
    assert contents(tmp_path / "copy")["solved", "frame", 3]
