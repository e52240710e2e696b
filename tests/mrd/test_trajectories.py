"""Radial and spiral scans, in the units that writers use."""

import numpy as np
import pytest

from sblmri import SblmriError
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import read_mrd
from sblmri.operators import nufft
from sblmri.raw.grid import fit_middle
from tests.support.scanner import exchange
from tests.support.scans import SHAPE, error_of, header, picture, readout, sensitivities, stream, write_hdf5

FOV_MM = np.array([48, 96])
RADIAL = nufft.golden_angle_radial(SHAPE, 55).reshape(55, -1, 2)
SPIRAL = nufft.golden_angle_spiral(SHAPE, 13).reshape(13, -1, 2)
UNITS = {
    "cycles-per-fov": np.ones(2),
    "cycles-per-pixel": 1 / np.array(SHAPE),
    "radians-per-pixel": 2 * np.pi / np.array(SHAPE),
    "cycles-per-metre": 1000 / FOV_MM,
}


def shots(paths, scale, time=0, coils=1, third=None, error=0, **fields):
    samples = nufft.forward(picture(time=time, edge=20) * sensitivities(SHAPE, coils), paths.reshape(-1, 2)) + error
    stored = (paths * scale)[..., ::-1]
    if third is not None:
        stored = np.concatenate([stored, third(stored[..., :1])], axis=-1)
    data = samples.reshape(coils, *paths.shape[:2])
    return [readout(data[:, n], n, trajectory=stored[n], repetition=time, **fields) for n in range(len(paths))]


def first_frame(tmp_path, xml, lines):
    (series,) = read_mrd(write_hdf5(tmp_path / "scan.h5", xml, lines), ReadOptions())
    return series, next(series.frames()).measurements


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("encoded", [SHAPE, (24, 64), (48, 64)])
def test_units_are_detected(tmp_path, units, encoded):
    series, frame = first_frame(tmp_path, header(SHAPE, encoded, trajectory="radial"), shots(RADIAL, UNITS[units]))
    assert (series.operator, series.shape) == ("noncartesian", SHAPE)
    assert f"trajectory in {units}" in series.understood
    np.testing.assert_allclose(frame.trajectory, RADIAL.reshape(-1, 2), atol=1e-4)


@pytest.mark.parametrize(
    ("xml", "scale"),
    [
        (header(SHAPE, (48, 64), trajectory="radial"), 2),
        (header(SHAPE, (55, 64), encoded_fov=tuple(FOV_MM), trajectory="radial"), UNITS["cycles-per-pixel"]),
    ],
    ids=["cycles per encoded field of view", "an encoded matrix of spokes and samples"],
)
def test_the_encoded_space_may_be_either_of_two_things(tmp_path, xml, scale):
    _, frame = first_frame(tmp_path, xml, shots(RADIAL, scale))
    np.testing.assert_allclose(frame.trajectory, RADIAL.reshape(-1, 2), atol=1e-4)


def test_repeated_spokes_are_averaged(tmp_path):
    lines = shots(RADIAL, 1, error=3) + shots(RADIAL, 1, error=-3, average=1)
    _, frame = first_frame(tmp_path, header(trajectory="radial"), lines)
    np.testing.assert_allclose(frame.kspace[0], nufft.forward(picture(edge=20), RADIAL.reshape(-1, 2)), atol=1e-4)


@pytest.mark.parametrize(("name", "paths", "third"), [("goldenangle", RADIAL, None), ("spiral", SPIRAL, abs)])
def test_radial_and_spiral_scans_give_the_image(reconstruct, name, paths, third):
    lines = [line for t in range(2) for line in shots(paths, UNITS["cycles-per-pixel"], t, 2, third)]
    (images,) = reconstruct(header(SHAPE, (24, 64), trajectory=name, lines=None), lines)
    assert len(images) == 2
    assert max(error_of(image, picture(time=t, edge=20)) for t, image in enumerate(images)) < 0.06


def test_units_that_cannot_be_told_are_asked_for(reconstruct):
    xml, lines = header(trajectory="radial"), shots(RADIAL * 0.6, 1)
    with pytest.raises(SblmriError, match=r"trajectory.units"):
        reconstruct(xml, lines)
    ((image,),) = reconstruct(xml, lines, trajectory_units="cycles-per-fov")
    assert error_of(image, picture(edge=20)) < 0.1


def test_a_trajectory_that_belies_the_header_is_refused(reconstruct):
    with pytest.raises(SblmriError, match="3-D radial"):
        reconstruct(header(trajectory="radial"), shots(RADIAL, 1, third=np.negative))


def test_a_stream_of_spokes_under_a_cartesian_header_is_told_what_to_change(scanner_server):
    texts = exchange(scanner_server, stream(header(SHAPE, (24, 64)), shots(RADIAL[:9], 1)))[1]
    assert "the header's trajectory must be radial" in texts[0]


def test_a_files_own_trajectory_overrules_a_cartesian_header(tmp_path):
    series, frame = first_frame(tmp_path, header(SHAPE, (24, 64)), shots(RADIAL, 1))
    np.testing.assert_allclose(frame.trajectory, RADIAL.reshape(-1, 2), atol=1e-4)
    assert "The trajectory was used" in next(series.frames()).warnings[0]


def wide_spokes(image, rng, noise=0.0, coils=2, **fields):
    """Readouts, oversampled twice, of an image that spans twice the recon field of view."""
    paths = nufft.golden_angle_radial((32, 32), 89).reshape(89, -1, 2)
    samples = 2 * nufft.forward(image * sensitivities(image.shape, coils), 2 * paths.reshape(-1, 2))
    samples += noise * rng.standard_normal((*samples.shape, 2)) @ np.array([1, 1j])
    data = samples.reshape(coils, *paths.shape[:2])
    return [readout(data[:, n], n, trajectory=paths[n, :, ::-1], **fields) for n in range(len(paths))]


WIDE = header((32, 32), fov=(64, 64), encoded_fov=(64, 64), trajectory="radial", lines=None)


@pytest.mark.parametrize("trajectory", [None, "golden-angle"])
def test_a_body_wider_than_the_field_of_view_leaves_no_streaks(reconstruct, trajectory):
    body = fit_middle(picture((56, 56), edge=20), (64, 64))
    options = {"trajectory": trajectory} if trajectory else {}
    ((image,),) = reconstruct(WIDE, wide_spokes(body, np.random.default_rng(0), 0.01), **options)
    assert error_of(image, fit_middle(body, (32, 32))) < 0.04


@pytest.mark.parametrize(("coils", "noise"), [(1, 0), (1, 0.3), (4, 0.3)])
def test_a_body_that_fits_is_solved_on_the_recon_matrix(tmp_path, coils, noise):
    body = fit_middle(picture((32, 32), edge=20), (64, 64))
    series, _ = first_frame(tmp_path, WIDE, wide_spokes(body, np.random.default_rng(0), noise, coils))
    assert (series.shape, series.crop) == ((32, 32), None)


def test_the_echoes_of_a_slice_are_solved_on_one_field(tmp_path):
    rng, bodies = np.random.default_rng(0), (fit_middle(picture((n, n), edge=20), (64, 64)) for n in (56, 32))
    lines = [line for echo, body in enumerate(bodies) for line in wide_spokes(body, rng, contrast=echo)]
    first, second = read_mrd(write_hdf5(tmp_path / "scan.h5", WIDE, lines), ReadOptions())
    assert first.shape == second.shape > first.image_shape == (32, 32)
    assert "as the body is wider" in first.understood
