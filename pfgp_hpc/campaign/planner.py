"""The learner's side of a campaign: show it the record, and record what it decides."""

import hashlib
import json
import time
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.campaign.enough_workers import enough_workers
from pfgp_hpc.core import Array, Batch, Evidence, Learner, Rows, Step
from pfgp_hpc.learning.build import build_method
from pfgp_hpc.learning.direct.monte_carlo import MonteCarlo
from pfgp_hpc.learning.goals.precision import Tolerance
from pfgp_hpc.store import Iteration, Store
from pfgp_hpc.store.costs import cheaper_cost, cost_of, planning_costs

# What the learner has found out is dropped when one of these options changes.
_SETTINGS = (
    *("method", "join", "on_error", "seed", "initial", "rule"),
    *("interval", "nodes", "kernel", "noise", "refit", "device"),
)
# These say when to stop. What the learner has found out stays valid when they change.
_GOAL = ("confidence", "abs_tol", "rel_tol")
# Between asynchronous steps, a row of history is due after this long or this much growth.
_ROW_SECONDS, _ROW_GROWTH = 60.0, 0.02
_ROUNDING = 1e-9  # of a sum of costs


NOTHING = Batch.empty(0)
# By level, rows of the record that are to be run.
Work = dict[int, Rows]


def without_twins(batch: Batch, level: int, points: Array, origins: NDArray[np.str_]) -> Batch:
    """Let each of `points` (j, d) stand in for the nearest proposal of its level and purpose.

    A step spreads its proposals out, so those that remain are well clear of `points`.
    """
    kept, purposes = np.ones(len(batch), dtype=bool), np.array(batch.purposes, dtype=str)
    for point, origin in zip(points, origins, strict=True):
        alike = np.flatnonzero(kept & (purposes == origin) & np.equal(batch.levels, level))
        # Draws are independent, and leaving one out for where it lies would bias the rest.
        if origin != "sample" and len(alike):
            kept[alike[np.linalg.norm(batch.points[alike] - point, axis=1).argmin()]] = False
    return batch[kept]


def _facts_of(kernel: Any) -> list[Any]:
    """What tells one GPyTorch kernel from another, in JSON's types."""
    plain = [
        {name: value for name, value in vars(part).items() if isinstance(value, int | float | str)}
        | {"training": None}
        for part in kernel.modules()
    ]
    values = {name: each.tolist() for name, each in kernel.state_dict().items()}
    return [repr(kernel), plain, values, [each.requires_grad for each in kernel.parameters()]]


@dataclass(frozen=True)
class Question:
    """The arguments of one step. It shares nothing that changes, so any thread may answer it."""

    learner: Learner[Any]
    evidence: Evidence
    state: Any
    count: int
    hurry: bool
    # Of the record, which may have runs that are no evidence.
    finished: int
    crashed: int
    cheaper: int

    def answer(self) -> "Answer":
        began = time.perf_counter()
        step = self.learner.step(self.evidence, self.state, self.count, hurry=self.hurry)
        return Answer(self, step, time.perf_counter() - began)


@dataclass(frozen=True)
class Answer:
    question: Question
    step: Step[Any]
    seconds: float


