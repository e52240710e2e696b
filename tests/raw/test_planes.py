"""The split of a 3-D frame into planes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sblmri import InvalidInputError
from sblmri.data.geometry import Geometry
from sblmri.data.series import MeasuredSeries
from sblmri.operators.fourier import to_kspace
from sblmri.raw.plane_series import plane_series
from sblmri.raw.volume import plane_geometries, split_cartesian, split_stack

RNG = np.random.default_rng(0)
VOLUMES = RNG.standard_normal((3, 2, 5, 6, 7, 2)) @ [1, 1j]


def test_planes_hold_the_volumes_own_k_space_and_the_source_is_read_once():
    masks, reads = RNG.random((3, 5, 6)) < 0.4, []

    def volumes():
        reads.append(1)
        return (split_cartesian(to_kspace(v, (1, 2, 3)), m, maps=v) for v, m in zip(VOLUMES, masks, strict=True))

    whole = MeasuredSeries(shape=(5, 6), count=3, understood="", geometry=Geometry(), operator="cartesian", frames=list)
    with ThreadPoolExecutor(3) as pool:
        planes = list(pool.map(lambda series: list(series.frames()), plane_series(whole, volumes, 7)))
    assert (len(planes), reads) == (7, [1])
    for x, t in np.ndindex(7, 3):
        frame, image = planes[x][t].measurements, VOLUMES[t, ..., x]
        assert np.array_equal(frame.mask, masks[t])
        np.testing.assert_allclose(frame.kspace, (to_kspace(image) * masks[t])[:, frame.lines], atol=1e-5)
        np.testing.assert_allclose(frame.maps, image, atol=1e-5)


def test_a_stack_gives_slices_unless_kz_has_gaps():
    samples, trajectory = VOLUMES[0, ..., 0], RNG.random((6, 2))
    kspace = to_kspace(samples, (1,))
    np.testing.assert_allclose(
        split_stack(kspace, trajectory).frame(3, (4, 4)).measurements.kspace, samples[:, 3], 1e-4
    )
    kspace[:, 2] = 0
    with pytest.raises(InvalidInputError, match="gaps along kz"):
        split_stack(kspace, trajectory)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_voxel_lies_in_one_place_whichever_way_the_volume_is_cut(sign):
    middle, along_z = Geometry((2, 3), 4, None, (10, 20, 30), (0, 1, 0, 0, 0, -1)), (-sign, 0, 0)
    z, y, x = 4, 1, 6
    expected = np.add((10, 20, 30), (-sign * 4 * (z - 2), 3 * (x - 3), -2 * (y - 3)))
    for axis, count, plane, shape, pixel in (("x", 7, x, (5, 6), (z, y)), ("z", 5, z, (6, 7), (y, x))):
        geometry = plane_geometries(middle, axis, count, along_z)[plane]
        down, across = np.multiply(geometry.pixel_spacing_mm, pixel)
        place = geometry.corner_mm(shape) + across * geometry.axes[0] + down * geometry.axes[1]
        np.testing.assert_allclose(place, expected)
