"""What counts as an edit of a model, and what does not."""

import functools
import json
import os
import runpy
import subprocess
import sys

import numpy as np
import pytest

from pfgp_hpc.fingerprint import fingerprint_of, sources
from pfgp_hpc.workers.spec import ModelSpec

SERVE = ["pfgp", "serve", "model.py:f"]


def changes(folder, files, edits, **table):
    """The parts that differ once the `files` have had their `edits`."""

    def look(texts):
        for name, text in texts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
            (folder / name).chmod(0o755)
        return fingerprint_of(ModelSpec(**table), folder, ignored=[folder / "job.toml"])

    before = look(files).stored(())
    return look(edits).changes_from(before)


@pytest.mark.parametrize(
    ("files", "edited"),
    [
        ({}, "model.py"),
        ({"model.py": "from loads import P"}, "loads.py"),
        ({"model.py": "import a", "a.py": "def f():\n  import loads as b"}, "loads.py"),
        ({"model.py": "from pack import loads"}, "pack/loads.py"),
        ({"model.py": "import pack.a", "pack/a.py": "from .loads import P"}, "pack/loads.py"),
        ({"model.py": "import p.q.a", "p/q/a.py": "from .. import loads"}, "p/loads.py"),
        ({"model.py": "import pack.a"}, "pack/__init__.py"),
        ({"model.py": "sys.path.insert(0, 'lib/py')\nimport loads"}, "lib/py/loads.py"),
        ({"model.py": "importlib.import_module('loads')"}, "loads.py"),
        ({"model.py": "import solver"}, "solver.so"),
        ({"model.py": "np.loadtxt('my loads.csv')"}, "my loads.csv"),
        ({"model.py": "open(HERE / 'data' / 'loads.json')"}, "data/loads.json"),
        ({"model.py": "run('./solve -q deck.inp')", "deck.inp": "*INCLUDE, INPUT=m.inp"}, "m.inp"),
        ({"model.py": "run('./solve -q')"}, "solve"),
        ({"model.py": "open(f'{HERE}/loads.txt')"}, "loads.txt"),
        ({"model.py": "run('go.sh')", "go.sh": '. "$HERE/loads.sh"'}, "loads.sh"),
        ({"model.py": "import a.b", "a/b.py": "P = HERE.parent / 'lib'\nimport c"}, "lib/c.py"),
    ],
)
def test_an_edit_of_what_a_python_file_imports_or_mentions_is_seen(tmp_path, files, edited):
    found = changes(tmp_path, files | {edited: "P = 0"}, {edited: "P = 3"}, command=SERVE)
    assert found == [edited.rpartition("/")[2]]


@pytest.mark.parametrize(
    ("table", "edited", "name"),
    [
        ({"command": ["pfgp", "serve", "--template=deck", "--", "s"]}, "deck", "deck"),
        ({"command": ["pfgp", "serve", "--read", "u python='my r.py:u'"]}, "my r.py", "my r.py"),
        ({"command": ["pfgp", "serve", "--copy", "case", "--", "s"]}, "case/0/U", "case/"),
        ({"command": ["./server", "case"]}, "case/0/U", "case/"),
        ({"command": ["sh", "-c", "cd . && exec python3 server.py"]}, "server.py", "server.py"),
        ({"command": ["{python}", "-m", "pack.server"]}, "pack/server.py", "server.py"),
        ({"command": ["solver"], "env": {"PATH": "BIN"}}, "bin/solver", "solver"),
        ({"command": SERVE, "env": {"PYTHONPATH": "far/away"}}, "far/away/loads.py", "loads.py"),
        ({"command": ["s"], "env": {"MESH": "a.msh"}}, "a.msh", "the file in model.env.MESH"),
        ({"command": ["s"], "config": {"m": ["a.msh"]}}, "a.msh", "the file in model.config"),
        ({"command": ["sh", "-c", "tables/*.txt"]}, "tables/a.txt", "tables/*.txt"),
        ({"image": "model.sif"}, "model.sif", "model.sif"),
        ({"image": "a.sif", "runtime_args": ["--bind", "./meshes:/m"]}, "meshes/a", "meshes/"),
    ],
)
def test_an_edit_of_what_a_job_names_is_seen(tmp_path, table, edited, name):
    table = json.loads(json.dumps(table).replace("BIN", str(tmp_path / "bin")))
    files = {"model.py": "import loads", edited: "P = 0"}
    assert changes(tmp_path, files, {edited: "P = 3"}, **table) == [name]