class Planner:
    """Everything that it knows is in the record, so a new one goes on where another stopped.

    A step that ends a session is recorded as "closing". Whoever goes on ignores that step's state,
    which makes a campaign that was stopped and continued the same as one that never was.
    """

    def __init__(self, store: Store, workers: int, *, with_levels: bool = True) -> None:
        self._store, self._record = store, store.record
        job = self._record.job
        self._space, self._varied = job.joint_space(), job.curve or job.designs
        self._workers = workers
        self.options = replace(job.options(workers), user_kernel=store.user_kernel)
        self.options = self.options if with_levels else replace(self.options, levels=0)
        earlier = [s["batch"] for s in self._record.values.get("sessions", []) if "batch" in s]
        if job.sampling.batch is None and earlier and earlier[-1] >= workers:
            self.options = replace(self.options, batch=earlier[-1])

        options = asdict(replace(self.options, user_kernel=None, observations=(), design=None))
        # Their digest is stored, so its spelling must stay as it was released.
        self._settings = {key: options[key] for key in _SETTINGS} | {"batch": None}
        if self.options.has_safeguards:  # Their intervals differ in width alone, so share a state.
            self._settings["interval"] = "chebyshev"
        if self.options.gradient:
            self._settings["gradient"] = True
        if store.user_kernel is not None:
            self._settings["kernel"] = _facts_of(store.user_kernel)
        self._goal = {key: options[key] for key in _GOAL} | self.options.further_goals
        self._take_up_question()
        self._last_row_time = time.monotonic()
        self.unrecorded_seconds = 0.0
        self._is_first = not self._record.evaluations.attempts.any()  # to run anything
        self._narrow_from: Evidence | None = None  # the runs since which the interval has been so

    def _take_up_question(self) -> None:
        """With the latest state that is about the record's present question, if there is one."""
        self._question = self._record.question
        text = json.dumps(self._settings | {"question": self._question}, sort_keys=True)
        self._digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        history = reversed(self._record.history)
        mine = takewhile(lambda row: row.notes.get("settings") == self._digest, history)
        self._state = next((row.state for row in mine if not row.notes["closing"]), {})

    @cached_property
    def learner(self) -> Learner[Any]:
        return build_method(self._space, self.options)

    @property
    def budget(self) -> int:
        """`max_evaluations`, as far as there is memory for it."""
        return min(self._record.budget, self._store.capacity(self._workers))

    def require_room(self) -> None:
        """Refuse to begin if even the first batch would not fit in memory."""
        if self.shortage and not self._record.history:
            first = min(self.learner.first_batch(), self._record.budget)
            self._store.require_room(first, "The first batch", workers=self._workers)

    @property
    def shortage(self) -> dict[str, int]:
        """For the session to note: the budget, if memory has lowered it."""
        return {"budget": self.budget} if self.budget < self._record.budget else {}

    def room(self) -> int:
        """How many more full runs the budget allows."""
        return max(self._full_budget() - self._committed(), 0)

    def _committed(self) -> int:
        """How many full runs have finished, or are waited for."""
        return int((~self._record.evaluations.pending).sum()) + len(self._record.pending_rows())

    def unfinished(self) -> Work:
        """The pending rows, as far as the budget reaches."""
        runs, work = self._record.evaluations, {}
        rows = self._record.pending_rows()
        work[0] = rows[: max(self._full_budget() - int((~runs.pending).sum()), 0)]
        for level in self._levels():
            work[level] = self._record.pending_rows(level)
        return {level: rows for level, rows in work.items() if len(rows)}

    def _full_budget(self) -> int:
        """What the cheaper levels' runs leave of the budget, and of the memory."""
        left = self._record.budget - cheaper_cost(self._record, with_pending=True)
        rows = sum(map(len, self._record.cheaper.values()))
        return min(int(left + _ROUNDING), self._store.capacity(self._workers) - rows)

    def _affordable(self, batch: Batch) -> Batch:
        if not any(batch.levels):
            return batch[: self.room()]
        record, full = self._record, self._committed()
        costs = {level: cost_of(record, level) or 0.0 for level in set(batch.levels)}
        left = self._record.budget - full - cheaper_cost(record, with_pending=True) + _ROUNDING
        rows = self._store.capacity(self._workers) - full - sum(map(len, record.cheaper.values()))
        return batch[np.cumsum([costs[level] for level in batch.levels]) <= left][: max(rows, 0)]

    def counted_rows(self) -> Rows:
        """Those that the answer rests on. Sampling counts only the points of its own sequence."""
        rows = self._record.evidence_rows()
        if self.options.method != "surrogate" and not self.options.curve:
            counter = MonteCarlo(self._space, Tolerance(self.options))
            return rows[counter.own_rows(self._record.evidence())]
        return rows

    def batch_size(self, wanted: int) -> int:
        """How many points to ask for, where `wanted` is enough for an ordinary step."""
        if self.options.method != "surrogate":  # these choose their own growing batches
            return self.budget
        first = self.learner.first_batch()
        return max(first, wanted) if len(self._record.evaluations) < first else wanted

    def is_up_to_date(self) -> bool:
        """Whether the history's last row is about the present runs, settings and tolerance."""
        if not self._record.current_history:
            return False
        runs, last = self._record.evaluations, self._record.history[-1]
        # The count of crashes keeps its released spelling.
        expected = {"settings": self._digest, "goal": self._goal, "failed": runs.crashed.sum()}
        same = all(last.notes.get(key) == value for key, value in expected.items())
        if self.options.method == "surrogate":
            same &= self.options.stochastic in (None, last.assessment.is_stochastic)
        same &= last.notes.get("cheaper", 0) >= self._cheaper_answers()
        return same and last.evaluations == (~runs.pending).sum()

    def stop_reason(self) -> str | None:
        """Why the campaign is finished, if the record says that it is."""
        if not self.is_up_to_date():
            return None
        last = self._record.history[-1]
        is_spent = last.evaluations >= self._full_budget() and not self.unfinished()
        return last.assessment.stop or ("budget" if is_spent else None)

    def question(self, count: int, *, hurry: bool = False) -> Question:
        """Prepare a step that proposes up to `count` points, within the budget."""
        learner, began = self.learner, time.perf_counter()
        self._store.measure_costs()
        if self.is_overtaken:
            self._take_up_question()
        evidence, state = self._record.evidence(), learner.read_state(self._state)
        evidence = evidence if self.options.levels else replace(evidence, cheaper={})
        count = min(count, self.room())
        self.unrecorded_seconds += time.perf_counter() - began
        runs, cheaper = self._record.evaluations, self._cheaper_answers()
        counts = int((~runs.pending).sum()), int(runs.crashed.sum()), cheaper
        return Question(learner, evidence, state, count, hurry, *counts)

    def accept(self, answer: Answer, *, hold: bool = False) -> tuple[Work, Batch]:
        """Record a step, and return the rows that it added and the points that were held back.

        With `hold`, points that a later step could better are not recorded yet. That leaves out
        the initial design, and the direct methods' points, which no result can change.
        """
        began = time.perf_counter()
        step, evidence = answer.step, answer.question.evidence
        self.unrecorded_seconds += answer.seconds
        self._narrow_from = (self._narrow_from or evidence) if step.is_narrow else None
        finished = bool(step.assessment and step.assessment.stop)
        proposals = NOTHING if finished else step.batch
        for level, seen in ({0: evidence} | evidence.cheaper).items() if hold else ():
            # The step did not see what was sent while it ran.
            latest, sent = self._record.evidence_of(level), slice(len(seen.points), None)
            proposals = without_twins(proposals, level, latest.points[sent], latest.origins[sent])
        proposals = self._affordable(proposals)
        now = len(proposals)
        if hold and self.options.method == "surrogate":
            now = min(now, max(self.learner.first_batch() - len(self._record.evaluations), 0))

        closing = finished or not answer.question.count or not (proposals or evidence.is_waiting)
        # Through JSON, so that the next step sees just what it would see after a restart.
        state = json.loads(json.dumps(asdict(step.state)))
        evaluations = answer.question.finished
        final = closing and not (hold and evidence.is_waiting)
        row = None
        if step.assessment and (final or now or self._row_is_due(evaluations)):
            notes = {"settings": self._digest, "goal": self._goal, "closing": closing}
            if answer.question.cheaper:
                notes["cheaper"] = answer.question.cheaper
            row = Iteration(
                evaluations=evaluations,
                assessment=step.assessment,
                seconds=self.unrecorded_seconds,
                state=state,
                notes=notes | {"failed": answer.question.crashed},
            )
            self.unrecorded_seconds, self._last_row_time = 0.0, time.monotonic()
        rows = self._propose(proposals[:now], row)
        if step.assessment and not closing:
            self._state = state
        self.unrecorded_seconds += time.perf_counter() - began
        return rows, proposals[now:]

    @property
    def is_overtaken(self) -> bool:
        """Whether runs have been judged anew since the last step was prepared."""
        return self._question != self._record.question

    def release(self, proposals: Batch) -> Work:
        """Record points that were held back, so that they can be sent."""
        began = time.perf_counter()
        rows = self._propose(proposals)
        self.unrecorded_seconds += time.perf_counter() - began
        return rows

    def enough_workers(self) -> int:
        """How many would have made the interval narrow about as soon; all, if that is not known."""
        is_known = self._is_first and self.options.method == "surrogate" and self.stop_reason()
        if self._record.is_stochastic or not (is_known and self._narrow_from):
            return self._workers
        return enough_workers(self._space, self.options, self._narrow_from, self._workers)

    def catch_up(self) -> None:
        """Bring the history up to date with every finished run, and propose nothing."""
        if self._record.evaluations.ok.any() and not self.is_up_to_date():
            self.accept(self.question(0).answer())

    def _propose(self, batch: Batch, row: Iteration | None = None) -> Work:
        inputs = self._space.to_physical(batch.points) if batch else batch.points
        inputs = self._varied.exact(inputs) if self._varied and batch else inputs
        for place in (k for k, each in enumerate(batch.purposes) if each == "repeat"):
            inputs[place] = self._stored_inputs(batch.points[place])
        return self._store.add_batch(inputs, batch.purposes, batch.levels, batch.ids, iteration=row)

    def _stored_inputs(self, point: Array) -> Array:
        """(D,): of the run at that point (d,), whose last digits its normal scores have lost."""
        gaps = np.abs(self._record.evidence_of(0).points - point).max(axis=1)
        return np.asarray(
            self._record.evaluations.input[self._record.evidence_rows()[gaps.argmin()]]
        )

    def _levels(self) -> list[int]:
        return [*planning_costs(self._record)] if self.options.levels else []

    def _cheaper_answers(self) -> int:
        return sum(int((~self._record.runs(level).pending).sum()) for level in self._levels())

    def _row_is_due(self, evaluations: int) -> bool:
        if not (history := self._record.current_history):
            return True
        growth = evaluations - history[-1].evaluations
        overdue = time.monotonic() - self._last_row_time > _ROW_SECONDS
        return growth >= (1 if overdue else max(self.options.batch, _ROW_GROWTH * evaluations))
