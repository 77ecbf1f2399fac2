import os
import signal
import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from campaign.harness import INPUTS, PATIENCE, TRUTH, Model, wait_for
from scipy.spatial.distance import pdist

import pfgp_hpc
from pfgp_hpc.assessment import Assessment, Interval
from pfgp_hpc.campaign import planner, proposer
from pfgp_hpc.campaign.proposer import reserve_size
from pfgp_hpc.core import Batch, Step
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need
from pfgp_hpc.learning.state import Memory, State
from pfgp_hpc.learning.step import ActiveLearner
from pfgp_hpc.store import read_record


def run(model, path=None, *, budget=48, abs_tol=0, workers=4, **sampling):
    settings = {"sampling": {"mode": "async", **sampling}, "interval": {"nodes": 4096}}
    return pfgp_hpc.estimate(
        model,
        INPUTS,
        output=0,
        above=1,
        abs_tol=abs_tol,
        max_evaluations=budget,
        workers=workers,
        path=path,
        settings=settings,
    )


def uneven():
    return Model(lambda point, _: time.sleep(0.02 + 0.1 * (1000 * point[0] % 1)))


def before_each_step(monkeypatch, action):
    step = ActiveLearner.step

    def spy(self, evidence, state, count, *, hurry=False):
        action(evidence, hurry)
        return step(self, evidence, state, count, hurry=hurry)

    monkeypatch.setattr(ActiveLearner, "step", spy)


@pytest.mark.parametrize("rule", ["greedy", "error-density"])
def test_the_budget_is_met_exactly_with_no_point_twice_and_few_rows(rule):
    result = run(model := uneven(), rule=rule)
    assert len(model.calls) == result.history["evaluations"][-1] == 48
    assert (result.pending, result.stop_reason) == (0, "budget")
    assert pdist(result.inputs).min() > 1e-4
    assert result.iterations <= 48 // 4


@pytest.mark.parametrize("method", ["surrogate", "monte-carlo"])
def test_it_stops_at_the_tolerance_with_every_run_in_the_answer(method):
    result = run(np.sum, budget=2000, abs_tol=0.05, method=method)
    assert (result.stop_reason, result.pending) == ("tolerance", 0)
    assert result.history["evaluations"][-1] == result.evaluations
    assert result.lower <= TRUTH <= result.upper
    assert result.iterations < 20


def test_filling_in_until_the_first_fit_commits_to_no_more_than_is_sent(monkeypatch, tmp_path):
    unsent = []

    def look(evidence, hurry):
        runs = read_record(tmp_path / "c.h5").evaluations
        if len(runs) > 16:
            unsent.append(runs.pending.sum() - 4)

    before_each_step(monkeypatch, look)
    run(uneven(), tmp_path / "c.h5", budget=32)
    assert max(unsent) <= 0


def test_one_slow_run_holds_up_nobody():
    others_went_on = threading.Event()

    def before(point, number):
        if number == 1:
            assert others_went_on.wait(PATIENCE)
        if number == 32:
            others_went_on.set()

    run(model := Model(before), budget=32)
    assert len(model.calls) == 32


class Scripted:
    """A learner that draws at random, after `think` has said how many points it may."""

    def __init__(self, think):
        self._think, self._rng = think, np.random.default_rng(0)

    def first_batch(self):
        return 4

    def read_state(self, stored):
        return State()

    def step(self, evidence, state, count, *, hurry=False):
        count = min(count, self._think(evidence))
        return Step(
            assessment=Assessment(interval=Interval(0.5, 0, 1)),
            batch=Batch.of(self._rng.normal(size=(count, 2)), "adaptive"),
            state=state,
        )


def test_workers_are_served_and_results_stored_while_the_learner_thinks(monkeypatch, tmp_path):
    path, thinking, seen = tmp_path / "c.h5", threading.Event(), []

    def think(evidence):
        if evidence.answered.any() and not seen:
            # This step does not end until a point that it has not seen was sent, run and stored.
            seen.append(len(evidence.points))
            thinking.set()
            wait_for(lambda: read_record(path).evaluations.ok.sum() > len(evidence.points))
        return 100

    # One run ends before that step, so most of the reserve is left for those that end during it.
    model = Model(lambda _, number: number == 1 or thinking.wait(PATIENCE))
    monkeypatch.setattr(proposer, "reserve_size", lambda expected: 4)
    monkeypatch.setattr(planner, "build_method", lambda *_: Scripted(think))
    assert run(model, path, budget=28).evaluations == 28
    assert seen == [5]


