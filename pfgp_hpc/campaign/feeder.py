"""Keep the workers fed with recorded points, and put their results on disk."""

import queue
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress

import numpy as np

from pfgp_hpc.campaign import gradients, repeats
from pfgp_hpc.campaign.reproduction import describe_point
from pfgp_hpc.campaign.short_runs import ShortRuns
from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.numerics.sequences import seed_of_run
from pfgp_hpc.store import Store
from pfgp_hpc.store.costs import cost_of, is_hopeless
from pfgp_hpc.text import counted
from pfgp_hpc.workers.pool import Interrupted, Outcome, Pool, Values

# So many crashes in a row stop a model that has never answered, and one that has.
_HOPELESS_START, _HOPELESS_STREAK = 8, 32


class ModelError(PfgpError):
    """The model crashed in a way that ends the campaign."""


class Feeder:
    """Sends rows of the record to the pool in order, one to each free worker.

    Trouble is kept in `error` and not raised, so that what is running can still be saved.
    """

    def __init__(self, store: Store, pool: Pool, *, abort: bool) -> None:
        self.workers = pool.size
        self.running = 0
        self.full_runs = 0  # that have been sent
        self.results = 0
        self.error: Exception | None = None
        self._store, self._pool = store, pool
        self._queue: deque[tuple[int, int, Values]] = deque()  # level, row and inputs
        # Not SimpleQueue, whose timed wait can last for ever in CPython 3.11.
        self._arrivals: queue.Queue[Future[Outcome] | None] = queue.Queue()
        self._unsaved: list[Outcome] = []
        # Rows whose gradients are to be sent, all that have been queued, and those under way.
        self._gradient_queue: deque[int] = deque()
        self._gradient_rows: set[int] = set()
        self._gradient_futures: set[Future[Outcome]] = set()
        self._wants_gradients = False
        self._has_size = False
        self._warnings_told = len(pool.warnings)
        self._durations: deque[float] = deque(maxlen=max(4 * pool.size, 16))
        self._health = _Health(store, abort=abort)
        self._short_runs = ShortRuns(store.record)
        self.storing_seconds = 0.0
        self.on_first_answer: Callable[[], None] = lambda: None

    @property
    def outstanding(self) -> int:
        """How many runs are under way or waiting their turn."""
        return self.running + len(self._queue) + len(self._gradient_queue)

    @property
    def model_seconds(self) -> float | None:
        """The mean duration of recent runs of the full model."""
        return sum(self._durations) / len(self._durations) if self._durations else None

    def news(self) -> list[str]:
        """The pool's warnings since the last call."""
        fresh = self._pool.warnings[self._warnings_told :]
        self._warnings_told += len(fresh)
        return fresh

    def enqueue(self, work: Mapping[int, Iterable[int]]) -> None:
        """Rows by level. The dearest go first, so that the quick ones fill in at the end."""
        record = self._store.record
        self.results += repeats.copy_results(self._store)
        for level in sorted(work, key=lambda level: -(cost_of(record, level) or 0)):
            inputs, rows = record.runs(level).input, np.fromiter(work[level], np.intp)
            for row in (rows if level else repeats.to_run(record, rows)).tolist():
                self._queue.append((level, row, record.job.space().given(inputs[row])))

    def ask_for_gradients(self) -> None:
        """Of each run from now on, and of those that a kill left without."""
        self._wants_gradients = True
        rows = [
            r for r in gradients.owed(self._store.record).tolist() if r not in self._gradient_rows
        ]
        self._gradient_queue.extend(rows)
        self._gradient_rows.update(rows)

    def feed(self) -> None:
        while self._gradient_queue and self.running < self.workers:
            record, row = self._store.record, self._gradient_queue.popleft()
            runs, weights = record.evaluations, gradients.request(record, row)
            values = record.job.space().given(runs.input[row])
            future = self._pool.submit(row, values, weights, int(runs.worker[row]))
            self._gradient_futures.add(future)
            future.add_done_callback(self._arrivals.put)
            self.running += 1
        while self._queue and self.running < self.workers:
            level, row, values = self._queue.popleft()
            job = self._store.record.job
            seed = seed_of_run(job.sampling.seed, f"level {level}", row) if job.model.seed else 0
            future = self._pool.submit(row, values, level=level, seed=seed)
            future.add_done_callback(self._arrivals.put)
            if not level:
                self.full_runs += 1
            # An imported run is here because it gave no output, and may well crash again.
            if not level and self._store.record.evaluations.origin[row] != "import":
                self._health.sent(row)
            self.running += 1

    def drain(self) -> None:
        """Send nothing more, and let the pool retry nothing."""
        self._queue.clear()
        self._gradient_queue.clear()
        self._wants_gradients = False
        self._pool.drain()

    def wake(self) -> None:
        """End the wait in `collect`, from any thread."""
        self._arrivals.put(None)

    def collect(self, patience: float) -> None:
        """Wait up to `patience` seconds for a result, and store all that have come back."""
        arrivals = []
        with suppress(queue.Empty):
            arrivals.append(self._arrivals.get(timeout=patience))
            while True:
                arrivals.append(self._arrivals.get_nowait())
        futures = [future for future in arrivals if future is not None]
        self.running -= len(futures)
        found: list[Outcome] = []
        for future in futures:
            try:
                (found if future in self._gradient_futures else self._unsaved).append(
                    future.result()
                )
            except Exception as error:  # no server was to be had, so the row stays pending
                self.fail(error)
        if futures and self._unsaved:
            self._save()
        self._gradient_futures -= set(futures)
        try:
            record = self._store.record
            self._store.add_gradients(
                {each.index: gradients.result(record, each) for each in found}
            )
        except PfgpError as error:
            self.fail(error)
        if futures and self._wants_gradients and not self.error:
            self.ask_for_gradients()

    def fail(self, error: Exception) -> None:
        if self.error is None or isinstance(self.error, Interrupted):
            self.error = error

    def require_an_answer(self) -> None:
        """At the end of the work, however little there was: has every run crashed?"""
        if self._health.has_only_crashed:
            self.fail(ModelError("Every simulation crashed." + self._explain(self._health.culprit)))

    def _save(self) -> None:
        began = time.perf_counter()
        outcomes, overturned = self._short_runs.judge(self._unsaved)
        full = [each for each in outcomes if not each.level]
        # A Python function shows how many outputs it has only by returning them.
        size = next((len(x) for each in full if (x := each.output or each.withheld)), None)
        is_first = size is not None and not self._has_size
        try:
            if is_first:
                self._store.check_model(None, size)
            self._store.finish([*outcomes, *overturned], anew=bool(overturned))
            repeats.copy_results(self._store)
        except PfgpError as error:  # the disk may have room again when the next run ends
            self.fail(error)
            return
        self.storing_seconds += time.perf_counter() - began
        self.results += len(outcomes)
        for level in {each.level for each in outcomes if each.level and each.output is None}:
            if is_hopeless(self._store.record.runs(level)):  # Its other runs stay pending.
                self._queue = deque(each for each in self._queue if each[0] != level)
        self._unsaved = []
        for outcome in [*full, *(each for each in overturned if not each.level)]:
            self._durations.append(max(outcome.finished - outcome.started, 1e-6))
            if complaint := self._health.complaint(outcome):
                self.fail(ModelError(complaint + self._explain(self._health.culprit)))
            elif outcome.output is None and (complaint := self._broken_option(outcome.index)):
                self.fail(ModelError(complaint + self._explain(outcome)))
        self._has_size |= is_first
        try:
            if is_first and size:
                self.on_first_answer()
                self._store.record.job.check_outputs(size)
            self._check_level_sizes()
        except PfgpError as error:
            self.fail(error)

    def _broken_option(self, row: int) -> str | None:
        """An option that the model does not know would crash to the end of the budget."""
        job, runs = self._store.record.job, self._store.record.evaluations
        if not (job.curve and job.curve.item.options and job.model.on_error == "unknown"):
            return None
        item = job.curve.item
        values = runs.input[:, self._store.record.names.index(item.name)]
        alike = values == values[row]
        if runs.ok[alike].any() or not runs.ok.any() or runs.crashed[alike].sum() < _HOPELESS_START:
            return None
        return (
            f"Every simulation with {item.name} = {item.shown(values[row])} crashed. Mend the "
            "model; or mend the option, and --import this campaign file into a new one."
        )

    def _check_level_sizes(self) -> None:
        record = self._store.record
        for level in record.job.levels if record.output_size else ():
            if (size := record.runs(level).output.shape[1]) > (record.output_size or 0):
                raise InputError(
                    f"Cheaper level {level} returns {counted(size, 'output')}, and the full model "
                    f"{record.output_size}. Make it return the same quantities."
                )

    def _explain(self, outcome: Outcome) -> str:
        record = self._store.record
        point = describe_point(record.job, record.evaluations.input[outcome.index])
        log = "\n".join(outcome.log.strip().splitlines()[-10:])
        return f" First error, at {point}: {outcome.reason}" + (
            f"\nIts log ends:\n{log}" if log else ""
        )


