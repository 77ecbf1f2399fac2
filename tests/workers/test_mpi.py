"""The pool under a real mpiexec."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from workers.faulty_server import read_journal
from workers.support import MPIEXEC, PATIENCE, alive, eventually, leftovers, point, running

from pfgp_hpc.workers.mpi_launcher import launcher, without_launcher

DRIVER = [sys.executable, str(Path(__file__).with_name("mpi_driver.py"))]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def launch(folder, *steps, ranks=3):
    return running([MPIEXEC, "-n", str(ranks), *DRIVER, *steps], folder, **PIPES)


def outcomes(job):
    report, errors = job.communicate(timeout=PATIENCE)
    assert job.returncode == 0, errors
    return json.loads(report)


def pid_of(rank, folder):
    return int((folder / f"rank-{rank}").read_text())


def test_ranks_share_the_points_and_retry_for_each_other(tmp_path):
    faults = ["none", "crash", "nan", "raise", "none", "none"]
    with launch(tmp_path, "start:{worker}", *(f"submit:{fault}" for fault in faults)) as job:
        results = outcomes(job)
    assert [each["output"] for each in results] == [[1, 0], [2, 2], None, [4, 6], [5, 8], [6, 10]]
    assert [each["attempts"] for each in results] == [1, 2, 1, 2, 1, 1]
    assert "with nan" in results[2]["log"]
    workers = {each["pid"]: int(each["arguments"][0]) for each in read_journal(tmp_path, "start")}
    runs = [run for run in read_journal(tmp_path, "run") if run["input"] == [point("crash")]]
    crashed_on, repeated_on = (workers[run["pid"]] for run in runs)
    assert crashed_on != repeated_on == results[1]["worker"]
    assert leftovers(tmp_path) == []


def test_long_messages_pass(tmp_path):
    with launch(tmp_path, "echo:20000") as job:
        assert [each["output"] for each in outcomes(job)] == [list(range(20000))] * 2


def test_a_long_series_of_quick_runs_never_stalls(tmp_path):
    with launch(tmp_path, "echo:1", "one-by-one:500", ranks=2) as job:
        assert [each["output"] for each in outcomes(job)[1:]] == [[n] for n in range(500)]


def test_a_single_rank_works_by_itself(tmp_path):
    with launch(tmp_path, "start", "submit:none", ranks=1) as job:
        assert outcomes(job)[0]["output"] == [1, 0]


def test_a_model_can_use_mpi_itself(tmp_path, monkeypatch):
    monkeypatch.setenv("MPIR_CVAR_NOLOCAL", "1")
    with launch(tmp_path, "start", "submit:mpi", ranks=2) as job:
        (outcome,) = outcomes(job)
    assert (outcome["output"], outcome["attempts"]) == ([1, 2], 1)
    inherited = read_journal(tmp_path, "start")[0]["environment"]
    assert not [name for name in inherited if name.startswith(("PMI", "HYDI_", "MPI"))]


def test_only_a_ranks_variables_are_withheld():
    site = {"OPAL_PREFIX": "/opt/mpi", "SLURM_CONF": "/etc/slurm.conf", "HOME": "/home"}
    allocation = site | {"SLURM_JOB_ID": "7"}
    assert without_launcher(allocation) == allocation
    assert without_launcher(allocation | {"PMIX_RANK": "3", "OMPI_MCA_ess": "pmi"}) == site


@pytest.mark.parametrize(
    ("steps", "code", "message"),
    [
        (["refuse"], 2, "the job is wrong"),
        (["start:dead"], 2, "no licence is free"),
        (["start", "submit:hang", "bug"], 1, "ZeroDivisionError"),
    ],
)
def test_an_error_on_the_driver_is_told_once_and_ends_every_rank(tmp_path, steps, code, message):
    with launch(tmp_path, *steps) as job:
        errors = job.communicate(timeout=PATIENCE)[1]
    assert job.returncode == code
    assert errors.count(message) == 1
    assert leftovers(tmp_path) == []


def test_worker_ranks_sleep_and_let_running_work_finish_on_a_signal(tmp_path):
    with launch(tmp_path, "start", "submit:slow") as job:
        eventually(lambda: read_journal(tmp_path, "run"))
        ranks = [psutil.Process(pid_of(rank, tmp_path)) for rank in range(3)]
        for rank in ranks[1:]:
            for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
                rank.send_signal(number)
        # A rank that spins is always runnable, however busy the machine is.
        for rank in ranks:
            eventually(lambda rank=rank: all(is_asleep(rank) for _ in range(5)))
        (tmp_path / "go").touch()
        assert outcomes(job)[0]["output"] == [1, 0]


def is_asleep(process):
    time.sleep(0.013)
    threads = (psutil.Process(thread.id) for thread in process.threads())
    return all(thread.status() != psutil.STATUS_RUNNING for thread in threads)


@pytest.mark.parametrize("rank", [0, 1])
def test_no_server_outlives_a_killed_rank(tmp_path, monkeypatch, rank):
    monkeypatch.setenv("MPIR_CVAR_NOLOCAL", "1")  # or MPICH leaves its shared memory behind
    with launch(tmp_path, "start:helper", "submit:hang") as job:
        eventually(lambda: read_journal(tmp_path, "run"))
        os.kill(pid_of(rank, tmp_path), signal.SIGKILL)
        assert job.wait(PATIENCE) != 0
    eventually(lambda: not leftovers(tmp_path))
    eventually(lambda: not any(alive(pid_of(each, tmp_path)) for each in range(3)))


def test_a_launcher_of_another_mpi_library_is_refused(tmp_path):
    # What Open MPI's launcher tells a rank; MPICH does not understand it.
    foreign = {"OMPI_COMM_WORLD_SIZE": "4", "PMI_RANK": "0"}
    with running([*DRIVER, "start"], tmp_path, env=os.environ | foreign, **PIPES) as task:
        errors = task.communicate(timeout=PATIENCE)[1]
    assert task.returncode == 2
    assert "started 4 tasks, but MPICH sees only one" in errors
    assert read_journal(tmp_path, "start") == []


def test_a_missing_mpi_library_is_named(tmp_path):
    broken = {"PMI_SIZE": "2", "PMI_RANK": "0", "MPI4PY_LIBMPI": str(tmp_path / "libmpi.so")}
    with running(DRIVER, tmp_path, env=os.environ | broken, **PIPES) as task:
        errors = task.communicate(timeout=PATIENCE)[1]
    assert task.returncode == 2
    assert "cannot use MPI" in errors


@pytest.mark.parametrize(
    ("variables", "found"),
    [
        ("SLURM_JOB_ID=7 SLURM_NTASKS=8 PBS_NODEFILE=/a FLUX_URI=local:// LSB_JOBID=7", ("", 1)),
        ("SLURM_STEP_NUM_TASKS=8 PMI_SIZE=3", ("Slurm", 8)),
        ("SLURM_STEP_NUM_TASKS=2 MPI_LOCALNRANKS=4 PMI_SIZE=8", ("Hydra", 8)),
        ("SLURM_STEP_NUM_TASKS=1 OMPI_COMM_WORLD_SIZE=8 PMIX_RANK=3", ("Open MPI", 8)),
        ("FLUX_TASK_RANK=3 FLUX_JOB_SIZE=8 PMI_SIZE=8", ("Flux", 8)),
        ("PALS_RANKID=3 PMIX_RANK=3", ("PALS", None)),
        ("JSM_NAMESPACE_RANK=3 PMIX_RANK=3", ("PMIx", None)),
    ],
)
def test_each_launcher_is_known_and_leaves_no_trace_for_a_model(variables, found):
    environment = dict(each.split("=") for each in variables.split())
    assert launcher(environment) == found
    scheduler = {"PBS_ENVIRONMENT": "PBS_BATCH", "PBS_NODEFILE": "/a", "LSB_MCPU_HOSTS": "a 8"}
    assert (without_launcher(environment | scheduler) == {}) == bool(found[0])


def test_a_task_that_finds_itself_alone_under_a_launcher_with_no_size_is_refused(tmp_path):
    foreign = {"PALS_RANKID": "2", "PMI_RANK": "0"}
    with running([*DRIVER, "start"], tmp_path, env=os.environ | foreign, **PIPES) as task:
        errors = task.communicate(timeout=PATIENCE)[1]
    assert (task.returncode, "started several tasks" in errors) == (2, True)


def test_a_wait_for_tasks_that_never_come_is_explained_and_ended(tmp_path):
    command = [MPIEXEC, "-n", "1", *DRIVER, "hurried", ":", "-n", "1", "sleep", "600"]
    with running(command, tmp_path, env=os.environ | {"MPIR_CVAR_NOLOCAL": "1"}, **PIPES) as job:
        errors = job.communicate(timeout=PATIENCE)[1]
    assert job.returncode != 0
    assert "does not match the MPI library" in errors and "so pfgp gives up" in errors


@pytest.mark.slow
def test_the_point_of_a_rank_that_falls_silent_goes_to_another(tmp_path, monkeypatch):
    monkeypatch.setenv("MPIR_CVAR_NOLOCAL", "1")
    with launch(tmp_path, "start", "impatient", "submit:slow", "submit:slow") as job:
        eventually(lambda: len(read_journal(tmp_path, "run")) == 2)
        os.kill(pid_of(2, tmp_path), signal.SIGSTOP)
        (tmp_path / "go").touch()
        report, errors = job.communicate(timeout=PATIENCE)
    results = json.loads(report.partition("\n")[0])
    assert [(each["output"], each["worker"]) for each in results] == [([1, 0], 0), ([2, 2], 0)]
    assert "Worker 1 was given up. Nothing has been heard of MPI rank 2" in errors
    assert job.returncode == 0
    eventually(lambda: not leftovers(tmp_path))
