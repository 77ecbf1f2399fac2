"""The one loop behind the command line, the Python API and the audit."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Protocol

import numpy as np

from pfgp_hpc.campaign.edits import RETRY_DUE, crashes_before_edit, notice_edits
from pfgp_hpc.campaign.feeder import Feeder
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.campaign.planner import Planner
from pfgp_hpc.campaign.proposer import Proposer
from pfgp_hpc.campaign.session import (
    Session,
    aborts,
    crashes_to_retry,
    import_runs,
    last_stop,
    start_model,
)
from pfgp_hpc.job import Job
from pfgp_hpc.store import Record, Runs, Store
from pfgp_hpc.store.costs import unserved
from pfgp_hpc.text import counted
from pfgp_hpc.workers.pool import Interrupted, Pool

# The longest that the loop sleeps before it looks at signals, the clock and the display.
_TICK_SECONDS = 0.1
_CAUSES = {"signal": "on a signal", "time": "at max_time", "error": "after an error"}

# Reads past runs, for a job whose outputs may have got their names only just now.
Import = Callable[[Job], Runs]


class Watcher(Protocol):
    """Whoever shows the progress."""

    def update(self, record: Record) -> None: ...

    def say(self, text: str) -> None: ...


def run_campaign(
    store: Store,
    pool: Pool,
    interrupts: Interrupts,
    watcher: Watcher,
    imports: Sequence[Import] = (),
) -> None:
    """Work on the record's job until it is finished or must stop. The record then says which."""
    record, job = store.record, store.record.job
    # Unless they need the server's names, tables are read before anything is started.
    tables = None if _awaits_names(record) else _read(imports, job)
    planner = Planner(store, pool.size)
    for news in filter(None, (*record.damage, *_job_changes(record), notice_edits(store))):
        watcher.say(news)
    mended = crashes_before_edit(record)
    if len(mended) and (done := int((~record.evaluations.pending).sum())) > planner.budget:
        watcher.say(f"To repeat the crashed simulations, set stop.max_evaluations to {done}.")
        mended = mended[:0]
    retried = np.union1d(crashes_to_retry(record), mended)
    facts = {"started": interrupts.started, "workers": pool.size, "batch": planner.options.batch}
    if tables == [] and not len(retried) and (stop := planner.stop_reason()):
        watcher.say(
            "This campaign is finished. A tighter tolerance or larger budget continues it. "
            "If the model's answers have changed, start a new campaign file."
        )
        if last_stop(record, "run") != stop:
            Session(store, "run", **facts).end(stop, **planner.shortage)
        return

    if len(retried):
        watcher.say(f"Trying {counted(len(retried), 'crashed simulation')} again.")
        store.reopen(retried)
    for level in job.levels:  # One that has only ever crashed may have been mended.
        own = record.runs(level)
        store.reopen(np.flatnonzero(unserved(own) if own.ok.any() else own.crashed), level)
    if record.values.get(RETRY_DUE) and not len(crashes_before_edit(record)):
        store.set(RETRY_DUE, False)
    with Session(store, "run", **facts) as session:
        feeder = prepare(store, pool, interrupts, with_levels=True)
        for warning in record.job.output_warnings():
            watcher.say(warning)
        if tables is None and (interrupts.reason or feeder.error):  # No server may have come up.
            session.end(interrupts.reason or "signal", feeder.error)
            return
        planner = Planner(store, pool.size)  # The server's names may have changed the question.
        planner.require_room()
        if planner.shortage:
            room = counted(planner.budget, "simulation")
            watcher.say(
                f"The driver has memory for {room} of this model, and stops there at the latest."
            )
        for runs in _read(imports, record.job) if tables is None else tables:
            watcher.say(import_runs(store, runs))
        if stop := planner.stop_reason():
            session.end(stop, **planner.shortage)
            return
        if not interrupts.reason:
            planner.learner.first_batch()  # loads torch now, while no result can be kept waiting

        # Fresh points go first: they show whether the model is broken, or those inputs to blame.
        last = set() if aborts(record) else set(retried)
        feeder.ask_for_gradients()
        work = planner.unfinished()
        feeder.enqueue({**work, 0: sorted(work.get(0, ()), key=last.__contains__)})
        with closing(
            Proposer(planner, feeder, asynchronous=job.sampling.mode == "async")
        ) as proposer:
            halt = drive(record, feeder, proposer, interrupts, watcher)
        spent = not planner.room() and not planner.unfinished()
        stop = planner.stop_reason() or ("budget" if spent else halt or "exhausted")
        session.end(stop, feeder.error, warnings=pool.warnings, **planner.shortage)


