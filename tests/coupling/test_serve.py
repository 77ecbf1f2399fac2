"""`pfgp serve`, for functions and for programs."""

import json
import math
import shutil
import sys
from pathlib import Path

import pytest
import requests
import umbridge
from workers.support import PATIENCE, PFGP, listening

from pfgp_hpc.coupling.executable import Executable
from pfgp_hpc.coupling.python_file import import_functions
from pfgp_hpc.coupling.run_folders import MOST_CRASHED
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
    function = BoundFunction(import_functions(Path("my model.py"), [name])[0], name, ["a", "b"])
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
        (["my model.py:in_order"], {"outputs": "tip,tip"}, "two outputs are called 'tip'"),
        (["echo", "{{a}}", "--then"], {"inputs": "a"}, "between two commands"),
        (["echo", "{{a}}", "--then", "nowhere"], {"inputs": "a"}, "'nowhere' does not exist"),
        (["echo", "{{a}}{{b}}"], {"inputs": "a,b"}, "would run together"),
        (["echo", "{{a}}"], {"inputs": "a", "reads": ["x column=1"] * 2}, "name of its own"),
        (["echo", "{{a}}"], {"inputs": "a", "reads": ["x column=1"], "labels": ["x"]}, "not both"),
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


def test_other_clients_get_no_key_that_the_protocol_lacks(folder):
    request = {"name": "forward", "input": [[1]]}
    keys = {"InputSizes": "inputSizes", "OutputSizes": "outputSizes", "Evaluate": "output"}
    command = [PFGP, "serve", "--inputs", "a", "--outputs", "tip", "--", "echo", "{{a}}"]
    with listening(command, folder) as (url, _):
        for route, key in keys.items():
            assert [*requests.post(f"{url}/{route}", json=request, timeout=PATIENCE).json()] == [
                key
            ]


@pytest.mark.parametrize("wrong", [{"inWrt": 1}, {"outWrt": 1}, {"sens": [1, 1]}])
def test_a_bad_request_for_a_gradient_is_invalid_input(wrong):
    model = BoundFunction(lambda a: a, "f", ["a"])
    request = {"name": "forward", "input": [[1]], "inWrt": 0, "outWrt": 0, "sens": [1]}
    with ModelServer(("127.0.0.1", 0), model, 1, 1, model) as server:
        status, reply = server.answer("/Gradient", request | wrong)
    assert (status, reply["error"]["type"]) == (400, "InvalidInput")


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


def test_commands_run_in_turn_and_the_first_that_fails_ends_the_run(folder):
    (folder / "deck.template").write_text("{{a}}\n7\n")
    words = ["sort", "-n", "-o", "sorted", "--then", "cp", "sorted", "copy", "--then", "wc", "copy"]
    reads = ["both[2] file=copy column=1", "lines column=1"]
    options = {"templates": [Path("deck.template")], "reads": reads, "stdin": "deck"}
    assert Executable(words, ["a"], **options)([9.5], {}) == [7, 9.5, 2]
    with pytest.raises(RunCrashed, match="false exited with code 1"):
        Executable(["false", "--then", *words], ["a"], **options)([9.5], {})


READER = """
from pathlib import Path

def bare(folder): return float(Path("case/out").read_text())
def default(folder): return float((folder / "new").read_text()) if (folder / "new").exists() else 9
"""


@pytest.mark.parametrize(
    ("read", "message"),
    [
        ("y file=case/out column=1", "cannot read case/out"),
        ("y file=./case/out pattern=(.+)", "cannot read ./case/out"),
        ("y python=reader.py:bare", "a file that was copied in"),
        ("y file=deck column=1", "left the input file deck as it was"),
    ],
)
def test_an_old_result_is_never_the_answer(folder, read, message):
    (folder / "case").mkdir()
    (folder / "case/out").write_text("5")
    (folder / "deck.template").write_text("{{a}}")
    (folder / "reader.py").write_text(READER)
    options = {"copies": [Path("case")], "templates": [Path("deck.template")]}
    with pytest.raises(RunCrashed, match=message):
        Executable(["true"], ["a"], reads=[read], **options)([1.0], {})
    if "deck" not in read:
        assert Executable(["cp", "deck", "case/out"], ["a"], reads=[read], **options)(
            [2.0], {}
        ) == [2]


def test_a_readers_own_value_for_no_result_is_not_taken_for_an_old_one(folder):
    (folder / "reader.py").write_text(READER)
    options = {"copies": [Path("broken.py")], "reads": ["y python=reader.py:default"]}
    assert Executable(["true", "{{a}}"], ["a"], **options)([1.0], {}) == [9]


def kept(folder):
    return sorted((folder / "pfgp-runs").glob("*"))


def test_crashed_runs_are_kept_up_to_a_limit(folder, capfd):
    model = Executable(["sh", "-c", "echo y = {{a}} > out"], ["a"], result="out", labels=["y"])
    model([1.0], {})
    assert kept(folder) == []
    for _ in range(2):  # A second try is the same run.
        with pytest.raises(RunCrashed, match="y is NaN"):
            model([math.nan], {})
    [run] = kept(folder)
    assert (run / "out").read_text() == "y = nan\n"
    assert json.loads((run / "pfgp-run.json").read_text())["crash"] == "y is NaN"
    assert str(run) in capfd.readouterr().err
    for value in range(MOST_CRASHED + 2):
        with pytest.raises(RunCrashed):
            Executable(["false", "{{a}}"], ["a"])([float(value)], {})
    assert len(kept(folder)) == MOST_CRASHED
    assert "was not kept" in capfd.readouterr().err


def test_all_runs_or_none_are_kept_on_request(folder):
    with pytest.raises(RunCrashed):
        Executable(["false", "{{a}}"], ["a"], keep="none")([1.0], {})
    assert kept(folder) == []
    model = Executable(["sh", "-c", "echo {{a}} > out"], ["a"], result="out", keep="all")
    assert [model([value], {}) for value in (1.0, 2.0)] == [[1], [2]]
    assert sorted((run / "out").read_text() for run in kept(folder)) == ["1.0\n", "2.0\n"]
