import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sblmri import InvalidInputError
from sblmri.io.npz_parts import encode_npz
from sblmri_service.config import Config
from sblmri_service.http import json_body
from sblmri_service.http.array_body import parse_npz
from tests.service.fuzzing import fuzz_parsers, run_schemathesis
from tests.service.samples import as_json, npz

CONFIG = Config()
SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, max_side=4)
NUMBERS = arrays.boolean_dtypes() | arrays.integer_dtypes() | arrays.floating_dtypes() | arrays.complex_number_dtypes()


def test_damaged_bodies_are_accepted_or_refused_and_nothing_else():
    counts = fuzz_parsers(rounds=600, seed=0)
    assert len(counts) == 10 and counts.total() == 3000


def test_schemathesis_finds_no_server_error(server, tmp_path):
    run = run_schemathesis(server, tmp_path, 5, "--phases", "examples,fuzzing")
    assert run.returncode == 0, run.stdout + run.stderr


@given(arrays.arrays(NUMBERS, SHAPES), st.sampled_from("CF"))
def test_any_numeric_array_survives_an_npz(array, order):
    fields = {"a": np.asarray(array, order=order)}
    for body in (npz(fields), memoryview(bytearray().join(encode_npz(fields)))):
        np.testing.assert_array_equal(parse_npz(body, 2**20)["a"], array, strict=True)
    with np.load(io.BytesIO(b"".join(encode_npz(fields | {"b": np.ones(2)})))) as saved:
        np.testing.assert_array_equal(saved["a"], array, strict=True)
        assert saved["b"].tolist() == [1, 1]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_large_npz_is_read_whole_and_one_changed_bit_is_noticed(save):
    array = np.random.default_rng(0).random(200_000)
    body = bytearray(npz({"a": array}, save))
    np.testing.assert_array_equal(parse_npz(bytes(body), 2**30)["a"], array)
    body[len(body) // 2] ^= 1
    with pytest.raises(InvalidInputError, match="damaged"):
        parse_npz(bytes(body), 2**30)


def test_only_the_bulk_of_a_client_s_body_is_read_in_place():
    fields = {"a": np.arange(3), "b": np.arange(20_000.0), "c": np.arange(9_000.0)}
    body = np.frombuffer(b"".join(encode_npz(fields)), np.uint8).copy()
    found = parse_npz(body.data, 2**30)
    np.testing.assert_equal(found, fields)
    assert [np.shares_memory(array, body) for array in found.values()] == [False, True, False]


@given(arrays.arrays(st.sampled_from([np.float64, np.complex128, np.int64, bool]), SHAPES))
def test_any_array_survives_json(array):
    np.testing.assert_array_equal(json_body.parse_arrays(as_json({"a": array}), CONFIG)["a"], array)


def test_a_long_list_is_read_in_pieces(monkeypatch):
    monkeypatch.setattr(json_body, "PIECE_CHARACTERS", 3)
    values = [1, 2, 3.5, 10**20, -4, 5e-7]
    assert json_body.parse_arrays(json.dumps({"a": values}).encode(), CONFIG)["a"].tolist() == values
    for bad in (b'{"a": [1111,]}', b'{"a": [    ,1]}', b'{"a": [1111,    ,1]}'):
        with pytest.raises(InvalidInputError, match="syntax"):
            json_body.parse_arrays(bad, CONFIG)
