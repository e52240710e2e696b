"""A scan through the page's routes: its order, size and place, its montage, and its files."""

import io
import zipfile
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri.data.series import ReadOptions
from sblmri.io.writing import FORMATS as WRITERS
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.undersampling import coil_maps
from sblmri_service.feeding.answers import Answers
from sblmri_service.http.exporting import FORMATS
from sblmri_service.http.viewer import montage
from sblmri_service.http.viewer.overview import OFFERED_FORMATS
from tests.viewer.scans import CROP, FRAMES, SOLVED, VESSEL, cropped, flow, scan_image
from tests.viewer.sessions import Session, true_image, unpack

FLOW = "/v1/internal/scans/Flow"


def test_slices_come_by_position_with_their_size_and_letters(http, flow_scan):
    slices = http.get(FLOW).json()["slices"]
    assert [[(each["slice"], each["set"]) for each in members] for members in slices] == [
        [(slice, 0), (slice, 1)] for slice in (2, 1, 0)
    ]
    edges = {"left": "A", "right": "P", "top": "H", "bottom": "F"}
    shown = {"shape": [*CROP], "pixel_spacing_mm": [2, 1], "edges": edges, "location": "L 10.0 mm"}
    assert slices[0][0]["shown"] == shown
    assert slices[2][0]["shown"]["location"] == "R 10.0 mm"


def test_every_picture_of_the_image_is_cropped_and_the_others_are_not(flow_scan):
    session = flow_scan[0, 0]
    on_grid = ("image", "zero-filled", "reference", "error", "std", "phase")
    pictures = session.layers(1, *on_grid, "mask")["pictures"]
    assert {name: picture.shape for name, picture in pictures.items()} == dict.fromkeys(on_grid, CROP) | {
        "mask": SOLVED
    }
    np.testing.assert_array_equal(pictures["image"], cropped(abs(session.array(1))))
    series = np.load(io.BytesIO(session.http.get(f"{session.internal}/series.npy").content))
    np.testing.assert_array_equal(series[1], cropped(session.array(1)))


def test_an_interpolated_image_keeps_its_intensity_and_gets_smaller_pixels(http):
    session = Session(http, interpolated=(16, 24), geometry={"pixel_spacing_mm": (3, 3)}).send()
    [[described]] = http.get(f"/v1/internal/scans/{session.id}").json()["slices"]
    assert (described["shown"]["shape"], described["shown"]["pixel_spacing_mm"]) == ([16, 24], [1.5, 1.5])
    np.testing.assert_allclose(session.layers(0, "image")["pictures"]["image"][::2, ::2], session.array(0), rtol=1e-4)


def phase_difference(later, first, index):
    query = {"layer": "phase-difference", "pair": [later.id, first.id]}
    return unpack(later.http.get(f"{later.internal}/frames/{index}", params=query))


def test_the_phase_difference_is_the_flow_in_the_vessel_and_zero_around_it(flow_scan):
    expected = np.zeros(SOLVED)
    expected[VESSEL] = flow(2)
    found = phase_difference(flow_scan[1, 1], flow_scan[1, 0], 2)["pictures"]["phase-difference"]
    np.testing.assert_allclose(found, cropped(expected), atol=0.05)


def test_phases_under_separately_estimated_maps_are_not_subtracted(http):
    first, alone, tied = (Session(http, shape=(32, 32), operator="cartesian") for _ in range(3))
    kspace = to_kspace(coil_maps((32, 32), 4) * true_image(0, (32, 32)))
    first.post(kspace=kspace)
    alone.post(kspace=1j * kspace)
    tied.post(kspace=1j * kspace, calibration=kspace)

    assert "unrelated" in phase_difference(alone, first, 0)["absent"]["phase-difference"]
    assert np.median(phase_difference(tied, first, 0)["pictures"]["phase-difference"]) == pytest.approx(
        np.pi / 2, abs=0.05
    )


