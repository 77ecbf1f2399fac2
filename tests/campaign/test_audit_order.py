"""A learner's state names runs by their place in the evidence, which an audit must not shift."""

import numpy as np
from campaign.harness import INPUTS
from files.samples import add_results, outcome, plain_job

import pfgp_hpc
from pfgp_hpc.campaign.auditing import run_audit
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.progress import Silence
from pfgp_hpc.store import Store, read_record
from pfgp_hpc.workers.pool import function_pool


def test_an_audit_that_is_finished_late_leaves_the_surrogate_its_own_runs(tmp_path):
    path, settings = tmp_path / "c.h5", {"interval": {"nodes": 4096}}

    def run(budget):
        keywords = {"above": 1, "abs_tol": 0, "max_evaluations": budget, "settings": settings}
        return pfgp_hpc.estimate(np.sum, INPUTS, path=path, **keywords)

    def audit(interrupt_after):
        interrupts, calls = Interrupts(), []

        def model(point):
            calls.append(point)
            if len(calls) == interrupt_after:
                interrupts.receive(10)
            return point.sum()

        model.__name__ = "sum"
        with function_pool(model) as pool, Store.open(path, None) as store:
            run_audit(store, store.job, pool, interrupts, Silence(), 12)

    run(16)
    audit(interrupt_after=4 + 6)  # after those that compare it with the first function
    learnt = run(26).inputs
    audit(interrupt_after=None)
    findings = Findings(read_record(path))
    assert (findings.summary.evaluations, findings.summary.audit.pending) == (32, 0)
    assert np.array_equal(findings.values[findings.latest.posterior.rows], learnt)


def test_an_audits_run_keeps_its_place_while_it_is_repeated():
    with Store.open(None, plain_job()) as store:
        rows = store.propose([[9, 1], [10, 1]], "audit")
        store.finish([outcome(rows[0], None)])
        add_results(store, [[11, 1]], [[2]])
        before = store.record.evidence()
        store.reopen(rows[:1])
        after = store.record.evidence()
    assert np.array_equal(after.points, before.points)
    assert after.pending.tolist() == [True, False]
