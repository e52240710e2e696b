"""The arrays that the server makes for the page, held to independent calculations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri import Settings, parse_frame
from sblmri.operators.fourier import to_image, to_kspace
from sblmri_service.http.viewer.layers import sampling_mask, zero_filled
from sblmri_service.http.viewer.traces import DrawnShape, line_sampler, region_sampler
from tests.viewer.sessions import FAILING_SEED, SHAPE, Session, true_image, unpack

ALL = ("image", "zero-filled", "reference", "error", "std", "phase", "mask", "support")
sides = st.integers(1, 13)
shapes = st.builds(DrawnShape, **{name: st.floats(0, 1) for name in ("x0", "y0", "x1", "y1")})


@given(sides, sides, st.integers(1, 3), st.sampled_from([1e-25, 1, 1e29]), st.booleans())
def test_zero_filled_is_the_root_sum_of_squares_of_the_inverse_fft(height, width, coils, scale, by_lines):
    rng = np.random.default_rng(height * width)
    kspace = rng.standard_normal((coils, height, 2 * width)).view(complex)
    mask = np.broadcast_to(rng.random((height, 1 if by_lines else width)) < 0.6, (height, width))
    frame = parse_frame(Settings((height, width), "cartesian"), {"kspace": scale * kspace, "mask": mask})

    expected = np.linalg.norm(to_image(kspace * mask), axis=0)
    np.testing.assert_allclose(zero_filled(frame.measurements, mask.shape) / scale, expected, atol=1e-5)
    np.testing.assert_array_equal(sampling_mask(frame.measurements, mask.shape), mask)


def test_a_trajectory_on_the_grid_gives_the_image_and_its_own_points():
    pytest.importorskip("finufft")
    image = true_image(3, (15, 20))
    points = np.argwhere(np.ones(image.shape)) - np.array(image.shape) // 2
    settings = Settings(image.shape, "noncartesian")
    full = parse_frame(settings, {"kspace": to_kspace(image).ravel(), "trajectory": points}).measurements
    assert np.linalg.norm(zero_filled(full, image.shape) - image) < 0.05 * np.linalg.norm(image)

    few = parse_frame(settings, {"kspace": np.ones(3), "trajectory": [[0, 0], [-2.2, 3.9], [14, 0]]}).measurements
    assert np.argwhere(sampling_mask(few, image.shape)).tolist() == [[5, 14], [7, 10]]


@given(shapes, sides, sides)
def test_any_line_or_region_reads_a_flat_image_as_flat(drawn, height, width):
    for sampler in (line_sampler, region_sampler):
        values = sampler(drawn, (height, width))(np.full((height, width), 3 + 4j, np.complex64))
        assert len(values) >= 1
        np.testing.assert_allclose(values, 5, rtol=1e-6)


def test_a_kspace_frame_has_every_layer(http):
    session = Session(http, shape=(24, 32), operator="cartesian")
    image, lines = true_image(5, (24, 32)) * np.exp(0.5j), np.arange(4, 20)
    result = session.send_kspace(image, lines)
    packet = session.layers(0, *ALL)
    pictures, solved = packet["pictures"], session.array(0)

    assert (packet["result"], packet["absent"]) == (result, {})
    np.testing.assert_array_equal(pictures["image"], abs(solved))
    np.testing.assert_array_equal(pictures["phase"], np.angle(solved))
    np.testing.assert_array_equal(pictures["std"], session.array(0, "std"))
    np.testing.assert_allclose(pictures["reference"], abs(image), rtol=1e-6)
    assert np.flatnonzero(pictures["mask"].all(axis=1)).tolist() == lines.tolist()
    assert (pictures["error"] ** 2).sum() / (abs(image) ** 2).sum() == pytest.approx(result["nmse"], rel=1e-3)


def test_the_support_is_all_new_at_first_and_then_kept_or_dropped(http):
    session = Session(http).send(2)
    first, second = (session.layers(index, "support") for index in (0, 1))
    before, after = first["pictures"]["support"], second["pictures"]["support"]

    assert set(np.unique(before)) <= {0, 3}
    np.testing.assert_array_equal(np.isin(after, (1, 2)), before == 3)
    assert np.isin(after, (1, 3)).sum() == second["result"]["support_size"]


def test_a_missing_layer_comes_with_its_reason(http):
    session = Session(http).send(reference=False).send(seed=FAILING_SEED)
    absent = session.layers(0, *ALL)["absent"]
    assert absent.keys() == {"zero-filled", "mask", "reference", "error"}
    assert "No reference" in absent["error"]
    assert session.layers(1, *ALL)["pictures"].keys() == {"reference"}


def test_a_line_and_a_region_follow_the_moving_column(http):
    session = Session(http).send(3).send(seed=FAILING_SEED)
    height, width = SHAPE

    def values(kind, x0, y0, x1, y1):
        query = {"x0": x0 / width, "y0": y0 / height, "x1": x1 / width, "y1": y1 / height, "start": 1, "stop": 5}
        return unpack(http.get(f"{session.internal}/{kind}", params=query))["pictures"]["values"]

    along_row = values("line", 0.5, 2.5, width - 0.5, 2.5)
    np.testing.assert_allclose(along_row[:2], [session.array(1)[2], session.array(2)[2]], rtol=1e-6)
    assert np.isnan(along_row[2:]).all()
    in_column = values("region", 2, 1, 3, 5)
    np.testing.assert_allclose(in_column[:2, 0], [session.array(t)[1:5, 2].mean() for t in (1, 2)], rtol=1e-6)


@pytest.mark.parametrize(
    ("route", "status", "named"),
    [
        ("frames/1?layer=image", 404, "frame 1"),
        ("frames/0?layer=secret", 422, "layer"),
        ("line?x0=0&y0=0&x1=2&y1=1&start=0&stop=1", 422, "x1"),
        ("line?x0=nan&y0=0&x1=1&y1=1&start=0&stop=1", 422, "x0"),
        ("region?x0=0&y0=0&x1=1&y1=1&start=0&stop=1000000", 422, "stop"),
        ("series.gif?low=1&high=1&rate=10", 422, "high"),
    ],
)
def test_a_bad_request_names_its_cause(http, route, status, named):
    response = http.get(f"{Session(http).send().internal}/{route}")
    assert response.status_code == status
    assert named in response.json()["detail"]
