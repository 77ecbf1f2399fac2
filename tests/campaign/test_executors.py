"""`estimate(executor=)`, on real pools of processes, MPI ranks and Dask workers."""

import importlib
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
from campaign import executor_models
from campaign.executor_models import calls, campaign, shifted, troubled
from campaign.harness import INPUTS, PATIENCE, wait_for
from scipy import stats

import pfgp_hpc
from pfgp_hpc.workers.pool import function_pool
from pfgp_hpc.workers.spec import ModelSpec

TRUTH = stats.norm.sf(3 / 2**0.5)


def processes(count=2):
    return ProcessPoolExecutor(count, get_context("spawn"))


@pytest.fixture
def dask():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as own, Client(own) as client:
        yield client


def outcomes(executor, points, workers=1, model=troubled, **settings):
    with function_pool(model, workers, executor=executor) as pool:
        pool.start(ModelSpec(**settings), None, ["a", "b"])
        futures = [pool.submit(index, point) for index, point in enumerate(points)]
        return [future.result(PATIENCE) for future in futures]


def assert_whole(result, folder, repeated):
    """It holds the truth, and only the runs that were under way at a kill were made twice."""
    assert (result.stop_reason, result.failed) == ("tolerance", 0)
    assert result.lower <= TRUTH <= result.upper
    assert len(set(calls(folder))) == result.evaluations
    assert 1 <= len(calls(folder)) - result.evaluations <= repeated


def test_a_broken_process_pool_stops_the_campaign_and_a_new_one_resumes_it(tmp_path):
    with processes() as pool, pytest.raises(pfgp_hpc.PfgpError, match="BrokenProcessPool"):
        campaign(pool, tmp_path, fatal=20)
    stopped = pfgp_hpc.load(tmp_path / "campaign.h5")
    assert (stopped.stop_reason, stopped.failed) == ("error", 0)
    assert stopped.evaluations >= len(calls(tmp_path)) - 2
    with processes() as pool:
        result = campaign(pool, tmp_path, fatal=20)
    assert_whole(result, tmp_path, repeated=2)
    assert "Workers 2, in batch mode" in " ".join(str(result).split())


@pytest.mark.slow
def test_a_killed_rank_ends_an_mpi_job_and_the_next_resumes_it(tmp_path):
    script = ["-m", "mpi4py.futures", executor_models.__file__, tmp_path]
    command = ["mpiexec", "-n", "3", sys.executable, *script]
    assert subprocess.run(command, capture_output=True, timeout=PATIENCE).returncode
    # The driver is killed too, so two more results may have been on their way to it.
    assert pfgp_hpc.load(tmp_path / "campaign.h5").evaluations >= 16
    subprocess.run(command, check=True, timeout=PATIENCE)
    assert_whole(pfgp_hpc.load(tmp_path / "campaign.h5"), tmp_path, repeated=2)


@pytest.mark.slow
def test_dask_goes_on_when_a_worker_is_killed(dask, tmp_path):
    assert_whole(campaign(dask.get_executor(), tmp_path, fatal=20), tmp_path, repeated=2)


@pytest.mark.slow
def test_under_dask_an_input_that_kills_every_worker_is_a_crashed_run(dask):
    fatal, sound = outcomes(dask.get_executor(), [[4, 0], [0, 5]], retries=0)
    assert (fatal.output, sound.output) == (None, [5])
    assert "KilledWorker" in fatal.reason


@pytest.mark.slow
def test_a_dask_client_that_is_closed_stops_the_campaign(dask):
    with function_pool(troubled, executor=dask.get_executor()) as pool:
        pool.start(ModelSpec(), None, ["a", "b"])
        waiting = pool.submit(0, [2, 0])
        threading.Timer(0.5, dask.close).start()
        with pytest.raises(pfgp_hpc.PfgpError, match="stopped working"):
            waiting.result(PATIENCE)


def test_an_exception_is_retried_and_then_a_crashed_run_with_its_traceback():
    with processes(1) as pool:
        (outcome,) = outcomes(pool, [[1, 0]])
    assert (outcome.reason, outcome.attempts) == ("ValueError: no mesh", 3)
    assert "in troubled" in outcome.log


def test_a_timeout_abandons_the_run_and_counts_no_wait_in_the_queue():
    with processes(1) as pool:
        points = [[2, 0], [3, 0], [0, 5]]
        *slow, sound = outcomes(pool, points, workers=3, timeout=1, retries=0)
        wait_for(lambda: pool.submit(threading.active_count).result() <= 2)  # The loop is ended.
    assert {each.reason for each in slow} == {"no result within the timeout of 1 s"}
    assert sound.output == [5]


def test_a_pools_process_outlives_the_first_ctrl_c():
    with processes(1) as pool:
        assert outcomes(pool, [[5, 0]], model=executor_models.interrupted)[0].output == [5]


def test_workers_that_have_an_older_model_are_refused_but_not_for_its_own_state(
    monkeypatch, tmp_path
):
    def run(**keywords):
        limits = {"above": 1, "max_evaluations": 8, "settings": {"sampling": {"method": "qmc"}}}
        return pfgp_hpc.estimate(shifted, INPUTS, executor=pool, **limits, **keywords)

    shifted([0, 0])  # which counts and caches here, as it will in the workers
    with processes() as pool:
        assert run().evaluations == run().evaluations == 8
        monkeypatch.setattr(executor_models, "SHIFT", 1)
        with pytest.raises(pfgp_hpc.InputError, match="workers have another SHIFT than this"):
            run(path=tmp_path / "c.h5")
        assert pfgp_hpc.load(tmp_path / "c.h5").evaluations == 0
        assert run(force=True).evaluations == 8


@pytest.mark.slow
def test_a_model_that_dasks_workers_cannot_import_is_refused(dask, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def model(x): return 0")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(pfgp_hpc.InputError, match="No module named 'only_here'"):
        outcomes(dask.get_executor(), [], model=importlib.import_module("only_here").model)


def test_levels_gradients_and_the_known_run_are_made_in_the_executor():
    threads = set()

    def noted(result):
        threads.add(threading.current_thread().name[:3])
        return result

    functions = (lambda x: noted(1)), 1, (lambda x: noted([2, 3])), [lambda x: noted(4)]
    spec = ModelSpec(cheaper=[{"name": "coarse"}], known={"input": [0, 0], "output": [1]})
    with ThreadPoolExecutor(1, "own") as executor, function_pool(*functions, executor) as pool:
        pool.start(spec, None, ["a", "b"])
        found = [pool.submit(0, [0, 0], **how) for how in ({"weights": {0: 1}}, {"level": 1})]
        assert [each.result(PATIENCE).output for each in found] == [[2, 3], [4]]
    assert threads == {"own"}


def test_what_an_executor_cannot_do_is_refused_at_the_start():
    def refused(message, model, executor):
        with pytest.raises(pfgp_hpc.InputError, match=message):
            pfgp_hpc.estimate(model, INPUTS, above=1, executor=executor)

    with processes(1) as pool:
        refused("Define it with `def`", lambda x: 0, pool)
        refused("needs no executor", "http://127.0.0.1:1", pool)
    refused("after shutdown. Call estimate while it is open", troubled, pool)
    refused(r"client.get_executor\(\)", troubled, object())
