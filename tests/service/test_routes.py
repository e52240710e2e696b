import json

import imageio.v3 as imageio
import numpy as np
import pytest

from sblmri import Settings
from sblmri.data.frames import MASK_INFERRED
from sblmri.data.scoring import score
from tests.service.samples import (
    KSPACE_SHAPE,
    SHAPE,
    as_json,
    gaussian_fields,
    get_array,
    image,
    kspace_fields,
    matrix_fields,
    metric,
    new_session,
    npy,
    npz,
    post,
    undisturbed,
)

SEQUENCES = {
    "gaussian": lambda: [gaussian_fields(t) for t in range(3)],
    "matrix": lambda: [matrix_fields(0), {"y": 2 * matrix_fields(0)["y"], "reference": 2 * image()}, matrix_fields(2)],
    "cartesian": lambda: kspace_fields(3),
    "noncartesian": lambda: kspace_fields(3, "radial"),
}


@pytest.mark.parametrize("operator", SEQUENCES)
def test_every_operator_gives_the_librarys_result_in_every_encoding(http, operator):
    sequence = SEQUENCES[operator]()
    settings = Settings(sequence[0]["reference"].shape, operator)
    session = new_session(http, settings.shape, operator=operator)
    bodies = [npz(sequence[0]), as_json(sequence[1]), npz(sequence[2], np.savez_compressed)]
    replies = [http.post(f"{session}/frames", content=body) for body in bodies]
    for t, (reply, expected) in enumerate(zip(replies, undisturbed(settings, sequence), strict=True)):
        result = reply.json()
        assert (reply.status_code, result["index"], result["status"]) == (201, t, "done")
        assert result["method"] == ("sa-sbl-sl" if t else "sbl")
        assert result["nmse"] == pytest.approx(score(expected, sequence[t]["reference"]))
        assert (result["estimated_nmse"], result["noise_std"]) == (expected.estimated_nmse, expected.noise_std)
        np.testing.assert_array_equal(get_array(http, session, t), expected.image, strict=True)
        np.testing.assert_array_equal(get_array(http, session, t, "std"), expected.std, strict=True)
        assert http.get(reply.headers["Location"]).json() == result


def test_a_session_states_every_setting_in_force(http):
    asked = {"name": "cœur <b>'; --", "shape": [10, 20], "noise_std": 0.5, "geometry": {"frame_seconds": 0.04}}
    reply = http.post("/v1/sessions", json=asked)
    info = reply.json()
    assert reply.status_code == 201
    defaults = {"operator": "gaussian", "method": "sa-sbl-sl", "prior": "support", "wavelet": "db4", "levels": 2}
    assert info.items() >= {**defaults, "name": asked["name"], "noise_std": 0.5, "effort": 2, "frames": 0}.items()
    assert info["advised_measurements"] == {"first_frame": 120, "later_frames": 60}
    assert info["geometry"]["frame_seconds"] == 0.04
    assert http.get(reply.headers["Location"]).json() == info


def test_sessions_and_results_come_in_pages(http):
    older, newer = new_session(http), new_session(http)
    pages = [http.get("/v1/sessions", params={"offset": n, "limit": 1}).json() for n in (0, 1)]
    assert [f"/v1/sessions/{each['id']}" for page in pages for each in page["sessions"]] == [newer, older]
    for t in range(70):
        post(http, newer, gaussian_fields(t, rows=2), "?wait=false")
    post(http, newer, gaussian_fields(70, rows=2))
    page = http.get(f"{newer}/frames", params={"offset": 3, "limit": 10}).json()
    assert (page["total"], [each["index"] for each in page["frames"]]) == (71, list(range(3, 13)))
    assert [each["index"] for each in http.get(f"{newer}/frames").json()["frames"]] == list(range(71))


@pytest.mark.parametrize(("query", "status"), [("?wait=false", 202), ("?wait=0&x=y", 202), ("?wait=1", 201)])
def test_wait_chooses_the_reply(http, query, status):
    assert post(http, new_session(http), gaussian_fields(), query).status_code == status


