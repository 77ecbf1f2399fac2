import json
import threading
import time

import numpy as np
import pytest
from campaign.harness import INPUTS, Model
from files.samples import add_results, plain_job

import pfgp_hpc
from pfgp_hpc.assessment import Assessment, Interval
from pfgp_hpc.campaign.job_check import JobCheck
from pfgp_hpc.campaign.session import Session
from pfgp_hpc.job import Job
from pfgp_hpc.report.check import describe_job_check
from pfgp_hpc.report.summary import summarise
from pfgp_hpc.report.timing import is_serial
from pfgp_hpc.report.wording import duration, ends, probability
from pfgp_hpc.store import Iteration, Store
from pfgp_hpc.workers.outcome import Outcome

DIRECT = {"sampling": {"method": "monte-carlo"}}


def words(result):
    return " ".join(str(result).split())


def test_a_surrogates_bound_is_not_called_a_confidence_bound():
    result = pfgp_hpc.estimate(np.sum, INPUTS, above=50, max_evaluations=16)
    assert "is at most 0.171 (95% credible bound)" in words(result)


def test_the_summary_says_what_the_interval_rests_on_and_what_could_have_been_missed():
    result = pfgp_hpc.estimate(lambda x: x.sum() > 1, INPUTS, above=0.5, rel_tol=0.3)
    assert (result.interval_kind, result.stop_reason) == ("credible", "tolerance")
    assert 0 < result.detectable < 0.301 * result.estimate
    assert f"if its probability were {result.detectable:.2g} or more" in words(result)
    assert "suggest that it tells only whether a run failed" in words(result)
    direct = pfgp_hpc.estimate(np.sum, INPUTS, above=1, max_evaluations=9, settings=DIRECT)
    assert (direct.to_dict()["interval_kind"], direct.detectable) == ("confidence", None)


def test_an_output_that_cannot_be_learnt_gets_a_confidence_interval_and_a_reason(tmp_path):
    def scrambled(x):
        return np.sin(1e5 * x.sum())

    path = tmp_path / "c.h5"
    settings = {"sampling": {"batch": 32}, "surrogate": {"refit": "never"}}
    pfgp_hpc.estimate(
        scrambled, INPUTS, above=0.5, max_evaluations=240, settings=settings, path=path
    )
    result = pfgp_hpc.load(path)
    assert result.interval_kind == "confidence" and "95% confidence interval" in words(result)
    assert result.lower < 1 / 3 < result.upper
    assert "too wide. The likely cause is an output that is hard to learn" in " ".join(
        result.warnings
    )


