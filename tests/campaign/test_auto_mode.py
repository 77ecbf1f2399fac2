"""The default mode, and how many workers would have been enough."""

import threading
import time

import numpy as np
import pytest
from campaign.harness import INPUTS, PATIENCE, Model
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pfgp_hpc
from pfgp_hpc.campaign import idling
from pfgp_hpc.campaign.idling import Idling
from pfgp_hpc.report.worker_use import least_workers
from pfgp_hpc.store import read_record


def run(model, workers=4, path=None, budget=32, **sampling):
    settings = {"sampling": sampling, "interval": {"nodes": 4096}}
    limits = {"abs_tol": 0, "max_evaluations": budget, "workers": workers, "path": path}
    return pfgp_hpc.estimate(model, INPUTS, output=0, above=1, settings=settings, **limits)


def words(result):
    return " ".join(str(result).split())


@pytest.fixture
def every_run_is_slow(monkeypatch):
    monkeypatch.setattr(idling, "QUICK_SECONDS", 0.0)


@pytest.mark.parametrize("stated", [{}, {"mode": "auto", "batch": 4}])
def test_a_slow_run_that_idles_the_others_turns_it_async(every_run_is_slow, tmp_path, stated):
    went_on = threading.Event()

    def before(point, number):
        if number == 1:
            assert went_on.wait(PATIENCE)
        if number == 32:
            went_on.set()

    result = run(Model(before), path=tmp_path / "c.h5", **stated)
    assert "async mode. Waiting for whole batches idled them" in words(result)
    assert pfgp_hpc.load(tmp_path / "c.h5").to_dict()["mode"] == "async"
    later = run(Model(), workers=2, path=tmp_path / "c.h5", budget=36, mode="batch")
    assert "2, in batch mode. An earlier part of the campaign was async." in words(later)
    assert (result.evaluations, result.failed) == (32, 0)


@pytest.mark.parametrize("stated", [{"batch": 4}, {"mode": "batch"}])
def test_a_job_that_states_a_batch_or_mode_keeps_to_it(every_run_is_slow, stated):
    result = run(Model(lambda _, number: time.sleep(0.3 * (number == 1))), **stated)
    assert result.mode == "batch" and "Workers 4, in batch mode." in words(result)


def test_a_worker_with_a_queue_before_it_is_not_idle(every_run_is_slow, monkeypatch):
    noted, note = [], Idling.note
    monkeypatch.setattr(Idling, "note", lambda *given: noted.append(given[1:]) or note(*given))
    run(Model(), workers=1, budget=400, method="monte-carlo")
    assert (1, 0) in noted and max(map(sum, noted)) == 1


def test_a_quick_model_keeps_its_batches_and_so_its_points():
    uneven = run(Model(lambda _, number: time.sleep(0.3 * (number == 1))))
    assert uneven.mode == "batch"
    assert np.array_equal(uneven.inputs, run(Model(), workers=1, batch=4).inputs)


@pytest.mark.parametrize(
    ("spells", "runs", "is_noticeable"),
    [
        ([(3600, 32, 0), (60, 16, 16), (20, 0, 32)], 32, False),  # runs that are alike
        ([(1, 32, 0), (1, 24, 8)], 32, True),  # before even half of the first batch is in
        ([(10, 8, 0), (2, 0, 8)], 8, True),  # a slow driver
        ([(0.1, 8, 0), (2, 0, 8)], 8, False),  # a quick model
        ([(30, 0, 8), (10, 8, 0)], 8, False),  # The start is no wait for a batch.
    ],
)
def test_what_counts_as_idling(monkeypatch, spells, runs, is_noticeable):
    now = [0.0]
    monkeypatch.setattr(idling, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    found = Idling()
    for seconds, running, waiting in spells:
        found.note(running, waiting)
        now[0] += seconds
    found.note(0, 0)
    assert found.is_noticeable(runs) == is_noticeable


def test_workers_that_the_driver_cannot_feed_are_called_too_many():
    result = run(Model(), workers=8)
    assert result.enough_workers <= 4
    assert f"About {result.enough_workers} would have been enough" in words(result)
    assert run(Model(), workers=1).enough_workers is None


def test_fewer_workers_are_enough_if_their_runs_would_have_met_the_tolerance(tmp_path):
    path = tmp_path / "c.h5"
    many = pfgp_hpc.estimate(sum, [stats.norm()] * 2, above=3, workers=128, path=path)
    assert read_record(path).values["sessions"][-1]["enough_workers"] == 32
    assert pfgp_hpc.estimate(sum, [stats.norm()] * 2, above=3, workers=32).iterations == (
        many.iterations
    )


@given(st.integers(1, 40), st.integers(1, 5), st.floats(0, 100))
def test_rounds_of_equal_runs_on_fewer_workers_are_delayed_by_no_more_than_allowed(
    width, rounds, delay
):
    started = np.repeat(20.0 * np.arange(rounds), width)
    least = least_workers(started, started + 10, delay)

    def delay_on(workers):
        return rounds * 10 * (width / workers - 1)

    assert delay_on(least) <= delay + 1e-9
    assert least == 1 or delay_on(least - 1) > delay - 1e-9
