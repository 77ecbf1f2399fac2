"""The one loop behind the command line, the Python API and the audit."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from pfgp_hpc.campaign.edits import RETRY_DUE, EditCheck, crashes_before_edit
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
    untried_crashes,
)
from pfgp_hpc.core import Json, Rows
from pfgp_hpc.job import Job
from pfgp_hpc.store import Record, Runs, Store
from pfgp_hpc.store.changes import same_distribution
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
    *,
    force: bool = False,
) -> None:
    """Work on the record's job until it is finished or must stop. The record then says which.

    With `force`, stored and imported runs are used whether or not they are this model's.
    """
    record, job = store.record, store.job
    # Unless they need the server's names, tables are read before anything is started.
    tables = None if _awaits_names(record) else _read(imports, job)
    planner = Planner(store, pool.size)
    for news in (*record.damage, *_job_changes(record)):
        watcher.say(news)
    check = EditCheck(store, job, [0, *job.levels], pool, interrupts, watcher.say, force=force)
    if check.is_settled and not imports:
        check.remember()
    facts = {"started": interrupts.started, "workers": pool.size, "batch": planner.options.batch}
    retried = crashes_to_retry(record)
    has_work = tables != [] or len(retried) or len(_doubtful_crashes(record, planner))
    if not has_work and not check.needs_model and (stop := planner.stop_reason()):
        check.remember()
        _retry(store, planner, watcher)
        _end_finished(store, planner, watcher, stop, facts)
        return

    _reopen(store, watcher, retried)  # now, as the note of this session would hide the reason
    _reopen_cheaper(store, job)
    with Session(store, "run", **facts) as session:
        feeder = prepare(store, job, pool, interrupts, check, with_levels=True, force=force)
        if not imports:
            check.remember()
        for warning in record.job.output_warnings():
            watcher.say(warning)
        if imports and (interrupts.reason or feeder.error):  # No server may have come up.
            check.remember()
            session.end(interrupts.reason or "signal", feeder.error)
            return
        planner = Planner(store, pool.size)  # The server's names may have changed the question.
        _check_room(planner, watcher)
        if tables is None or record.job.output_names != job.output_names:
            tables = _read(imports, store.job)
        _import(store, tables, check, watcher)
        retried = np.union1d(retried, _retry(store, planner, watcher))
        if stop := planner.stop_reason():
            session.end(stop, **planner.shortage)
            return
        halt = _simulate(record, session, planner, feeder, retried, interrupts, watcher)
        if not halt and not feeder.error:
            with suppress(Interrupted):  # The next start will see the edit.
                check.verify_again()
        check.note_last_answer()
        spent = not planner.room() and not planner.unfinished()
        stop = planner.stop_reason() or ("budget" if spent else halt or "exhausted")
        session.end(stop, feeder.error, warnings=pool.warnings, **planner.shortage)
        session.note(enough_workers=planner.enough_workers())


def _end_finished(store: Store, planner: Planner, watcher: Watcher, stop: str, facts: Json) -> None:
    """A start with nothing to do is recorded only if its reason to stop is new."""
    watcher.say("This campaign is finished. A tighter tolerance or larger budget continues it.")
    if last_stop(store.record, "run") != stop:
        Session(store, "run", **facts).end(stop, **planner.shortage)


def _check_room(planner: Planner, watcher: Watcher) -> None:
    planner.require_room()
    if planner.shortage:
        room = counted(planner.budget, "simulation")
        watcher.say(
            f"The driver has memory for {room} of this model, and stops there at the latest."
        )


def _import(store: Store, tables: list[Runs], check: EditCheck, watcher: Watcher) -> None:
    for runs in tables:
        with _comparing():
            runs = check.verified(runs)
        check.remember()
        watcher.say(import_runs(store, runs))


def _simulate(
    record: Record,
    session: Session,
    planner: Planner,
    feeder: Feeder,
    retried: Rows,
    interrupts: Interrupts,
    watcher: Watcher,
) -> str | None:
    """Run the unfinished points and all that the learner adds. If cut short, say by what."""
    if not interrupts.reason:
        planner.learner.first_batch()  # loads torch now, while no result can be kept waiting

    # Fresh points go first: they show whether the model is broken, or those inputs to blame.
    last = set() if aborts(record) else set(retried)
    feeder.ask_for_gradients()
    work = planner.unfinished()
    feeder.enqueue({**work, 0: sorted(work.get(0, ()), key=last.__contains__)})
    mode = record.job.sampling.mode
    session.note(mode="async" if mode == "async" else "batch")
    on_async = partial(session.note, mode="async", was_idling=True)
    with closing(Proposer(planner, feeder, mode, on_async)) as proposer:
        return drive(record, feeder, proposer, interrupts, watcher)


def _doubtful_crashes(record: Record, planner: Planner) -> Rows:
    """The crashed runs that may not be this model's doing, as far as the budget reaches them."""
    untried = untried_crashes(record, planner)
    if (~record.evaluations.pending).sum() > planner.budget:
        return untried
    return np.union1d(untried, crashes_before_edit(record))