@pytest.mark.parametrize(
    "edits",
    [
        {"model.py": '"See notes.txt."  # Checked.\nimport numpy;open("job.toml");open("a.log")'},
        {"unused.py": "P = 3", "notes.txt": "more", "job.toml": "other", "a.log": "x", "out": "2"},
        {
            "case/__pycache__/a.pyc": "x",
            "case/.swap": "x",
            "case/pfgp-runs/a": "x",
            "case/b.log": "",
        },
    ],
)
def test_comments_results_and_other_files_are_no_edit(tmp_path, edits):
    text = '"""See notes.txt."""\nimport numpy\nopen("job.toml")\nopen("a.log")'
    files = dict.fromkeys(["unused.py", "notes.txt", "job.toml", "a.log", "out", "case/a"], "")
    command = [*SERVE, "--result", "out", "--copy", "case"]
    assert changes(tmp_path, files | {"model.py": text}, edits, command=command) == []


def test_a_file_that_is_only_mentioned_may_come_and_go(tmp_path):
    (tmp_path / "model.py").write_text("import loads\nopen('busy')")
    for name in ("busy", "loads.py"):
        (tmp_path / name).touch()
    before = fingerprint_of(ModelSpec(command=SERVE), tmp_path)
    for name in ("busy", "loads.py"):
        (tmp_path / name).unlink()
    after = fingerprint_of(ModelSpec(command=SERVE), tmp_path)
    assert after.changes_from(before.stored(())) == ["loads.py"]
    assert before.changes_from(after.stored(())) == ["loads.py"]


