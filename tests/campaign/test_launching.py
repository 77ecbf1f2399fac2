"""Whole campaigns in processes of their own, with and without a real mpiexec."""

import json
import resource
import signal

import numpy as np
import pytest
from campaign.harness import DIRECT, JOB, TRUTH, Site, finish, wait_for

from benchmarks.kills import torment

ANSWER = ("estimate", "lower", "upper", "evaluations", "iterations", "stop_reason")


@pytest.mark.slow
def test_a_seed_gives_the_same_points_and_answer_on_any_workers_with_or_without_mpi(tmp_path):
    found = []
    for workers, mpi in ((1, False), (4, False), (1, True), (4, True)):
        site = Site(tmp_path / f"{workers}-{mpi}")
        result = site.run(ranks=workers + 1) if mpi else site.run("--workers", workers)
        runs = site.record.evaluations
        assert set(runs.worker) == set(range(workers))
        assert len(site.calls) == result["evaluations"]
        found.append(([result[key] for key in ANSWER], runs.input.tolist()))
    assert all(each == found[0] for each in found)
    assert result["stop_reason"] == "tolerance"
    assert result["lower"] <= TRUTH <= result["upper"]


@pytest.mark.parametrize(("method", "kills"), [("surrogate", 2), ("monte-carlo", 4)])
@pytest.mark.slow
def test_a_campaign_killed_at_random_ends_like_an_unbroken_one(tmp_path, method, kills):
    settings = ("sampling.batch=8", f"sampling.method={method}")
    budget = 32 if method == "surrogate" else 130
    tally = torment(tmp_path, kills=kills, budget=budget, seed=1, settings=settings)
    assert tally.identical == tally.campaigns > 0
    assert tally.unreadable == tally.wasted == 0


@pytest.mark.parametrize(
    ("signals", "ranks", "mode"),
    [([signal.SIGTERM] * 3, 0, "batch"), ([signal.SIGUSR1], 3, "async")],
    ids=["repeated TERM", "USR1 under MPI"],
)
def test_a_signal_stops_dispatching_and_keeps_the_work_in_flight(site, signals, ranks, mode):
    site.job.write_text(JOB + f'mode = "{mode}"')
    site.hold(from_call=5)
    with site.start("run", "job.toml", "--workers", 2, "--json", *DIRECT, ranks=ranks) as process:
        wait_for(lambda: len(site.calls) == 6, process)
        for number in signals:
            process.send_signal(number)
        assert any("Stopping on a signal" in line for line in process.stderr)
        site.release()
        result = json.loads(finish(process, code=75).stdout)
    assert (result["stop_reason"], result["evaluations"], len(site.calls)) == ("signal", 6, 6)
    assert site.record.history[-1].evaluations == 6


def test_a_second_ctrl_c_abandons_the_work_and_the_next_run_repeats_only_that(site):
    site.hold(from_call=5)
    with site.start("run", "job.toml", "--json", *DIRECT) as process:
        wait_for(lambda: len(site.calls) == 5, process)
        status = json.loads(site.pfgp("status", "job.h5", "--json").stdout)
        assert (status["stop_reason"], status["evaluations"]) == ("running", 4)
        process.send_signal(signal.SIGINT)
        assert any("Ctrl-C again" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        result = json.loads(finish(process, code=75).stdout)
    assert (result["stop_reason"], result["evaluations"]) == ("signal", 4)
    site.release()
    assert site.run(*DIRECT)["evaluations"] == len(set(site.calls)) == len(site.calls) - 1


def test_max_time_stops_a_session_and_loses_nothing(site):
    slow = ("--set", "model.config.sleep=0.05", "--set", "stop.abs_tol=1e-6")
    result = site.run(*DIRECT, *slow, "--set", "stop.max_time=4", code=75)
    assert (result["stop_reason"], result["evaluations"]) == ("time", len(site.calls))


@pytest.mark.slow
def test_a_full_disk_stops_the_campaign_and_it_resumes_when_there_is_room(site, monkeypatch):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # or the limit could cut a .pyc file short
    site.job.write_text(JOB.replace("abs_tol = 0.1", "abs_tol = 0.06"))
    site.run(*DIRECT, "--set", "stop.max_evaluations=10")
    size = site.file.stat().st_size + 12_000
    failed = site.pfgp("run", "job.toml", *DIRECT, code=1, preexec_fn=limit_files)
    assert "job.h5" in failed.stderr.splitlines()[-1]
    assert "Traceback" not in failed.stderr
    assert 10 < np.sum(site.record.evaluations.ok) >= len(site.calls) - 1
    result = site.run(*DIRECT)
    assert (result["stop_reason"], result["evaluations"]) == ("tolerance", len(set(site.calls)))
    # So the limit had to be met, however often the journal was folded into a snapshot.
    assert site.file.stat().st_size > size + 5000


def test_a_broken_model_exits_1_with_its_error_and_resumes_when_mended(site):
    (site.folder / "broken").touch()
    failed = site.pfgp("run", "job.toml", *DIRECT, "--set", "model.retries=0", code=1)
    assert "the licence server is down" in failed.stdout
    (site.folder / "broken").unlink()
    assert site.run(*DIRECT)["failed"] == 0
