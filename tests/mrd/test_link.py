"""The protocol, as clients speak it."""

import io
import json

import numpy as np
import pytest

from sblmri.io.mrd.library import ismrmrd
from tests.support.scanner import Link, exchange, stored_sessions
from tests.support.scans import (
    CLOSE,
    PATIENT,
    SHAPE,
    error_of,
    header,
    kspace_of,
    messages,
    opening,
    parallel_imaging,
    picture,
    readout,
    readouts,
    stream,
    text_message,
)
from tests.support.server import wait_until

FRAME = readouts(kspace_of(picture()))
SPARSE = [2, 6, 11, 12, 13, 17, 22]


def session_of(server, image):
    return server.http.get(f"/v1/sessions/{image.meta['SblmriSession']}").json()


def test_images_carry_the_geometry_and_counters_of_their_frames(scanner_server):
    place = {
        "position": (1.0, -2.0, 3.5),
        "read_dir": (0.0, 1.0, 0.0),
        "phase_dir": (0.0, 0.0, -1.0),
        "slice_dir": (-1.0, 0.0, 0.0),
        "patient_table_position": (0.0, 0.0, -900.0),
        "physiology_time_stamp": (11, 0, 0),
    }
    counters = {"slice": 2, "contrast": 1, "phase": 0, "set": 3, "measurement_uid": 77}
    kspace = kspace_of(picture(), 2, (24, 64))
    lines = [r for t in (0, 1) for r in readouts(kspace, repetition=t, acquisition_time_stamp=t, **place, **counters)]
    images, texts = exchange(scanner_server, stream(header(SHAPE, (24, 64)), lines))
    assert not texts
    assert [(i.repetition, i.image_index, i.acquisition_time_stamp) for i in images] == [(0, 1, 0), (1, 2, 1)]
    image = images[1]
    assert (image.matrix_size, tuple(image.field_of_view), image.channels) == ((32, 24, 1), (96, 48, 8), 1)
    assert (image.data.dtype, image.image_type) == (np.float32, ismrmrd.IMTYPE_MAGNITUDE)
    assert {name: tuple(getattr(image, name)) for name in place} == place
    assert {name: getattr(image, name) for name in counters} == counters

    session = session_of(scanner_server, image)
    assert (session["name"], session["frames"]) == ("MRD scan (slice 2, contrast 1, set 3)", 2)
    assert (session["shape"], session["geometry"]["pixel_spacing_mm"]) == ([24, 32], [2, 3])
    stored = scanner_server.http.get(f"/v1/sessions/{session['id']}/frames/1/image.npy").content
    assert np.array_equal(abs(np.load(io.BytesIO(stored))), image.data[0, 0])


@pytest.mark.parametrize(
    ("xml", "rows", "last", "counter"),
    [
        (header(average=0), SPARSE, "LAST_IN_SLICE", "repetition"),
        (header(), SPARSE, "LAST_IN_REPETITION", "repetition"),
        (header(), range(24), None, "repetition"),
        (header(phase=5), SPARSE, "LAST_IN_PHASE", "phase"),
    ],
    ids=["flag", "flag and a pause", "every line", "phase flag"],
)
def test_an_image_comes_before_any_more_is_sent(scanner_server, xml, rows, last, counter):
    with Link(scanner_server) as link:
        link.send(opening(xml))
        for t in range(3):
            link.send(messages(*readouts(kspace_of(picture()), rows, last=last, **{counter: t})))
            assert getattr(next(link.replies), counter) == t
        link.send(CLOSE)
        assert list(link.replies) == []


@pytest.mark.parametrize(
    ("xml", "rows", "counter"),
    [
        (header(), SPARSE, "repetition"),
        (header(), SPARSE, "phase"),
        (header(extra=parallel_imaging("interleaved", 3)), range(0, 24, 3), "phase"),
    ],
    ids=["repetition", "phase", "regular undersampling"],
)
def test_without_flags_an_image_comes_when_the_next_frame_begins(scanner_server, xml, rows, counter):
    with Link(scanner_server) as link:
        link.send(opening(xml) + messages(*readouts(kspace_of(picture()), rows)))
        link.send(messages(*readouts(kspace_of(picture()), rows[:1], **{counter: 1})))
        assert next(link.replies).image_index == 1


def test_lines_that_come_after_their_frame_are_kept_and_marked(scanner_server):
    kspace = kspace_of(picture())
    lines = [r for rows in (range(12), range(12, 24)) for t in range(3) for r in readouts(kspace, rows, repetition=t)]
    images, _ = exchange(scanner_server, stream(header(), lines))
    assert [image.repetition for image in images] == [0, 1, 0, 1, 2]
    assert ["came late" in str(image.meta.get("SblmriWarnings")) for image in images] == [0, 0, 1, 1, 0]


def test_the_packages_own_serializer_waveforms_and_text_are_understood(scanner_server):
    waveform = ismrmrd.Waveform.from_array(np.ones((3, 5), np.uint32))
    others = [waveform, "a remark", np.ones((2, 3), np.float32)]
    start = messages(ismrmrd.ConfigText("<gadgetronStreamConfiguration/>"), ismrmrd.xsd.CreateFromDocument(header()))
    (image,), texts = exchange(scanner_server, start + messages(*others, *FRAME[:9], *others, *FRAME[9:]) + CLOSE)
    assert not texts
    assert error_of(image.data[0, 0], picture()) < 0.02


