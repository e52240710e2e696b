"""The kernels' machine code: never stale, the same from the cache, and all there after a warm-up."""

import ast
import errno
import importlib
import pkgutil
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching
from numba.core.dispatcher import Dispatcher

from sblmri.solvers import compiled
from sblmri.solvers.compiled import numba_internals as jit

SOLVERS = Path(compiled.__file__).parents[1]
ROOT = Path(__file__).parents[2]

WORK_AFTER_A_WARM_UP = """
from benchmarks import family, solving
from sblmri.simulation.undersampling import Undersampling
from sblmri.solvers.step import warm_up
from tests.tracking.test_compilation import kernels

def compiled():
    return {(kernel.__name__, signature) for kernel in kernels() for signature in kernel.signatures}

warm_up()
ready = compiled()
for plan, view in ((Undersampling("interleaved", coils=8, acceleration=2), 0.7), (Undersampling("radial", coils=2), 1)):
    case = family.generate(family.Recipe(2, (45, 37), "heart", plan, breath=3, view=view, frames=6))
    solving.live(case), solving.refined(case)
assert ready and compiled() == ready, compiled() - ready
"""


def kernels():
    names = (f"{compiled.__name__}.{module.name}" for module in pkgutil.iter_modules(compiled.__path__))
    members = (member for name in names for member in vars(importlib.import_module(name)).values())
    return {member for member in members if isinstance(member, Dispatcher)}


def test_no_kernel_may_reorder_a_sum():
    """With `reassoc`, freshly compiled code and cached code differ in their last bits."""
    allowed = [kernel.targetoptions.get("fastmath") or set() for kernel in kernels()]
    assert len(allowed) > 10
    assert all(isinstance(flags, set) and not flags & {"reassoc", "fast"} for flags in allowed)


def test_a_change_in_any_source_outdates_the_cache(tmp_path):
    copy = Path(shutil.copytree(SOLVERS, tmp_path / "solvers", ignore=shutil.ignore_patterns("__pycache__")))
    (copy / "loop.py").write_text("def loop():\n    return 1\n")

    def stamp():
        decorate = runpy.run_path(str(copy / "compiled" / "numba_internals.py"))["kernel"]
        return decorate(runpy.run_path(str(copy / "loop.py"))["loop"])._cache._files[0]._source_stamp

    stamps = [stamp()]
    assert stamp() == stamps[0]
    for source in jit.SOURCES:
        with (copy / source.relative_to(SOLVERS)).open("a") as file:
            file.write("\n")
        stamps.append(stamp())
    assert len(set(stamps)) == len(jit.SOURCES) + 1


def test_numba_passes_over_code_that_was_cached_under_another_stamp(tmp_path, monkeypatch):
    (tmp_path / "a_cached_loop.py").write_text("def loop():\n    return CONSTANT\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("a_cached_loop")

    def run(constant, stamp):
        module.CONSTANT = constant
        monkeypatch.setattr(jit, "_FINGERPRINT", stamp)
        return jit.kernel(module.loop)()

    assert [run(1, "old"), run(2, "old"), run(3, "new")] == [1, 1, 3]


@pytest.mark.parametrize("fault", ["a removed class", ".nbi", ".nbc"])
def test_a_cache_that_cannot_be_read_is_made_again(fault, tmp_path, monkeypatch):
    source = (
        "from collections import namedtuple\nOld = namedtuple('Old', 'x')\ndef loop(scratch):\n    return scratch[0]\n"
    )
    (tmp_path / "an_upgraded_loop.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("an_upgraded_loop")
    try:
        assert jit.kernel(module.loop)(module.Old(1)) == 1
        if fault == "a removed class":
            del module.Old
        else:
            next(Path(jit.kernel(module.loop).stats.cache_path).glob(f"*{fault}")).write_bytes(b"")
        scratch = getattr(module, "Old", lambda x: (x,))(2)
        assert jit.kernel(module.loop)(scratch) == 2
        assert (again := jit.kernel(module.loop))(scratch) == 2
        assert again.stats.cache_hits
    finally:
        del sys.modules[module.__name__]


def test_a_full_or_read_only_cache_neither_stops_a_kernel_nor_hides_or_outdates_its_code(tmp_path, monkeypatch):
    (tmp_path / "a_loop_on_a_full_disk.py").write_text("def loop():\n    return CONSTANT\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("a_loop_on_a_full_disk")

    def refuse(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    module.CONSTANT = 1
    assert jit.kernel(module.loop)() == 1
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
        patch.setattr(caching.tempfile, "TemporaryFile", refuse)
        assert (again := jit.kernel(module.loop))() == 1
        assert again.stats.cache_hits
    module.CONSTANT = 2
    monkeypatch.setattr(jit, "_FINGERPRINT", "after an upgrade")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", refuse)
    assert [jit.kernel(module.loop)() for _ in range(2)] == [2, 2]


@pytest.mark.parametrize("source", jit.SOURCES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_kernels_and_their_constants_take_nothing_from_outside_the_sources(source):
    tree, foreign = ast.parse(source.read_text("utf-8")), set()
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sblmri"):
            origin = importlib.import_module(node.module)
            for name in node.names:
                path = getattr(getattr(origin, name.name), "__file__", origin.__file__)
                foreign |= set() if Path(path) in jit.SOURCES else {name.asname or name.name}
    code = [node for node in tree.body if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]).isupper()]
    for node in tree.body:
        if isinstance(node, ast.FunctionDef) and {*map(ast.unparse, node.decorator_list)} & {
            "kernel",
            "part",
            "inline",
        }:
            code += node.body
    assert not foreign & {name.id for node in code for name in ast.walk(node) if isinstance(name, ast.Name)}
    assert {Path(kernel.py_func.__code__.co_filename) for kernel in kernels()} <= set(jit.SOURCES)


def test_a_warm_up_leaves_no_kernel_to_compile():
    done = subprocess.run([sys.executable, "-c", WORK_AFTER_A_WARM_UP], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
