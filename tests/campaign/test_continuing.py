"""A campaign that is stopped, changed or run again, through the loop in this process."""

import json
import os
import shutil
import signal
from dataclasses import asdict

import numpy as np
import pytest
from campaign.harness import INPUTS, Model, answer

import pfgp_hpc
from pfgp_hpc.learning.state import State
from pfgp_hpc.learning.step import ActiveLearner
from pfgp_hpc.store import read_record


def run(model, path=None, *, budget=32, workers=1, above=1, abs_tol=0, **settings):
    return pfgp_hpc.estimate(
        model,
        INPUTS,
        output=0 if above else None,
        above=above,
        abs_tol=abs_tol,
        max_evaluations=budget,
        workers=workers,
        path=path,
        settings={"sampling": {"batch": 8}, "interval": {"nodes": 4096}} | settings,
    )


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken") / "campaign.h5"
    return run(Model(), path), path


@pytest.fixture
def finished(unbroken, tmp_path):
    return shutil.copy(unbroken[1], tmp_path)


@pytest.fixture
def states(monkeypatch):
    """The state that each step is given."""
    given, step = [], ActiveLearner.step

    def spy(self, evidence, state, count, **options):
        given.append(state)
        return step(self, evidence, state, count, **options)

    monkeypatch.setattr(ActiveLearner, "step", spy)
    return given


def interrupt_at(call):
    return Model(lambda _, number: number == call and os.kill(os.getpid(), signal.SIGINT))


@pytest.mark.parametrize("budget", [5, 21])
def test_the_budget_is_met_exactly(budget):
    result = run(model := Model(), budget=budget, workers=3)
    assert len(model.calls) == result.evaluations == result.history["evaluations"][-1] == budget
    assert result.stop_reason == "budget"


def test_a_budget_too_small_for_an_estimate_says_so():
    result = run(Model(), budget=1)
    assert (result.estimate, result.stop_reason) == (None, "budget")
    assert "no estimate" in str(result)


def test_running_a_finished_campaign_again_changes_nothing(unbroken, finished):
    again = run(model := Model(), finished, workers=2)
    assert not model.calls
    assert again.to_dict() == unbroken[0].to_dict()


def test_a_larger_budget_ends_as_if_it_had_been_given_at_first(unbroken, tmp_path):
    model = Model()
    run(model, tmp_path / "c.h5", budget=24)
    result = run(model, tmp_path / "c.h5")
    assert np.array_equal(model.calls, unbroken[0].inputs)
    assert answer(result) == answer(unbroken[0])


def test_a_tighter_tolerance_continues_and_a_looser_one_spends_nothing(tmp_path):
    model, path = Model(), tmp_path / "c.h5"
    direct = {"budget": 5000, "sampling": {"method": "monte-carlo"}}
    loose = run(model, path, abs_tol=0.2, **direct)
    tight = run(model, path, abs_tol=0.05, **direct)
    assert loose.stop_reason == tight.stop_reason == "tolerance"
    assert loose.evaluations < tight.evaluations == len(set(model.calls)) == len(model.calls)
    assert answer(run(model, path, abs_tol=0.2, **direct)) == answer(tight)


@pytest.mark.parametrize("call", [3, 19])
def test_an_interrupted_campaign_ends_like_an_unbroken_one(unbroken, tmp_path, call):
    model = interrupt_at(call)
    partial = run(model, tmp_path / "c.h5")
    assert partial.stop_reason == "signal"
    assert partial.evaluations == len(model.calls) == partial.history["evaluations"][-1] < 32
    result = run(model, tmp_path / "c.h5", workers=3)
    assert len(model.calls) == 32
    assert np.array_equal(result.inputs, unbroken[0].inputs)
    assert answer(result) == answer(unbroken[0])


def test_an_unset_batch_is_kept_unless_workers_would_idle(unbroken, tmp_path):
    model, path = interrupt_at(17), tmp_path / "c.h5"
    run(model, path, workers=8, sampling={})
    assert answer(run(model, path, workers=2, sampling={})) == answer(unbroken[0])
    wider = run(model, path, workers=12, budget=56, sampling={})
    assert wider.history["evaluations"][-3:].tolist() == [32, 44, 56]


def test_a_smaller_budget_leaves_proposals_unsent(tmp_path):
    model = interrupt_at(2)
    run(model, tmp_path / "c.h5")
    result = run(model, tmp_path / "c.h5", budget=10)
    assert (len(model.calls), result.evaluations, result.stop_reason) == (10, 10, "budget")


@pytest.mark.parametrize(
    "change",
    [
        {"above": 0.5},
        {"failure": {"output": 1}},
        {"above": None, "failure": {"any": [{"output": 0, "above": 1}, {"output": 1, "above": 2}]}},
        {"surrogate": {"kernel": "matern32"}},
    ],
)
def test_a_new_question_restarts_the_learner_on_the_stored_runs(unbroken, finished, states, change):
    result = run(model := Model(), finished, **change)
    assert not model.calls
    assert states == [State()]
    assert result.evaluations == 32
    assert len(read_record(finished).history) == unbroken[0].iterations + 1


def test_a_new_tolerance_keeps_what_the_learner_knows(finished, states):
    run(Model(), finished, abs_tol=0.001)
    (state,) = states
    stored = read_record(finished).history[-3].state
    assert json.loads(json.dumps(asdict(state))) == stored
    assert state.surrogates


def test_a_direct_method_goes_on_in_the_same_record_in_growing_batches(unbroken, finished):
    result = run(Model(), finished, budget=5000, abs_tol=0.04, sampling={"method": "qmc"})
    assert result.stop_reason == "tolerance"
    assert abs(result.estimate - unbroken[0].estimate) < 0.06
    assert result.iterations < 12 < result.evaluations / 10
