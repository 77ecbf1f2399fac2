"""The events of a curve: what its learner needs of them, and those that are simply counted."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

from pfgp_hpc.core import Assessment, Batch, Curve, Evidence, Learner, Options, Space
from pfgp_hpc.learning.enumeration import EnumerationLearner, can_enumerate
from pfgp_hpc.learning.monte_carlo import MonteCarloLearner, NoState
from pfgp_hpc.learning.slicing import Conditional
from pfgp_hpc.learning.state import CurveState

# Of the threshold or the input. None is for the job's own event, where that input is random.
Value = float | None


class Turns(Protocol):
    """One step, for each event that has been added."""

    assessments: dict[Value, Assessment | None]

    @property
    def are_narrow(self) -> bool:
        """Whether all need no more than their final exploration."""

    def add(self, value: Value, options: Options) -> None: ...

    def keep_only(self, values: Iterable[Value]) -> None: ...

    def propose(self, count: int) -> tuple[Batch, CurveState]: ...


class Events(Protocol):
    def first_batch(self) -> int: ...

    def begin(self, evidence: Evidence, state: CurveState, count: int) -> Batch | None:
        """More of the first batch, while there are too few runs to learn from."""

    def taken(
        self, evidence: Evidence, state: CurveState, hurry: bool
    ) -> AbstractContextManager[Turns]: ...


def space_at(space: Space, curve: Curve, value: Value) -> Space:
    if curve.column is None or value is None:
        return space
    return Conditional(space, curve.column, value)


def evidence_at(evidence: Evidence, curve: Curve, value: Value) -> Evidence:
    """With the limit states measured from the threshold `value`, if the curve is over that."""
    if curve.column is not None or value is None or curve.nominal is None or value == curve.nominal:
        return evidence
    return evidence.shifted(curve.sign * (value - curve.nominal))


def direct_events(space: Space, options: Options, curve: Curve) -> "Events | None":
    """Those of a job that needs no surrogate."""
    is_listed = can_enumerate(space_at(space, curve, curve.nominal), options)
    return _Direct(space, options, curve) if options.method != "surrogate" or is_listed else None


@dataclass(eq=False)
class _Direct:
    space: Space
    options: Options
    curve: Curve
    learners: dict[tuple[Value, Options], Learner[Any]] = field(default_factory=dict)

    def first_batch(self) -> int:
        return self.learner(self.curve.nominal, self.options).first_batch()

    def begin(self, evidence: Evidence, state: CurveState, count: int) -> None:
        return None

    @contextmanager
    def taken(self, evidence: Evidence, state: CurveState, hurry: bool) -> Iterator[Turns]:
        yield _DirectTurns(self, evidence, state)

    def learner(self, value: Value, options: Options) -> Learner[Any]:
        if (value, options) not in self.learners:
            kind = EnumerationLearner if options.method == "surrogate" else MonteCarloLearner
            self.learners[value, options] = kind(space_at(self.space, self.curve, value), options)
        return self.learners[value, options]

    def evidence(self, evidence: Evidence, value: Value) -> Evidence:
        space = space_at(self.space, self.curve, value)
        if isinstance(space, Conditional):
            return evidence.take(space.holds(evidence.points))
        return evidence_at(evidence, self.curve, value)


@dataclass(eq=False)
class _DirectTurns:
    events: _Direct
    evidence: Evidence
    state: CurveState
    assessments: dict[Value, Assessment | None] = field(default_factory=dict)
    options: dict[Value, Options] = field(default_factory=dict)

    @property
    def are_narrow(self) -> bool:
        return all(each and each.stop for each in self.assessments.values())

    def add(self, value: Value, options: Options) -> None:
        self.options[value] = options
        own = self.events.evidence(self.evidence, value)
        self.assessments[value] = (
            self.events.learner(value, options).step(own, NoState(), 0).assessment
        )

    def keep_only(self, values: Iterable[Value]) -> None:
        self.assessments = {value: self.assessments[value] for value in values}

    def propose(self, count: int) -> tuple[Batch, CurveState]:
        batch = Batch.of(self.evidence.points[:0], "initial")
        unmet = [value for value, each in self.assessments.items() if not (each and each.stop)]
        for done, value in enumerate(unmet):
            own = self.events.evidence(self.evidence.expecting(batch), value)
            # Over thresholds the points are the same for all, so the first to want any has them.
            is_shared = self.events.curve.column is None
            share = -((len(batch) - count) // (1 if is_shared else len(unmet) - done))
            if not (is_shared and batch):
                learner = self.events.learner(value, self.options[value])
                batch += learner.step(own, NoState(), share).batch
        return batch, self.state