def test_a_file_too_large_to_read_is_known_by_its_date(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MOST_BYTES", 3)
    (tmp_path / "mesh").write_text("large")
    look = functools.partial(fingerprint_of, ModelSpec(command=["s", "mesh"]), tmp_path)
    before = look().stored(())
    assert look().changes_from(before) == []
    os.utime(tmp_path / "mesh", (1, 1))
    assert look().changes_from(before) == ["mesh"]


def test_an_image_is_known_by_its_digest_if_the_runtime_has_one(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    files, edits = ({"podman": f"#!/bin/sh\necho {digest}"} for digest in ("1a2b", "3c4d"))
    assert changes(tmp_path, files, edits, image="model") == ["the image"]
    (tmp_path / "podman").write_text("#!/bin/sh\nexit 125")
    assert not fingerprint_of(ModelSpec(image="model"), tmp_path).is_complete


PREAMBLE = """
import dataclasses, functools, logging, os, random, threading
import numpy as np
from scipy import interpolate, sparse, stats
"""
# Each defines f, and has a 7 that matters.
FUNCTIONS = {
    "a constant": "f = lambda x: x + 7",
    "an operator": "f = lambda x: x + 1 if 7 == 0x7 else x - 1",
    "a global": "P = 7\ndef f(x): return x + P",
    "a closure": "f = (lambda p: lambda x: x + p)(7)",
    "a default": "def f(x, *, p=7): return x + p",
    "a helper": "def g(x): return [x + 7 for _ in 'a']\ndef f(x): return g(x)",
    "a partial": "f = functools.partial(lambda p, x: x + p, 7)",
    "a keyword": "f = functools.partial(lambda x, p: x + p, p=7)",
    "a table": "P = {'a': {'b': [1, {'c', 'd', 7}]}}\ndef f(x): return P",
    "an array": "P = np.zeros(10**5); P[777] = 1\ndef f(x): return P @ x",
    "a long list": "P = [0.0] * 10**6 + [7.0]\ndef f(x): return P",
    "an object": "class M:\n  def __call__(s, x): return s.p\nf = M(); f.p = 7",
    "a base class": "class A:\n  p = 7\nclass M(A):\n  def g(s, x): return s.p\nf = M().g",
    "a property": "class M:\n  @property\n  def p(s): return 7\nm = M()\nf = lambda x: m.p",
    "a static method": "class M:\n  @staticmethod\n  def p(): return 7\nf = lambda x: M.p()",
    "slots": "@dataclasses.dataclass(slots=True)\nclass M: p: float\nm = M(7)\nf = lambda x: m.p",
    "a cache": "@functools.cache\ndef g(): return 7\nf = lambda x: g()",
    "a decorator": "@np.vectorize\ndef f(x): return x + 7",
    "a distribution": "law = stats.norm(7, 2)\ndef f(x): return law.cdf(x)",
    "a spline": "s = interpolate.CubicSpline([0, 1, 2], [0, 7, 0])\ndef f(x): return s(x)",
    "a factorisation": "f = sparse.linalg.factorized(7 * sparse.eye(3, format='csc'))",
    "a formula": "P = 7\nf = lambda x: eval('x + P')",
    "a variable": "os.environ['PRELOAD'] = '7'\nf = lambda x: os.getenv('PRELOAD')",
    "a choice": "a, b = [0], [1]\nc = {0x7: a}.get(7, b)\ndef f(x): return a, b, c",
    "beside the uncopyable": "T = threading.Lock(), logging.getLogger('a'), random.Random(), "
    "np.random.default_rng(), open(__file__), 7\ndef f(x): return T",
}


def fingerprint(folder, code):
    (folder / "script.py").write_text(PREAMBLE + code)
    names = runpy.run_path(str(folder / "script.py"))
    return fingerprint_of(ModelSpec(), folder, [names["f"]])


@pytest.mark.parametrize("code", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_function_is_known_by_its_code_and_all_that_it_reaches(tmp_path, code, monkeypatch):
    monkeypatch.setenv("PRELOAD", "0")
    before = fingerprint(tmp_path, code).stored(())
    np.random.seed(1)  # noqa: NPY002 (SciPy's distributions hold that generator.)
    assert fingerprint(tmp_path, f"# A comment.\n\n{code}").changes_from(before) == []
    assert fingerprint(tmp_path, code.replace("7", "8").replace("0x8", "0x7")).changes_from(before)


@pytest.mark.parametrize(
    "code",
    [
        "import loads\ndef f(x): return loads.P",
        "import loads\ndef f(x): return loads.g()",
        "from loads import g as f",
        "def f(x):\n  from loads import P",
        "def f(x): return open('loads.py').read()",
    ],
)
def test_a_function_is_known_by_the_modules_that_it_uses(tmp_path, monkeypatch, code):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    found = []
    for value in (0, 0, 3):
        (tmp_path / "loads.py").write_text(f"P = {value}\ndef g(): return P")
        found.append(fingerprint(tmp_path, code).digests)
        sys.modules.pop("loads", None)
    assert found[0] == found[1] != found[2]


def test_a_function_has_one_fingerprint_in_every_process(tmp_path):
    script = [PREAMBLE, "from pfgp_hpc.fingerprint import *", "from pfgp_hpc.workers.spec import *"]
    script += ["from pathlib import Path"]
    for code in FUNCTIONS.values():
        script += [code, "print(fingerprint_of(ModelSpec(), Path(), [f]).digests)"]
    (tmp_path / "script.py").write_text("\n".join(script))
    first, second = (
        subprocess.check_output(
            [sys.executable, "script.py"], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": seed}
        ).splitlines()
        for seed in "12"
    )
    assert first == second and len(set(first)) == len(FUNCTIONS)
