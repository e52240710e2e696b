import numpy as np
import pytest

from sblmri.data.limits import MAX_SIDE
from tests.service.samples import as_json, gaussian_fields, matrix_fields, new_session, npy, npz, post

GOOD = gaussian_fields()


@pytest.mark.parametrize(
    ("body", "field", "words"),
    [
        (as_json(GOOD | {"y": np.array([1, np.nan])}), "y", "NaN"),
        (b'{"y": [1, null], "seed": 1}', "y", "null"),
        (b'{"y": [1, "2"], "seed": 1}', "y", "text"),
        (b'{"y": [[1], [2, 3]], "seed": 1}', "y", "unequal"),
        (b'{"y": {"real": [1], "imag": [1, 2]}, "seed": 1}', "y", "one shape"),
        (b'{"y": [1], "seed": 1, "seed": 2}', "seed", "twice"),
        (b'{"y": [1], "seed": true}', "seed", "bool"),
        (b'{"y": [1], "seed": 1, "\\ud800": 1}', "\ud800", "unknown"),
        (b'{"y": [1], "seed": 1', "body", "syntax"),
        (b"", "body", "empty"),
        (npy(GOOD["y"]), "body", "savez"),
        (npz(GOOD)[:-30], "body", "incomplete"),
        (npz(GOOD | {"reference": np.ones((8, 6))}), "reference", "(6, 8)"),
        (npz(GOOD | {"y": np.array([{}], object)}), "y", "object"),
        (npz(GOOD | {"kspace": 1}), "kspace", "unknown"),
        (npz(GOOD | {"index": -1}), "index", "-1"),
        (npz({"y": GOOD["y"]}), "seed", "nothing"),
    ],
    ids=lambda value: ascii(value) if isinstance(value, str) else "",
)
def test_a_bad_frame_is_named_and_changes_nothing(http, body, field, words):
    session = new_session(http)
    before = http.get(session).json()
    reply = http.post(f"{session}/frames", content=body)
    problem = reply.json()
    assert (reply.status_code, problem["field"]) == (422, field)
    assert words in problem["expected"] + problem["received"]
    assert http.get(session).json() == before


def test_a_frame_at_odds_with_earlier_ones_is_refused_before_it_is_stored(http):
    session, fields = new_session(http, operator="matrix"), matrix_fields()
    assert post(http, session, {"y": fields["y"]}).json()["field"] == "matrix"
    post(http, session, fields, "?wait=false")
    assert post(http, session, {"y": fields["y"][1:]}).json()["expected"].startswith("30 values")
    assert post(http, session, {"y": fields["y"]}).json()["index"] == 1


@pytest.mark.parametrize(
    ("settings", "field", "words"),
    [
        ({"shape": [129, 128]}, "shape", "16384 pixels (128×128)"),
        ({"shape": [128, 128], "operator": "matrix"}, "shape", "4096 pixels"),
        ({"shape": [MAX_SIDE + 1, 8], "operator": "cartesian"}, "shape", str(MAX_SIDE)),
        ({"shape": [True, 8]}, "shape.0", "True"),
        ({}, "shape", "nothing"),
        ({"shape": [8, 8], "methd": "sbl"}, "methd", "unknown"),
        ({"shape": [8, 8], "method": "fista"}, "method", "sa-sbl-nsl"),
        ({"shape": [8, 8], "wavelet": "bior2.2"}, "wavelet", "orthogonal"),
        ({"shape": [8, 8], "name": "a\0b"}, "name", "control"),
    ],
)
def test_bad_settings_are_named(http, settings, field, words):
    reply = http.post("/v1/sessions", json=settings)
    assert (reply.status_code, reply.json()["field"]) == (422, field)
    assert words in reply.json()["detail"]


def test_what_does_not_exist_is_a_404(http):
    session = new_session(http)
    for path in ("/v1/sessions/abc", "/v1/sessions/abc/events", f"{session}/frames/0", f"{session}/frames/0/std.npy"):
        assert http.get(path).status_code == 404
    reply = post(http, "/v1/sessions/abc", GOOD)
    assert (reply.status_code, reply.json()) == (404, {"detail": "no session has the id 'abc'"})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_json_as_windows_saves_it_gives_the_same_result(http, encoding):
    settings = '\r\n{"name": "Müller",\r\n"shape": [6.0, 8]}\r\n'.encode(encoding)
    info = http.post("/v1/sessions", content=settings).json()
    assert (info["name"], info["shape"]) == ("Müller", [6, 8])
    session, body = f"/v1/sessions/{info['id']}", as_json(GOOD | {"index": 0})
    first = http.post(f"{session}/frames", content=body).raise_for_status()
    assert http.post(f"{session}/frames", content=body.decode().encode(encoding)).json() == first.json()