def test_sets_share_a_new_calibration_after_their_slice_has_moved(http):
    first, second = (Session(http, shape=(32, 32), operator="cartesian", scan="Moved", slice=0, set=n) for n in (0, 1))
    maps = coil_maps((32, 32), 4)
    for index, depth in enumerate([0, 0, 40, 40]):
        kspace = to_kspace((maps[::-1] if depth else maps) * true_image(0, (32, 32)))
        for session, turn in ((first, 1), (second, 1j)):
            session.post(kspace=turn * kspace, position_mm=(0, 0, depth), orientation=(1, 0, 0, 0, 1, 0))
        difference = phase_difference(second, first, index)["pictures"]["phase-difference"]
        assert np.median(difference) == pytest.approx(np.pi / 2, abs=0.05)


def test_a_montage_has_every_slice_of_one_set_and_a_short_slice_gives_its_last_frame(http, flow_scan):
    packet = unpack(http.get(f"{FLOW}/montage/7", params={"set": 1}))
    assert [tile["result"]["index"] for tile in packet["tiles"]] == [FRAMES - 1] * 3
    for slice in range(3):
        session = flow_scan[slice, 1]
        np.testing.assert_array_equal(packet["pictures"][session.id], cropped(abs(session.array(FRAMES - 1))))


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 4))
def test_a_large_montage_is_averaged_without_darkening_its_edges(height, width, block):
    binned = montage._binned(np.full((height, width), 3.0), block)
    np.testing.assert_allclose(binned, np.full((-(-height // block), -(-width // block)), 3.0))


def test_the_page_offers_every_writer_and_every_way_of_reading():
    assert {WRITERS[FORMATS[name]].write for name in OFFERED_FORMATS} == {each.write for each in WRITERS.values()}
    assert {*Answers.model_fields, "max_unpacked_bytes"} == {"file", *(option.name for option in fields(ReadOptions))}


def downloaded(http, suffix, folder):
    response = http.get("/v1/scans/Flow/export", params={"format": suffix or "dicom"}).raise_for_status()
    name = response.headers["content-disposition"].rpartition("'")[2]
    if name.endswith(".zip"):
        zipfile.ZipFile(io.BytesIO(response.content)).extractall(folder)
    else:
        (folder / name).write_bytes(response.content)
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("suffix", [FORMATS[name] for name in OFFERED_FORMATS])
def test_the_whole_scan_downloads_in_each_format_and_leaves_nothing_behind(http, server, flow_scan, suffix, tmp_path):
    if needs := WRITERS[suffix].needs:
        pytest.importorskip(needs[0])
    files = downloaded(http, suffix, tmp_path)
    assert files
    assert all(path.stat().st_size for path in files)
    assert not list((server.data_dir / "uploads").glob("tmp*"))
    if suffix == ".npy":
        expected = [[[cropped(scan_image(t, s, set)) for s in (2, 1, 0)] for t in range(FRAMES)] for set in (1, 0)]
        assert [path.name for path in files] == ["Flow-live-set1.npy", "Flow-live.npy"]
        np.testing.assert_allclose([np.load(path) for path in files], expected, atol=0.03 * np.max(np.abs(expected)))
    if suffix == "":
        import pydicom

        images = [pydicom.dcmread(path) for path in files]
        assert (len(images), len({image.StudyInstanceUID for image in images})) == (3 * 2 * FRAMES, 1)
        corners = {tuple(map(float, image.ImagePositionPatient)) for image in images}
        assert corners == {(left, 5 - 16, 7 + 24) for left in (-10, 0, 10)}


def test_a_download_is_refused_while_it_would_lack_frames(http, flow_scan):
    for route in ("/v1/scans/Flow/export?format=npy&", f"{flow_scan[0, 0].internal}/series.npy?"):
        refused = http.get(route + "refined=true")
        assert refused.status_code == 409
        assert f"Only 0 of the {FRAMES} frames" in refused.json()["detail"]
    assert http.get(f"/v1/scans/{Session(http).id}/export?format=npy").status_code == 409


def test_a_search_finds_words_of_the_name_and_the_date_on_the_browsers_clock(http, flow_scan):
    def found(search, **query):
        scans = http.get("/v1/internal/overview", params={"search": search, **query}).json()["scans"]
        return {scan["id"]: scan for scan in scans}

    [summary] = found("SLICE flow").values()
    assert (summary["name"], summary["slices"], summary["frames"], summary["shape"]) == ("Flow", 3, FRAMES, [*CROP])
    today = summary["created"][:10]
    assert "Flow" in found(f"flow {today}")
    assert not found(f"flow {today}", zone_minutes=1440)
