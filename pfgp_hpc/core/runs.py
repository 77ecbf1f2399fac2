"""The runs that a learner is shown, and those that it proposes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.assessment import Assessment
from pfgp_hpc.core.arrays import Array, Json, Mask, Rows

# What a learner carries from step to step: a small frozen dataclass, made of JSON's types.
State = TypeVar("State")
# A "probe" is an exploration point, and a "sample" is a draw of importance sampling. A cheaper
# level's run is "paired" if it is at the point of a costlier one's. A "repeat" is at an earlier
# run's point, to see whether the model is stochastic.
Purpose = Literal["initial", "adaptive", "probe", "sample", "paired", "repeat"]
# The limit state of an output that equals the threshold, and so is not beyond it.
AT_THRESHOLD = -float(np.finfo(float).tiny)


class Elements(NamedTuple):
    """A condition's quantity, element by element. It fails if any is above 0 or below `lowest`."""

    values: Array  # (n, m)
    lowest: float = -np.inf

    @property
    def limit_states(self) -> Array:
        """(n, m): each element's own."""
        g = np.maximum(self.values, self.lowest - self.values)
        return np.where(g == 0, AT_THRESHOLD, g)


class Residuals(NamedTuple):
    """How far each of n runs is from each of k observations. They are learnt as limit states."""

    values: Array  # (n, k)
    elements: dict[int, Elements]  # by the number of each that is the worst of several


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Every point proposed so far, in the record's order.

    A row that is not pending and has a NaN limit state is a run that crashed.
    """

    points: Array  # (n, d)
    limit_states: Array  # (n, c)
    pending: Mask  # (n,)
    # (n,): a Purpose, or another word for runs that the learner did not propose.
    origins: NDArray[np.str_]
    ids: Rows  # (n,): as in the `Batch` that proposed each, or 0
    # By the condition's number, for each whose limit state is the worst of several.
    elements: dict[int, Elements] = field(default_factory=dict)
    # Likewise, (n, d): the limit state's slopes by the inputs' normal scores, or NaN for none.
    gradients: dict[int, Array] = field(default_factory=dict)
    residuals: Residuals | None = None  # if there are observations
    cost: float = 1.0  # of one more of these runs, in full runs
    cheaper: dict[int, "Evidence"] = field(default_factory=dict)  # by level

    @property
    def is_waiting(self) -> bool:
        """Whether a run of any level is pending."""
        return any(each.pending.any() for each in (self, *self.cheaper.values()))

    @property
    def answered(self) -> Mask:
        return ~self.pending & np.isfinite(self.limit_states).all(axis=1)

    @property
    def crashed(self) -> Mask:
        return ~self.pending & ~self.answered

    @property
    def placed(self) -> Mask:
        """The runs whose points the campaign chose. Imported ones may all lie in one safe spot."""
        return self.origins != "import"

    @property
    def sought(self) -> int:
        """How many of those have finished."""
        return int(self.placed[~self.pending].sum())

    @property
    def results(self) -> int:
        """How many full runs have finished, and how many cheaper ones have answered."""
        cheap = sum(int(each.answered.sum()) for each in self.cheaper.values())
        return int((~self.pending).sum()) + cheap

    @property
    def last_id(self) -> int:
        return int(self.ids.max(initial=0))

    def row_of(self, id_: int) -> int | None:
        """Of the run that was proposed with this id, unless it has not been sent."""
        return self._rows_by_id.get(id_)

    @cached_property
    def _rows_by_id(self) -> dict[int, int]:
        return {id_: row for row, id_ in enumerate(self.ids.tolist())}

    def of_level(self, level: int) -> "Evidence":
        return self.cheaper[level] if level else self

    def take(self, rows: Mask) -> "Evidence":
        """Some of the full model's runs, without their gradients."""
        names = "points", "limit_states", "pending", "origins", "ids"
        elements = {
            k: Elements(values[rows[: len(values)]], lowest)  # Expected runs have none.
            for k, (values, lowest) in self.elements.items()
        }
        taken = Evidence(**{name: getattr(self, name)[rows] for name in names}, elements=elements)
        if not self.residuals:
            return taken
        values = self.residuals.values
        return replace(taken, residuals=Residuals(values[rows[: len(values)]], {}))

    def of_observations(self, numbers: Sequence[int]) -> "Evidence":
        """With the residuals of these for its limit states."""
        assert self.residuals
        values, elements = self.residuals
        g = np.where(self.answered[:, None], values, np.nan)
        own = replace(self, limit_states=g, elements=elements, gradients={}, cheaper={})
        return own.of_conditions(numbers)

    def of_conditions(self, numbers: Sequence[int]) -> "Evidence":
        """As if these were all that there are, in this order."""
        places = {number: place for place, number in enumerate(numbers)}
        return replace(
            self,
            limit_states=self.limit_states[:, numbers],
            elements={places[k]: each for k, each in self.elements.items() if k in places},
            gradients={places[k]: each for k, each in self.gradients.items() if k in places},
            cheaper={k: each.of_conditions(numbers) for k, each in self.cheaper.items()},
        )

    def expecting(self, batch: "Batch", level: int = 0) -> "Evidence":
        """With the runs of `batch` as pending ones. They have no elements or gradients."""
        if not batch:
            return self
        own = batch[np.equal(batch.levels, level)]
        unknown = np.full((len(own), self.limit_states.shape[1]), np.nan)
        return replace(
            self,
            points=np.vstack([self.points, own.points]),
            limit_states=np.vstack([self.limit_states, unknown]),
            pending=np.append(self.pending, np.ones(len(own), dtype=bool)),
            origins=np.append(self.origins, np.array(own.purposes, dtype=str)),
            ids=np.append(self.ids, np.array(own.ids, dtype=np.intp)),
            cheaper={k: each.expecting(batch, k) for k, each in self.cheaper.items()},
        )

    def shifted(self, shift: float) -> "Evidence":
        """As if every condition failed beyond a limit state of `shift`, and not of 0."""
        g = self.limit_states - shift
        return replace(
            self,
            limit_states=np.where(g == 0, AT_THRESHOLD, g),
            elements={k: Elements(each.values - shift) for k, each in self.elements.items()},
            cheaper={k: each.shifted(shift) for k, each in self.cheaper.items()},
        )