def test_no_failure_gives_a_bound_and_valid_json():
    result = pfgp_hpc.estimate(np.sum, INPUTS, above=50, max_evaluations=100, settings=DIRECT)
    assert "is at most 0.0396 (95% confidence bound)" in words(result)
    assert "Reliability index at least 1.75" in words(result)
    assert "budget of 100 simulations is spent" in words(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["reliability_index"] is None


def stopped_at_budget(interval, outputs, needed=None):
    """The words on a campaign with a budget of 2, a tolerance of 0.01 and failure above 3.25."""
    job = Job.from_dict(plain_job().settings | {"stop": {"abs_tol": 0.01, "max_evaluations": 2}})
    with Store.open(None, job) as store:
        add_results(store, [[10, 1]] * len(outputs), outputs)
        assessment = Assessment(interval=Interval(*interval), runs_needed=needed)
        store.add_batch(
            [], [], iteration=Iteration(evaluations=len(outputs), assessment=assessment)
        )
        Session(store, "ask", started=0, workers=1, batch=4).end("budget")
        return words(summarise(store.record))


def test_the_budget_to_ask_for_counts_the_runs_that_have_passed_the_present_one():
    text = stopped_at_budget((0.1, 0.05, 0.15), [[4]] * 10, needed=7)
    assert "0.01 is not met. To go on, set stop.max_evaluations to about 17 " in text
    assert "on_error" not in text
    assert "max_evaluations above 10 " in stopped_at_budget((0.1, 0.05, 0.15), [[4]] * 10)


def test_an_interval_that_meets_the_tolerance_is_said_to_await_exploration():
    text = stopped_at_budget((0.1, 0.095, 0.105), [[4], None])
    assert "meets the tolerance of 0.01, but has not yet survived the final exploration" in text
    assert "on_error" not in text


def test_crashed_runs_are_named_as_what_may_block_the_tolerance():
    assert "may be on_error" in stopped_at_budget((0.1, 0.095, 0.15), [[4], None])


def test_an_estimate_is_not_headlined_before_a_failure_is_seen():
    text = stopped_at_budget((1e-9, 0, 0.02), [[1], [2]])
    assert "is at most 0.0200" in text
    assert "Reliability index at least 2.05" in text
    assert "is 1.00e-09" in stopped_at_budget((1e-9, 0, 0.02), [[1], [4]])


@pytest.mark.parametrize("output", [3.0, 4.0])
def test_check_notes_when_the_medians_fail(output):
    job, outcome = plain_job(), Outcome(0, [output], "", "", 0, 0.0, 1.0, 1)
    medians = np.zeros(len(job.inputs))
    text = describe_job_check(JobCheck(job=job, model="", medians=medians, at_medians=outcome))
    assert ("medians already fail" in text) == (output > 3.25)


def test_runs_that_the_surrogate_leaves_out_are_warned_of(monkeypatch):
    monkeypatch.setattr("pfgp_hpc.report.summary.MAX_SURROGATE_RUNS", 15)
    for settings, is_warned in ((DIRECT, False), ({}, True)):
        result = pfgp_hpc.estimate(np.sum, INPUTS, above=1, max_evaluations=16, settings=settings)
        assert ("learns from the first" in words(result)) == is_warned


def test_a_system_lists_each_condition():
    failure = {
        "all": [{"name": "sum", "output": 0, "above": 0}, {"output": 1, "below": 0, "unit": "m"}]
    }
    result = pfgp_hpc.estimate(Model(), INPUTS, abs_tol=0.1, settings=DIRECT | {"failure": failure})
    assert [each.name for each in result.conditions] == ["sum is above 0", "output 1 is below 0 m"]
    assert all(each.lower < 0.5 < each.upper for each in result.conditions)
    assert "that sum is above 0 and output 1 is below 0 m is" in words(result)


def test_crashed_runs_are_told_with_their_reason_made_harmless():
    def model(point):
        if point[0] > 1:
            raise ValueError("\x1b[2Jdiverged")
        return point.sum()

    result = pfgp_hpc.estimate(model, INPUTS, above=1, max_evaluations=64, settings=DIRECT)
    assert result.failed == (result.inputs[:, 0] > 1).sum() > 0
    assert f"{result.failed} gave no answer" in words(result)
    assert "diverged" in words(result)
    assert "\x1b" not in str(result)


@pytest.mark.parametrize(("mode", "warned"), [("batch", True), ("async", False)])
def test_workers_that_outnumber_the_batch_are_pointed_out(mode, warned):
    settings = {"sampling": {"batch": 4, "mode": mode}}
    result = pfgp_hpc.estimate(
        np.sum, INPUTS, above=1, workers=6, max_evaluations=16, settings=settings
    )
    assert any("6 workers but only 4" in warning for warning in result.warnings) == warned


def test_model_time_is_summed_over_the_workers():
    together = threading.Barrier(4)

    def model(point):
        together.wait()
        time.sleep(0.05)
        return point.sum()

    result = pfgp_hpc.estimate(
        model, INPUTS, above=1, workers=4, max_evaluations=8, settings=DIRECT
    )
    assert 8 * 0.05 <= result.seconds.model <= 4 * result.seconds.wall


def requests(*, serial, sigma, batch, seed, workers):
    """When 48 requests to one server start and finish."""
    rng, free, server, times = np.random.default_rng(seed), np.zeros(workers), 0.0, []
    for number in range(48):
        if number % batch == 0:
            free = free.max() + 0.5 + 1e-3 * np.arange(workers)
        started = free[worker := free.argmin()]
        server = free[worker] = max(started, server * serial) + rng.lognormal(0, sigma)
        times.append((started, server))
    # A request's clock may start a little before or after that of one sent just ahead of it.
    return np.array(times).T + [[1e-3], [0]] * rng.normal(size=48)


@pytest.mark.parametrize(("workers", "batch"), [(2, 4), (2, 48), (4, 4), (4, 8), (8, 48)])
@pytest.mark.parametrize("sigma", [0.0, 0.1, 0.3, 0.7])
def test_a_serial_server_is_mostly_noticed_and_a_parallel_one_hardly_ever_blamed(
    sigma, workers, batch
):
    def alarms(serial):
        shape = {"sigma": sigma, "workers": workers, "batch": batch}
        return sum(is_serial(*requests(serial=serial, seed=seed, **shape)) for seed in range(50))

    assert alarms(serial=True) >= 30
    assert alarms(serial=False) <= 2


def test_numbers_have_the_digits_that_their_interval_deserves():
    assert probability(0.3017273, 0.0009) == "0.30173"
    assert probability(5.6123e-9, 5e-10) == "5.61e-09"
    assert ends(Interval(0.9999, 0.99982, 1.0)) == "0.999820 to 1"
    assert [duration(s) for s in (0.26, 75, 600, 36000)] == ["0.3 s", "75 s", "10.0 min", "10.0 h"]
