import json

import numpy as np
import pytest
from campaign.harness import INPUTS, TRUTH, wait_for, with_model

import pfgp_hpc
from benchmarks.kills import kill_all
from pfgp_hpc import InputError
from pfgp_hpc.campaign.auditing import run_audit
from pfgp_hpc.campaign.consent import job_with_stored_model
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.report.progress import Silence
from pfgp_hpc.store import Store, read_record
from pfgp_hpc.workers.pool import function_pool

SETTINGS = {"above": 1, "abs_tol": 0.05, "settings": {"sampling": {"batch": 8}}}


def audit(model, path, count, interrupts=None):
    with function_pool(model, 2) as pool, Store.open(path, None) as store:
        run_audit(store, store.job, pool, interrupts or Interrupts(), Silence(), count)
    return pfgp_hpc.load(path)


@pytest.mark.slow
def test_an_audit_survives_a_kill_and_finishes_under_mpi(site):
    campaign = site.run()
    spent, command = len(site.calls), ("audit", "job.h5", "--evaluations", 60, "--json")
    site.hold(from_call=spent + 21)
    with site.start(*command, "--workers", 2) as process:
        wait_for(lambda: len(site.calls) == spent + 22, process)
        kill_all(process)
    site.release()
    planned = site.record.evaluations.input[spent:]
    assert "unfinished, at 20 of 60" in site.pfgp("status", "job.h5").stdout

    result = json.loads(site.pfgp(*command, ranks=3).stdout)
    assert np.array_equal(site.record.evaluations.input[spent:], planned)
    assert len(site.calls) == spent + 60 + 2
    assert result["lower"] <= TRUTH <= result["upper"]
    assert (result["agrees"], result["evaluations"], result["stop_reason"]) == (True, 60, "budget")
    assert result["campaign"]["estimate"] == campaign["estimate"]
    assert set(result) >= {"confidence", "failed", "iterations", "warnings", "seconds"}

    assert "The audit agrees" in site.pfgp(*command[:-1]).stdout
    assert len(site.calls) == spent + 60 + 2


def test_a_missed_region_is_flagged_and_the_campaign_learns_from_the_audit(tmp_path):
    def model(point):
        return point.sum() + 9 * (point[0] < -0.5 and point.tolist() not in seen)

    path = tmp_path / "c.h5"
    before = pfgp_hpc.estimate(np.sum, INPUTS, path=path, **SETTINGS)
    seen, model.__name__ = before.inputs.tolist(), "sum"
    audited = audit(model, path, 80)
    assert audited.audit.agrees is False
    assert any("audit disagrees" in warning for warning in audited.warnings)

    after = pfgp_hpc.estimate(model, INPUTS, path=path, max_evaluations=1, **SETTINGS)
    assert after.history["evaluations"][-1] == before.evaluations + 80
    assert after.estimate > before.upper
    assert "Made before the latest estimate" in str(after)


def test_an_abandoned_audit_costs_the_campaign_nothing(tmp_path):
    path, interrupts = tmp_path / "c.h5", Interrupts()
    before = pfgp_hpc.estimate(np.sum, INPUTS, path=path, **SETTINGS)
    interrupts.receive(10)
    assert audit(np.sum, path, 2000, interrupts).audit.pending == 2000
    after = pfgp_hpc.estimate(np.sum, INPUTS, path=path, **SETTINGS | {"abs_tol": 0.0501})
    assert (after.stop_reason, after.evaluations) == ("tolerance", before.evaluations)
    assert audit(np.sum, path, 10).audit.evaluations == 10


@pytest.mark.parametrize(
    ("keywords", "count", "message"),
    [
        ({"max_evaluations": 1}, 10, "no estimate to audit"),
        ({"max_evaluations": 1}, 0, "--evaluations must be"),
        ({"max_evaluations": 9, "settings": {"sampling": {"method": "qmc"}}}, 10, "no surrogate"),
    ],
)
def test_what_cannot_be_audited_is_refused(tmp_path, keywords, count, message):
    pfgp_hpc.estimate(np.sum, INPUTS, above=1, path=tmp_path / "c.h5", **keywords)
    with pytest.raises(InputError, match=message):
        audit(np.sum, tmp_path / "c.h5", count)
    with pytest.raises(InputError, match="made from Python"):
        job_with_stored_model(read_record(tmp_path / "c.h5"), yes=True)


def test_a_direct_methods_estimate_is_not_audited_after_a_change_of_method(tmp_path):
    path, direct = tmp_path / "c.h5", {"sampling": {"method": "qmc"}}
    pfgp_hpc.estimate(np.sum, INPUTS, above=1, path=path, max_evaluations=9, settings=direct)
    pfgp_hpc.Campaign(INPUTS, above=1, path=path)
    with pytest.raises(InputError, match="no estimate to audit"):
        audit(np.sum, path, 10)


def test_a_campaign_from_python_is_audited_through_a_server_and_goes_on(site):
    def total(point):
        return point[0] + point[1]

    (site.folder / "model.py").write_text("def total(x, y): return x + y")
    site.job.write_text(with_model('command = ["pfgp", "serve", "model.py:total"]\n'))
    before = pfgp_hpc.estimate(total, INPUTS, path=site.file, **SETTINGS)
    done = site.pfgp("audit", site.file, "--job", site.job, "--evaluations", 100, "--json")
    audited = json.loads(done.stdout)
    assert audited["agrees"] is True
    after = pfgp_hpc.estimate(total, INPUTS, path=site.file, **SETTINGS)
    assert after.detectable_anywhere == audited["detectable"] < before.detectable_anywhere


def test_a_verdict_says_what_it_assumes_and_falls_with_an_audit_that_disagrees(tmp_path):
    def model(point):
        return point.sum() + 9 * (point[0] < -0.5 and point.tolist() not in seen)

    path, settings = tmp_path / "c.h5", {"stop": {"target": 0.02}}
    before = pfgp_hpc.estimate(np.sum, INPUTS, above=4, path=path, settings=settings)
    assert before.verdict == "meets"
    assert "The verdict takes it that there is none" in " ".join(str(before).split())
    seen, model.__name__ = before.inputs.tolist(), "sum"
    audited = audit(model, path, 40)
    assert audited.verdict is None and "an audit has contradicted" in str(audited)
    assert audited.detectable_anywhere == before.detectable_anywhere
