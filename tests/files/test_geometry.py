"""Geometry and the order of a scan."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sblmri import Geometry, Scan
from sblmri.io.simulated import simulated
from sblmri.io.solved import Solved
from sblmri.simulation.undersampling import Undersampling
from tests.support.files import read_one, save_dicom, scene

AXIAL, SAGITTAL = (1, 0, 0, 0, 1, 0), (0, 1, 0, 0, 0, -1)
VECTORS = st.tuples(*[st.floats(-3, 3)] * 3)


@settings(max_examples=25, derandomize=True)
@given(VECTORS, VECTORS, st.tuples(st.integers(1, 99), st.integers(1, 99)))
def test_the_corner_and_json_both_lead_back(turn, position, shape):
    geometry = Geometry.checked((2, 3), 5, None, position, Rotation.from_rotvec(turn).as_matrix()[:2])
    assert Geometry.from_json(json.loads(json.dumps(geometry.to_json()))) == geometry
    assert geometry.with_corner(geometry.corner_mm(shape), shape).position_mm == pytest.approx(position, abs=1e-9)


def test_the_first_stored_format_and_a_header_of_zeros():
    stored = {"pixel_spacing_mm": [1.5, 2], "slice_thickness_mm": None, "frame_seconds": 0.04}
    assert Geometry.from_json(stored) == Geometry((1.5, 2), None, 0.04)
    assert Geometry.checked((0, 0), np.nan, "soon", (0, 0, 0), np.zeros(6)) == Geometry()


def test_edge_letters():
    assert Geometry(orientation=AXIAL).edge_letters() == {"left": "R", "right": "L", "top": "A", "bottom": "P"}
    assert Geometry(orientation=(0.6, 0.8, 0, 0, 0, -1)).edge_letters() == {
        "left": "AR",
        "right": "PL",
        "top": "H",
        "bottom": "F",
    }


@pytest.mark.parametrize(("last", "order"), [(AXIAL, [0, 2, 1]), (SAGITTAL, [0, 1, 2]), (None, [0, 1, 2])])
def test_only_parallel_slices_are_ordered_by_position(last, order):
    places = [Geometry(position_mm=(0, 0, z), orientation=o) for z, o in ((0, AXIAL), (20, AXIAL), (10, last))]
    scan = Scan(Solved([], places[number], number, echo) for echo in (1, 0) for number in (2, 1, 0))
    assert [[(one.slice, one.contrast) for one in stack] for stack in scan.stacks] == [
        [(n, e) for n in order] for e in (0, 1)
    ]


def test_shrinking_keeps_the_image_in_place_and_a_stated_size_wins(tmp_path):
    path = save_dicom(tmp_path / "a.dcm", 100 * scene(1)[0])
    assert simulated(read_one(path), Undersampling(), (12, 10)).geometry.corner_mm((12, 10)) == pytest.approx(
        [0.625, 0.75, 0]
    )
    geometry = read_one(path, fov_mm=(48, 60), frame_ms=50).geometry
    assert (geometry.pixel_spacing_mm, geometry.frame_seconds) == ((2, 3), 0.05)
