"""What the active learner carries from one step to the next. It is stored as JSON."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Self

from pydantic import TypeAdapter

from pfgp_hpc.core import Evidence, Interval, Json, Stop
from pfgp_hpc.learning import migration
from pfgp_hpc.reliability.control_variate import Guide, Tally
from pfgp_hpc.reliability.importance_sampling import Density


@dataclass(frozen=True)
class Checkpoint:
    """The interval at one moment of a campaign."""

    runs: int
    interval: Interval


History = tuple[Checkpoint, ...]


@dataclass(frozen=True, kw_only=True)
class Confirmation:
    """The final exploration, which puts an interval to the test once it meets the tolerance."""

    stop: Stop | None  # None while it is only expected to meet it, once the pending runs are in
    explored: int  # how many exploration points had finished when it began
    upper: float = 1.0  # the interval's end then. One wholly above it calls for a new exploration.
    target: float | None = None  # if it is for a verdict, which needs less than the tolerance


@dataclass(frozen=True, kw_only=True)
class Draw:
    """A point of importance sampling that has been proposed, and is not yet tallied."""

    rows: int  # how many the evidence had
    point: tuple[float, ...]  # (d,)
    weight: float
    predicted: tuple[bool, ...] = ()  # whether it fails, under each crash policy
    guides: tuple[Guide, ...] = ()  # likewise
    is_overdue: bool = False  # whether a step has looked for it in vain


@dataclass(frozen=True, kw_only=True)
class Sampling:
    tallies: tuple[Tally, ...] = ()  # under each crash policy
    draws: tuple[Draw, ...] = ()
    lowest_upper: float = 1.0  # of the credible intervals at the times of drawing


@dataclass(frozen=True, kw_only=True)
class SequentialTest:
    # For each draw that has finished, the probability of its region, and whether it failed.
    outcomes: tuple[tuple[float, bool], ...] = ()
    draws: tuple[Draw, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Training:
    """Of the surrogates of one level."""

    rows: int = 0  # how many the evidence had
    pending: tuple[int, ...] = ()  # those of them that had not finished
    # The rows that the surrogates have learnt from, in that order, as (start, stop) of each range.
    # Format 1 has none, which stands for all that had an answer, in the record's order.
    order: tuple[tuple[int, int], ...] | None = None
    surrogates: tuple[Json, ...] = ()  # for each condition, the state of each kind of surrogate
    # Those with a guide, by the numbers of the condition and of the levels that it rests on.
    guided: dict[str, Json] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class LevelState(Training):
    last_useful: int = 0  # how many paired runs it had when the surrogates last rested on it
    given_up_at: int | None = None  # how many answers it had. Any further one earns a new look.

    def is_given_up(self, evidence: Evidence) -> bool:
        return self.given_up_at == evidence.answered.sum()


@dataclass(frozen=True, kw_only=True)
class ActiveState(Training):
    levels: dict[int, LevelState] = field(default_factory=dict)
    histories: tuple[History, ...] = ()  # under each crash policy
    densities: tuple[Density, ...] = ()  # of the nodes, likewise
    confirmation: Confirmation | None = None
    sampling: Sampling = Sampling()
    test: SequentialTest = SequentialTest()

    @classmethod
    def read(cls, stored: Json) -> Self:
        """From its JSON, as any release wrote it."""
        return _reader(cls).validate_python(migration.upgraded(stored))


@dataclass(frozen=True, kw_only=True)
class CurveState(ActiveState):
    """That of the job's own event, so that a curve can be added or dropped, and of the others."""

    events: dict[str, ActiveState] = field(default_factory=dict)  # by the column and the value
    # Likewise, the first few points (d,) that were aimed at each one's boundary.
    aimed: dict[str, tuple[tuple[float, ...], ...]] = field(default_factory=dict)
    bracket: tuple[float, ...] = ()  # further values, near the crossing
    tried: int = 0  # how many of those there have been
    aim: tuple[float | None, ...] = ()  # the curve that they are for


_reader: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)
