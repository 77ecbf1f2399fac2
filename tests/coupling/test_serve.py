"""`pfgp serve`, for functions and for programs."""

import math
import shutil
import sys
from pathlib import Path

import pytest
import requests
import umbridge
from hypothesis import given, settings
from hypothesis import strategies as st
from workers.support import PATIENCE, PFGP, listening

from pfgp_hpc.coupling.executable import Executable, fill
from pfgp_hpc.coupling.printout import read_numbers
from pfgp_hpc.coupling.python_file import import_function
from pfgp_hpc.coupling.serve import ModelServer, serve
from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.workers.function import BoundFunction
from pfgp_hpc.workers.outcome import RunCrashed
from pfgp_hpc.workers.pool import local_pool
from pfgp_hpc.workers.spec import ModelSpec

FUNCTIONS = """
import math
from neighbour_of_model import TEN

def by_name(b, a, factor=1): return factor * (TEN * a + b)
def in_order(p, q, factor=1): return factor * (TEN * p + q)
def as_array(x, factor=1): return factor * (x @ [TEN, 1])
def half_named(b, q): return 0
def roots(x): return math.sqrt(x[0]), math.nan if x[1] else 0
largest = max
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "my model.py").write_text(FUNCTIONS)
    (tmp_path / "neighbour_of_model.py").write_text("TEN = 10")
    (tmp_path / "broken.py").write_text("\nimport no_such_package")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.mark.parametrize("name", ["by_name", "in_order", "as_array"])
def test_a_function_is_called_as_its_signature_asks(name):
    function = BoundFunction(import_function(Path("my model.py"), name), name, ["a", "b"])
    assert function([1.0, 2.0], {}) == [12.0]
    assert function([1.0, 2.0], {"factor": 3}) == [36.0]


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (["missing.py:f"], {}, "missing.py does not exist"),
        (["my model.py"], {}, "Name the function too"),
        (["my model.py:by_nam"], {}, "Did you mean 'by_name'"),
        (["my model.py:largest"], {"inputs": "2"}, "does not say what its parameters are"),
        (["broken.py:f"], {}, "line 2 raised ModuleNotFoundError"),
        (["my model.py:as_array"], {}, "how many inputs"),
        (["my model.py:in_order"], {"inputs": "3"}, r"takes 2 arguments \(p, q\), but there are 3"),
        (["my model.py:half_named"], {"inputs": "a,b"}, "'b' would be passed to half_named as q"),
        (["my model.py:in_order"], {"inputs": "a,a"}, "different names"),
        (["my model.py:in_order"], {"inputs": "0"}, "different names"),
        (["my model.py:in_order"], {"outputs": 0}, "at least 1"),
        (["my model.py:in_order"], {"result": "out"}, "only to a program"),
        (["echo", "{{a}}"], {}, "--inputs"),
        (["broken.py", "{{a}}"], {"inputs": "a"}, r'write "\./broken.py"'),
        (["echo", "{{a}}"], {"inputs": "a", "labels": [""]}, "--label needs"),
        (["./solver", "{{a}}"], {"inputs": "a"}, "does not exist or is not executable"),
        (["echo", "{{a}}", "{{c}}"], {"inputs": "a,b"}, r"field \{\{b\}\}.*fields are: a, c"),
        (["echo"], {"inputs": "a", "templates": [Path("deck")]}, "template deck does not exist"),
        (["echo", "{{a}}"], {"inputs": "a", "copies": [Path("mesh")]}, "mesh does not exist"),
        (["echo", "{{a}}"], {"inputs": "a", "result": "../out"}, "inside the run's folder"),
        (["echo", "{{a}}"], {"inputs": "a", "labels": ["x"], "outputs": 2}, "must be 1, not 2"),
    ],
)
def test_a_mistake_is_named_before_serving(target, options, message):
    with pytest.raises(InputError, match=message):
        serve(target, **options)


def test_the_umbridge_client_understands_the_server(folder, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with listening([PFGP, "serve", "my model.py:in_order"], folder) as (url, _):
        model = umbridge.HTTPModel(url, "forward")
        assert (model.get_input_sizes(), model.get_output_sizes()) == ([2], [1])
        assert model([[1, 2]], {"factor": 2}) == [[24.0]]
        assert not model.supports_gradient()
        for wrong in ([[1]], [[1, "2"]], [[1, 2], [3]]):
            with pytest.raises(Exception, match="InvalidInput"):
                model(wrong)
        assert requests.post(f"{url}/Evaluate", data=b"\xff{", timeout=PATIENCE).status_code == 400
        with pytest.raises(InputError, match="Cannot listen"):
            serve(["my model.py:in_order"], port=int(url.rpartition(":")[2]))


def test_a_functions_failure_reaches_the_record(folder):
    spec = ModelSpec(command=["pfgp", "serve", "my model.py:roots", "--outputs", "2"], retries=0)
    with local_pool() as pool:
        pool.start(spec, folder, ["a", "b"])
        good, nan, raised = (
            pool.submit(0, point).result(PATIENCE) for point in ([4, 0], [4, 1], [-4, 0])
        )
    assert (good.output, nan.reason) == ([2.0, 0.0], "output 1 is NaN")
    assert raised.reason.startswith("ValueError: ")
    assert 'my model.py", line 9, in roots' in raised.log


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        (" 1.5D-3\r\n-2.d+2 .5q0", [1.5e-3, -200, 0.5]),
        ("0.1234-100 0.5+101", [1.234e-101, 5e100]),
        ("1.0E+00-2.0E+00-3.5-4.5", [1, -2, -3.5, -4.5]),
        ("1.0-100.5", [1, -100.5]),
        ("x1 = 3, sigma_22: -4e2; v1.2.3", [3, -400]),
        ("NaN -Infinity information", [math.nan, -math.inf]),
    ],
)
def test_numbers_as_solvers_print_them(text, numbers):
    assert read_numbers(text) == pytest.approx(numbers, rel=1e-15, abs=0, nan_ok=True)


def test_a_label_picks_the_number_after_its_last_occurrence():
    text = "step 1 stress = 5\nstep 2 stress = 6.0D+1 MPa\nlift (N):\n  -3, done"
    assert read_numbers(text, ["lift (N)", "stress"]) == [-3, 60]


@pytest.mark.parametrize("text", ["stress = ******\nsteps = 4", "stress = 1,5", "strain = 2"])
def test_a_label_never_picks_some_other_number(text):
    with pytest.raises(RunCrashed, match="'stress'"):
        read_numbers(text, ["stress"])


@pytest.mark.parametrize(
    "line",
    [
        "STRESS = 19,786.9 psi",
        "STRESS = 1,234,567",
        "STRESS = 19.786,9",
        "STRESS = 1.234.567",
        "STRESS = 19 786.9",
        "STRESS = 19'786.9",
        "STRESS = 1.9 x 10^4",
        "STRESS = 1.9E+ 4",
        "STRESS 1 = 197.3",
        "STRESS-1 (MPa): 197.3",
        "STRESS 1 197.3",
        "STRESS = 197.3\nALLOWABLE STRESS = 355",
        "MAX. STRESS = 197.3\nMIN. STRESS = 3",
        "STRESS = ****\nALLOWABLE STRESS = 355",
        "STRAIN STRESS\n0.1 197.3",
    ],
)
def test_a_doubtful_number_is_refused_with_its_line(line):
    with pytest.raises(RunCrashed) as refusal:
        read_numbers(f"SOLVER 2.1\n{line}\nDONE", ["STRESS"])
    assert all(part in str(refusal.value) for part in line.splitlines())


@pytest.mark.parametrize(
    ("label", "text"),
    [
        ("STRESS 1", "STRESS 1 = 197\nSTRESS 12 = 5"),
        ("STRESS", "STRESS = 197 MPa\nPRESTRESS = 5\nSTRESS_MAX = 355"),
        ("STRESS", "LINEAR STRESS ANALYSIS\nMAX STRESS = 5\nMAX STRESS = 197, STRAIN = 2"),
        ("STRESS", "STRESS 197.0 STRAIN: 2"),
        ("STRESS", "STRESS,STRAIN\nSTRESS: 197.0,0.25"),
        ("\nSTRESS", "  STRESS = 197\nALLOWABLE STRESS = 355"),
    ],
)
def test_a_label_finds_its_own_number_among_others(label, text):
    assert read_numbers(text, [label]) == [197]


def test_too_many_numbers_point_to_label():
    with ModelServer(("127.0.0.1", 0), Executable(["echo", "1", "{{a}}"], ["a"]), 1, 1) as server:
        _, reply = server.answer("/Evaluate", {"name": "forward", "input": [[2]]})
    assert "--label" in reply["error"]["message"]


@pytest.mark.parametrize(
    ("command", "advice"),
    [(["true"], "`pfgp serve` makes one"), (["broken.py"], r'write "\./broken.py"')],
)
def test_a_command_that_is_no_server_gets_advice(folder, command, advice):
    with local_pool() as pool, pytest.raises(PfgpError, match=advice):
        pool.start(ModelSpec(command=command), folder, ["a"])


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False), min_size=2, max_size=2))
def test_numbers_survive_a_template_exactly(values):
    text = fill("a={{a}}, {b} {{ b :25.17E}}", dict(zip("ab", values, strict=True)))
    assert read_numbers(text) == values


def test_each_run_has_a_new_folder_with_its_files(folder):
    (folder / "deck.template").write_bytes("\ufeff{{a}} {{level}}\r\n".encode("utf-16-le"))
    (folder / "mesh").mkdir()
    (folder / "mesh/cells").write_text("7\n")
    solver = folder / "my solver"
    solver.write_text('#!/bin/sh\ncat deck mesh/cells >> out; echo "$1" >> out')
    solver.chmod(0o755)
    model = Executable(
        ["./my solver", "{{b}}; $(echo no shell)"],
        ["a", "b"],
        templates=[Path("deck.template")],
        copies=[Path("mesh")],
        result="out",
    )
    assert model([1.5, 2.5], {"level": 3}) == [1.5, 3, 7, 2.5]
    assert model([0.5, 1.0], {"level": 4}) == [0.5, 4, 7, 1]
    assert not (folder / "out").exists()
    with pytest.raises(RunCrashed, match="'level' is neither an input nor in the config"):
        model([0.5, 1.0], {})


def test_a_program_that_fails_gives_no_value(folder, capfd):
    with pytest.raises(RunCrashed, match="exited with code 3"):
        Executable(["sh", "-c", "echo {{a}} diverged; exit 3"], ["a"])([1.0], {})
    assert "1.0 diverged" in capfd.readouterr().err

    old_result = Path(shutil.copy("neighbour_of_model.py", "out"))
    with pytest.raises(RunCrashed, match="cannot read out"):
        Executable(["true", "{{a}}"], ["a"], copies=[old_result], result="out")([1.0], {})
