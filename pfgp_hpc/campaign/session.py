"""One spell of work on a record: from starting the model to noting why the work ended."""

import time
from contextlib import suppress
from typing import Any, Self

import numpy as np

from pfgp_hpc.campaign import repeats
from pfgp_hpc.campaign.feeder import ModelError
from pfgp_hpc.campaign.planner import Planner
from pfgp_hpc.core import Rows
from pfgp_hpc.errors import PfgpError
from pfgp_hpc.job import Job
from pfgp_hpc.store import Record, Runs, Store
from pfgp_hpc.workers.pool import Interrupted, Pool


class Session:
    """An entry of `record.values["sessions"]`. One that has no "stop" is running or was killed."""

    def __init__(self, store: Store, command: str, **facts: Any) -> None:
        self._store = store
        self._earlier = store.record.values.get("sessions", [])
        if self._earlier and command == self._earlier[-1]["command"] == "ask":
            # All the asking and telling in a row is one session.
            facts["started"], self._earlier = self._earlier[-1]["started"], self._earlier[:-1]
        self._facts: dict[str, Any] = {"command": command, "abort": aborts(store.record)}
        self.note(**facts)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            is_signal = isinstance(error, KeyboardInterrupt)
            facts = {"stop": "signal"} if is_signal else {"stop": "error", "error": str(error)}
            with suppress(PfgpError):  # the disk may be the trouble
                self.note(ended=time.time(), **facts)

    def end(self, stop: str, error: Exception | None = None, /, **facts: Any) -> None:
        """Note why the session ended. An error is raised unless it is an ordinary way to end."""
        if isinstance(error, ModelError):
            stop, facts["error"] = "model_error", str(error)
        elif error is not None and not isinstance(error, Interrupted):
            raise error
        self.note(ended=time.time(), stop=stop, **facts)

    def note(self, **facts: Any) -> None:
        self._facts |= facts
        self._store.set("sessions", [*self._earlier, self._facts])


def start_model(
    store: Store, job: Job, pool: Pool, *, with_levels: bool, any_name: bool = False
) -> None:
    """Start the servers, and check them against the job and the record before anything is spent."""
    model = pool.start(job.model_to_start(with_levels=with_levels), job.folder, job.space().names)
    # A function has no names of its own, and shows its size only by returning.
    names = model.output_names if model.output_size else None
    if model.output_size:
        is_recorded = not names and store.record.evaluations.ok.any()
        store.record.job.check_outputs(model.output_size, None if is_recorded else names)
    # A server that stands in for the record's function, as in an audit, has a name of its own.
    is_stand_in = job.model.has_server and not store.record.job.model.has_server
    name = None if is_stand_in else model.name
    store.check_model(name, model.output_size, names, any_name=any_name)


def import_runs(store: Store, runs: Runs) -> str:
    """Add past runs to the record, and keep the account of that for the summary."""

    def finished() -> int:
        return sum(int((~store.record.runs(level).pending).sum()) for level in store.record.tables)

    before = finished()
    account = store.add_runs(runs)
    accounts = store.record.values.get("imports", [])
    # The same command comes again with every resumption, and its first account stays true.
    if not accounts or finished() > before:
        store.set("imports", [*accounts, account])
    return account


def last_stop(record: Record, command: str) -> str | None:
    sessions = [each for each in record.values.get("sessions", []) if each["command"] == command]
    return sessions[-1].get("stop") if sessions else None


def aborts(record: Record) -> bool:
    return record.job.model.on_error == "abort"


def crashes_to_retry(record: Record, *, audit: bool = False) -> Rows:
    """The crashed runs that ended a session. Whoever starts again has mended the model."""
    runs = record.evaluations
    simulated = (runs.origin != "import") | (runs.attempts > 0)
    crashed = np.flatnonzero(runs.crashed & simulated & ((runs.origin == "audit") == audit))
    last = record.values.get("sessions", [{}])[-1]
    if aborts(record):
        return crashed
    if last.get("stop") == "model_error" and not last["abort"]:
        return crashed[crashed > np.flatnonzero(runs.ok & simulated).max(initial=-1)]
    return crashed[:0]


def untried_crashes(record: Record, planner: Planner) -> Rows:
    """The runs that came from elsewhere with no output, which need not be the model's doing."""
    runs = record.evaluations
    rows = np.flatnonzero(runs.crashed & (runs.attempts == 0))
    # Or they may all be copies of crashes that were seen here.
    if not len(rows) or not len(repeats.to_run(record, rows)):
        return rows[:0]
    return np.intersect1d(rows, planner.counted_rows())
