"""Slices that alternate, drift or are moved, with no counter to say so."""

import itertools

import numpy as np
import pytest

from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import read_mrd
from sblmri.io.mrd.header import parse_header
from sblmri.raw.readout import Head, Placement, Role
from sblmri.raw.slices import MAX_ALTERNATING, SliceSorter
from tests.support import scans
from tests.support.scanner import exchange

PLANES = {
    "A": Placement((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "B": Placement((10, 20, 40), (0, 1, 0), (0, 0, 1), (1, 0, 0)),
    "C": Placement((0, 0, 8), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "T": Placement((0, 0, 0), (0, 1, 0), (-1, 0, 0), (0, 0, 1)),
    "a": Placement((2, 0, 3), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "?": Placement((0, 0, 0), (0, 0, 0), (0, 0, 0), (0, 0, 0)),
}


def numbers(planes, repetitions=None, counters=None, trajectory="cartesian"):
    sorter, found = SliceSorter(parse_header(scans.header(trajectory=trajectory))), []
    for plane, repetition, counter in zip(
        planes, repetitions or itertools.count(), counters or itertools.repeat(0), strict=False
    ):
        head = Head(role=Role.IMAGE, samples=8, coils=1, placement=PLANES.get(plane, plane))
        head.repetition, head.slice = int(repetition), int(counter)
        sorter.sort(head)
        found.append(head.slice)
    return "".join(f"{number:x}" for number in found)


@pytest.mark.parametrize(
    ("planes", "repetitions", "slices"),
    [
        pytest.param("ABABAB", None, "010101", id="alternating frames"),
        pytest.param("ACTACT", "000111", "012012", id="planes within a repetition"),
        pytest.param("AAABBB", None, "000000", id="a move"),
        pytest.param("AABBAA", None, "000000", id="a move and back"),
        pytest.param("ABABACAC", None, "01010101", id="one of two is moved"),
        pytest.param("AAABABAB", None, "00000101", id="a second plane joins"),
        pytest.param("AABB", "0101", "0011", id="a second cine with the same counters"),
        pytest.param("AaAa?A", "000111", "000000", id="a navigator's drift, and no place"),
    ],
)
def test_planes_are_sorted_by_where_they_lie(planes, repetitions, slices):
    assert numbers(planes, repetitions) == slices


def test_counted_slices_keep_their_numbers_and_never_share_one():
    assert numbers("ACAC", "0011", "5252") == "5252"
    assert numbers("ABC", "000", "001") == "012"


def test_spokes_may_state_their_own_directions():
    assert numbers("ATAT", "0011", trajectory="radial") == "0000"


def test_a_slice_that_never_rests_makes_a_bounded_number_of_series():
    sweep = [PLANES["A"]._replace(position=(0, 0, 10 * n)) for n in range(100)]
    assert len(set(numbers(sweep))) == MAX_ALTERNATING


def frame(plane, image, rows=None, **counters):
    fields = dict(zip(("position", "read_dir", "phase_dir", "slice_dir"), PLANES[plane], strict=True))
    return scans.readouts(scans.kspace_of(image), rows, **fields, **counters)


def test_alternating_planes_keep_their_own_priors(reconstruct):
    """Each object stands still, so only its own first frame can supply the rows that its second lacks."""
    objects = {"A": scans.picture(), "B": 3 * scans.picture(time=4)[::-1]}
    rows = [None, None, range(1, 24, 3), range(1, 24, 3)]
    lines = [line for t, plane in enumerate("ABAB") for line in frame(plane, objects[plane], rows[t], repetition=t)]
    series = reconstruct(scans.header(), lines)
    assert [len(images) for images in series] == [2, 2]
    assert max(scans.error_of(images[1], truth) for images, truth in zip(series, objects.values(), strict=True)) < 0.02


MOVED = [line for t, plane in enumerate("AABB") for line in frame(plane, scans.picture(time=t), repetition=t)]


def test_each_frame_of_a_file_has_its_own_place(tmp_path):
    (series,) = read_mrd(scans.write_hdf5(tmp_path / "scan.h5", scans.header(), MOVED), ReadOptions())
    places = [(frame.stamp.position_mm, frame.stamp.orientation) for frame in series.frames()]
    assert places == [(PLANES[name].position, PLANES[name].read + PLANES[name].phase) for name in "AABB"]


def test_each_reply_has_its_own_place(scanner_server):
    images, _ = exchange(scanner_server, scans.stream(scans.header(), MOVED))
    stated = [
        [image.position[:], *(image.meta[f"Image{axis}Dir"] for axis in ("Row", "Column", "Slice"))] for image in images
    ]
    assert np.array_equal(np.array(stated, float), [PLANES[name] for name in "AABB"])
