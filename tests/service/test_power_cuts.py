"""What was acknowledged outlasts a power cut at any point, and would not without the syncs."""

import pytest

from benchmarks.power_cuts import cuts, every_fate, record_a_migration, record_a_server
from tests.support.power_cuts import can_record

pytestmark = pytest.mark.skipif(not can_record(), reason="needs strace, and leave to use it")


@pytest.fixture(scope="module")
def serving(tmp_path_factory):
    return record_a_server(tmp_path_factory.mktemp("power"), frames=3)


def test_no_cut_loses_what_a_server_acknowledged(serving):
    found = list(cuts(serving, every_fate(tears=1)))
    assert len(found) > 50 and not any(found), set(found)


@pytest.mark.parametrize(
    "ending", ["frames.bin", "session.sqlite-wal", "session.sqlite", "session.sqlite.draft", "/sessions", "/disk"]
)
def test_each_of_these_syncs_is_needed(serving, ending):
    assert any(cuts(serving, every_fate(tears=0), ignores=lambda path: str(path).endswith(ending)))


def test_no_cut_harms_a_migration(tmp_path):
    found = list(cuts(record_a_migration(tmp_path, 2), every_fate(tears=1)[-1:]))
    assert len(found) > 20 and not any(found), set(found)