def _retry(store: Store, planner: Planner, watcher: Watcher) -> Rows:
    """Make the doubtful crashes pending again, and return them."""
    record = store.record
    _reopen(store, watcher, rows := _doubtful_crashes(record, planner))
    if len(crashes_before_edit(record)):
        done = (~record.evaluations.pending).sum()
        watcher.say(f"To repeat the crashed simulations, set stop.max_evaluations to {done}.")
    elif record.values.get(RETRY_DUE):
        store.set(RETRY_DUE, False)
    return rows


def _reopen(store: Store, watcher: Watcher, rows: Rows) -> None:
    if len(rows):
        watcher.say(f"Trying {counted(len(rows), 'crashed simulation')} again.")
        store.reopen(rows)


def _reopen_cheaper(store: Store, job: Job) -> None:
    for level in job.levels:  # One that has only ever crashed may have been mended.
        own = store.record.runs(level)
        store.reopen(np.flatnonzero(unserved(own) if own.ok.any() else own.crashed), level)


def _awaits_names(record: Record) -> bool:
    """Whether the job may mean outputs by names that its server has not yet given."""
    job = record.job
    if record.output_names is not None or not job.model.awaits_names:
        return False
    return job.failure.has_unknown_name or (record.output_size != 1 and job.model.is_pfgp_serve)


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
    if not same_distribution(old, new):
        yield "The inputs' distributions differ from the last run's. The runs are reused."
    if old.observed != new.observed:
        yield "The observations differ from the last run's. The runs are reused."
    before, after = ((replace(j.failure, observed=()), j.options(1).on_error) for j in (old, new))
    if before != after:
        was, now = (job.failure.describe() for job in (old, new))
        if old.model.on_error != new.model.on_error:
            was += f' (on_error = "{old.model.on_error}")'
            now += f' (on_error = "{new.model.on_error}")'
        change = f"it was that {was}, and is now that {now}" if was != now else "in output or scale"
        yield f"The failure condition differs from the last run's: {change}. The runs are reused."


def prepare(
    store: Store,
    job: Job,
    pool: Pool,
    interrupts: Interrupts,
    check: EditCheck,
    *,
    with_levels: bool,
    force: bool = False,
) -> Feeder:
    """Start the clock and the job's model, check that, and return the way to its workers."""
    interrupts.limit(store.record.job.stop.max_time)
    interrupts.on_signal = pool.drain
    feeder = Feeder(store, pool, abort=aborts(store.record))
    feeder.on_first_answer = check.note_first_answer
    if not interrupts.reason:
        try:
            start_model(store, job, pool, with_levels=with_levels, any_name=force)
        except Interrupted as error:
            feeder.fail(error)
    if not check.is_settled:
        with _comparing():
            if interrupts.reason or feeder.error:
                raise Interrupted
            check.verify()
    return feeder


@contextmanager
def _comparing() -> Iterator[None]:
    """Runs that are still in doubt give no answer, not even one for the time being."""
    try:
        yield
    except (Interrupted, KeyboardInterrupt):
        raise Interrupted(
            "Stopped before the model had been compared with the stored runs. Nothing is lost. "
            "Run the same command again to go on."
        ) from None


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

    if halt:
        _wind_down(halt, feeder, interrupts, watcher)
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


def _wind_down(halt: str, feeder: Feeder, interrupts: Interrupts, watcher: Watcher) -> None:
    """Start nothing more, and say what is still waited for."""
    feeder.drain()
    if feeder.running:
        watcher.say(
            f"Stopping {_CAUSES[halt]}, once the {counted(feeder.running, 'simulation')} under "
            f"way can be kept. Press Ctrl-C {'again' if interrupts.heard_ctrl_c else 'twice'} to "
            "abandon that work."
        )


def _reason_to_halt(feeder: Feeder, interrupts: Interrupts) -> str | None:
    if isinstance(feeder.error, Interrupted):
        return interrupts.reason or "signal"
    return "error" if feeder.error else interrupts.reason
