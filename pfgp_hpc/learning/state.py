"""What the learner carries from one step to the next. It is stored as JSON."""

from dataclasses import dataclass, field
from typing import Any, Self

from pfgp_hpc.core import Evidence, Json, parsed
from pfgp_hpc.learning import migration
from pfgp_hpc.learning.convergence import History
from pfgp_hpc.reliability.importance_sampling import Density


@dataclass(frozen=True, kw_only=True)
class Training:
    """Of the surrogates of one level."""

    rows: int = 0  # how many the evidence had
    pending: tuple[int, ...] = ()  # those of them that had not finished
    # The rows that the surrogates have learnt from, in that order, as (start, stop) of each range.
    # Format 1 has none, which stands for all that had an answer, in the record's order.
    order: tuple[tuple[int, int], ...] | None = None
    surrogates: tuple[Json, ...] = ()  # for each condition, the state of each kind of surrogate
    # By the numbers of the condition and of the cheaper levels that each rests on.
    multi_fidelity: dict[str, Json] = field(default_factory=dict)
    shared: Any = None  # of the process that the conditions of a large system share

    @property
    def learnt(self) -> int:
        """How many runs are in `order`."""
        return sum(stop - start for start, stop in self.order or ())


@dataclass(frozen=True, kw_only=True)
class ObservedState(Training):
    """Of the surrogates of the observed outputs."""

    chained: dict[str, Any] = field(default_factory=dict)  # of those that rest on the conditions'


@dataclass(frozen=True, kw_only=True)
class LevelState(Training):
    last_useful: int = 0  # how many paired runs it had when the surrogates last rested on it
    given_up_at: int | None = None  # how many answers it had. Any further one earns a new look.


@dataclass(frozen=True, kw_only=True)
class ModelState(Training):
    """Of the full model's surrogates, and of its cheaper levels'."""

    levels: dict[int, LevelState] = field(default_factory=dict)
    # For each condition that is a history over a life, of the process that its elements share.
    periods: tuple[Any, ...] = ()
    observed: ObservedState | None = None

    def levels_in_use(self, runs: Evidence) -> dict[int, Evidence]:
        """The runs of each cheaper level that has not been given up."""
        return {
            level: own
            for level, own in runs.cheaper.items()
            if self.levels.get(level, LevelState()).given_up_at != own.answered.sum()
        }


@dataclass(frozen=True, kw_only=True)
class Memory:
    """Of one estimand."""

    histories: tuple[History, ...] = ()  # under each crash policy
    densities: tuple[Density, ...] = ()  # of the nodes, likewise
    aimed: tuple[int, ...] = ()  # the ids of the first few runs that were aimed at its boundary
    rules: dict[str, Any] = field(default_factory=dict)  # the state of each, by its name


@dataclass(frozen=True, kw_only=True)
class State(ModelState):
    # By the estimand's point. Only a threshold that cannot share the job's surrogates has its own.
    thresholds: dict[str, ModelState] = field(default_factory=dict)
    memories: dict[str, Memory] = field(default_factory=dict)
    stochastic: Any = None  # of the learner for such a model, which has no use for those above
    goal: Json = field(default_factory=dict)
    last_id: int = 0  # of the proposals so far, some of which may not have become runs yet

    @classmethod
    def read(cls, stored: Json) -> Self:
        """From its JSON, as any release wrote it."""
        return parsed(cls, migration.upgraded(stored))

    def memory_of(self, name: str) -> Memory:
        return self.memories.get(name, Memory())