class _Health:
    """Tells a model that is broken from one that crashes on some of its inputs.

    Runs are judged in the order in which they were sent, because crashes often come back first.
    """

    culprit: Outcome

    def __init__(self, store: Store, *, abort: bool) -> None:
        runs = store.record.evaluations
        simulated = runs.origin != "import"
        self._answers = int((runs.ok & simulated).sum())
        self._crashes = int((runs.crashed & simulated).sum())
        self._abort = abort
        self._streak = 0
        self._order: deque[int] = deque()
        self._sent: set[int] = set()
        self._early: dict[int, Outcome] = {}

    @property
    def has_only_crashed(self) -> bool:
        return self._streak > 0 and not self._answers

    def sent(self, row: int) -> None:
        self._order.append(row)
        self._sent.add(row)

    def complaint(self, outcome: Outcome) -> str | None:
        """Why to stop, if this result gives a reason. The run to blame is then `culprit`."""
        if self._abort and outcome.output is None:
            self.culprit = outcome
            return 'The job has on_error = "abort", and a simulation crashed.'
        if outcome.index not in self._sent:
            return None
        self._early[outcome.index] = outcome
        while self._order and self._order[0] in self._early:
            self._sent.discard(self._order[0])
            self._count(self._early.pop(self._order.popleft()))
        if any(early.output is not None for early in self._early.values() if self._streak):
            return None
        if not self._answers and self._streak >= _HOPELESS_START:
            return f"The first {self._streak} simulations all crashed."
        if self._streak >= _HOPELESS_STREAK:
            usual_share = (self._crashes + 1) / (self._crashes + self._answers + 2)
            if usual_share**self._streak < 1e-9:
                return f"The last {self._streak} simulations all crashed."
        return None

    def _count(self, outcome: Outcome) -> None:
        if outcome.output is not None:
            self._answers += 1
            self._crashes += self._streak
            self._streak = 0
            return
        if not self._streak:
            self.culprit = outcome
        self._streak += 1
