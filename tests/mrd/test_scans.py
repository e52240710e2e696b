"""A scan as one thing: its geometry, its phase, its integer scale and its refinement."""

import io
import json

import numpy as np
import pytest

from sblmri.data.geometry import Geometry
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import read_mrd
from sblmri.io.mrd.library import ismrmrd
from sblmri.io.mrd.writing import write_mrd_scan
from sblmri.io.solved import Solved
from tests.support.scanner import exchange
from tests.support.scans import error_of, header, kspace_of, picture, readouts, solved, stream, write_hdf5

TIMES = "<sequenceParameters><TR>6</TR><TE>1.5</TE><TE>3</TE></sequenceParameters></ismrmrdHeader>"
SAGITTAL = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, -1)}


@pytest.mark.parametrize(("normal", "sign"), [(-1, 1), (1, -1)], ids=["as stated", "as a Siemens scanner states it"])
def test_a_stream_is_one_scan_with_the_geometry_that_a_file_has(tmp_path, scanner_server, normal, sign):
    xml, lines = header().replace("</ismrmrdHeader>", TIMES), []
    for t, number, echo in np.ndindex(2, 2, 2):
        place = {"position": (10 * number, 2, 3), "slice_dir": (normal, 0, 0), "acquisition_time_stamp": 16 * t}
        lines += readouts(kspace_of(picture()), repetition=t, slice=number, contrast=echo, **SAGITTAL, **place)
    images, _ = exchange(scanner_server, stream(xml, lines))
    sessions = scanner_server.http.get(f"/v1/scans/{images[0].meta['SblmriSession']}").json()["sessions"]
    assert [(session["slice"], session["contrast"]) for session in sessions] == [(1, 0), (1, 1), (0, 0), (0, 1)]
    expected = Geometry((2, 3), 8, 0.04, (10, 2, 3), (0, sign, 0, 0, 0, -sign), 3, 6)
    assert Geometry.from_json(sessions[1]["geometry"]) == expected
    assert read_mrd(write_hdf5(tmp_path / "scan.h5", xml, lines), ReadOptions())[3].geometry == expected
    last = images[-1]
    assert (tuple(last.read_dir), [float(each) for each in last.meta["ImageRowDir"]]) == ((0, 1, 0), [0, sign, 0])
    assert (float(last.meta["EchoTime"]), float(last.meta["FrameTime"])) == (3, 40)


@pytest.mark.parametrize("counter", ["set", "contrast"])
def test_the_phase_between_sets_and_echoes_is_true(tmp_path, scanner_server, counter):
    gained = 0.9 + np.linspace(-0.8, 0.8, 32) + 1.2 * (picture() > 1.5)
    lines = [
        line for n in (0, 1) for line in readouts(kspace_of(picture() * np.exp(1j * n * gained), 6), **{counter: n})
    ]
    from_file = [
        solved(s, np.asarray)[0] for s in read_mrd(write_hdf5(tmp_path / "a.h5", header(), lines), ReadOptions())
    ]
    replies, _ = exchange(scanner_server, stream(header(), lines, '{"output": "complex", "refine": true}'))
    images = [*from_file, *(reply.data[0, 0] for reply in replies)]
    assert len(images) == 6
    for first, second in zip(images[::2], images[1::2], strict=True):
        assert np.angle(second * first.conj() * np.exp(-1j * gained))[picture() > 0.4].std() < 0.05
        assert abs(np.angle(np.vdot(first * np.exp(1j * gained), second))) < 0.02


@pytest.mark.parametrize("kind", ["int16", "uint16"])
def test_integers_have_one_scale_and_window_for_the_scan(scanner_server, kind):
    gains = [0, 1e-7, 3e-7, 1e-5]
    lines = [line for number, gain in enumerate(gains) for line in readouts(kspace_of(gain * picture()), slice=number)]
    blank, first, second, bright = exchange(scanner_server, stream(header(), lines, json.dumps({"output": kind})))[0]
    assert (first.data.dtype, first.data.max(), blank.data.max()) == (kind, 2048, 0)
    assert error_of(second.data[0, 0] / float(second.meta["SblmriScale"]), 3e-7 * picture()) < 0.02
    assert first.meta["WindowWidth"] == second.meta["WindowWidth"]
    assert 1800 < float(first.meta["WindowWidth"]) == pytest.approx(2 * float(first.meta["WindowCenter"]), abs=1)
    assert (bright.data.max(), "clipped" in str(bright.meta["SblmriWarnings"])) == (np.iinfo(kind).max, True)


def test_refined_images_follow_as_further_series_before_the_close(scanner_server):
    lines = []
    for t, number in np.ndindex(3, 2):
        lines += readouts(kspace_of(picture(time=number)), range(t, 24, 3), repetition=t, slice=number)
    images, texts = exchange(scanner_server, stream(header(), lines, '{"parameters": {"refine": "True"}}'))
    refined = images[6:]
    assert (texts, ["SblmriRefined" in image.meta for image in images]) == ([], [False] * 6 + [True] * 6)
    assert [(i.image_series_index, i.slice, i.repetition) for i in refined] == [
        (2 + n, n, t) for n, t in np.ndindex(2, 3)
    ]
    assert error_of(refined[0].data[0, 0], picture()) < min(0.05, error_of(images[0].data[0, 0], picture()) / 4)
    url = f"/v1/sessions/{refined[0].meta['SblmriSession']}/frames/0/image.npy?refined=true"
    assert np.array_equal(abs(np.load(io.BytesIO(scanner_server.http.get(url).content))), refined[0].data[0, 0])


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_written_scan_keeps_its_slices_in_the_ismrmrd_package_and_here(tmp_path, phase):
    images = [phase * picture(time=t) for t in range(3)]
    geometries = [Geometry((2, 3), 8, 0.04, (number, 2, 3), (0, 1, 0, 0, 0, -1), 1.5, 6) for number in range(2)]
    stacks = [
        [Solved(images, geometry, n) for n, geometry in enumerate(geometries)],
        [Solved([np.ones((2, 3))], set=1)],
    ]
    write_mrd_scan(tmp_path / "out.mrd", stacks)
    with ismrmrd.Dataset(str(tmp_path / "out.mrd"), mode="r") as dataset:
        last = dataset.read_image("image_0", 5)
    assert (last.matrix_size, tuple(last.field_of_view), last.slice, last.repetition) == (
        (32, 24, 1),
        (96, 48, 8),
        1,
        2,
    )
    assert (tuple(last.position), tuple(last.slice_dir)) == ((1, 2, 3), (-1, 0, 0))
    found = read_mrd(tmp_path / "out.mrd", ReadOptions())
    assert [(s.slice, s.set, s.geometry) for s in found] == [
        (0, 0, geometries[0]),
        (1, 0, geometries[1]),
        (0, 1, Geometry()),
    ]
    np.testing.assert_allclose(list(found[1].images()), images, atol=1e-6)
