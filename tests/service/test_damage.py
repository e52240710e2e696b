"""Damage to a store is noticed, named and contained, and what can be is rebuilt."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sblmri import parse_frame
from sblmri.data.continuity import Continuity
from sblmri_service.engine.outcome import pictures_of
from sblmri_service.engine.repair import SOLVED_AGAIN, repair
from sblmri_service.engine.replay import solved_again
from sblmri_service.errors import StartupError
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.check import check
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.database import PAGE_BYTES
from sblmri_service.store.records import FrameResult
from sblmri_service.store.recovery import RECOVERED_NAME
from tests.service.samples import kspace_fields
from tests.service.stored import FRAMES, command, contents, fill, flip, flip_in_image, older, same
from tests.support.power_cuts import read_tree


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    fill(folder := tmp_path_factory.mktemp("sound"))
    return folder, contents(folder)


@pytest.fixture
def data(sound, tmp_path):
    return shutil.copytree(sound[0], tmp_path / "data")


def harm(path, kind, rng):
    """It strikes where the file holds something, since most of a small database is zeros."""
    content = np.fromfile(path, np.uint8)
    at = rng.choice(np.flatnonzero(content)) if content.any() else 0
    if kind == "lose":
        return path.unlink()
    if kind == "cut":
        return os.truncate(path, at * rng.integers(2))
    if kind == "flip":
        content[at : at + 1] ^= np.uint8(1 << rng.integers(8))
    else:
        sector = content[at - at % 512 :][:512]
        sector[:] = rng.integers(256, size=len(sector)) * (kind == "scramble")
    return content.tofile(path)


HARMS = st.tuples(st.integers(0, 2**32), st.sampled_from(["flip", "flip", "zero", "scramble", "cut", "lose"]))


def test_random_damage_is_never_served_and_repair_loses_nothing_more(sound):
    @settings(max_examples=int(os.environ.get("SBLMRI_TEST_DAMAGES", "30")))
    @given(st.lists(HARMS, min_size=1, max_size=3))
    def holds(harms):
        assert_contained_and_repaired(*sound, harms)

    holds()


def assert_contained_and_repaired(folder, truth, harms):
    with tempfile.TemporaryDirectory() as scratch:
        data, struck = shutil.copytree(folder, Path(scratch, "data")), set()
        for seed, kind in harms:
            rng = np.random.default_rng(seed)
            path = rng.choice(sorted(path for path in data.rglob("*.*") if path.stat().st_size))
            struck.add(path.parent.name)
            harm(path, kind, rng)
        try:
            report = check(data)
        except StartupError as refusal:
            assert "newer version" in str(refusal) and "data" in struck  # The number of the format itself was hit.
            return
        found = contents(data)
        assert same(found, truth) or not report.is_sound
        assert {name[0] for name in found} == {"solved", "cine"}
        for name, value in found.items():
            if name[0] not in struck:
                assert same(value, truth[name]), name
            elif "data" not in struck or name[1] not in ("description", "jobs"):  # Or both copies may be gone.
                assert value is None or same(value, truth[name]), name
        assert all(name in found for name in truth if name[1] == "frame" and not {name[0], "data"} <= struck)

        _, left = repair(data)
        assert check(data).is_sound == left.is_sound
        repaired = contents(data)
        for name, value in found.items():
            if value is not None and name[1] == "frame":
                assert same(repaired[name], value), name
        for name, value in repaired.items():
            if value is not None and name[1] == "session" and SOLVED_AGAIN not in value[0].get("warnings", ()):
                assert same(value, truth[name]), name
        with closing(Catalog(data)) as catalog:
            for record in catalog.load():
                catalog.store(record).put_maps(record.frames, np.ones(3))
                catalog.remove(record.id)
        assert not any((data / "sessions").iterdir())


def test_check_names_damaged_frames_and_changes_nothing(data):
    assert command(data, "check") == (0, ["2 sessions, 6 frames: sound"])
    bulk = data / "sessions" / "solved" / "frames.bin"
    flip(bulk, bulk.read_bytes()[100:140])
    os.truncate(bulk, bulk.stat().st_size // 2)
    before = read_tree(data)
    status, lines = command(data, "check")
    assert (status, read_tree(data) == before) == (1, True)
    assert lines[:2] == [
        "damaged: session solved (Solved ♥): frame 0: its matrix does not match its checksum",
        "damaged: session solved (Solved ♥): frame 2 to 3: its matrix lies past the end of frames.bin, "
        "which has been cut short",
    ]


def test_repair_solves_a_damaged_result_again_bit_for_bit_and_queues_a_damaged_series(data, sound):
    flip_in_image(data / "sessions" / "solved", 2)
    flip_in_image(data / "sessions" / "cine", 0, "beat")
    flip(data / "sessions" / "solved" / "checkpoint.npz", b"version")
    status, lines = command(data, "check", "--repair")
    assert (status, lines[-1], sum(line.startswith("found") for line in lines)) == (
        0,
        "2 sessions, 6 frames: repaired",
        3,
    )
    found = contents(data)
    assert same(found["solved", "session", 2], sound[1]["solved", "session", 2])
    job = found["cine", "jobs"]["beat"]
    assert (job.status, job.finished, job.options) == ("queued", 0, {"phases": 1})


def test_a_result_whose_record_is_lost_is_listed_as_damaged_and_says_that_it_was_solved_again(data, sound):
    flip(data / "sessions" / "solved" / "session.sqlite", b'{"index":1,"status":"done"')
    with closing(Catalog(data)) as catalog:
        results = catalog.store(catalog.load()[0]).read_results(0, 9)
    assert [each.status for each in results] == ["done", "failed", "done", "done"] and "damaged" in results[1].error
    assert repair(data)[1].is_sound
    facts, pictures = contents(data)["solved", "session", 1]
    assert SOLVED_AGAIN in facts["warnings"] and same(pictures, sound[1]["solved", "session", 1][1])


def test_frames_that_were_solved_as_one_are_rebuilt_as_one(data):
    with closing(Catalog(data)) as catalog:
        store = catalog.store(catalog.load()[1])
        store.note_shortcut(0, 1, 1, 2)
        store.write_results(results := [FrameResult(index=t, status="done") for t in (0, 1)], {})
        (_, result), _ = solved_again(store, [0, 1])
        store.write_results(results, pictures_of(result), hurried=True)
    flip(data / "sessions" / "cine" / "session.sqlite", b'{"index":0,"status":"done"')
    assert repair(data)[1].is_sound
    (facts, pictures), (_, others) = (contents(data)["cine", "session", t] for t in (0, 1))
    assert (facts["effort"], facts["solved_with"]) == (1, [0, 1])
    assert same(pictures, pictures_of(result)) and same(others, pictures)


def test_a_database_that_lost_its_first_page_is_contained_and_then_salvaged_whole(data, sound):
    with (data / "sessions" / "solved" / "session.sqlite").open("r+b") as file:
        file.write(bytes(PAGE_BYTES))
    with closing(Catalog(data)) as catalog:
        broken, other = map(catalog.store, catalog.load())
        with pytest.raises(DamagedError, match=r"session\.sqlite is damaged.*--repair"):
            broken.put_maps(FRAMES, np.ones(3))
        assert other.read_frame(1) and not other.damage
    assert repair(data)[1].is_sound and same(contents(data), sound[1])
    assert (data / "sessions" / "solved" / "session.sqlite.damaged").exists()


@pytest.mark.parametrize("content", [None, b"", b"not a database" * 99])
def test_a_lost_catalog_is_rebuilt_from_the_folders(data, sound, caplog, content):
    (data / "catalog.sqlite").unlink() if content is None else (data / "catalog.sqlite").write_bytes(content)
    assert "the catalog is damaged" in command(data, "check")[1][0]
    assert same(contents(data), sound[1])
    assert "is rebuilt from the sessions' folders" in caplog.text and check(data).is_sound


def test_a_catalog_from_an_older_copy_does_not_hide_later_frames(data):
    stale = (data / "catalog.sqlite").read_bytes()
    with closing(Catalog(data)) as catalog:
        store = catalog.store(record := catalog.load()[1])
        store.append(2, parse_frame(record.settings, kspace_fields(1)[0]), Continuity(2), 0)
    (data / "catalog.sqlite").write_bytes(stale)
    assert contents(data)["cine", "frame", 2]


def test_damaged_maps_that_wait_for_a_frame_are_asked_for_again(data):
    (fields,) = kspace_fields(1)
    with closing(sqlite3.connect(data / "sessions" / "cine" / "session.sqlite")) as connection, connection:
        connection.execute("UPDATE arrays SET shape = '[2, 32, 24]' WHERE kind = 'put'")
    with closing(Catalog(data)) as catalog:
        store = catalog.store(record := catalog.load()[1])
        assert store.read_end(2) == (Continuity(2), None)
        with pytest.raises(DamagedError, match=r"coil maps that waits for frame 2 .* send them again"):
            store.append(2, parse_frame(record.settings, fields | {"maps": None}), Continuity(2), 0)
        store.append(2, parse_frame(record.settings, fields), Continuity(2), 0)
        assert not store.damage


def test_leftovers_are_swept_and_a_session_without_its_folder_can_be_deleted(data):
    sessions = data / "sessions"
    for path in ("solved/checkpoint.npz.draft", "half/session.sqlite.draft", "gone.deleted/a/b", "lost+found/kept"):
        (sessions / path).parent.mkdir(parents=True, exist_ok=True)
        (sessions / path).touch()
    report = check(data)
    assert report.is_sound and len(report.notes) == 4
    shutil.rmtree(sessions / "cine")
    with closing(Catalog(data)) as catalog:
        _, cine = catalog.load()
        with pytest.raises(DamagedError, match="folder is missing"):
            catalog.store(cine).read_frame(0)
        catalog.remove("cine")
    assert sorted(path.name for path in sessions.iterdir()) == ["lost+found", "solved"]
    assert not list(data.rglob("*.draft")) and list(check(data).sessions) == ["solved"]


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_store_is_checked_as_it_is_and_its_sessions_outlast_its_catalog(tmp_path, version):
    data = older(tmp_path, version)
    report = check(data)
    assert report.is_sound and "4 sessions are yet to be migrated" in report.notes[0]
    for path in data.glob("catalog.sqlite*"):
        path.unlink()
    with closing(Catalog(data)) as catalog:
        found = {record.id: record for record in catalog.load()}
    for record in report.sessions.values():
        guessed = found[record.id]
        assert (guessed.name, guessed.settings.shape) == (RECOVERED_NAME, record.settings.shape)
        assert guessed.settings.operator == record.settings.operator and guessed.frames


@given(HARMS)
@settings(max_examples=10)
def test_damage_from_before_a_migration_never_keeps_the_other_sessions_from_opening(harmed):
    with tempfile.TemporaryDirectory() as scratch:
        data, rng = older(Path(scratch), 2), np.random.default_rng(harmed[0])
        harm(rng.choice(sorted(data.rglob("*.sqlite"))), harmed[1], rng)
        check(data)
        with closing(Catalog(data)) as catalog:
            assert sum(not catalog.store(record).damage for record in catalog.load()) >= 3


@pytest.mark.parametrize("migrated", [False, True])
def test_a_flipped_bit_in_the_list_of_tables_loses_nothing(tmp_path, migrated):
    data, truth = older(tmp_path, 2), contents(older(tmp_path / "sound", 2))
    for path in data.rglob("*.sqlite"):
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("PRAGMA wal_checkpoint")
    if migrated:
        contents(data)
    for path in data.rglob("session.sqlite"):
        flip(path, b", name TEXT")
    assert repair(data)[1].is_sound and same(contents(data), truth)


def test_a_migration_gives_no_checksum_to_what_was_cut_short_before_it(tmp_path):
    for bulk in (data := older(tmp_path, 2)).rglob("frames.bin"):
        os.truncate(bulk, 100)
    lost = [name for name, value in contents(data).items() if name[1] == "frame" and value is None]
    for bulk in data.rglob("frames.bin"):
        os.truncate(bulk, 2**20)
    assert lost and all(contents(data)[name] is None for name in lost[:1])


def test_the_commands_refuse_what_they_cannot_do_in_one_line(data, tmp_path):
    with pytest.raises(StartupError, match="not a data directory"):
        command(tmp_path / "elsewhere", "check", "--repair")
    with closing(Catalog(data)), pytest.raises(StartupError, match="in use by another sblmri server"):
        command(data, "check", "--repair")
    for destination, refusal in (data / "copy", "inside the data directory"), (tmp_path, "is in the way"):
        with pytest.raises(StartupError, match=refusal):
            command(data, "backup", str(destination))
    assert [path.name for path in tmp_path.iterdir()] == ["data"]
