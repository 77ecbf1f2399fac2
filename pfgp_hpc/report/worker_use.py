"""How a campaign used its workers: in which mode, and whether fewer would have done."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.report.timing import all_runs, sessions_with_runs
from pfgp_hpc.store import Record

Mode = Literal["batch", "async"]

# Fewer workers are enough if they would take only this much longer.
_NEGLIGIBLE_DELAY = 0.1


@dataclass(frozen=True, kw_only=True)
class WorkerUse:
    mode: Mode  # async if any session was, as the points then depend on the timing
    # The rest is of the last session that ran anything.
    workers: int
    last_mode: Mode
    was_idling: bool  # whether that is why it turned async
    enough: int | None  # if that is half of the workers, or fewer

    @classmethod
    def of(cls, record: Record) -> Self | None:
        """None if no worker has run anything for the campaign."""
        runs, stated = all_runs(record)[0], record.job.sampling.mode
        worked = [
            (session, rows)
            for session, rows in sessions_with_runs(record, runs)
            if session["command"] == "run" and rows.any()
        ]
        if not worked:
            return None
        # The sessions of a released file do not say, and had no mode but the job's.
        unstated = "async" if stated == "async" else "batch"
        modes: list[Mode] = [session.get("mode", unstated) for session, _ in worked]
        session, rows = worked[-1]
        enough = workers = session["workers"]
        if "ended" in session:
            delay = _NEGLIGIBLE_DELAY * (session["ended"] - session["started"])
            kept_busy = least_workers(runs.started[rows], runs.finished[rows], delay)
            enough = min(kept_busy, session.get("enough_workers", workers))
        return cls(
            mode="async" if "async" in modes else "batch",
            workers=workers,
            last_mode=modes[-1],
            was_idling=session.get("was_idling", False),
            enough=enough if 2 * enough <= workers else None,
        )

    def __str__(self) -> str:
        text = f"{self.workers:,}, in {self.last_mode} mode."
        if self.mode != self.last_mode:
            text += " An earlier part of the campaign was async."
        if self.was_idling:
            text += (
                " Waiting for whole batches idled them. For the same points on every run, set "
                'sampling.mode = "batch".'
            )
        if self.enough:
            text += f" About {self.enough:,} would have been enough: more hardly shorten it."
        return text


def least_workers(started: Array, finished: Array, delay: float) -> int:
    """The fewest that could have done these runs (n,), with so many seconds of `delay` in all.

    Whenever more were under way than there are workers, all else is held up by the excess work.
    """
    times = np.concatenate([finished, started])
    order = np.argsort(times, kind="stable")
    under_way = np.cumsum(np.where(order < len(finished), -1, 1))[:-1]
    seconds = np.bincount(under_way.clip(0), np.diff(times[order]))  # with each number under way
    counts = np.arange(len(seconds))
    fits = (k for k in counts[1:] if seconds @ (counts - k).clip(0) / k <= delay)
    return int(next(fits, 1))
