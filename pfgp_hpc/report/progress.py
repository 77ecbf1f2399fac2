"""Progress on standard error: one live line on a terminal, and plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.status import Status
from rich.text import Text

from pfgp_hpc.assessment import Assessment
from pfgp_hpc.learning.convergence import rounded_up
from pfgp_hpc.report import designs
from pfgp_hpc.report.answers import excess
from pfgp_hpc.report.results import latest
from pfgp_hpc.report.summary import is_only_a_bound
from pfgp_hpc.report.timing import worker_warnings
from pfgp_hpc.report.wording import duration, ends, printable, probability
from pfgp_hpc.store import Record
from pfgp_hpc.text import counted

_LIVE_SECONDS = 0.5
# A log gets a line for each iteration, and between them one this often if runs have finished.
_LOG_SECONDS = 30.0
# Idle workers are pointed out during these, while the allocation can still be put to use.
_EARLY_ITERATIONS = 3


class Silence:
    """Shows no progress, and says nothing `until` the user must be told what is waited for."""

    def __init__(self, until: Callable[[], bool] = lambda: False) -> None:
        self._is_broken = until

    def update(self, record: Record) -> None:
        """Show nothing."""

    def say(self, text: str) -> None:
        if self._is_broken():
            logging.getLogger(__name__).warning(text)


class Progress:
    """Use in a `with` block. Losing the terminal or the log does not stop the campaign."""

    def __init__(self, *, audit: bool = False) -> None:
        self._audit = audit
        self._console = Console(stderr=True, force_jupyter=False, highlight=False)
        is_live = sys.stderr.isatty() and not self._console.is_dumb_terminal
        self._live = Status("Starting the model", console=self._console) if is_live else None
        self._origin = time.monotonic()
        self._shown_at = 0.0
        self._warned: set[str] = set()
        self._shown: tuple[int, int] | None = None  # iterations and finished runs
        self._first: tuple[float, int] | None = None  # time and finished runs

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if self._live:
            with suppress(OSError):
                self._live.stop()

    def say(self, text: str) -> None:
        with suppress(OSError):
            if self._live:
                self._console.print(Text(printable(text)))
            else:
                print(printable(text), file=sys.stderr, flush=True)

    def show(self, text: str) -> None:
        """What is being done now."""
        if self._live:
            self._live.update(Text(text))
        else:
            self.say(f"[{duration(time.monotonic() - self._origin):>8}] {text}")

    def update(self, record: Record) -> None:
        now, iterations = time.monotonic(), len(record.history)
        is_new = self._shown is None or iterations != self._shown[0]
        if not is_new and now - self._shown_at < (_LIVE_SECONDS if self._live else _LOG_SECONDS):
            return
        if is_new and 0 < len(record.current_history) <= _EARLY_ITERATIONS:
            for warning in set(worker_warnings(record)) - self._warned:
                self._warned.add(warning)
                self.say(warning)
        finished = int((~record.evaluations.pending).sum())
        # The rate is measured from the first proposal, as loading the libraries is no part of it.
        if self._first is None or not len(record.evaluations):
            self._first = now, finished
        elapsed, done = now - self._first[0], finished - self._first[1]
        line = self._line(record, finished, elapsed / done if done > 0 else None)
        if self._live:
            self._live.update(Text(line))
        elif (iterations, finished) != self._shown and finished:
            self.say(f"[{duration(now - self._origin):>8}] {line}")
        self._shown_at, self._shown = now, (iterations, finished)

    def _line(self, record: Record, finished: int, seconds_each: float | None) -> str:
        runs, history = record.evaluations, record.current_history
        crashed = int(runs.crashed.sum())
        parts = [counted(finished, "simulation") + (f" ({crashed:,} crashed)" if crashed else "")]
        if cheap := sum(int((~each.pending).sum()) for each in record.cheaper.values()):
            parts[0] += f" and {cheap:,} cheaper"
        left = None
        if self._audit:
            audit = record.values["audits"][-1]
            left = int(runs.pending[audit["first"] : audit["first"] + audit["count"]].sum())
            parts = [f"{audit['count'] - left:,} of {counted(audit['count'], 'simulation')}"]
        elif history and (latest(record) or not record.job.designs):
            assessment = history[-1].assessment
            parts += _standing(record, assessment)
            if assessment.runs_needed and not history[-1].notes.get("closing"):
                total = history[-1].evaluations + assessment.runs_needed
                left = min(total, record.budget) - finished
                if assessment.is_stochastic:
                    beyond = ", beyond the budget" if total > record.budget else ""
                    parts.append(f"about {rounded_up(total):,} needed in all{beyond}")
        else:
            parts.append("no estimate yet")
        if left and left > 0 and seconds_each:
            parts.append(f"about {duration(left * seconds_each)} left")
        return ", ".join(parts)


def _standing(record: Record, assessment: Assessment) -> list[str]:
    interval = assessment.interval
    parts = [
        f"P is at most {probability(interval.upper)}"
        if is_only_a_bound(record)
        else f"P = {probability(interval.estimate, interval.half_width)} ({ends(interval)})"
    ]
    if choice := assessment.design:
        return [designs.costs(choice), *parts]
    if checks := assessment.checks:
        done = sum(bool(each.stop) for each in checks)
        parts.append(f"{done} of {counted(len(checks), 'check')} settled")
    if curve := [each.assessment.interval for each in assessment.curve]:
        options = record.job.options(workers=1)
        met = sum(excess(each, options) <= 1 for each in curve)
        parts.append(f"{met} of the curve's {counted(len(curve), 'point')} narrow enough")
        if met == len(curve) and not assessment.stop:
            parts.append("making the last checks")
    return parts
