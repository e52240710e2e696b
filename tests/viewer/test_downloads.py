import csv
import io
from urllib.parse import unquote

import numpy as np
import pytest
from PIL import Image, ImageSequence

from sblmri.data.measurements import gaussian_matrix
from sblmri_service.http.viewer.exports import as_text
from tests.viewer.sessions import FAILING_SEED, SHAPE, Session, true_image


def download(session, name, **query):
    return session.http.get(f"{session.internal}/{name}", params=query).raise_for_status()


def test_the_npy_keeps_every_value_and_every_index(http):
    session = Session(http).send().send(seed=FAILING_SEED)
    session.post(y=gaussian_matrix(7, 120, 96) @ (1j * true_image(2)).ravel(), seed=7)
    series = np.load(io.BytesIO(download(session, "series.npy").content))

    assert (series.shape, series.dtype) == ((3, *SHAPE), np.complex128)
    np.testing.assert_array_equal(series[[0, 2]], [session.array(0), session.array(2)])
    assert np.isnan(series[1]).all()


def test_an_export_with_a_failed_frame_does_not_pass_for_whole(http):
    session = Session(http).send().send(seed=FAILING_SEED)
    assert (
        http.get(f"/v1/scans/{session.id}/export?format=png").headers["sblmri-incomplete"]
        == "incomplete, 1 of 2 frames"
    )


def test_an_empty_session_downloads_as_an_empty_series(http):
    session = Session(http)
    assert np.load(io.BytesIO(download(session, "series.npy").content)).shape == (0, *SHAPE)
    assert http.get(f"{session.internal}/series.gif?low=0&high=1&rate=10").status_code == 409


def test_the_gif_has_the_window_and_the_pace_asked_for(http):
    session = Session(http).send(3)
    with Image.open(io.BytesIO(download(session, "series.gif", low=1200, high=3400, rate=10).content)) as gif:
        frames = [np.asarray(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
        assert gif.info["duration"] == 100
    expected = [255 * np.clip((session.array(index) - 1200) / 2200, 0, 1) for index in range(3)]
    np.testing.assert_allclose(frames, expected, atol=1)


def test_the_csv_has_numbers_as_numbers_and_text_as_text(http):
    name = '=HYPERLINK("x"),\r\n"cœur" <b>/..'
    session = Session(http, name=name).send(share=0.2).send(seed=FAILING_SEED)
    response = download(session, "figures.csv")
    done, failed = csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"), newline=""))
    result = http.get(f"{session.path}/frames/0").json()

    assert done["session"] == "'" + name
    assert float(done["nmse"]) == result["nmse"]
    assert float(done["nmse_db"]) == pytest.approx(10 * np.log10(result["nmse"]))
    assert result["warnings"][0] in done["warnings"]
    assert (failed["index"], failed["status"], failed["nmse"]) == ("1", "failed", "")
    assert "planted" in failed["error"]
    assert unquote(response.headers["content-disposition"]).endswith("UTF-8''HYPERLINK-x-cœur-b-figures-live.csv")


@pytest.mark.parametrize("text", ["=1+1", "+1", "-2+3", "@SUM(A1)", "\tx", "\rx", "  =1", "\n=1", "＝1"])
def test_text_that_a_spreadsheet_would_run_is_marked_as_text(text):
    assert as_text(text) == "'" + text
    assert as_text("a" + text) == "a" + text
