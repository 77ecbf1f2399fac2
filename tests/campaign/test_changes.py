"""What a campaign says and does when its question has changed, or leaves an output in doubt."""

import math
from unittest.mock import Mock

import numpy as np
import pytest
from campaign.harness import INPUTS
from scipy import stats

import pfgp_hpc
from pfgp_hpc import InputError
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.campaign.loop import run_campaign
from pfgp_hpc.job import Job
from pfgp_hpc.report.summary import summarise
from pfgp_hpc.store import Store
from pfgp_hpc.tables import export_runs, read_runs
from pfgp_hpc.workers.pool import function_pool

DIRECT = {"sampling": {"method": "monte-carlo"}}


def whole(x, y):
    return x + y


@pytest.fixture
def run(tmp_path):
    """Runs a function in place of the job's command. Returns what was said, and the record."""

    def run(function, *imports, name="c.h5", **changed):
        tables = {
            "model": {"command": ["solver"], "name": "forward"},
            "inputs": [{"name": name, "distribution": law} for name, law in INPUTS.items()],
            "failure": {"above": 1},
            "stop": {"max_evaluations": 40},
        }
        job, watcher = Job.from_dict(tables | DIRECT | changed, tmp_path), Mock()
        reading = [lambda job, each=each: read_runs(tmp_path / each, job) for each in imports]
        with Store.open(tmp_path / name, job) as store, function_pool(function) as pool:
            run_campaign(store, pool, Interrupts(), watcher, reading)
        return " ".join(call.args[0] for call in watcher.say.mock_calls), store.record

    return run


def test_another_failure_condition_is_told_once(run):
    run(whole)
    assert "it was that output 0 is above 1, and is now that" in run(whole, failure={"above": 2})[0]
    assert "differs" not in run(whole, failure={"above": 2})[0]


def test_a_campaign_from_python_goes_on_with_a_server_that_gives_its_answers(tmp_path, run):
    keywords = {"above": 1, "max_evaluations": 40, "settings": DIRECT}
    pfgp_hpc.estimate(lambda x: x.sum(), INPUTS, path=tmp_path / "c.h5", **keywords)
    with pytest.raises(InputError, match="no longer gives"):
        run(lambda x, y: x - y)
    assert "They reproduce" in run(whole)[0]
    with Store.open(tmp_path / "c.h5", None) as store:  # as an audit does
        store.check_model("forward", 1)
        with pytest.raises(InputError, match="'forward' and is now 'other'"):
            store.check_model("other", 1)


@pytest.mark.parametrize("outputs", [["stress[3]"], ["stress[3]", "tip"]])
@pytest.mark.parametrize("name", ["", "yielding"])
def test_with_no_output_key_the_whole_of_the_first_named_output_counts(outputs, name):
    def stress(x):
        return [0.5 * x[0], x[0], 2 * x[0], 99][: 2 + len(outputs)]

    tables = {"model": {"outputs": outputs}, "failure": {"name": name}, "stop": {"target": 1e-3}}
    result = pfgp_hpc.estimate(stress, [stats.norm()], above=2, settings=tables | DIRECT)
    assert result.verdict == "exceeds" and result.lower < stats.norm.sf(1) < result.upper
    assert bool(result.warnings) == (name != "" and len(outputs) > 1)


@pytest.mark.slow
def test_a_served_vector_counts_whole_and_unnamed_outputs_need_the_key(site):
    (site.folder / "model.py").write_text("def stress(x, y): return [0.5 * x, x, 2 * x]")
    job = ["--set", "failure={above=2}", "--set", "stop={target=1e-3}", "--set"]
    command = 'model.command=["pfgp", "serve", "model.py:stress", "--outputs", "%s"]'
    refused = site.pfgp("run", "job.toml", *job, command % 3, code=2)
    assert "does not say which" in refused.stderr and not site.file.exists()
    assert "does not say which" in site.pfgp("check", "job.toml", *job, command % 3, code=2).stderr
    result = site.run(*job, command % "stress[3]")
    assert result["verdict"] == "exceeds" and result["lower"] < stats.norm.sf(1) < result["upper"]


def test_unnamed_outputs_of_a_function_need_the_key_and_its_runs_are_kept(tmp_path):
    def model(x):
        calls.append(x)
        return [x[0], x[1]]

    calls, keywords = [], {"above": 1, "max_evaluations": 9, "path": tmp_path / "c.h5"}
    for _ in range(2):
        with pytest.raises(InputError, match=r'2 outputs.*output = 0 .* output = ":"'):
            pfgp_hpc.estimate(model, INPUTS, settings=DIRECT, **keywords)
    result = pfgp_hpc.estimate(model, INPUTS, output=":", settings=DIRECT, **keywords)
    assert result.evaluations == len(calls) == 9
    with pytest.raises(InputError, match="does not say which"):
        pfgp_hpc.Campaign(INPUTS, above=1).tell([0, 0], [1, 2])


@pytest.mark.parametrize("crashes_above", [math.inf, 2.05])
def test_an_imported_run_with_no_output_is_tried_before_it_counts_as_a_crash(
    tmp_path, run, crashes_above
):
    def model(x, y):
        calls.append(x)
        return x + y if x < crashes_above else math.nan

    calls, blanks = [], np.linspace(2, 3, 11)
    rows = [f"{x},0," for x in blanks] + ["0,0,0", "0,2,2", "-1,1,0", "1,-3,-2"]
    (tmp_path / "runs.csv").write_text("\n".join(["x,y,output", *rows, ""]))
    for _ in range(2):
        _, record = run(model, "runs.csv", sampling={}, stop={"max_evaluations": 15})
    assert calls == blanks.tolist()
    assert summarise(record).failed == (blanks > crashes_above).sum()
    assert summarise(record).stop_reason == "budget"


def test_sampling_tries_only_those_imported_runs_again_that_it_counts(tmp_path, run):
    def model(x, y):
        calls.append(x)
        return x + y

    calls, (_, old) = [], run(lambda x, y: x + y if x < 1 else math.nan, name="old.h5")
    export_runs(old, tmp_path / "runs.csv")
    (tmp_path / "more.csv").write_text("x,y,output\n5,0,\n0,0,0\n")
    _, record = run(model, "runs.csv", "more.csv", stop={"max_evaluations": 42})
    assert calls == old.evaluations.input[old.evaluations.crashed, 0].tolist()
    assert summarise(record).estimate == (old.evaluations.input.sum(axis=1) > 1).mean()
