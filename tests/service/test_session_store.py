import errno
import gc
import sqlite3
import time
import weakref
from contextlib import closing
from itertools import pairwise
from unittest.mock import Mock, patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sblmri import Settings, State, parse_frame
from sblmri.data.continuity import Continuity
from sblmri.data.geometry import Geometry
from sblmri_service.errors import StorageFullError
from sblmri_service.store import bulk, results, session
from sblmri_service.store.arrays import LARGEST_BOUND_BYTES, SCHEMA, read_array, write_arrays
from sblmri_service.store.checkpoints import PIECE_BYTES, read_checkpoint, write_checkpoint
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.packing import pack
from sblmri_service.store.records import FrameResult, SessionRecord
from tests.service.samples import KSPACE_SHAPE, kspace_fields


def dead_references():
    return sum(type(thing) is weakref.ref and thing() is None for thing in gc.get_objects())


def test_a_long_session_leaves_nothing_behind_for_each_write(tmp_path):
    store = session.SessionStore(tmp_path / "one", Settings((2, 2)))
    store.create()
    store.hold()
    before = dead_references()
    for index in range(700):
        result, image = FrameResult(index=index, status="done"), np.full((2, 2), index)
        store.write_result(result, {"image": image}, durable=index % 10 == 0)
        assert [store.read_array(t, "image")[0, 0] for t in (index // 2, index)] == [index // 2, index]
    assert dead_references() - before < 500  # Python sweeps those of cursors only after every 200.
    assert (store.folder / "session.sqlite-wal").stat().st_size < 3 * results.FOLDED_BYTES
    store.release()
    assert [result.index for result in store.read_results(0, 2000)] == list(range(700))


@given(
    arrays.arrays(
        arrays.floating_dtypes() | arrays.complex_number_dtypes() | arrays.integer_dtypes() | arrays.boolean_dtypes(),
        arrays.array_shapes(min_dims=0, min_side=0, max_side=23),
    ),
    st.sampled_from([0, LARGEST_BOUND_BYTES]),
)
def test_any_array_comes_back_bit_for_bit(array, bound):
    with (
        closing(sqlite3.connect(":memory:")) as connection,
        patch("sblmri_service.store.arrays.LARGEST_BOUND_BYTES", bound),
    ):
        connection.executescript(SCHEMA)
        checksums = write_arrays(connection, 0, "frame", {"a": array.T})
        found = read_array(connection, 0, "frame", "a", checksums["a"])
    assert (found.shape, found.dtype, found.tobytes()) == (array.T.shape, array.dtype, array.T.tobytes())
    assert found.flags.writeable


@pytest.mark.parametrize(
    ("ages", "rate"), [([], None), ([0], None), ([99, 1, 0.5, 0], 2), ([21, 11, 1], 0.1), ([61, 60], None)]
)
def test_a_session_s_rate_is_that_of_its_latest_seconds(ages, rate):
    record, now = SessionRecord("id", "", Settings((2, 2)), Geometry(), 0, 0), time.time()
    record.finish_times.extend(now - age for age in ages)
    assert record.frames_per_second == pytest.approx(rate)


def test_in_a_hurry_only_what_shrinks_much_is_packed():
    noise = np.random.default_rng(0).standard_normal(2**15, np.float32)
    assert len(pack(noise)) < len(pack(noise, hurried=True)) == noise.nbytes
    assert len(pack(noise.round(), hurried=True)) < noise.nbytes / 2


@pytest.mark.parametrize("direct", [True, False])
def test_the_bulk_file_takes_pieces_of_any_length_and_nothing_else(tmp_path, monkeypatch, direct):
    monkeypatch.setattr(bulk, "BUFFER_BYTES", 2 * bulk.BLOCK)
    monkeypatch.setattr(bulk, "_spare_buffers", [])
    if not direct:
        monkeypatch.setattr(bulk.os, "pwrite", Mock(side_effect=OSError(errno.EINVAL, "not on this file system")))
    file, rng = bulk.BulkFile(tmp_path / "bulk"), np.random.default_rng(0)
    pieces = [rng.integers(1, 256, length, np.uint8) for length in (1, 8191, 4096, 4097, 20_000, 8192, 3)]
    offsets = [at for start, stop in pairwise((0, 2, 5, 6, 7)) for at in file.append(pieces[start:stop])]
    np.testing.assert_equal([file.read(at, len(piece)) for at, piece in zip(offsets, pieces, strict=True)], pieces)
    assert np.count_nonzero(np.fromfile(tmp_path / "bulk", np.uint8)) == sum(map(len, pieces))


def test_arrays_are_packed_and_maps_sent_with_every_frame_are_stored_once_for_each_change(tmp_path):
    store = session.SessionStore(tmp_path / "one", Settings(KSPACE_SHAPE, "cartesian"))
    store.create()
    (fields,) = kspace_fields(1)
    buffer, gains = fields["maps"].copy(), (1, 1, 1, 2, 2)
    for index, gain in enumerate(gains):
        buffer[:] = gain * fields["maps"]
        store.append(index, parse_frame(store.settings, fields | {"maps": buffer}), Continuity(), 0)
    for index, gain in enumerate(gains):
        np.testing.assert_array_equal(store.read_frame(index).measurements.maps, gain * fields["maps"])
    with closing(sqlite3.connect(store.folder / "session.sqlite")) as connection:
        (stored,) = connection.execute("SELECT sum(length(data)) FROM arrays WHERE name = 'maps'").fetchone()
    assert stored < 2 * buffer.nbytes


def test_a_checkpoint_is_written_in_pieces_and_keeps_each_array_s_layout(tmp_path):
    large = np.arange(PIECE_BYTES // 2, dtype=np.complex64).reshape(4, -1)
    state, pauses = (
        State(
            Settings((2, 2)),
            {
                "c": large,
                "f": large[:, :9].copy().T,
                "cut": large[::2, 1:7],
                "none": large[:0],
                "one": np.asarray(True),
            },
        ),
        [],
    )
    write_checkpoint(tmp_path, 7, state, lambda: pauses.append(None))
    position, found = read_checkpoint(tmp_path, state.settings, 7)
    assert (position, len(pauses)) == (7, 4) and found.arrays["f"].flags.f_contiguous
    for name, array in state.arrays.items():
        np.testing.assert_array_equal(found.arrays[name], array, strict=True)


def test_large_frames_outlast_a_refused_write_and_a_crash_before_the_commit(tmp_path, monkeypatch):
    monkeypatch.setattr(bulk, "SMALLEST_BYTES", 1)
    store = session.SessionStore(tmp_path / "one", Settings(KSPACE_SHAPE, "cartesian"))
    store.create()
    frames, file = [parse_frame(store.settings, fields) for fields in kspace_fields(2)], store.folder / "frames.bin"
    store.append(0, frames[0], Continuity(), 0)
    whole = file.read_bytes()
    with monkeypatch.context() as faulty, pytest.raises(StorageFullError):
        faulty.setattr(bulk, "_sync_through_the_drive", Mock(side_effect=OSError(errno.ENOSPC, "full")))
        store.append(1, frames[1], Continuity(), 0)
    assert (store.count()[0], file.read_bytes()) == (1, whole)

    file.write_bytes(whole + b"half a frame")
    store.append(1, frames[1], Continuity(), 0)
    for index, frame in enumerate(frames):
        np.testing.assert_equal(store.read_frame(index).fields(), frame.fields())
    file.write_bytes(whole)
    with pytest.raises(DamagedError, match=r"frame 1 is damaged.*cut short"):
        store.read_frame(1)
