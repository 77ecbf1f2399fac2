"""`pfgp serve --python`, with a real second environment that has nothing of ours."""

import math
import sys
import venv
from pathlib import Path

import pytest
from workers.support import PATIENCE

from pfgp_hpc.coupling.python_file import import_functions
from pfgp_hpc.coupling.serve import serve
from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.function import BoundFunction
from pfgp_hpc.workers.pool import local_pool
from pfgp_hpc.workers.spec import ModelSpec

MODEL = """
import os, shutil
import grid_solver, templates

def flow(b, a, factor=1):
    print("solving")
    if a == 1:
        raise ValueError("no convergence")
    if a == 2:
        os.kill(os.getpid(), 9)
    return {"loss": factor * grid_solver.solve(a, b), "found": bool(shutil.which("gridtool")),
            "network": object()}

def slopes(a, b, factor=1): return [[10, 1], [0, 0]]
"""
KINDS = """
import fractions, numpy
def array(x): return x @ [10, 1], numpy.ones((1, 2)), fractions.Fraction(1, 2), None
largest = max
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    venv.create(tmp_path / "grid env", symlinks=True)
    (packages,) = (tmp_path / "grid env").glob("lib/*/site-packages")
    (packages / "grid_solver.py").write_text("def solve(a, b): return 10 * a + b")
    (packages / "templates.py").touch()  # as one of our own files is called
    (tmp_path / "grid env/bin/gridtool").touch(0o755)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "kinds.py").write_text(KINDS)
    (tmp_path / "late.py").write_text("def f(a, b): import grid_solver")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    return tmp_path


def served(*words, **settings):
    return ModelSpec(command=["pfgp", "serve", *words], retries=0, **settings)


def test_a_function_runs_in_its_own_environment_and_outlives_its_crashes(folder):
    words = "model.py:flow", "--python", "grid env/bin/python", "--gradient", "slopes"
    with local_pool() as pool:
        pool.start(served(*words, outputs=["loss", "found"], config={"factor": 2}), folder, "ab")
        raised, killed, sound = (pool.submit(0, [a, 4]).result(PATIENCE) for a in (1, 2, 3))
        assert pool.submit(0, [3, 4], {0: 1}).result(PATIENCE).output == [10, 1]
    assert "ValueError: no convergence" in raised.reason
    assert "solving" in raised.log and "in flow" in raised.log and "function_host" not in raised.log
    assert "the interpreter was killed by signal 9" in killed.reason
    assert sound.output == [68, 1]


def test_a_missing_package_suggests_the_flag(folder):
    with pytest.raises(InputError, match=r"No module named 'grid_solver'\. If .* --python PATH"):
        serve(["model.py:flow"])
    with local_pool() as pool:
        pool.start(served("late.py:f"), folder, "ab")
        assert "--python PATH" in pool.submit(0, [0, 0]).result(PATIENCE).reason


def test_arrays_and_other_numbers_pass_as_they_do_in_this_process():
    (function,) = import_functions(Path("kinds.py"), ["array"], sys.executable)
    *numbers, last = BoundFunction(function, "array", ["a", "b"])([1.0, 2.0], {})
    assert numbers == [12, 1, 1, 0.5] and math.isnan(last)


@pytest.mark.parametrize(
    ("target", "python", "message"),
    [
        ("model.py:flow", "nowhere/python", "is no interpreter"),
        ("model.py:flow", "/bin/sh", "needs a working Python 3.7 or later"),
        ("model.py:flo", "grid env", "Did you mean 'flow'"),
        ("kinds.py:array", "grid env", "grid env/bin/python: Importing kinds.py, line 2 raised"),
        ("kinds.py:largest", sys.executable, "does not say what its parameters are"),
        ("solver", "grid env", "only to a function"),
    ],
)
def test_each_mistake_is_named(target, python, message):
    with pytest.raises(InputError, match=message):
        serve([target], inputs="a,b", python=python)
