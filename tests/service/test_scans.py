"""Sessions grouped into scans, with their geometry."""

import asyncio

import numpy as np
import pytest

from sblmri import Settings
from sblmri.data.geometry import Geometry
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service import ServerError
from sblmri_service.errors import ConflictError
from tests.service.samples import (
    KSPACE_SHAPE,
    SHAPE,
    as_json,
    assert_last_image_follows,
    get_array,
    kspace_fields,
    new_session,
    undisturbed,
    with_engine,
)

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


def test_the_sets_of_a_slice_share_a_phase_reference_and_retries_still_match(client):
    shape = (32, 32)
    y, x = np.mgrid[:32, :32]
    body, vessel = np.hypot(y - 16, x - 16) < 13, np.hypot(y - 16, x - 16) < 5
    maps = next(simulate([body * 1.0], Undersampling(coils=4))).measurements.maps
    sessions = [client.create_session(shape, operator="cartesian", scan="flow", slice=0, set=n) for n in range(2)]
    for session, radians in zip(sessions, (0, 1.2), strict=True):
        coil_images = np.fft.ifftshift(maps * body * np.exp(1j * radians * vessel), axes=(1, 2))
        kspace = np.fft.fftshift(np.fft.fft2(coil_images, norm="ortho"), axes=(1, 2))
        assert session.send(kspace=kspace, lines=np.arange(32)) == session.send(
            kspace=kspace, lines=np.arange(32), index=0
        )
    difference = np.angle(sessions[1].image(0) * sessions[0].image(0).conj())
    assert abs(difference - 1.2 * vessel)[body].max() < 0.05


def test_noise_samples_whiten_a_sequence_as_they_do_in_the_library(client, http):
    first, second = kspace_fields(2)
    noise = np.random.default_rng(0).standard_normal((2, 200, 2)) @ [1, 1j] * [[0.01], [0.05]]
    session, path = (
        client.create_session(KSPACE_SHAPE, operator="cartesian"),
        new_session(http, KSPACE_SHAPE, operator="cartesian"),
    )
    for fields in (first | {"noise": noise}, second):
        session.send(**fields)
        http.post(f"{path}/frames", content=as_json(fields)).raise_for_status()
    assert_last_image_follows(http, path, 1, [first | {"noise": noise}, second], "cartesian")
    np.testing.assert_array_equal(session.image(1), get_array(http, path, 1))
    assert not np.allclose(session.image(1), undisturbed(Settings(KSPACE_SHAPE, "cartesian"), [first, second])[1].image)
