import csv
import subprocess
import sys

import imageio.v3 as iio
import numpy as np
import pytest

from sblmri import InvalidInputError
from sblmri.simulation.phantom import paper_series
from sblmri_service.cli.reproduce import reproduce

METHODS = {"sbl", "sa-sbl-nsl", "sa-sbl-sl", "bp", "mbp"}


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_command_writes_plots_and_tables_that_depend_only_on_the_seed(tmp_path):
    folder = tmp_path / "new" / "folder"
    flags = ["1", "3", "--runs", "2", "--seed", "5", "--jobs", "2", "-o", str(folder)]
    subprocess.run([sys.executable, "-m", "sblmri_service", "reproduce", *flags], check=True, capture_output=True)
    rows = table(folder / "experiment-1.csv")
    assert list(rows[0]) == ["x", "method", "value"]
    assert {row["method"] for row in rows if row["x"] == "0.5"} == METHODS
    assert all(float(r["low"]) <= float(r["value"]) <= float(r["high"]) for r in table(folder / "intervals-3.csv"))
    assert iio.imread(folder / "experiment-1.png").std() > 10

    for seed in (5, 6):
        reproduce([3], tmp_path, runs=2, seed=seed, jobs=1)
        assert (table(tmp_path / "experiment-3.csv") == table(folder / "experiment-3.csv")) == (seed == 5)


def test_experiment_7_reads_the_users_images(tmp_path):
    np.save(tmp_path / "images.npy", 1000 * np.stack(list(paper_series((40, 48), 3))))
    reproduce([7], tmp_path, runs=1, images=tmp_path / "images.npy", frames=1, jobs=1)
    rows = table(tmp_path / "experiment-7.csv")
    assert {row["method"] for row in rows} == METHODS
    assert all(row["x"] == "0" and float(row["value"]) < 1e-6 for row in rows)


@pytest.mark.parametrize(
    ("arguments", "field"), [({"numbers": [8]}, "N"), ({"runs": 0}, "--runs"), ({"seed": -1}, "--seed")]
)
def test_a_bad_argument_is_named_before_anything_is_written(tmp_path, arguments, field):
    with pytest.raises(InvalidInputError) as error:
        reproduce(output=tmp_path / "out", **arguments)
    assert error.value.field == field
    assert not (tmp_path / "out").exists()
