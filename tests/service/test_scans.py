"""Sessions grouped into scans, with their geometry."""

import asyncio

import pytest

from sblmri import Settings
from sblmri.data.geometry import Geometry
from sblmri_service import ServerError
from sblmri_service.errors import ConflictError
from tests.service.samples import SHAPE, with_engine

GAUSSIAN = Settings(SHAPE)
SAGITTAL = (0, 1, 0, 0, 0, -1)


def test_a_scan_lists_its_sessions_by_position_and_is_found_by_name(client):
    scan_id = "étude 7?#%"
    places = [(0, 1, -8.0), (1, 0, 4.0), (0, 0, -8.0), (2, 0, 0.0)]
    for number, echo, x in places:
        geometry = Geometry((1.5, 2.0), 8.0, None, (x, 0, 10), SAGITTAL, echo_time_ms=2.0 + echo)
        name = f"Straße, again (slice {number}, echo {echo})"
        client.create_session(SHAPE, name=name, scan=scan_id, slice=number, contrast=echo, geometry=geometry)
    scan = client.scan(scan_id)
    assert scan.info["name"] == "Straße, again"
    assert [(each.info["slice"], each.info["contrast"]) for each in scan.sessions] == [(1, 0), (2, 0), (0, 0), (0, 1)]
    assert Geometry.from_json(scan.sessions[-1].info["geometry"]).echo_time_ms == 3
    assert [each.id for each in client.scans("STRASSE")] == [scan_id]
    scan.delete()
    with pytest.raises(ServerError, match="no scan has the id"):
        client.scan(scan_id)


def test_a_session_alone_is_a_scan_that_others_can_join(client, http):
    first = client.create_session(SHAPE)
    assert (first.info["scan"], first.info["slice"], next(client.scans()).id) == (first.id, 0, first.id)
    assert client.create_session(SHAPE, scan=first.id).info["slice"] == 1
    assert client.create_session(SHAPE, scan=first.id, set=1).info["slice"] == 0
    with pytest.raises(ServerError, match=f"slice 0, contrast 0, set 0 already, as the session {first.id}") as refusal:
        client.create_session(SHAPE, scan=first.id, slice=0)
    assert (refusal.value.status, len(client.scan(first.id).sessions)) == (409, 3)
    assert http.delete(f"/v1/scans/{first.id}").status_code == 204
    assert http.get(f"/v1/sessions/{first.id}").status_code == 404


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"scan": "a/b"}, "scan"),
        ({"scan": ".."}, "scan"),
        ({"slice": -1}, "slice"),
        ({"crop": [10**6, 4]}, "crop.0"),
        ({"geometry": {"orientation": [1, 0, 0, 1, 0, 0]}}, "geometry.orientation"),
    ],
)
def test_a_place_that_makes_no_sense_is_refused(http, fields, field):
    reply = http.post("/v1/sessions", json={"shape": SHAPE, **fields})
    assert (reply.status_code, reply.json()["field"]) == (422, field)


def test_racing_sessions_get_one_place_each_and_keep_it_with_their_geometry(tmp_path):
    geometry = Geometry(frame_seconds=0.04, position_mm=(1.0, 2.0, 3.0), orientation=SAGITTAL)

    async def make(engine):
        asked = (engine.create_session(GAUSSIAN, scan="s", slice=3, crop=(4, 4)) for _ in range(2))
        made, refused = await asyncio.gather(*asked, return_exceptions=True)
        assert isinstance(refused, ConflictError)
        await engine.update_geometry(made.id, geometry)

    async def find(engine):
        return [(each.slice, each.crop, each.geometry) for each in engine.scan("s").sessions]

    with_engine(tmp_path, make)
    assert with_engine(tmp_path, find) == [(3, (4, 4), geometry)]
