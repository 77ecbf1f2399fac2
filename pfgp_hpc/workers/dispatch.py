"""Who evaluates which point, and what happens when a run crashes. It serves every kind of pool."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ALL_COMPLETED, FIRST_EXCEPTION, Future, wait
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.workers.launch import Assignment
from pfgp_hpc.workers.node import Node, WorkerReport
from pfgp_hpc.workers.outcome import (
    SERVER_LOST,
    Attempt,
    Fault,
    Interrupted,
    ModelInfo,
    Outcome,
    Seeded,
    ServerUnavailable,
    Values,
    Weights,
    seed_entry,
)
from pfgp_hpc.workers.queueing import Queueing
from pfgp_hpc.workers.replies import StaleCheck, check_sharing
from pfgp_hpc.workers.shares import Seat, Share, divide
from pfgp_hpc.workers.spec import ModelSpec
from pfgp_hpc.workers.worker import Ready


class Crew(Protocol):
    """Workers, wherever they run."""

    size: int

    def call(self, worker: int, method: str, *arguments: Any) -> Future[Any]:
        """Call a method of `Worker`. A worker takes one call at a time."""

    def drain(self) -> None:
        """Have the workers begin no run that they are waiting with. Safe in a signal handler."""

    def close(self) -> None:
        """Abandon all calls, and return once the servers have stopped."""


@dataclass(eq=False)
class Task:
    """A point on its way to an outcome."""

    index: int
    values: Values
    weights: Weights | None = None
    worker: int | None = None
    """The one to prefer."""
    level: int = 0
    future: Future[Outcome] = field(default_factory=Future)
    crashed_at: list[int | str] = field(default_factory=list)
    """The server of each crashed attempt."""
    was_cut_off: bool = False


@dataclass(eq=False)
class Slot:
    """What the driver knows of one worker."""

    worker: int
    server: int | str
    """Its url, which others may share, or its own number."""
    busy: bool = False
    faults_in_a_row: int = 0


class Dispatcher:
    """The Pool: it gives each point to the next free worker, and a crashed one to another."""

    def __init__(self, crew: Crew, functions: Sequence[Sequence[Callable[..., Any]]] = ()) -> None:
        self.size, self.functions = crew.size, functions
        self.warnings: list[str] = []
        self._queues: dict[int | str, Queueing] = {}
        self._crew = crew
        self._spec = ModelSpec()
        self._output_sizes: dict[int, int] = {}  # by level
        self._stale = StaleCheck()
        self._lost_levels: set[int] = set()
        self._lock = threading.RLock()
        self._slots: list[Slot] = []
        self._waiting: list[Task] = []
        self._last_loss = "The pool was not started."
        self._draining = False

    def start(self, spec: ModelSpec, folder: Path, input_names: Sequence[str]) -> ModelInfo:
        for level in range(1 + len(spec.cheaper)):
            check_sharing(spec.at_level(level), self.size)
        self._pull(spec, folder)
        urls, assignments = spec.url or [], self._plan(spec, folder, input_names)[1]
        # Only one worker checks each url: a check may cost a simulation, or a job in a queue.
        checkers = min(len(urls) or self.size, self.size)
        found: list[Ready] = self._gather(
            [self._crew.call(each.worker, "start", each, None) for each in assignments[:checkers]]
        )
        self._gather(
            [
                self._crew.call(each.worker, "start", each, found[each.worker % checkers])
                for each in assignments[checkers:]
            ]
        )
        for worker, ready in enumerate(found):
            if ready.model != found[0].model:
                raise InputError(
                    f"The servers offer different models: {_describe(found[0].model)} to worker 0, "
                    f"but {_describe(ready.model)} to worker {worker}."
                )
        if spec.known:  # Each only once, as a reply that comes twice is taken to be sound.
            for output in {tuple(each.known_output) for each in found if each.known_output}:
                self._stale.screen(spec.known.input, list(output))
        self._spec = spec
        self._slots = [
            Slot(each.worker, each.urls[0] if urls else each.worker) for each in assignments
        ]
        self._queues = {
            each.urls[0]: Queueing(each.urls[0], each.sharers)
            for each in assignments
            if each.sharers > 1
        }
        return found[0].model

    def check_site(
        self, spec: ModelSpec, folder: Path, input_names: Sequence[str], locked: Path
    ) -> list[WorkerReport]:
        seats, assignments = self._plan(spec, folder, input_names)
        began = time.time()
        nodes: list[Node] = self._gather(
            [self._crew.call(each.worker, "inspect", folder, locked) for each in assignments]
        )
        ended, trouble = time.time(), ""
        try:
            self._pull(spec, folder)
        except InputError as error:
            trouble = str(error)
        # As in a campaign, only one worker on each host checks a url.
        places = [
            (seat.host, each.urls[0]) if each.urls else each.worker
            for seat, each in zip(seats, assignments, strict=True)
        ]
        starts = {
            place: self._crew.call(each.worker, "start", each, None)
            for place, each in zip(places, assignments, strict=True)
            if places.index(place) == each.worker and not trouble
        }
        self._await(list(starts.values()), ALL_COMPLETED)
        return [
            WorkerReport(
                seat=seat,
                share=each.share,
                node=node,
                clock_error=node.clock - min(max(node.clock, began), ended),
                model=None
                if (fault := trouble or starts[place].exception())
                else starts[place].result().model,
                error=str(fault or ""),
            )
            for seat, each, node, place in zip(seats, assignments, nodes, places, strict=True)
        ]

    def submit(
        self,
        index: int,
        values: Values,
        weights: Weights | None = None,
        worker: int | None = None,
        level: int = 0,
        seed: int = 0,
    ) -> Future[Outcome]:
        name = self._spec.seed
        given = Seeded(values, {name: seed}) if name and seed else list(values)
        task = Task(index, given, weights, worker, level)
        task.future.set_running_or_notify_cancel()
        with self._lock:
            self._waiting.append(task)
            self._assign()
        return task.future

    def drain(self) -> None:
        self._draining = True
        self._crew.drain()

    def close(self) -> None:
        with self._lock:
            self.drain()
            self._assign()
        self._crew.close()

    def _pull(self, spec: ModelSpec, folder: Path) -> None:
        for level in range(1 + len(spec.cheaper)):
            if (own := spec.at_level(level)).image:
                self._gather([self._crew.call(0, "pull", own, folder)])

    def _plan(
        self, spec: ModelSpec, folder: Path, input_names: Sequence[str]
    ) -> tuple[list[Seat], list[Assignment]]:
        seats = self._gather([self._crew.call(worker, "seat") for worker in range(self.size)])

        def assign(spec: ModelSpec, worker: int, share: Share) -> Assignment:
            urls = spec.url or []
            first = worker % len(urls) if urls else worker
            # A worker's url is followed by its spares, if there are more urls than workers.
            own, sharers = urls[first :: self.size], range(first, self.size, len(urls) or self.size)
            cheaper = {
                level: assign(spec.at_level(level), worker, share)
                for level, each in enumerate(spec.cheaper, start=1)
                if each.has_server
            }
            names = list(input_names)
            return Assignment(spec, folder, names, worker, share, own, len(sharers), cheaper)

        return seats, [assign(spec, *each) for each in enumerate(divide(seats))]

    def _gather(self, calls: list[Future[Any]]) -> list[Any]:
        """The results of calls made while starting, when any crash is the job's to mend."""
        self._await(calls, FIRST_EXCEPTION)
        try:
            return [call.result() for call in calls if call.done()]
        except ServerUnavailable as error:
            raise InputError(str(error)) from None

    def _await(self, calls: list[Future[Any]], until: str) -> None:
        while True:
            done, running = wait(calls, 0.1, until)
            if self._draining:
                raise Interrupted("Stopped while the servers were starting.")
            if not running or (until == FIRST_EXCEPTION and any(call.exception() for call in done)):
                return

    def _assign(self) -> None:
        while self._waiting and (self._draining or not self._slots):
            task = self._waiting.pop(0)
            if self._draining:
                task.future.set_exception(Interrupted("The campaign is stopping."))
            else:
                task.future.set_exception(PfgpError(f"No worker is left. {self._last_loss}"))
        while match := self._next_match():
            task, slot = match
            self._waiting.remove(task)
            slot.busy = True
            # A server that has just crashed is restarted before it sees the same point again.
            fresh = slot.faults_in_a_row >= (1 if slot.server in task.crashed_at else 2)
            if fresh:
                slot.faults_in_a_row = 0
            arguments = task.values, fresh, task.weights, task.level
            call = self._crew.call(slot.worker, "evaluate", *arguments)
            call.add_done_callback(partial(self._on_return, task, slot))

    def _next_match(self) -> tuple[Task, Slot] | None:
        """The first point that a free worker may take: one new to it, while any is left."""
        free = [slot for slot in self._slots if not slot.busy] if self._waiting else []
        for task in self._waiting if free else ():
            for slot in sorted(free, key=lambda slot: slot.worker != task.worker):
                if slot.server not in task.crashed_at:
                    return task, slot
            if all(slot.server in task.crashed_at for slot in self._slots):
                return task, min(free, key=lambda slot: task.crashed_at.count(slot.server))
        return None

    def _on_return(self, task: Task, slot: Slot, call: Future[Attempt]) -> None:
        with self._lock:
            slot.busy = False
            try:
                self._judge(task, slot, self._screen(task, call.result()))
            except ServerUnavailable as error:
                self._slots.remove(slot)
                self._last_loss = str(error)
                headline = self._last_loss.partition(" Its last output:")[0]
                self.warnings.append(f"Worker {slot.worker} was given up. {headline}")
                self._waiting.insert(0, task)
            except BaseException as error:
                self._draining |= isinstance(error, Interrupted)
                task.future.set_exception(error)
            self._assign()

    def _screen(self, task: Task, attempt: Attempt) -> Attempt:
        """The checks that need the replies of all workers."""
        output = attempt.output
        if output is None or task.weights:
            return attempt
        if len(output) != (size := self._output_sizes.setdefault(task.level, len(output))):
            reason = f"the result has {len(output)} values, not {size}"
            return replace(attempt, output=None, fault=Fault.FINAL, reason=reason)
        if self._spec.reject_stale and (
            reason := self._stale.screen(task.values, output, task.level)
        ):
            return replace(attempt, output=None, fault=Fault.RETRY, reason=reason)
        return attempt

    def _judge(self, task: Task, slot: Slot, attempt: Attempt) -> None:
        """Give the task its outcome, or queue it again."""
        if attempt.fault is Fault.JOB and not task.level:  # A campaign can do without a level.
            raise InputError(attempt.reason)
        attempts = len(task.crashed_at) + 1
        queue = None if task.level else self._queues.get(slot.server)
        if queue and (warning := queue.note(attempt)):
            self.warnings.append(warning)
            del self._queues[slot.server]
        if attempt.reason.startswith(SERVER_LOST) and task.level not in self._lost_levels:
            self._lost_levels.add(task.level)
            self.warnings.append(f"Cheaper level {task.level}: {attempt.reason.splitlines()[0]}")
        # Ctrl-C also reaches a program that a function has started, which may then give a NaN.
        is_doubtful = attempt.fault and self._draining and self.functions
        if attempt.fault in (Fault.RETRY, Fault.CUT_OFF) or is_doubtful:
            slot.faults_in_a_row += 1
            excused = attempt.fault is Fault.CUT_OFF and not task.was_cut_off
            task.was_cut_off |= excused
            # While stopping, even a last attempt proves nothing: the signal may be its cause.
            # A campaign can do without a gradient or a cheaper run, so they are not repeated.
            retries = 0 if task.level else self._spec.retries
            if self._draining or (not task.weights and (attempts <= retries or excused)):
                task.crashed_at.append(slot.server)
                self._waiting.insert(0, task)
                return
        else:
            slot.faults_in_a_row = 0
        task.future.set_result(
            Outcome(
                index=task.index,
                seed=max(seed_entry(task.values).values(), default=0),
                output=attempt.output,
                reason=attempt.reason,
                log="" if attempt.output else attempt.log,
                worker=slot.worker,
                started=attempt.started,
                finished=attempt.finished,
                attempts=attempts,
                level=task.level,
                shapes=attempt.shapes if attempt.output else {},
            )
        )


def _describe(model: ModelInfo) -> str:
    names = f" ({model.output_names})" if model.output_names else ""
    return f"{model.name!r} with {model.output_size} outputs{names}"
