"""What a stream gets back besides its live images: cines, clean beats, and a hook's numbers and masks."""

import json

import numpy as np
import pytest

from sblmri import InvalidInputError
from sblmri_service.scanner.choices import Choices
from tests.support import scans
from tests.support.gated import REGULAR, cine, gated_header, real_time, worst_error
from tests.support.scanner import Link, exchange, mrd_server, stored_sessions

HOOK = """
import pathlib, time

def bright(result):
    while result.name == "held" and not pathlib.Path(__file__).with_name("go").exists():
        time.sleep(0.01)
    if result.name == "broken":
        raise ValueError("no \\x01 pool")
    mask = abs(result.image) > 1.3
    return {"area <px>": mask.sum(), "DataRole": 7, "mask": mask}
"""


def sent(server, xml, lines, **settings):
    return exchange(server, scans.stream(xml, lines, json.dumps(settings)))


def test_a_gated_cine_comes_back_once_with_the_times_of_its_phases(scanner_server):
    lines = cine([*REGULAR[:3], (3, 160), (3, 400), *REGULAR[3:]])
    images, texts = sent(scanner_server, gated_header(), lines, phases=10, refine=True)
    assert (texts, [image.phase for image in images]) == ([], list(range(10)))
    assert [image.physiology_time_stamp[0] for image in images] == list(range(0, 320, 32))
    assert [image.acquisition_time_stamp for image in images] == list(range(1000, 1320, 32))
    names = ("CardiacNumberOfImages", "NominalInterval", "TriggerTime", "SblmriBeatsUsed", "SblmriBeatsRejected")
    assert [float(images[1].meta[name]) for name in (*names, "SblmriRefined")] == pytest.approx([10, 800, 80, 6, 2, 1])
    assert "beat 4 (ectopic" in str(images[1].meta["SblmriWarnings"])
    assert worst_error([image.data[0, 0] for image in images]) < 0.03


def test_a_gated_slice_comes_back_before_the_scan_ends(scanner_server):
    with Link(scanner_server) as link:
        link.send(scans.opening(gated_header(4)) + scans.messages(*cine(), cine(REGULAR[:1], slice=1)[0]))
        assert [next(link.replies).phase for _ in range(4)] == [0, 1, 2, 3]


def test_one_clean_beat_follows_the_live_images(scanner_server):
    images, texts = sent(scanner_server, scans.header(), real_time(78, coils=2), phases=8)
    assert (texts, [image.image_series_index for image in images]) == ([], [0] * 78 + [1] * 8)
    beat = images[78:]
    assert [(image.phase, image.image_index) for image in beat] == [(p, p + 1) for p in range(8)]
    assert [image.physiology_time_stamp[0] for image in beat] == pytest.approx(np.arange(8) * 40, abs=4)
    assert int(beat[0].meta["SblmriBeatsUsed"]) >= 4
    assert worst_error([image.data[0, 0] for image in beat]) < 0.04


def test_a_scan_without_beats_keeps_its_live_images_and_says_why_there_is_no_more(scanner_server):
    images, (text,) = sent(scanner_server, scans.header(), real_time(3), phases=8)
    assert len(images) == 3
    assert text.startswith("ERROR the clean beat of series 0 failed: phases")


def test_a_bounded_lag_is_the_sessions_setting(scanner_server):
    images, _ = sent(scanner_server, scans.header(), real_time(4), name="lagging", max_lag_seconds=0.5)
    assert len(images) == 4
    assert len(stored_sessions(scanner_server, "lagging", max_lag_seconds=0.5)) == 1


@pytest.mark.parametrize(
    "settings",
    [{"phases": 1}, {"phases": 2.5}, {"phases": True}, {"max_lag_seconds": 0}, {"max_lag_seconds": "soon"}],
    ids=str,
)
def test_a_bad_setting_is_refused_by_name(settings):
    with pytest.raises(InvalidInputError) as refusal:
        Choices().with_config_text(json.dumps(settings))
    assert refusal.value.field in settings


def test_a_console_may_write_the_settings_as_text():
    choices = Choices().with_text('{"parameters": {"phases": "20", "max_lag_seconds": "0.2"}}')
    assert (choices.phases, choices.max_lag_seconds) == (20, 0.2)


@pytest.fixture(scope="module")
def hooked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hook")
    (folder / "lab.py").write_text(HOOK)
    prelude = f"import os; os.chdir({str(folder)!r})"
    flags = ("--hook", "lab:bright", "--mrd-config", '{"output": "int16"}')
    with mrd_server(folder / "store", *flags, prelude=prelude) as server:
        server.go = folder / "go"
        yield server


def test_a_hooks_mask_lies_on_its_image_and_has_its_numbers(hooked):
    xml = scans.header((48, 64), (30, 64), fov=(48, 96))
    lines = scans.readouts(scans.kspace_of(scans.picture(edge=20), 1, (30, 64)))
    (image, mask), texts = sent(hooked, xml, lines)
    assert (texts, image.data.dtype, mask.image_series_index, mask.data.shape) == ([], np.int16, 10_000, (1, 1, 48, 64))
    bright = image.data / float(image.meta["SblmriScale"]) > 1.3
    assert (bright & (mask.data > 0)).sum() > 0.75 * (bright | (mask.data > 0)).sum()
    assert (float(mask.meta["area <px>"]), mask.meta["DataRole"]) == (mask.data.sum() / 4, "Image")
    assert image.meta["SblmriHook"] == "pending" or image.meta["area <px>"] == mask.meta["area <px>"]


def test_a_hook_that_is_held_up_holds_up_no_image(hooked):
    with Link(hooked) as link:
        link.send(scans.stream(scans.header(), real_time(2), '{"name": "held"}'))
        assert [next(link.replies).meta["SblmriHook"] for _ in range(2)] == ["pending"] * 2
        hooked.go.touch()
        assert {reply.image_series_index for reply in link.replies} == {10_000}


def test_a_hook_that_raises_costs_no_image(hooked):
    images, texts = sent(hooked, scans.header(), real_time(6), name="broken")
    assert (texts, len(images)) == ([], 6)
    assert {image.meta["SblmriHook"] for image in images} <= {"pending", "failed: ValueError: no   pool"}
