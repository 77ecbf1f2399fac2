"""One step without a surrogate: each estimand counts its own runs, and asks for more."""

from collections.abc import Callable
from typing import Protocol

from pfgp_hpc.core import Array, Batch, Evidence, Json, Space, Step
from pfgp_hpc.learning.goals.protocol import Criterion, Estimand, Goal, Status
from pfgp_hpc.learning.slicing import on_slice
from pfgp_hpc.learning.state import State


class Counter(Protocol):
    """A way to find one probability from runs whose points depend on no result."""

    def first_batch(self) -> int: ...

    def assess(self, evidence: Evidence) -> Status | None: ...

    def next_points(self, evidence: Evidence, count: int) -> Array:
        """(k, d): at most `count`."""


class DirectLearner:
    def __init__(self, goal: Goal, kind: Callable[[Space, Criterion], Counter]) -> None:
        self._goal, self._kind = goal, kind
        self._counters: dict[str, Counter] = {}

    def first_batch(self) -> int:
        return self.counter(self._goal.own).first_batch()

    def read_state(self, stored: Json) -> State:
        return State.read(stored)

    def step(
        self, evidence: Evidence, state: State, count: int, *, hurry: bool = False
    ) -> Step[State]:
        statuses: dict[str, Status | None] = {}

        def assess(estimand: Estimand) -> Status | None:
            statuses[estimand.name] = self.counter(estimand).assess(_runs_of(estimand, evidence))
            return statuses[estimand.name]

        answer = self._goal.answer(assess, state.goal)
        narrow = {name for name, status in statuses.items() if status and status.is_narrow}
        # Those that differ only in their conditions have the same points.
        unmet = {each.space: each for each in answer.estimands if each.name not in narrow}
        batch = Batch.empty(evidence.points.shape[1])
        for done, estimand in enumerate(unmet.values()):
            share = -((len(batch) - count) // (len(unmet) - done))
            runs = _runs_of(estimand, evidence.expecting(batch))
            batch += Batch.of(self.counter(estimand).next_points(runs, share), "initial")
        return Step(assessment=answer.assessment, batch=batch, state=State(goal=answer.state))

    def counter(self, estimand: Estimand) -> Counter:
        if estimand.name not in self._counters:
            self._counters[estimand.name] = self._kind(estimand.space, estimand.criterion)
        return self._counters[estimand.name]


def _runs_of(estimand: Estimand, evidence: Evidence) -> Evidence:
    if estimand.check:
        evidence = evidence.of_conditions(estimand.check.conditions)
    if estimand.shift:
        return evidence.shifted(estimand.shift)
    return on_slice(estimand.space, evidence)