def test_a_step_with_no_points_stops_dispatching_and_a_learner_with_none_ends_it(monkeypatch):
    steps = []

    def think(evidence):
        steps.append(evidence.pending.sum())
        return 4 if len(steps) == 1 else 0

    monkeypatch.setattr(planner, "build_method", lambda *_: Scripted(think))
    result = run(uneven())
    assert (result.evaluations, result.stop_reason, steps[-1]) == (4, "exhausted", 0)
    assert len(steps) <= 1 + 4 + 1


def test_a_learner_that_is_slower_than_the_model_is_hurried_but_not_at_the_end(monkeypatch):
    hurried = []
    before_each_step(monkeypatch, lambda _, hurry: hurried.append(hurry))
    run(Model(), budget=28)
    assert any(hurried)
    assert not hurried[-1]


def test_it_resumes_without_repeating_a_run(tmp_path):
    model = Model(lambda _, number: number == 26 and os.kill(os.getpid(), signal.SIGINT))
    partial = run(model, tmp_path / "c.h5")
    assert partial.stop_reason == "signal"
    assert partial.history["evaluations"][-1] == partial.evaluations == len(model.calls) < 48
    assert run(model, tmp_path / "c.h5", workers=2).evaluations == 48
    assert len(set(model.calls)) == len(model.calls) == 48


def test_a_learner_that_breaks_loses_no_result(monkeypatch, tmp_path):
    def think(evidence, hurry):
        if evidence.answered.sum() >= 18:
            raise ZeroDivisionError

    before_each_step(monkeypatch, think)
    with pytest.raises(ZeroDivisionError):
        run(model := uneven(), tmp_path / "c.h5")
    assert pfgp_hpc.load(tmp_path / "c.h5").evaluations == len(model.calls)


def test_a_point_sent_during_a_step_displaces_its_twin_and_nothing_else():
    points = np.array([[0.0, 0.0], [1.0, 0.0], [2.0, 0.0], [2.1, 0.0]])
    proposals = Batch(points, ("adaptive", "adaptive", "adaptive", "probe"), (0,) * 4, (0,) * 4)
    sent = np.array([[2.09, 0.0], [0.0, 0.0], [1.0, 0.1]])
    left = planner.without_twins(proposals, 0, sent, np.array(["adaptive", "adaptive", "initial"]))
    assert (left.points[:, 0].tolist(), left.purposes) == ([1.0, 2.1], ("adaptive", "probe"))
    assert len(planner.without_twins(proposals, 1, sent, np.array(["adaptive"] * 3))) == 4


def test_the_reserve_is_one_point_for_a_slow_model_and_covers_a_busy_step():
    assert reserve_size(0.0) == reserve_size(0.01) == 1
    arrivals = np.random.default_rng(0).poisson(9, 10_000)
    assert (1 + arrivals <= reserve_size(9)).mean() > 0.97


def test_once_all_that_seems_needed_is_sent_no_step_is_taken_until_nearly_all_is_in(monkeypatch):
    pending = []

    class Narrow(Scripted):
        def step(self, evidence, state, count, *, hurry=False):
            pending.append(evidence.pending.sum())
            found = super().step(evidence, state, count)
            return replace(found, is_narrow=not found.batch)

    monkeypatch.setattr(
        planner, "build_method", lambda *_: Narrow(lambda runs: 16 - len(runs.points))
    )
    run(Model(lambda _, number: time.sleep(0.03 * number)), workers=16)
    assert max(pending[2:], default=0) <= 2


def test_boundary_checks_count_though_they_are_sent_during_the_next_step():
    def aimed_after(need, ids):
        batch = replace(Batch.of(np.zeros((len(ids), 2)), "adaptive"), ids=tuple(ids))
        return Need.memory_after(need, batch, {}).aimed

    def need(aimed, sent):
        runs = SimpleNamespace(row_of=lambda each: 0 if each in sent else None)
        prediction = SimpleNamespace(memory=Memory(aimed=aimed), runs=runs, densities=())
        prediction.aimed = Prediction.aimed.fget(prediction)
        return SimpleNamespace(prediction=prediction, estimate=SimpleNamespace(by_policy=[]))

    first = aimed_after(need((), sent=()), range(1, 7))
    second = aimed_after(need(first, sent=()), range(7, 13))
    assert need(second, sent={1, 2, 7}).prediction.aimed == (1, 2, 7)