def _awaits_names(record: Record) -> bool:
    """Whether the job may mean outputs by names that its server has not yet given."""
    job = record.job
    if record.output_names is not None or not job.model.awaits_names:
        return False
    return job.uses_names or (record.output_size != 1 and job.model.is_pfgp_serve)


def _read(imports: Sequence[Import], job: Job) -> list[Runs]:
    tables = [read(job) for read in imports]
    for runs in tables:
        job.check_run_count(f"The number of runs in {runs.source}", len(runs.input))
    return tables


def _job_changes(record: Record) -> Iterator[str]:
    """What the user may not have meant to change, as by leaving out a --set."""
    if not record.evaluations.ok.any() or (old := record.previous_job) is None:
        return
    new = record.job
    if (old.failure, old.options(1).on_error) != (new.failure, new.options(1).on_error):
        was, now = (job.failure.describe() for job in (old, new))
        if old.model.on_error != new.model.on_error:
            was += f' (on_error = "{old.model.on_error}")'
            now += f' (on_error = "{new.model.on_error}")'
        change = f"it was that {was}, and is now that {now}" if was != now else "in output or scale"
        yield f"The failure condition differs from the last run's: {change}. The runs are reused."
    if new.model.has_server and not old.model.has_server:
        yield "The runs so far were made from Python. This job's model is taken to be the same."


def prepare(store: Store, pool: Pool, interrupts: Interrupts, *, with_levels: bool) -> Feeder:
    """Start the clock and the model, and return the way to its workers."""
    interrupts.limit(store.record.job.stop.max_time)
    interrupts.on_signal = pool.drain
    feeder = Feeder(store, pool, abort=aborts(store.record))
    if not interrupts.reason:
        try:
            start_model(store, pool, with_levels=with_levels)
        except Interrupted as error:
            feeder.fail(error)
    return feeder


def drive(
    record: Record,
    feeder: Feeder,
    proposer: Proposer | None,
    interrupts: Interrupts,
    watcher: Watcher,
) -> str | None:
    """Evaluate what is queued and what `proposer` adds. If that is cut short, say by what."""
    while not (halt := _reason_to_halt(feeder, interrupts)):
        try:
            feeder.feed()
            if proposer:
                proposer.attend()
        except Exception as error:
            feeder.fail(error)
            continue
        if not feeder.outstanding and not (proposer and proposer.is_thinking):
            feeder.require_an_answer()
            break
        for warning in feeder.news():
            watcher.say(warning)
        watcher.update(record)
        feeder.collect(_TICK_SECONDS)

    feeder.drain()
    if halt and feeder.running:
        watcher.say(
            f"Stopping {_CAUSES[halt]}, once the {counted(feeder.running, 'simulation')} under "
            f"way can be kept. Press Ctrl-C {'again' if interrupts.heard_ctrl_c else 'twice'} to "
            "abandon that work."
        )
    while feeder.running:
        watcher.update(record)
        feeder.collect(_TICK_SECONDS)
    if proposer:
        try:
            proposer.conclude()
        except Exception as error:
            feeder.fail(error)
    watcher.update(record)
    return halt


def _reason_to_halt(feeder: Feeder, interrupts: Interrupts) -> str | None:
    if isinstance(feeder.error, Interrupted):
        return interrupts.reason or "signal"
    return "error" if feeder.error else interrupts.reason
