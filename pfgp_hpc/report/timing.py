"""Where a campaign's time went, and whether its workers were well used."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.store import Evaluations, Record

# Below this, a run is mostly the cost of asking for it, and says nothing about the server.
_SHORTEST_TELLING_RUN = 0.02
_FEWEST_TELLING_RUNS = 6


@dataclass(frozen=True)
class Seconds:
    """Summed over all sessions."""

    wall: float
    driver: float  # fitting, integrating, proposing and storing
    model: float  # summed over the workers


def all_runs(record: Record) -> tuple[Evaluations, Rows]:
    """Those of every level, the full model's first, with no inputs or outputs; and their levels."""
    levels = {0: record.evaluations} | record.cheaper
    parts = [replace(r, input=r.input[:, :0], output=r.output[:, :0]) for r in levels.values()]
    joined = {name: np.concatenate([vars(each)[name] for each in parts]) for name in vars(parts[0])}
    return Evaluations(**joined), np.repeat([*levels], [*map(len, parts)])


def time_spent(record: Record, *, audit: bool = False) -> tuple[Seconds, float | None]:
    """The time of the campaign or of its audits, and the workers' busy share.

    That is the share of their time, from a session's first run to its last, spent in the model.
    """
    runs = all_runs(record)[0]
    wall = model = available = 0.0
    driver = 0.0 if audit else sum(row.seconds for row in record.history)
    for session, rows in sessions_with_runs(record, runs):
        if (session["command"] == "audit") != audit:
            continue
        driver += session.get("driver", 0.0)
        started, finished = runs.started[rows], runs.finished[rows]
        wall += session.get("ended", finished.max(initial=session["started"])) - session["started"]
        if rows.any():
            model += (finished - started).sum()
            model += sum(each.seconds for row, each in record.gradients.items() if rows[row])
            available += session["workers"] * (finished.max() - started.min())
    share = min(float(model / available), 1.0) if available > 0 else None
    return Seconds(float(wall), float(driver), float(model)), share


def worker_warnings(record: Record) -> list[str]:
    """About the last session that ran anything."""
    worked = [
        (session, rows)
        for session, rows in sessions_with_runs(record, record.evaluations)
        if rows.any()
    ]
    if not worked:
        return []
    (session, rows), job, runs = worked[-1], record.job, record.evaluations
    workers, batch = session["workers"], session.get("batch", session["workers"])
    warnings = []
    if workers > batch and (job.sampling.mode, job.sampling.method) == ("batch", "surrogate"):
        warnings.append(
            f"There are {workers} workers but only {batch} points in a batch, so {workers - batch} "
            'of them had nothing to do. Raise sampling.batch, or set sampling.mode = "auto".'
        )
    urls = job.model.url or []
    for number in range(len(urls) if workers > len(urls) else 0):
        served = rows & runs.ok & (runs.worker % len(urls) == number)
        if is_serial(runs.started[served], runs.finished[served]):
            warnings.append(
                f"Server {number + 1} of model.url seems to run serially, one run at a time, "
                "so its workers only queue there and the model's time is overstated. Start more "
                "servers and list them all in model.url, or use model.command."
            )
    return warnings


def is_serial(started: Array, finished: Array) -> bool:
    """Whether overlapping requests (n,) to one server were in fact served one after another.

    A queue answers in the order of asking, and takes a whole run between one answer and the next.
    A parallel server fails the first test if run times vary, and the second if they do not.
    """
    order = np.argsort(started)
    started, finished = started[order], finished[order]
    cleared = np.maximum.accumulate(finished)[:-1]
    queued = np.flatnonzero(started[1:] < cleared) + 1
    if len(queued) < _FEWEST_TELLING_RUNS:
        return False
    answers = np.sort(finished)
    # From when the server was last idle to its first answer, whichever request got there first.
    alone = np.median(np.delete(answers - started, queued))
    gap = np.median(answers[queued] - answers[queued - 1])
    overtook = finished[queued] < finished[queued - 1]
    # Requests that set out together may arrive in either order, but no others can.
    together = started[queued] - started[queued - 1] < gap / 10
    in_order = overtook.mean() < 0.3 and (overtook & ~together).mean() < 0.02
    waited = np.median((finished - started)[queued]) > 1.5 * gap
    return bool(alone > _SHORTEST_TELLING_RUN and in_order and waited and gap > 0.7 * alone)


def sessions_with_runs(record: Record, runs: Evaluations) -> list[tuple[dict[str, Any], Mask]]:
    """Each session, with the runs that it finished."""
    sessions, finished = record.values.get("sessions", []), runs.finished
    # The first session takes in any run that a worker's slow clock puts before it.
    owner = np.searchsorted([session["started"] for session in sessions[1:]], finished)
    timed = np.isfinite(finished)
    return [(session, timed & (owner == number)) for number, session in enumerate(sessions)]
