"""The promises that the shape of the code keeps."""

import ast
from functools import cache
from pathlib import Path

import sblmri

CORE = Path(sblmri.__file__).parent


def statements(node):
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield child
            yield from statements(child)


@cache
def imports_of(path):
    nodes = statements(ast.parse(path.read_text(encoding="utf-8")))
    imports = (node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom))
    return [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for node in imports for alias in node.names]


def test_core_knows_nothing_of_the_service():
    found = {name.split(".")[0] for path in CORE.rglob("*.py") for name in imports_of(path)}
    assert "numpy" in found
    assert not found & {"sblmri_service", "sblmri_frontend", "fastapi", "httpx", "sqlite3", "distributed"}


def test_core_imports_nothing_that_windows_lacks():
    found = {name.split(".")[0] for path in CORE.rglob("*.py") for name in imports_of(path)}
    assert "os" in found and not found & {"fcntl", "resource", "pwd", "grp", "termios", "uvloop"}


def test_no_solver_can_reach_a_reference_image():
    solvers = [path for folder in ("solvers", "calibration") for path in (CORE / folder).rglob("*.py")]
    found = {name for path in solvers for name in imports_of(path)}
    assert "sblmri.data.measurements.KspaceMeasurements" in found
    forbidden = "sblmri.data.frames", "sblmri.data.scoring", "sblmri.Frame"
    assert not [name for name in found if name.startswith(forbidden)]


def test_the_public_names():
    assert set(sblmri.__all__) == {
        *("Settings", "Frame", "parse_frame", "State", "step", "Result", "nmse"),
        *("reconstruct", "Reconstruction", "Scan", "Geometry"),
        *("Model", "Parameters", "Encoding", "Predictor"),
        *("solve", "Solution", "sparsify"),
        *("SblmriError", "InvalidInputError", "SolverError", "MissingExtraError"),
    }
    assert all(hasattr(sblmri, name) for name in sblmri.__all__)
