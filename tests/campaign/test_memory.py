"""A job that cannot fit in memory is refused before it spends a run."""

import resource

import numpy as np
import pytest
from campaign.harness import INPUTS, with_model

import pfgp_hpc
from pfgp_hpc.job import load_job
from pfgp_hpc.store import Store, memory

DIRECT = {"above": 1, "abs_tol": 0, "settings": {"sampling": {"method": "monte-carlo"}}}


def test_two_million_outputs_in_a_first_batch_of_200_are_refused_under_4_gb(site):
    (site.folder / "model.py").write_text("def f(x, y):\n    open('ran', 'w')\n")
    site.job.write_text(
        with_model('command = ["pfgp", "serve", "model.py:f", "--outputs", "2000000"]\n')
    )
    arguments = ("run", "job.toml", "--set", "sampling.initial=200", "--set", "failure.output=0")
    capped = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)}
    errors = site.pfgp(*arguments, code=2, **capped).stderr
    assert "The first batch, 200 runs of 2,000,000 outputs, would take about" in errors
    assert not (site.folder / "ran").exists() and not site.file.exists()


def test_a_campaign_stops_where_memory_ends_and_goes_on_with_more(tmp_path, monkeypatch):
    def run(room):
        monkeypatch.setattr("pfgp_hpc.store.writer.room_for_runs", lambda job: room)
        keys = {"path": tmp_path / "a.h5", "output": 0, "max_evaluations": 150, **DIRECT}
        return pfgp_hpc.estimate(lambda x: np.full(1000, x.sum()), INPUTS, **keys)

    short = run(3e6)
    assert (short.stop_reason, 64 < short.evaluations < 100) == ("budget", True)
    assert "all that the driver had memory for" in " ".join(str(short).split())
    assert (run(1e8).evaluations, "memory" in str(run(1e8))) == (150, False)


def test_told_runs_and_nodes_that_do_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr("pfgp_hpc.store.writer.room_for_runs", lambda job: 1e6)
    campaign = pfgp_hpc.Campaign(INPUTS, **DIRECT)
    with pytest.raises(pfgp_hpc.InputError, match="5,000 runs of 1 output, would take"):
        campaign.tell(np.random.default_rng(0).normal(size=(5000, 2)), np.ones(5000))
    with pytest.raises(pfgp_hpc.InputError, match=r"interval\.nodes would take"):
        pfgp_hpc.Campaign(INPUTS, above=1, settings={"interval": {"nodes": 2**20}}).ask()


def test_an_audits_runs_cost_their_rows_and_no_matrices(site, monkeypatch):
    monkeypatch.setattr("pfgp_hpc.store.writer.room_for_runs", lambda job: 2e8)
    with Store.open(None, load_job(site.job)) as store:
        store.require_room_for_audit(100_000)
        with pytest.raises(pfgp_hpc.InputError, match="1,000,000 runs of 1 output, would take"):
            store.require_room_for_audit(1_000_000)


def test_the_limits_of_a_control_group_and_of_its_parents_are_found(tmp_path):
    files = {
        "proc/self/cgroup": "4:memory:/slurm/job\n3:cpu:/slurm\n0::/job/step\n",
        "sys/fs/cgroup/memory/slurm/job/memory.limit_in_bytes": "3000\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": "2000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(memory._group_limits(tmp_path)) == [2000, 3000]
