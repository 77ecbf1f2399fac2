"""What a resumed campaign says and does when its model or its question has changed."""

import math
from unittest.mock import Mock

import pytest
from campaign.harness import INPUTS

import pfgp_hpc
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.campaign.loop import run_campaign
from pfgp_hpc.job import Job
from pfgp_hpc.report.summary import summarise
from pfgp_hpc.store import Store
from pfgp_hpc.workers.pool import function_pool

COMMAND = ["pfgp", "serve", "model.py:f", "--template=deck", "--result", "out", "x" * 5000]
DIRECT = {"sampling": {"method": "monte-carlo"}}


def whole(x, y):
    return x + y


def buggy(x, y):
    return math.nan if x > 1 else x + y


@pytest.fixture
def run(tmp_path):
    """Runs a function in place of the job's command. Returns what was said, and the summary."""
    for name in ("model.py", "deck", "out"):
        (tmp_path / name).write_text("first")

    def run(function, budget=40, above=1):
        tables = {
            "model": {"command": COMMAND, "name": "forward"},
            "inputs": [{"name": name, "distribution": law} for name, law in INPUTS.items()],
            "failure": {"above": above},
            "stop": {"max_evaluations": budget},
        }
        job, watcher = Job.from_dict(tables | DIRECT, tmp_path), Mock()
        with Store.open(tmp_path / "c.h5", job) as store, function_pool(function) as pool:
            run_campaign(store, pool, Interrupts(), watcher)
        return " ".join(call.args[0] for call in watcher.say.mock_calls), summarise(store.record)

    return run


def edit_warnings(summary):
    return [warning for warning in summary.warnings if "edited" in warning]


@pytest.mark.parametrize("name", ["model.py", "deck"])
def test_an_edit_is_told_and_remembered_and_the_crashed_runs_are_repeated(tmp_path, run, name):
    failed = run(buggy)[1].failed
    (tmp_path / "out").write_text("no part of the model")
    said, summary = run(whole)
    assert ("edited" in said, summary.failed) == (False, failed)

    (tmp_path / name).write_text("second")
    said, summary = run(whole)
    assert f"edited since the last run: {name}." in said
    assert f"Trying {failed} crashed simulations again" in said
    assert (summary.failed, summary.evaluations) == (0, 40)

    said, summary = run(buggy, budget=80)
    assert "edited" not in said
    (warning,) = edit_warnings(summary)
    assert f"({name}) after it had given {40 - failed} answers" in warning
    assert run(whole, budget=80)[1].failed == summary.failed > 0


def test_an_edit_that_is_undone_leaves_no_warning(tmp_path, run):
    run(whole)
    (tmp_path / "deck").write_text("second")
    assert edit_warnings(run(whole)[1])
    (tmp_path / "deck").write_text("first")
    assert not edit_warnings(run(whole)[1])


def test_crashed_runs_wait_for_a_budget_that_reaches_them(tmp_path, run):
    run(buggy)
    (tmp_path / "deck").write_text("second")
    said, summary = run(whole, budget=20)
    assert "set stop.max_evaluations to 40" in said
    assert summary.failed > summary.pending == 0
    assert run(whole)[1].failed == 0


def test_another_failure_condition_is_told_once(run):
    run(whole)
    assert "it was that output 0 is above 1, and is now that" in run(whole, above=2)[0]
    assert "differs" not in run(whole, above=2)[0]


def test_a_campaign_from_python_goes_on_with_a_server(tmp_path, run):
    keywords = {"above": 1, "max_evaluations": 40, "settings": DIRECT}
    pfgp_hpc.estimate(lambda x: x.sum(), INPUTS, path=tmp_path / "c.h5", **keywords)
    assert "made from Python" in run(whole)[0]
    with Store.open(tmp_path / "c.h5", None) as store:  # as an audit does
        store.check_model("forward", 1)
        with pytest.raises(pfgp_hpc.InputError, match="'forward' and is now 'other'"):
            store.check_model("other", 1)