def test_pictures_share_one_window_that_a_blank_first_frame_does_not_set(http):
    session, full = new_session(http), gaussian_fields(rows=60)
    for gain in (0, 1, 0.5):
        post(http, session, {"y": gain * full["y"], "seed": 0})
    half, blank, whole = (imageio.imread(http.get(f"{session}/frames/{t}/image.png").content) for t in (2, 0, 1))
    assert (whole.shape, blank.max(), whole.max()) == (SHAPE, 0, 255)
    np.testing.assert_allclose(half, whole / 2, atol=2)


def test_coil_maps_that_are_put_apply_from_the_next_frame(http):
    sequence = kspace_fields(2)
    expected = undisturbed(Settings(KSPACE_SHAPE, "cartesian"), sequence)
    maps, session = sequence[0].pop("maps"), new_session(http, KSPACE_SHAPE, operator="cartesian")
    assert http.put(f"{session}/coil-maps", content=npy(maps[:1])).status_code == 204
    assert post(http, session, sequence[0]).json()["expected"] == "1 coils, as in the session's coil maps"
    http.put(f"{session}/coil-maps", content=npy(np.asfortranarray(maps).astype(">c16")))
    first = post(http, session, sequence[0] | {"index": 0}).json()
    post(http, session, sequence[1])
    np.testing.assert_array_equal(get_array(http, session, 1), expected[1].image)
    assert post(http, session, sequence[0] | {"index": 0}).json() == first
    assert http.put(f"{session}/coil-maps", content=npy(maps[:1])).json()["field"] == "maps"


def test_a_frame_without_a_mask_says_so(http):
    kspace = np.ones(KSPACE_SHAPE, complex)
    kspace[::2] = 0
    result = post(http, new_session(http, KSPACE_SHAPE, operator="cartesian"), {"kspace": kspace}).json()
    assert MASK_INFERRED in result["warnings"]
    assert result["nmse"] is None


def test_a_retry_returns_the_first_result_and_a_conflict_names_the_expected_index(http):
    session, fields = new_session(http), gaussian_fields() | {"index": 0}
    first = post(http, session, fields).json()
    assert http.post(f"{session}/frames", content=as_json(fields)).json() == first
    for other in (fields | {"seed": 5}, fields | {"reference": 2 * image()}, fields | {"index": 2}):
        reply = post(http, session, other)
        assert (reply.status_code, reply.json()["expected_index"]) == (409, 1)
    assert http.get(session).json()["frames"] == 1


@pytest.mark.parametrize(
    ("options", "indices"),
    [({}, [0, 1, 2]), ({"headers": {"Last-Event-ID": "0"}}, [1, 2]), ({"params": {"start": 2}}, [2])],
)
def test_events_begin_where_asked_go_on_live_and_end_with_the_session(http, options, indices):
    session, seen = new_session(http), []
    results = [post(http, session, gaussian_fields(t)).json() for t in range(2)]
    with http.stream("GET", f"{session}/events", **options) as stream:
        results.append(post(http, session, gaussian_fields(2)).json())
        for line in stream.iter_lines():
            seen.append(line)
            if line == "id: 2":
                http.delete(session)
    assert [line for line in seen if line.startswith("id:")] == [f"id: {t}" for t in indices]
    assert [json.loads(line[5:]) for line in seen if line.startswith("data:")][:-1] == [results[t] for t in indices]
    assert "event: deleted" in seen


def test_delete_frees_the_disk(http, server):
    session = new_session(http)
    post(http, session, gaussian_fields())
    session_id = session.rpartition("/")[2]
    assert list(server.data_dir.rglob(f"{session_id}*"))
    assert http.delete(session).status_code == 204
    assert not list(server.data_dir.rglob(f"{session_id}*"))
    assert http.get(session).status_code == http.delete(session).status_code == 404


def test_metrics_count_and_logs_are_json(http, server):
    names = ("frames_done_total", "frame_latency_seconds_count")
    post(http, new_session(http), gaussian_fields())
    assert all(metric(http, name) >= 1 for name in names)
    entries = [json.loads(line) for line in server.log().splitlines() if not line.startswith("sblmri is serving")]
    assert any(entry["message"] == "session created" and entry["operator"] for entry in entries)
