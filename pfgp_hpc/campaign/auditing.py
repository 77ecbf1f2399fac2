"""Spend fresh simulations on a second opinion, which does not rest on the surrogate being right."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from pfgp_hpc.analysis import stochastic_audit
from pfgp_hpc.analysis.audit import Auditor, AuditPlan, Finding, judge
from pfgp_hpc.campaign.edits import EditCheck
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.campaign.loop import Watcher, drive, prepare
from pfgp_hpc.campaign.session import Session, crashes_to_retry, last_stop
from pfgp_hpc.core import Array, Verification, log_likelihood
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.learning.direct.enumeration import can_enumerate
from pfgp_hpc.numerics.parallel import serial_libraries
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.store import Record, Store
from pfgp_hpc.text import counted
from pfgp_hpc.workers.pool import Pool

MAX_AUDIT_RUNS = 1_000_000

# An entry of `record.values["audits"]`. Its runs are the rows from "first", "count" of them.
Audit = dict[str, Any]


def run_audit(
    store: Store, job: Job, pool: Pool, interrupts: Interrupts, watcher: Watcher, count: int
) -> None:
    """Audit the campaign's latest answer with `count` runs, or go on with that very audit.

    `job` is the record's, with what it takes to start the model.
    """
    record = store.record
    check_audit(record, count)
    check = EditCheck(store, job, [0], pool, interrupts, watcher.say)
    facts = {"started": interrupts.started, "workers": pool.size}
    audit = _same_audit(record, count)
    if audit and audit["verdict"] and not check.needs_model:
        check.remember()
        watcher.say("This audit is finished. Another number of evaluations starts a new one.")
        if last_stop(record, "audit") != "budget":
            Session(store, "audit", **facts).end("budget")
        return

    store.reopen(crashes_to_retry(record, audit=True))
    with Session(store, "audit", **facts) as session:
        feeder = prepare(store, job, pool, interrupts, check, with_levels=False)
        check.remember()
        check_audit(record, count)  # Again, as the server's names may have changed the question.
        if not audit:
            store.require_room_for_audit(count)
        audit, planning_seconds = (audit, 0.0) if audit else _begin(store, count)
        rows = np.arange(audit["first"], audit["first"] + audit["count"])
        waiting = rows[record.evaluations.pending[rows]]
        watcher.say(f"Auditing: {counted(len(waiting), 'simulation')} to run.")
        feeder.enqueue({0: waiting})
        halt = drive(record, feeder, None, interrupts, watcher)
        if feeder.error is None and not record.evaluations.pending[rows].any():
            halt, judged = None, audit | {"verdict": _judge(record, audit, rows)}
            store.set("audits", [*record.values["audits"][:-1], judged])
        check.note_last_answer()
        driver = planning_seconds + feeder.storing_seconds
        session.end(halt or "budget", feeder.error, warnings=pool.warnings, driver=driver)


def check_audit(record: Record, count: int) -> None:
    """Refuse an audit of `count` runs that cannot be made of this record."""
    job = record.job
    if not 2 <= count <= MAX_AUDIT_RUNS:
        raise InputError(f"--evaluations must be from 2 to {MAX_AUDIT_RUNS:,}, not {count}.")
    if job.sampling.method != "surrogate":
        raise InputError(
            f'{record.path} was run with sampling.method = "{job.sampling.method}". Its interval '
            "rests on no surrogate, so there is nothing to audit."
        )
    if job.options(workers=1).has_noise:
        raise InputError(
            "The answer is the probability without surrogate.noise, and each of an audit's runs "
            "would have that noise. So it could only check another probability."
        )
    if not job.designs and can_enumerate(job.space(), job.options(workers=1)):
        raise InputError(
            f"{record.path} runs the combinations of its inputs one by one. Its interval is "
            "certain, so there is nothing to audit."
        )
    last = record.current_history[-1] if record.current_history else None
    if last and job.observed and last.assessment.says_nothing:
        raise InputError(
            f"{record.path} has no answer to audit: nothing explains its observations."
        )
    if not (last and (last.has_surrogate or last.assessment.is_stochastic)):
        raise InputError(f"{record.path} has no estimate to audit yet. Go on with `pfgp run`.")


def _same_audit(record: Record, count: int) -> Audit | None:
    """The last audit, if it is of this size and is unfinished or about the latest answer."""
    audit = record.values.get("audits", [None])[-1]
    if not audit or (audit["asked"], audit["question"]) != (count, record.question):
        return None
    return None if audit["verdict"] and audit["iterations"] != len(record.history) else audit


def _begin(store: Store, count: int) -> tuple[Audit, float]:
    """Plan a new audit and record it. Also returns the seconds that this took."""
    record, job, began = store.record, store.record.job, time.perf_counter()
    options, last, first = job.options(workers=1), record.history[-1], len(record.evaluations)
    # Every audit of a record gets points of its own.
    seed = int(np.random.SeedSequence([options.seed, first]).generate_state(1)[0])
    with serial_libraries():
        make_plans = _plan_stochastic if last.assessment.is_stochastic else _plan
        plans, inputs = make_plans(record, count, seed)
    audit = {
        "first": first,
        "asked": count,
        "count": len(plans[0].points),
        "question": record.question,
        "iterations": len(record.history),
        "confidence": options.confidence,
        "campaign": asdict(last.assessment.of_a_run),
        "verdict": None,
    }
    # The entry comes last, so an audit that is listed has both its plan and its rows.
    for number, plan in enumerate(plans):
        store.set(_plan_key(first, number), plan.to_json())
    store.propose(inputs, "audit")
    store.set("audits", [*record.values.get("audits", []), audit])
    return audit, time.perf_counter() - began


def _plan(record: Record, count: int, seed: int) -> tuple[list[AuditPlan], Array]:
    """One for each check, and the inputs (count, D) that they share."""
    from pfgp_hpc.learning.training import restore  # loads torch

    job, state = record.answered_job, record.history[-1].state
    options, joins = job.options(workers=1), [each.system for each in job.checks]
    posterior = restore(job.joint_space(), options, record.evidence(), state, job.into_joint_space)
    plans = Auditor(posterior, job.space().dimension, options, joins).plans(count, seed)
    return plans, job.space().to_physical(plans[0].points)


def _plan_stochastic(record: Record, count: int, seed: int) -> tuple[list[AuditPlan], Array]:
    from pfgp_hpc.learning.stochastic import sampling  # These load torch.
    from pfgp_hpc.learning.stochastic.learner import restore

    job, state = record.job, record.history[-1].state
    forecasts = restore(job.joint_space(), job.options(workers=1), record.evidence(), state)
    own, wide = stochastic_audit.OWN_SHARE, stochastic_audit.WIDE_SHARE
    sample = sampling.draw(forecasts, count, own, wide, generator(seed, "audit"))
    plans = [
        AuditPlan(
            points=sample.points,
            weights=sample.weights,
            chances=chances,
            heaviest=1 / own,
            inside=forecast.mean,
            inside_error=0.0,
            width=sampling.wide_scale(forecast.space.dimension),
        )
        for forecast, chances in zip(forecasts, sample.chances, strict=True)
    ]
    inputs = job.joint_space().to_physical(plans[0].points)
    return plans, job.curve.exact(inputs) if job.curve else inputs


def _plan_key(first: int, check: int) -> str:
    return f"audit_plan_{first}_{check}" if check else f"audit_plan_{first}"


def _judge(record: Record, audit: Audit, rows: np.ndarray) -> dict[str, Any]:
    """The figures are of the worst check. It agrees only if it does so with each."""
    job, runs, findings = record.job, record.evaluations, []
    options = replace(job.options(workers=1), confidence=audit["confidence"])
    audited = record.history[audit["iterations"] - 1].assessment
    g = job.failure.limit_states(runs.output[rows], runs.input[rows])
    compare: Callable[..., Finding] = stochastic_audit.judge if audited.is_stochastic else judge
    if residuals := job.residuals(runs.output[rows], runs.input[rows]):
        compare = partial(
            judge, log_likelihoods=log_likelihood(options.observations, residuals.values)
        )
    checks: list[Verification | None] = [*job.checks] or [None]
    for number, check in enumerate(checks):
        plan = AuditPlan.from_json(record.values[_plan_key(audit["first"], number)])
        own = replace(options, join=check.system, target=check.target) if check else options
        # A life's target is not about one run.
        own = replace(own, target=None) if job.life else own
        found = compare(plan, g, own, (audited.checks[number] if check else audited).of_a_run)
        findings.append(
            replace(found, sentence=f"{check.name}: {found.sentence}") if check else found
        )
    verdict, agreements = findings[audited.governing], {each.agrees for each in findings}
    return asdict(verdict.interval) | {
        "agrees": next(each for each in (False, None, True) if each in agreements),
        "misclassified": int(verdict.misclassified),
        "detectable": float(verdict.detectable),
        "sentence": " ".join(each.sentence for each in findings),
    }
