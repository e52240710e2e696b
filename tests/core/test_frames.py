import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri import InvalidInputError, MissingExtraError, Settings, State, nmse, parse_frame, step
from sblmri.data.errors import import_extra
from sblmri.data.frames import MASK_INFERRED
from sblmri.data.limits import MAX_COILS, MAX_SIDE

CARTESIAN, RADIAL = Settings((6, 4), "cartesian"), Settings((6, 4), "noncartesian")
GAUSSIAN, MATRIX = Settings((6, 4)), Settings((6, 4), "matrix")
KSPACE = np.arange(1, 49).reshape(2, 6, 4) * (1 + 2j)


def test_every_way_to_send_lines_gives_the_same_measurements():
    mask = np.array([0, 1, 0, 1, 1, 0], bool)
    ways = [
        {"kspace": KSPACE, "mask": mask},
        {"kspace": KSPACE.astype(">c16"), "mask": np.repeat(mask[:, None], 4, axis=1).astype(float)},
        {"kspace": KSPACE[:, [4, 1, 3]], "lines": [4.0, 1.0, 3.0]},
        {"kspace": KSPACE * mask[:, None]},
    ]
    frames = [parse_frame(CARTESIAN, fields) for fields in ways]
    for frame in frames:
        assert frame.fields().keys() == {"kspace", "lines"}
        np.testing.assert_array_equal(frame.measurements.kspace, KSPACE[:, mask])
        assert frame.measurements.lines.tolist() == [1, 3, 4]
    assert [frame.warnings for frame in frames] == [(), (), (), (MASK_INFERRED,)]


@given(seed=st.integers(0, 1000), share=st.floats(0, 1))
def test_a_frame_survives_its_own_fields(seed, share):
    mask = np.random.default_rng(seed).random((6, 4)) < share
    fields = parse_frame(CARTESIAN, {"kspace": KSPACE, "mask": mask, "maps": KSPACE, "reference": KSPACE[0]}).fields()
    again = parse_frame(CARTESIAN, fields).fields()
    assert again.keys() == fields.keys()
    for name, array in fields.items():
        np.testing.assert_array_equal(again[name], array, strict=True)
    assert np.count_nonzero(again["kspace"]) == 2 * mask.sum()


@pytest.mark.parametrize(
    ("settings", "fields", "field", "words"),
    [
        (GAUSSIAN, {"y": [1.0]}, "seed", "nothing"),
        (GAUSSIAN, {"y": [1.0], "seed": 2**32}, "seed", "4294967295"),
        (GAUSSIAN, {"y": [1.0], "seed": 0.5}, "seed", "whole"),
        (GAUSSIAN, {"y": [], "seed": 0}, "y", r"shape \(0,\)"),
        (GAUSSIAN, {"y": [1.0, np.nan], "seed": 0}, "y", r"NaN or infinity at \(1,\)"),
        (GAUSSIAN, {"y": ["1"], "seed": 0}, "y", "numbers"),
        (GAUSSIAN, {"y": [[1], [1, 2]], "seed": 0}, "y", "unequal"),
        (GAUSSIAN, {"y": [1.0], "seed": 0, "kspace": [1]}, "kspace", "unknown field"),
        (GAUSSIAN, {"y": [1.0], "seed": 0, "reference": np.ones((4, 6))}, "reference", r"\(6, 4\), got shape \(4, 6\)"),
        (MATRIX, {"y": [1.0], "matrix": np.ones((2, 24))}, "matrix", r"\(1, 24\)"),
        (CARTESIAN, {"kspace": KSPACE.swapaxes(1, 2)}, "kspace", r"\(2, 4, 6\)"),
        (CARTESIAN, {"kspace": np.ones((MAX_COILS + 1, 6, 4))}, "kspace", f"1 to {MAX_COILS} coils"),
        (CARTESIAN, {"kspace": KSPACE * 1e40}, "kspace", "largest value"),
        (CARTESIAN, {"kspace": KSPACE, "mask": np.full(6, 0.5)}, "mask", "0 and 1"),
        (CARTESIAN, {"kspace": KSPACE, "mask": np.ones(4)}, "mask", r"\(6,\)"),
        (CARTESIAN, {"kspace": KSPACE[:, :2], "lines": [1, 1]}, "lines", "row 1 more than once"),
        (CARTESIAN, {"kspace": KSPACE[:, :2], "lines": [-1, 1]}, "lines", "0 to 5"),
        (CARTESIAN, {"kspace": KSPACE, "maps": KSPACE[0]}, "maps", r"\(2, 6, 4\)"),
        (CARTESIAN, {"kspace": KSPACE, "maps": 0 * KSPACE}, "maps", "only zeros"),
        (CARTESIAN, {"kspace": KSPACE, "noise": np.ones((3, 99))}, "noise", "2 coils"),
        (CARTESIAN, {"kspace": KSPACE, "noise": np.ones((99, 2))}, "noise", r"\(coil, sample\) with 16 to"),
        (CARTESIAN, {"kspace": KSPACE, "noise": np.zeros((2, 99))}, "noise", "only zeros"),
        (CARTESIAN, {"kspace": KSPACE, "calibration": np.ones((2, 4, 6))}, "calibration", r"no larger than \(6, 4\)"),
        (CARTESIAN, KSPACE, "fields", "a dict .*'kspace'.* ndarray"),
        ((6, 4), {"kspace": KSPACE}, "settings", "a Settings"),
        (RADIAL, {"kspace": [1, 2], "trajectory": [[0, 0]]}, "trajectory", r"\(2, 2\)"),
        (RADIAL, {"kspace": [1], "trajectory": [[0, 250]]}, "trajectory", "cycles per field of view"),
    ],
)
def test_a_bad_frame_is_refused_by_name(settings, fields, field, words):
    with pytest.raises(InvalidInputError, match=words) as caught:
        parse_frame(settings, fields)
    assert caught.value.field == field


