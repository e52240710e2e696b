import json
import socket
import time

import httpx
import pytest

from sblmri_service import Client, ServerError
from sblmri_service.cli.serve import serve
from sblmri_service.config import Config, load_config
from sblmri_service.errors import StartupError
from sblmri_service.store.sign_ins import SignIns
from tests.service.samples import SHAPE, connect, gaussian_fields, new_session, post
from tests.support.server import Server

TOKEN = "s3cret-of-the-tests"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    (folder / "token").write_text(f"{TOKEN}\r\n", "utf-16")
    flags = ["--token-file", folder / "token", "--allowed-host", "mri.example", "--log-level", "DEBUG"]
    env = {"SBLMRI_ALLOWED_ORIGINS": "https://proxy.example", "SBLMRI_BODY_TIMEOUT_SECONDS": 1}
    with Server(folder / "data", *flags, env=env) as running:
        yield running


def test_every_data_route_needs_the_token(http):
    paths = http.get("/openapi.json").json()["paths"]
    guarded = [(method, path) for path in paths.keys() - {"/healthz", "/v1/sign-in"} for method in paths[path]]
    assert len(guarded) >= 13
    for method, path in [*guarded, ("get", "/v1/internal/anything"), ("post", "/v1/sessions/abc/frames")]:
        for headers in ({}, {"Authorization": "Bearer wrong"}):
            assert http.request(method, path, headers=headers, params={"token": TOKEN}).status_code == 401, path
    assert [http.get(path).status_code for path in ("/", "/docs", "/healthz")] == [200] * 3


def test_the_client_sends_the_token_and_the_log_never_shows_it(server, http, monkeypatch):
    with (
        Client(server.url, "wrong") as client,
        pytest.raises(ServerError, match="did not accept the API token: set SBLMRI_TOKEN"),
    ):
        client.create_session(SHAPE)
    monkeypatch.setenv("SBLMRI_TOKEN", TOKEN)
    with Client(server.url) as client:
        session = client.create_session(SHAPE)
        assert [session.send(**gaussian_fields())] == list(session.results())
    http.get(f"/v1/sessions/{TOKEN}?token={TOKEN}", headers=BEARER)
    assert '"route": "get_session"' in server.log()
    assert TOKEN not in server.log()


def test_signing_in_gives_a_cookie_that_is_not_the_token(http):
    assert http.post("/v1/sign-in", json={"token": "wrong"}).status_code == 401
    assert TOKEN not in http.post("/v1/sign-in", content=TOKEN).text
    assert http.get("/v1/sign-in").json() == {"required": True, "signed_in": False}
    cookie = http.post("/v1/sign-in", json={"token": TOKEN}).headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=strict" in cookie and TOKEN not in cookie
    assert http.get("/v1/sessions").status_code == 200
    http.delete("/v1/sign-in")
    assert http.get("/v1/sessions").status_code == 401
    name, _, value = cookie.partition(";")[0].partition("=")
    for bad in (value, f"9{value}", ""):
        assert http.get("/v1/sessions", headers={"Cookie": f"{name}={bad}"}).status_code == 401


def test_signing_out_ends_that_cookie_and_its_streams_for_good_and_no_other(tmp_path):
    def statuses():
        return [http.get("/v1/sessions", headers=cookie).status_code for cookie in (ended, kept)]

    with Server(tmp_path, env={"SBLMRI_TOKEN": TOKEN}) as server, connect(server) as http:
        cookies = []
        for _ in range(2):
            cookies.append(http.post("/v1/sign-in", json={"token": TOKEN}).headers["Set-Cookie"].partition(";")[0])
            http.cookies.clear()
        ended, kept = ({"Cookie": cookie} for cookie in cookies)
        with connect(server, headers=BEARER) as sender:
            session = new_session(sender)
            with http.stream("GET", f"{session}/events", headers=ended) as events:
                lines = events.iter_lines()
                assert next(lines) == ": connected"
                http.delete("/v1/sign-in", headers=ended)
                post(sender, session, gaussian_fields())
                with pytest.raises(httpx.RemoteProtocolError):
                    assert not any(line.startswith("data") for line in lines)
        assert statuses() == [401, 200] and "Traceback" not in server.log()
        server.restart()
        assert statuses() == [401, 200]
    assert not any(cookie.partition("=")[2] in path.name for path in tmp_path.rglob("*") for cookie in cookies)


def test_a_sign_in_expires_and_is_then_swept(tmp_path):
    SignIns(tmp_path).add("old", int(time.time()) - 1)
    sign_ins = SignIns(tmp_path)
    sign_ins.add("new", int(time.time()) + 99)
    assert ("old" in sign_ins, "new" in sign_ins) == (False, True)
    assert [path.stem for path in (tmp_path / "sign-ins").iterdir()] == ["new"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "other.example"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Host": "MRI.example:8000"}, 200),
        ({"Host": "[::1]:8000"}, 200),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000"}, 200),
        ({"Host": "localhost:8000", "Origin": "http://localhost:3000"}, 403),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "https://proxy.example"}, 200),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
    ],
    ids=json.dumps,
)
def test_another_site_cannot_drive_the_server(http, headers, status):
    assert http.get("/v1/sessions", headers=BEARER | headers).status_code == status


def test_a_body_that_stalls_is_given_up(server):
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        connection.sendall(b"POST /v1/sign-in HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\n{")
        assert connection.recv(100).startswith(b"HTTP/1.1 408")


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "mri.example"])
def test_listening_elsewhere_needs_a_token_or_an_opt_out(host):
    """Only the settings are made here: nothing is bound."""
    with pytest.raises(StartupError, match="needs an API token"):
        load_config(host=host)
    assert load_config(host=host, token=TOKEN).host == load_config(host=host, allow_no_token=True).host == host


def test_an_empty_token_file_is_no_token(tmp_path):
    (tmp_path / "token").write_text("\n")
    with pytest.raises(StartupError, match="not empty"):
        load_config(token_file=tmp_path / "token")


def test_flags_outrank_variables_and_a_bad_value_is_named(monkeypatch):
    monkeypatch.setenv("SBLMRI_PORT", "1234")
    monkeypatch.setenv("SBLMRI_MRD_ALLOW", "127.0.0.2, ::1")
    assert (load_config().port, load_config(port=1).port) == (1234, 1)
    assert [str(network) for network in load_config().mrd_allow] == ["127.0.0.2/32", "::1/128"]
    with pytest.raises(StartupError, match=r"--max-queue-depth \(SBLMRI_MAX_QUEUE_DEPTH\)"):
        load_config(max_queue_depth=0)


def test_every_setting_is_a_flag_but_the_token_which_a_process_list_would_show():
    assert serve.__annotations__.keys() - {"return"} == Config.model_fields.keys() - {"token"}
