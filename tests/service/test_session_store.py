import gc
import weakref

import numpy as np

from sblmri import Settings
from sblmri_service.store import session
from sblmri_service.store.records import FrameResult


def dead_references():
    gc.collect()
    return sum(type(thing) is weakref.ref and thing() is None for thing in gc.get_objects())


def test_a_long_session_leaves_nothing_in_memory_for_each_write(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "WRITES_PER_CONNECTION", 20)
    store = session.SessionStore(tmp_path / "one", Settings((2, 2)))
    store.create()
    store.hold()
    before = dead_references()
    for index in range(1010):
        store.write_result(FrameResult(index=index, status="done"), {"image": np.full((2, 2), index)})
        assert store.read_array(index, "image")[0, 0] == index
    assert dead_references() - before < 500  # Python sweeps those of cursors only after every 200.
    store.release()
    assert [result.index for result in store.read_results(0, 2000)] == list(range(1010))
