"""A frame's time and place, moves between places, and the rule for normal heartbeats."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sblmri import InvalidInputError, Settings
from sblmri.data.continuity import Continuity
from sblmri.data.cycle import Cycle, judge_beats, judge_intervals
from sblmri.data.frames import parse_frame
from sblmri.data.stamp import MoveKind, Stamp, move_between

SETTINGS = Settings((8, 8), "noncartesian")
STAMP = Stamp(1.7e9 + 0.001, 0.0, (1.0, -2.0, 3.0), (0.0, 1.0, 0.0, 0.0, 0.0, -1.0))


def spokes(samples=6, **fields):
    return parse_frame(SETTINGS, {"kspace": np.ones(samples), "trajectory": np.zeros((samples, 2)), **fields})


def test_the_fields_survive_being_stored():
    timed = spokes(**STAMP.to_json(), sample_times=np.arange(6) / 1024, field_map=np.eye(8))
    again = parse_frame(SETTINGS, timed.fields())
    assert again.stamp == STAMP == Stamp.of(json.loads(json.dumps(STAMP.to_json())))
    assert again.measurements.sample_times.tolist() == [n / 1024 for n in range(6)]
    assert np.array_equal(again.measurements.field_map, np.eye(8))
    assert parse_frame(Settings((8, 8), "cartesian"), {"kspace": np.ones((8, 8)), **STAMP.to_json()}).stamp == STAMP


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("time_seconds", np.nan),
        ("time_seconds", [1, 2]),
        ("time_seconds", "noon"),
        ("trigger_seconds", -0.1),
        ("trigger_seconds", 350),
        ("position_mm", [1, 2]),
        ("orientation", [1, 0, 0, 1, 0, 0]),
        ("sample_times", np.arange(6.0)),
        ("sample_times", np.zeros(5)),
        ("field_map", np.zeros((8, 9))),
        ("field_map", np.full((8, 8), 1j)),
    ],
)
def test_a_bad_field_is_refused_by_name(field, value):
    with pytest.raises(InvalidInputError) as refusal:
        spokes(**{field: value})
    assert refusal.value.field == field


def test_sample_times_last_as_long_as_they_fit():
    timed = Continuity().after(spokes(sample_times=np.zeros(6)).measurements)
    assert timed.after(spokes(field_map=np.eye(8)).measurements) == timed
    for before, frame in ((timed, spokes(7)), (Continuity(), spokes(field_map=np.eye(8)))):
        with pytest.raises(InvalidInputError, match="sample_times"):
            before.after(frame.measurements)


MOVES = [
    ((0, 0, 0), (0, 0, 0), MoveKind.NONE),
    ((3, -4, 0), (0, 0, 5), MoveKind.SMALL),
    ((0, 0, 8), (0, 0, 0), MoveKind.PLANE),
    ((60, 0, 0), (0, 0, 0), MoveKind.PLANE),
    ((0, 0, 0), (0, 0, 90), MoveKind.PLANE),
    ((0, 0, 0), (180, 0, 0), MoveKind.PLANE),
    ((0, 0, 0), (0, 10, 0), MoveKind.PLANE),
]


@given(st.sampled_from(MOVES), st.tuples(*[st.floats(-3, 3)] * 3))
def test_a_move_is_the_same_in_any_oblique_plane_and_with_rounded_cosines(move, oblique):
    (step, turn, kind), plane = move, Rotation.from_rotvec(oblique)
    turned = plane * Rotation.from_rotvec(turn, degrees=True)
    before = Stamp(None, None, (0, 0, 0), tuple(plane.as_matrix().T[:2].ravel()))
    found = move_between(
        before, Stamp(None, None, tuple(plane.apply(step)), tuple(turned.as_matrix().T[:2].ravel().round(3)))
    )
    assert (found.kind, bool(found)) == (kind, kind != MoveKind.NONE)
    assert (*found.shift_mm[::-1], found.through_mm) == pytest.approx(step, abs=1e-6)
    assert any(turn[:2]) or found.turn_degrees == pytest.approx(turn[2], abs=0.1)


def test_an_unknown_place_is_no_move():
    assert not move_between(STAMP, Stamp())
    assert Stamp(5.0).following(STAMP) == Stamp(5.0, None, STAMP.position_mm, STAMP.orientation)


def test_abnormal_beats_are_named():
    cycle = Cycle.of_beats(20, judge_beats(np.cumsum([0, 0.9, 1.1, 0.55, 1.1, 1, 2, 1])))
    assert [beat.rejected for beat in cycle.beats] == [None, None, "ectopic", "after ectopic", None, "long", None]
    assert (cycle.rr_seconds, cycle.beats_used, cycle.beats_rejected) == (pytest.approx(1), 4, 3)
    assert Cycle.from_json(json.loads(json.dumps(cycle.to_json()))) == cycle


def test_the_usual_beat_is_one_of_the_two_rhythms():
    assert judge_intervals([1, 1, 1, 2, 2, 2]).count(None) == 3
