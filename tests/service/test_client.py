import httpx
import numpy as np
import pytest

import sblmri_service
from sblmri import InvalidInputError, SblmriError, Settings
from sblmri_service import Client, ServerError
from sblmri_service.client.direct import DirectLine
from tests.service.samples import SHAPE, as_json, connect, gaussian_fields, undisturbed
from tests.support.server import Server, free_port

FRAMES = [gaussian_fields(t) for t in range(3)]


def test_the_public_names():
    assert sblmri_service.__all__ == ["Client", "ServerError", "Session"]
    assert issubclass(ServerError, SblmriError)


def test_a_session_is_sent_read_resumed_and_deleted(client):
    session = client.create_session(np.array(SHAPE), name="heart")
    session.send(**FRAMES[0])
    resumed = client.session(session.id)
    assert [resumed.send(**fields, wait=False)["index"] for fields in FRAMES[1:]] == [1, 2]
    assert [result["status"] for result in session.results(1)] == ["done", "done"]
    expected = undisturbed(Settings(SHAPE), FRAMES)[2]
    np.testing.assert_array_equal([session.image(2), session.std(2)], [expected.image, expected.std])
    assert next(client.sessions()).info["name"] == "heart"
    with pytest.raises(ServerError) as conflict:
        session.send(**FRAMES[0])
    assert (conflict.value.status, conflict.value.body["expected_index"]) == (409, 3)
    with pytest.raises(InvalidInputError, match="seed"):
        session.send(y=[1])
    session.delete()
    with pytest.raises(ServerError, match="no session"):
        client.session(session.id)


def test_a_frame_whose_reply_is_lost_is_stored_once(client, monkeypatch):
    session, real, replies = client.create_session(SHAPE), DirectLine.post, []

    def lossy(*arguments, **options):
        replies.append(real(*arguments, **options))
        if len(replies) == 1:
            raise httpx.ReadError("lost")
        return replies[-1]

    monkeypatch.setattr(DirectLine, "post", lossy)
    assert session.send(**FRAMES[0]) == replies[0].json()
    assert client.session(session.id).info["frames"] == 1


@pytest.mark.parametrize("userinfo", ["", "through:httpx@"])
def test_large_frames_arrive_whole_and_a_bad_one_is_named(server, userinfo):
    kspace, lines = np.random.default_rng(0).random((32, 40, 128), np.float32).view(np.complex64), np.arange(40)
    with Client(server.url.replace("//", f"//{userinfo}"), retry_seconds=0) as client:
        session = client.create_session((64, 64), operator="cartesian")
        with pytest.raises(InvalidInputError, match="NaN"):
            session.send(kspace=kspace * np.float32("nan"), lines=lines)
        first = session.send(kspace=kspace, lines=lines)
        assert session.send(kspace=kspace[:, ::-1].astype(complex), lines=lines[::-1], index=0) == first
        session.delete()
        with pytest.raises(ServerError, match="no session"):
            session.send(kspace=kspace, lines=lines)


def test_following_goes_on_across_a_restart_of_a_server_without_uvloop(tmp_path):
    with Server(tmp_path, prelude="import sys; sys.modules['uvloop'] = None") as server, Client(server.url) as client:
        session = client.create_session(SHAPE)
        results = session.results(follow=True)
        assert session.send(**FRAMES[0]) == next(results)
        server.kill()
        server.start(wait=False)
        assert session.send(**FRAMES[1]) == next(results)
        with connect(server) as http:
            bodies = (as_json(fields).ljust(2**20) for fields in FRAMES[:2])
            replies = [http.post(f"/v1/sessions/{session.id}/frames", content=body).json() for body in bodies]
        assert replies == [next(results), next(results)]
        session.delete()
        assert list(results) == [] and server.stop() == 0


def test_a_server_that_is_not_there_is_named():
    url = f"http://127.0.0.1:{free_port()}"
    with Client(url, retry_seconds=0.1) as client, pytest.raises(ServerError, match=f"no answer from {url}"):
        client.create_session(SHAPE)
