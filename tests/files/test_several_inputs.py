"""`sblmri reconstruct` with more than one input."""

import sys
from pathlib import Path

import numpy as np
import pytest

from sblmri import nmse
from sblmri_service.cli.main import main
from tests.support.files import coil_kspace, scene

IMAGE = scene(1, (16, 16))
KSPACE = coil_kspace(IMAGE, 1)[0]


def save(*names):
    """Each is as many times as bright as its number, from 1."""
    for number, name in enumerate(names, 1):
        Path(name).parent.mkdir(exist_ok=True)
        with Path(name).open("wb") as file:
            np.savez(file, kspace=number * KSPACE) if name.endswith("z") else np.save(file, number * KSPACE)


@pytest.fixture
def failing(sblmri, monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sblmri", "reconstruct", *arguments])
        with pytest.raises(SystemExit, match="1"):
            main()
        return capsys.readouterr()

    return run


def test_it_goes_on_past_a_bad_input_and_sums_up(failing, tmp_path):
    save("a.npz", "b.npz", "c.npz")
    Path("b.npz").write_bytes(Path("b.npz").read_bytes()[:100])
    out, err = failing("a.npz", "b.npz", "gone.npz", "c.npz", "-o", "out/{name}.npy", "--csv", "t.csv")
    *_, total, a, b, gone, c = out.splitlines()
    assert (total, a, c) == ("2 of 4 inputs reconstructed", "  done    a.npz", "  done    c.npz")
    assert b.startswith("  failed  b.npz") and "damaged" in b and "No such file" in gone
    assert err.endswith("error: 2 of 4 inputs failed\n")
    assert sorted(path.name for path in tmp_path.glob("out/*")) == ["a.npy", "c.npy"]
    assert nmse(np.load("out/c.npy"), 3 * IMAGE) < 1e-2 and Path("t-c.csv").exists()


@pytest.mark.parametrize(
    ("inputs", "output", "expected"),
    [
        (["a.npz", "b.npz", "a.npz"], "out.npy", ["out-a.npy", "out-b.npy"]),
        (["x/meas.npz", "y/meas.npz"], "{name}.npy", ["x-meas.npy", "y-meas.npy"]),
        (["a.npz", "a.npy"], "{name}/images.npy", ["a-npz/images.npy", "a-npy/images.npy"]),
        (["a.1.npz", "b.npz"], "out", ["out/a_1/sblmri-000001.dcm", "out/b/sblmri-000001.dcm"]),
        (["a.npz"], "{name}.npy", ["a.npy"]),
    ],
)
def test_each_input_gets_outputs_of_its_own(inputs, output, expected, sblmri, tmp_path):
    save(*inputs)
    sblmri("reconstruct", *inputs, "-o", output)
    files = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_file()}
    assert files == {*inputs, *expected}


def test_no_output_replaces_another_input_or_its_output(failing):
    save("a.npz", "out-a.npy")
    assert "would replace the input" in failing("a.npz", "out-a.npy", "-o", "out.npy").out
    assert np.array_equal(np.load("out-a.npy"), 2 * KSPACE)
    save("b.npz", "std-b.npz")
    assert "that of an earlier input" in failing("b.npz", "std-b.npz", "-o", "{name}.npy", "--std", "std.npy").out
