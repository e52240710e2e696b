"""A slice that moves to another plane starts afresh, live and refined."""

from dataclasses import replace

import numpy as np

import sblmri
from sblmri.solvers.kspace_step import MAPS_LEFT, NEW_PLANE
from sblmri.solvers.refine import refine
from tests.support.tracking import altered, heart, reconstruct, scan

AXIAL = (1, 0, 0, 0, 1, 0)


def placed(images, depth_mm):
    frames = scan(images, coils=4, fraction=0.4)
    return [altered(frame, maps=None, position_mm=(0, 0, depth_mm), orientation=AXIAL) for frame in frames]


def refined(frames):
    return list(refine(sblmri.Settings((32, 32), "cartesian"), lambda: (frame.measurements for frame in frames)))


def test_each_plane_gives_what_it_would_by_itself():
    first, second = placed(heart((32, 32), 4), 0), placed(heart((32, 32), 4).swapaxes(1, 2), 30)
    for solve in (reconstruct, refined):
        for together, apart in zip(solve(first + second), solve(first) + solve(second), strict=True):
            np.testing.assert_array_equal(together.image, apart.image)
    assert [NEW_PLANE in result.warnings for result in reconstruct(first + second)] == [t == 4 for t in range(8)]


def test_a_small_shift_keeps_the_past_and_given_maps_do_not_follow_to_a_new_plane():
    frames = scan(heart((32, 32), 3), coils=4, fraction=0.4)
    frames = [
        replace(frame, measurements=replace(frame.measurements, position_mm=place, orientation=AXIAL))
        for frame, place in zip(frames, [(0, 0, 0), (0.5, 0, 0), (0, 0, 30)], strict=True)
    ]
    results = reconstruct(frames)
    assert [result.method for result in results] == ["sbl", "sa-sbl-sl", "sbl"]
    assert MAPS_LEFT in results[2].warnings
