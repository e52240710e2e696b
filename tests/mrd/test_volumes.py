"""3-D encoding: Cartesian volumes, and stacks of stars."""

import json

import numpy as np
import pytest

from sblmri import SblmriError
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import read_mrd
from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace
from sblmri.raw import radial
from tests.support.scanner import exchange
from tests.support.scans import (
    error_of,
    header,
    parallel_imaging,
    readout,
    readouts,
    sensitivities,
    solved,
    stream,
    volume,
    write_hdf5,
)
from tests.support.vendors import plain

PLACE = {"position": (1, 2, 3), "read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
SIDES = (24, 4)
STAR = header((24, 24), fov=(96, 96), encoded_fov=(96, 96), z=4, trajectory="radial")


def read(tmp_path, xml, lines, **options):
    return read_mrd(write_hdf5(tmp_path / "scan.h5", xml, lines), ReadOptions(**options))


def cartesian(truth, mask=None, *flags, coils=1, **fields):
    kspace = to_kspace(sensitivities(truth.shape[:2], coils)[..., None] * truth, (1, 2, 3))
    cells = np.argwhere(np.ones(truth.shape[:2]) if mask is None else mask).tolist()
    return [readout(kspace[:, z, y], y, *flags, kspace_encode_step_2=z, **PLACE, **fields) for z, y in cells]


def stars(spokes, partitions=range(4), turn=0):
    truth, lines = volume(4, (24, 24)), []
    for z in partitions:
        paths = radial.radial_trajectory(radial.spoke_angles("golden-angle", spokes, 0) + turn * z, 48, 24) / 2
        samples = nufft.forward(to_kspace(truth, (0,))[[z]], paths.reshape(-1, 2)).reshape(1, spokes, 48)
        for n, path in enumerate(paths):
            stored = np.column_stack([path[:, ::-1], np.full(48, z - 2)])
            lines.append(readout(samples[:, n], n, trajectory=stored, kspace_encode_step_2=z, **PLACE))
    return truth, lines


def test_an_undersampled_dynamic_volume_is_the_same_from_a_file_and_a_stream(tmp_path, scanner_server):
    truth, (z, y) = [volume(20, SIDES, t) for t in range(2)], np.ogrid[-10:10, -12:12]
    masks = [((z + y + t) % 2 == 0) | ((abs(z) < 5) & (abs(y) < 5)) for t in range(2)]
    lines = [line for t in range(2) for line in cartesian(truth[t], masks[t], coils=4, repetition=t)]
    planes = read(tmp_path, xml := header(SIDES, z=20), lines)
    assert [(plane.slice, plane.plane_of, plane.shape) for plane in planes] == [(x, "x", (20, 24)) for x in range(4)]
    assert planes[0].geometry.position_mm == (-5, 2, 3)
    images = np.stack([solved(plane) for plane in planes], axis=-1)
    assert error_of(images, np.array(truth)) < 0.05
    replies, texts = exchange(scanner_server, stream(xml, lines))
    assert (texts, replies[0].matrix_size, tuple(replies[0].field_of_view)) == ([], (4, 24, 20), (12, 48, 8))
    np.testing.assert_allclose([reply.data[0] for reply in replies], images, atol=1e-4)
    sessions = scanner_server.http.get(f"/v1/scans/{replies[0].meta['SblmriSession']}").json()["sessions"]
    assert [session["geometry"]["position_mm"] for session in sessions] == [
        list(p.geometry.position_mm) for p in planes
    ]


def test_given_maps_give_a_volume_its_true_phase_even_if_they_are_cropped(tmp_path):
    inside = np.arange(4) > 0
    truth = volume(8, SIDES) * np.exp(1j * np.arange(4)) * inside
    np.save(tmp_path / "maps.npy", sensitivities((8, 24), 2)[..., None] * inside)
    planes = read(tmp_path, header(SIDES, z=8), cartesian(truth, coils=2), maps=tmp_path / "maps.npy")
    images = np.stack([solved(plane, np.asarray)[0] for plane in planes], axis=-1)
    assert np.linalg.norm(images - truth) < 0.03 * np.linalg.norm(truth)


def test_the_readouts_make_a_volume_of_a_header_that_describes_a_slice(tmp_path):
    planes = read(tmp_path, header(SIDES), cartesian(volume(5, SIDES)))
    assert error_of(np.stack([plain(plane)[0] for plane in planes], axis=-1), volume(5, SIDES)) < 1e-5
    assert planes[0].geometry.pixel_spacing_mm is None


def test_a_volumes_reference_scan_may_count_from_zero(tmp_path):
    truth, (z, y) = volume(12, SIDES), np.ogrid[:12, :24]
    reference = cartesian(truth, (abs(z - 5.5) < 4) & (abs(y - 11.5) < 4), "IS_PARALLEL_CALIBRATION", coils=2)
    for line in reference:
        line.idx.kspace_encode_step_1 -= 8
        line.idx.kspace_encode_step_2 -= 2
    xml = header(SIDES, z=12, extra=parallel_imaging("separate"))
    plane = read(tmp_path, xml, reference + cartesian(truth, (z + y) % 2, coils=2))[1]
    expected = to_kspace(sensitivities((12, 24), 2) * truth[..., 1])
    np.testing.assert_allclose(
        next(plane.frames()).measurements.calibration[:, 2:10, 8:16], expected[:, 2:10, 8:16], atol=1e-5
    )


def test_a_stack_of_stars_gives_slices(tmp_path, scanner_server):
    truth, lines = stars(34)
    planes = read(tmp_path, STAR, lines)
    assert [(plane.plane_of, plane.geometry.position_mm[2]) for plane in planes] == [("z", z) for z in (-1, 1, 3, 5)]
    assert error_of(np.array([solved(plane)[0] for plane in planes]), truth) < 0.06
    for line in lines:
        line.resize(48, 1, 0)
    (reply,), _ = exchange(scanner_server, stream(STAR, lines, json.dumps({"trajectory": "golden-angle"})))
    assert error_of(reply.data[0], truth) < 0.06


def test_what_is_no_stack_is_refused_by_name(reconstruct):
    for lines in (stars(3, turn=0.1)[1], stars(3, [0, 2, 3])[1]):
        with pytest.raises(SblmriError, match="rotated or undersampled along kz"):
            reconstruct(STAR, lines)
    lines = stars(3)[1]
    for line in lines:
        line.idx.kspace_encode_step_2 = 0
    with pytest.raises(SblmriError, match="one for several kz"):
        reconstruct(STAR, lines)
    with pytest.raises(SblmriError, match="3-D radial"):
        reconstruct(STAR, readouts(np.ones((1, 9, 48))), trajectory="golden-angle")