@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16"])
def test_a_header_may_have_unknown_elements_and_any_encoding(scanner_server, encoding):
    xml = header(extra="<newerElement>1</newerElement>").replace(PATIENT, "Müller").encode(encoding)
    (image,), _ = exchange(scanner_server, text_message(3, xml) + messages(*FRAME) + CLOSE)
    assert error_of(image.data[0, 0], picture()) < 0.02


def test_a_json_config_carries_the_settings(scanner_server):
    settings = {"name": "Herz <b>", "method": "sbl", "wavelet": "sym4", "levels": 1, "effort": 3, "shape": [24, 32]}
    config = "\ufeff" + json.dumps(settings | {"output": "complex"})
    (image,), _ = exchange(scanner_server, stream(header(), readouts(1j * kspace_of(picture())), config))
    assert settings.items() <= session_of(scanner_server, image).items()
    assert image.image_type == ismrmrd.IMTYPE_COMPLEX
    assert np.linalg.norm(image.data[0, 0] - 1j * picture()) < 0.02 * np.linalg.norm(picture())


@pytest.mark.parametrize(("name", "method"), [("sa-sbl-nsl", "sa-sbl-nsl"), ("../os.system", "sa-sbl-sl")])
def test_a_config_name_is_a_method_or_else_the_defaults(scanner_server, name, method):
    parameters = text_message(5, json.dumps({"parameters": {"levels": "1", "config": "other", "options": "x"}}))
    start = messages(ismrmrd.ConfigFile(name)) + text_message(3, header()) + parameters
    (image,), _ = exchange(scanner_server, start + messages(*FRAME) + CLOSE)
    assert {"method": method, "levels": 1}.items() <= session_of(scanner_server, image).items()


@pytest.mark.parametrize(
    "data", [CLOSE, stream(header(), [readout(np.ones((2, 9)), 0, "IS_NOISE_MEASUREMENT")])], ids=["empty", "noise"]
)
def test_a_stream_without_image_lines_is_just_closed(scanner_server, data):
    assert exchange(scanner_server, data) == ([], [])


@pytest.mark.parametrize(
    ("start", "named"),
    [
        (opening(header(), '{"methd": "sbl"}'), "methd"),
        (opening(header(), '{"method": "fft"}'), "method: expected one of"),
        (opening(header(), '{"method": '), "not JSON"),
        (opening(header(), "[" * 100_000), "nesting"),
        (opening(header(), '{"shape": [32, 24]}'), "shape: expected [24, 32]"),
        (opening("Dummy XML header"), "not XML"),
        (opening('<!DOCTYPE a [<!ENTITY b "c">]><a/>'), "document type"),
        (opening(header()) + text_message(3, header()), "a second"),
        (b"", "before any acquisition"),
        (b"GET / HTTP/1.1\r\n", "message id"),
    ],
    ids=range(10),
)
def test_a_fatal_error_is_sent_as_text_before_the_close(scanner_server, start, named):
    images, (text,) = exchange(scanner_server, start + messages(*FRAME) + CLOSE)
    assert not images
    assert text.startswith("ERROR ")
    assert named in text


def test_images_are_no_raw_data(scanner_server):
    image = ismrmrd.Image.from_array(np.ones((4, 5), np.float32))
    assert "only images" in exchange(scanner_server, stream(header(), [image]))[1][0]


def test_an_error_reaches_a_client_that_goes_on_sending(scanner_server):
    _, (text,) = exchange(scanner_server, opening(header(trajectory="spiral")) + messages(*FRAME) * 2000 + CLOSE)
    assert "no trajectory" in text


def test_a_client_that_reads_only_at_the_end_is_not_deadlocked(scanner_server):
    """A wide recon field of view makes each small frame return 1 MB, so both directions outgrow the buffers."""
    lines = [line for t in range(12) for line in readouts(kspace_of(picture((24, 512))), repetition=t)]
    waveforms = messages(ismrmrd.Waveform.from_array(np.ones((64, 60000), np.uint32)))
    with Link(scanner_server, window=4096) as link:
        link.send(opening(header((512, 512), (24, 512)), '{"name": "late reader"}') + messages(*lines))
        wait_until(lambda: stored_sessions(scanner_server, "late reader", finished=12))
        link.send(waveforms + CLOSE)
        assert [image.repetition for image in link.replies] == list(range(12))


def test_no_patient_detail_is_stored_logged_or_returned(scanner_server):
    remark = text_message(5, f"scanning {PATIENT}")
    named = messages(ismrmrd.ConfigFile(PATIENT))
    (image,), _ = exchange(scanner_server, named + text_message(3, header()) + remark + messages(*FRAME) + CLOSE)
    returned = [image.attribute_string]
    for broken in (header().replace("</patientName>", ""), header().replace("<x>32", f"<x>{PATIENT}")):
        _, (text,) = exchange(scanner_server, stream(broken, FRAME))
        returned.append(text)
    stored = [path.read_bytes() for path in scanner_server.data_dir.rglob("*") if path.is_file()]
    assert any(image.meta["SblmriSession"].encode() in content for content in stored)
    for content in [*stored, scanner_server.log().encode(), "".join(returned).encode()]:
        assert b"zzyzx" not in content.lower()