@pytest.mark.parametrize(
    "setting",
    [
        {"shape": (65, 64), "operator": "matrix"},
        {"shape": (129, 128)},
        {"shape": (0, 4)},
        {"shape": (MAX_SIDE + 1, 4), "operator": "cartesian"},
        {"operator": "fft"},
        {"method": "bp"},
        {"prior": "none"},
        {"wavelet": "bior2.2"},
        {"wavelet": "dmey"},
        {"levels": 0},
        {"effort": 6},
        {"noise_std": float("nan")},
    ],
)
def test_a_bad_setting_is_refused_by_name(setting):
    with pytest.raises(InvalidInputError) as caught:
        Settings(**{"shape": (4, 4)} | setting)
    assert caught.value.field == next(iter(setting))


def test_a_frame_must_fit_the_ones_before():
    with pytest.raises(InvalidInputError, match="none was sent before"):
        step(State(MATRIX), parse_frame(MATRIX, {"y": [1.0]}).measurements)
    state, _ = step(State(CARTESIAN), parse_frame(CARTESIAN, {"kspace": KSPACE}).measurements)
    with pytest.raises(InvalidInputError, match="expected 2 coils"):
        step(state, parse_frame(CARTESIAN, {"kspace": KSPACE[0]}).measurements)


def test_nmse_says_what_to_pass():
    _, result = step(State(CARTESIAN), parse_frame(CARTESIAN, {"kspace": KSPACE}).measurements)
    with pytest.raises(InvalidInputError, match=r"image: expected an array, such as a result's \.image"):
        nmse(result, result.image)


def test_a_missing_extra_names_a_command_for_this_interpreter():
    with pytest.raises(MissingExtraError, match="the 'noncartesian' extra") as caught:
        import_extra("not_a_module_of_any_extra", "noncartesian")
    assert sys.executable in str(caught.value)
    assert '"finufft' in str(caught.value)


def test_nmse_neither_wraps_nor_overflows():
    assert nmse(np.array([1], np.uint8), np.array([2], np.uint8)) == 0.25
    for size in (1e-25, 1e-21, 1, 1e25):
        for shape in ((1,), (3, 4)):
            image = np.full(shape, size * 1j, np.complex64)
            assert nmse(image, 3 * image) == pytest.approx(4 / 9)
    assert nmse([1.0], [0.0]) is None
