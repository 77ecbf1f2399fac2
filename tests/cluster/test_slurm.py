"""slurm/campaign.sbatch on a real Slurm of two nodes."""

import subprocess

import h5py
import psutil
import pytest
from cluster.tools import (
    ENDLESS,
    PATIENCE,
    TSUNAMI,
    containers,
    faulty_job,
    sh,
    status,
    wait_for_results,
    wait_until_no_container_is_left,
    write_job,
)
from workers.faulty_server import read_journal
from workers.support import PFGP, ROOT, alive, eventually, leftovers

pytestmark = pytest.mark.cluster


def wait_for_runs(folder, count):
    eventually(lambda: len(read_journal(folder, "run")) >= count, PATIENCE)


def test_the_tsunami_job_is_signalled_requeues_and_finishes(slurm, tmp_path):
    sh(PFGP, "example", "tsunami", tmp_path)
    file = tmp_path / "my results.h5"
    slurm.submit("jobs/tsunami.toml", "--output", file.name, script="slurm/campaign.sbatch")
    wait_for_results(file)
    assert slurm["NodeList"] == "n[1-2]"
    sh("scancel", "--signal=USR1", slurm.job)
    assert slurm.wait_until_it_stops() == "PENDING"
    before = status(file)
    assert before["stop_reason"] == "signal"

    slurm.restart()
    assert slurm.wait_until_it_stops() == "COMPLETED"
    after = status(file)
    assert (after["stop_reason"], after["failed"], slurm["Restarts"]) == ("tolerance", 0, "1")
    assert after["evaluations"] > before["evaluations"]
    assert after["lower"] <= TSUNAMI <= after["upper"]


def test_slurms_own_warning_requeues_the_job_but_not_for_ever(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("PFGP_MAX_REQUEUES", "1")
    slurm.submit(faulty_job(tmp_path, "none"), *ENDLESS)
    wait_for_results(tmp_path / "job.h5")
    sh("scontrol", "update", f"JobId={slurm.job}", "TimeLimit=2")
    assert slurm.wait_until_it_stops() == "PENDING"

    finished = status(tmp_path / "job.h5")["evaluations"]
    sh("scontrol", "update", f"JobId={slurm.job}", "TimeLimit=60")
    slurm.restart()
    wait_for_results(tmp_path / "job.h5", finished)
    sh("scancel", "--batch", "--signal=USR1", slurm.job)
    assert (slurm.wait_until_it_stops(), slurm["ExitCode"]) == ("FAILED", "75:0")
    assert "PFGP_MAX_REQUEUES is 1" in slurm.log()


def test_runs_cut_off_at_the_limit_stay_pending_and_no_progress_ends_the_requeues(slurm, tmp_path):
    slurm.submit(faulty_job(tmp_path, "hang"))
    for runs, state in ((2, "PENDING"), (4, "TIMEOUT")):
        wait_for_runs(tmp_path, runs)
        sh("scontrol", "update", f"JobId={slurm.job}", "EndTime=now")
        assert slurm.wait_until_it_stops() == state
        if state == "PENDING":
            sh("scontrol", "update", f"JobId={slurm.job}", "TimeLimit=60")
            slurm.restart()
    assert "no simulation finished this time" in slurm.log()
    summary = status(tmp_path / "job.h5")
    assert (summary["evaluations"], summary["failed"]) == (0, 0)
    assert leftovers(tmp_path) == []


def test_a_cancelled_job_is_not_requeued_and_blames_no_run(slurm, tmp_path):
    slurm.submit(faulty_job(tmp_path, "none"), *ENDLESS)
    wait_for_results(tmp_path / "job.h5")
    sh("scancel", slurm.job)
    assert (slurm.wait_until_it_stops(), slurm["Restarts"]) == ("CANCELLED", "0")
    assert status(tmp_path / "job.h5")["failed"] == 0
    assert leftovers(tmp_path) == []


@pytest.mark.parametrize(("setting", "code"), [("stop.max_time=5", 75), ("stop.max_tim=5", 2)])
def test_max_time_and_bad_input_end_the_job(slurm, tmp_path, setting, code):
    slurm.submit(faulty_job(tmp_path, "none"), *ENDLESS, "--set", setting)
    assert (slurm.wait_until_it_stops(), slurm["ExitCode"]) == ("FAILED", f"{code}:0")


def test_a_killed_rank_ends_the_job_and_its_servers(slurm, tmp_path):
    slurm.submit(faulty_job(tmp_path, "hang"))
    wait_for_runs(tmp_path, 2)
    servers = [start["pid"] for start in read_journal(tmp_path, "start")]
    psutil.Process(servers[0]).parent().parent().kill()
    assert slurm.wait_until_it_stops() == "FAILED"
    eventually(lambda: not any(map(alive, servers)))


def test_a_model_that_uses_mpi_starts_inside_a_job_step(slurm, tmp_path):
    slurm.submit(faulty_job(tmp_path, "mpi"), "--set", "stop.max_evaluations=2")
    assert slurm.wait_until_it_stops() == "COMPLETED"
    with h5py.File(tmp_path / "job.h5") as file:
        assert file["evaluations/output"][:].tolist() == [[1, 2], [1, 2]]


def test_srun_without_mpi_support_is_refused(cluster, tmp_path):
    command = ["srun", "--mpi=none", "--ntasks=3", PFGP, "run", ROOT / "jobs/tsunami.toml"]
    step = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert step.returncode == 2
    assert "The launcher started 3 tasks" in step.stderr
    assert not list(tmp_path.iterdir())


def test_no_container_outlives_a_job_whose_tasks_are_all_killed(tsunami_image, slurm, tmp_path):
    slurm.submit(write_job(tmp_path, "tsunami", image=tsunami_image), *ENDLESS)
    wait_for_results(tmp_path / "job.h5")
    assert len(containers()) == 2
    sh("scancel", "--signal=KILL", f"{slurm.job}.0")
    assert slurm.wait_until_it_stops() == "FAILED"
    wait_until_no_container_is_left()


def test_one_short_submission_tests_the_site(slurm, tmp_path):
    slurm.submit("--site", faulty_job(tmp_path, "none"), options=["--time=5"])
    assert slurm.wait_until_it_stops() == "COMPLETED"
    assert "3 ranks of MPICH" in slurm.log() and slurm.log().count("started forward") == 2
    assert not (tmp_path / "job.h5").exists()


def test_each_worker_gets_a_gpu_of_its_own(slurm, tmp_path):
    options = ["--nodes=1", "--ntasks=5", "--gres=gpu:4"]
    slurm.submit("--site", faulty_job(tmp_path, "none"), options=options)
    assert slurm.wait_until_it_stops() == "COMPLETED"
    given = [each["environment"] for each in read_journal(tmp_path, "start")]
    for variable in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        assert sorted(each[variable] for each in given) == [*"0123"]