@dataclass(frozen=True)
class Batch:
    """Runs to make, best first."""

    points: Array  # (k, d)
    purposes: tuple[Purpose, ...]  # (k,)
    levels: tuple[int, ...]  # (k,)
    ids: tuple[int, ...]  # (k,): by which a rule knows its runs again, or 0

    @classmethod
    def of(cls, points: Array, purpose: Purpose, level: int = 0) -> "Batch":
        return cls(points, (purpose,) * len(points), (level,) * len(points), (0,) * len(points))

    @classmethod
    def empty(cls, dimension: int) -> "Batch":
        return cls(np.empty((0, dimension)), (), (), ())

    def __len__(self) -> int:
        return len(self.purposes)

    def __getitem__(self, part: slice | Mask | Rows) -> "Batch":
        rows = np.arange(len(self))[part]
        columns: list[Any] = [self.purposes, self.levels, self.ids]
        return Batch(self.points[rows], *(tuple(each[k] for k in rows) for each in columns))

    def __add__(self, other: "Batch") -> "Batch":
        points, purposes = np.vstack([self.points, other.points]), self.purposes + other.purposes
        return Batch(points, purposes, self.levels + other.levels, self.ids + other.ids)


@dataclass(frozen=True, kw_only=True)
class Step(Generic[State]):
    """One turn of a learner."""

    is_narrow: bool = False  # whether the answer is good enough, if it survives its last tests
    assessment: Assessment | None  # None until enough runs have finished
    batch: Batch  # an empty one means wait for the pending runs
    state: State  # give it back at the next step


class Learner(Protocol[State]):
    def first_batch(self) -> int:
        """The size of the initial design."""

    def read_state(self, stored: Json) -> State:
        """A state from its JSON, as any release wrote it. An empty dict gives the first state."""

    def step(
        self, evidence: Evidence, state: State, count: int, *, hurry: bool = False
    ) -> Step[State]:
        """Assess `evidence` and propose at most `count` full runs, and any cheaper ones.

        The result depends on the arguments alone, so a resumed campaign repeats an unbroken one.
        With `hurry`, workers are waiting, and a refit that is due under `refit = "auto"` is put
        off for as long as that is safe.
        """
