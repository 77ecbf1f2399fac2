"""What a learner is given and what it gives back. Importing this loads no torch.

Points are in standard normal space: d independent N(0, 1) coordinates. Each of a problem's c
conditions has a limit-state function g, which is its output measured from the threshold.

Failure is g >= 0, as in Sorokin and Rao; much of the literature has the opposite sign. A run that
gives no output has *crashed*, and is never said to have failed.

Level 0 is the full model, which every answer is about. Its cheaper levels are numbered from 1.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from pfgp_hpc.assessment import Assessment, Interval
from pfgp_hpc.cautions import Caution

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]
Json = dict[str, Any]
# What a learner carries from step to step: a small frozen dataclass, made of JSON's types.
State = TypeVar("State")
# A "probe" is an exploration point, and a "sample" is a draw of importance sampling. A cheaper
# level's run is "paired" if it is at the point of a costlier one's. A "repeat" is at an earlier
# run's point, to see whether the model is stochastic.
Purpose = Literal["initial", "adaptive", "probe", "sample", "paired", "repeat"]
IntervalMethod = Literal["calibrated", "chebyshev", "markov", "markov-mean"]

MAX_INPUTS = 1000
MAX_SURROGATE_RUNS, MAX_STOCHASTIC_RUNS = 6000, 50_000
# The limit state of an output that equals the threshold, and so is not beyond it.
AT_THRESHOLD = -float(np.finfo(float).tiny)


def parsed(state_type: Any, stored: Any) -> Any:
    """A state from its JSON. One that has no type, or was never stored, is None."""
    if state_type is None or stored is None:
        return None
    return _reader(state_type).validate_python(stored)


@cache
def _reader(state_type: Any) -> TypeAdapter[Any]:
    return TypeAdapter(state_type)


class DiscreteInput(Protocol):
    """An input with k values, each of which has a stretch of normal scores."""

    values: Array  # (k,), in the order of their stretches
    probabilities: Array  # (k,)
    scores: Array  # (k,): the one that stands for each stretch
    is_ordered: bool  # true of a count, and false of listed classes

    def to_value(self, scores: Array) -> Array: ...

    def to_score(self, values: Array) -> Array: ...


class RandomField(NamedTuple):
    name: str
    columns: list[int]  # (m,): among the d
    points: Array  # (m, k)
    factor: Array  # (m, m): times its transpose, the correlation of the normal scores


class Space(Protocol):
    """The distribution of the d random inputs."""

    @property
    def dimension(self) -> int: ...

    @property
    def width(self) -> int:
        """The dimension, with an input of more than two listed classes counted once for each."""

    @property
    def kinds(self) -> Rows:
        """(d,): for each input, the first that has the same distribution."""

    @property
    def bounded(self) -> Mask:
        """(d,): whether each input has both a lower and an upper bound."""

    @property
    def discrete(self) -> Mapping[int, DiscreteInput]:
        """By their places among the d."""

    @property
    def is_independent(self) -> bool: ...

    @property
    def with_atoms(self) -> list[int]:
        """The columns of the inputs that have a value which comes up again and again."""

    @property
    def fields(self) -> Sequence[RandomField]: ...

    @property
    def axes(self) -> Array:
        """(d, d): each input's direction. It is the input's own, but in a Gaussian copula."""

    def correlate(self, points: Array) -> Array:
        """Independent normals (n, d) -> each input's normal score (n, d), given its parameters."""

    def decorrelate(self, scores: Array) -> Array:
        """The inverse of `correlate`."""

    def marginal_scores(self, points: Array) -> Array:
        """As `correlate`, but in its marginal, for an input whose parameters follow others."""

    def points_at(self, scores: Array) -> Array:
        """The inverse of `marginal_scores`."""

    def to_physical(self, points: Array) -> Array:
        """Independent normals (n, d) -> what the model is given (n, D)."""

    def snap(self, points: Array) -> Array:
        """Points (n, d) as they come back from a run: one score for each discrete value or atom."""

    def equivalents(self, points: Array) -> Array:
        """Further points (k, d) that give the same inputs as these (n, d), and lie far out."""

    def tail_warnings(self, failing: Array, weights: Array) -> list[Caution]:
        """What the failing points (n, d), with weights (n,), owe to inputs that have data."""

    def quantiles(self, scores: Array, which: Rows | None = None) -> Array:
        """Marginal scores (n, d) -> the random inputs in physical units (n, d); or of some."""

    def score_of(self, column: int, value: float) -> float:
        """The normal score at which one of the random inputs has a physical value."""


class Frame:
    """How points of a `Space` (n, d) lie among the runs' (n, J). By default they are the same."""

    def place(self, points: Array) -> Array:
        """Its own points, as the runs'."""
        return points

    def seen(self, points: Array) -> Array:
        """The runs' points, as its own nearest ones."""
        return points

    def holds(self, points: Array, *, exactly: bool = False) -> Mask:
        """(n,): which of the runs' points are its own, or all but."""
        return np.ones(len(points), dtype=bool)

    def own(self, points: Array, *, exactly: bool = False) -> Array:
        """Those of the runs' points that it holds, as its own."""
        return self.seen(points[self.holds(points, exactly=exactly)])


AMONG_THE_RUNS = Frame()


class DesignSpace(Protocol):
    """The designs to choose from. Each is a value (k,) of each variable, in its own unit.

    Each gives the d random inputs a distribution. The runs lie in one joint space for them all.
    """

    lower: Array  # (k,)
    upper: Array  # (k,)
    catalogues: dict[int, Array]  # by the variable, its rising sizes
    cost_tol: float
    dimension: int  # d

    @property
    def statement(self) -> Json:
        """What tells it from any other."""

    def cost(self, designs: Array) -> Array:
        """(n,), of designs (n, k)."""

    def slack(self, designs: Array) -> Array:
        """(n, s): 0 or more where each side constraint is kept, in units of its range."""

    def spread(self, uniforms: Array) -> Array:
        """Designs (n, k) that keep the side constraints, from points (n, k) of the unit cube."""

    def with_sizes(self, designs: Array) -> Array:
        """Designs (n, k), with the nearest size of each catalogue."""

    def place(self, designs: Array, points: Array, like: Array | None = None) -> Array:
        """Points (n, d), each of its own design (n, k), as the runs' (n, J).

        Where the design changes the inputs' copula, it is that of the one `like` (k,).
        """

    def positions(self, points: Array) -> Array:
        """(n, m): of the runs' points (n, J), the inputs that designs change, over their ranges."""

    def at(self, design: Array) -> tuple[Space, Frame]:
        """The inputs of one design (k,)."""


@dataclass(frozen=True)
class System:
    """k out of n: it fails if `at_least` of its parts do. A number stands for that condition."""

    at_least: int
    parts: tuple["int | System", ...]

    @classmethod
    def of(cls, join: "Join", conditions: int) -> "System":
        if isinstance(join, System):
            return join
        return cls(1 if join == "any" else conditions, tuple(range(conditions)))

    @property
    def conditions(self) -> set[int]:
        return set().union(*({p} if isinstance(p, int) else p.conditions for p in self.parts))


# The words mean a series and a parallel system of all the conditions.
Join = Literal["any", "all"] | System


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
class Observation:
    """A residual was measured as 0, or else was below 0; either with a normal error of `std`."""

    std: float
    is_measured: bool
    # The model's inputs (n, D) -> the residuals (n,), if those need no run.
    of_inputs: Callable[[Array], Array] | None = None

    def log_likelihood(self, residuals: Array) -> Array:
        """It is at most 0."""
        from scipy.special import log_ndtr  # SciPy is slow to load.

        if not self.std:
            return np.where(residuals < 0, 0.0, -np.inf)
        errors = residuals.clip(-1e100 * self.std, 1e100 * self.std) / self.std
        return -(errors**2) / 2 if self.is_measured else log_ndtr(-errors)


def log_likelihood(observations: Sequence[Observation], residuals: Array) -> Array:
    """(n,), from the residuals (n, k) of runs. It is NaN for one that crashed."""
    each = map(Observation.log_likelihood, observations, residuals.T)
    return np.where(np.isnan(residuals).any(axis=1), np.nan, sum(each, np.zeros(len(residuals))))


@dataclass(frozen=True, kw_only=True)
class Curve:
    """The probability is wanted at several values of the threshold, or of one input."""

    values: tuple[float, ...]
    labels: tuple[str, ...]  # of each, for people
    nominal: float | None  # the job's own value, unless that input is random
    column: int | None = None  # the input's place among the d; None for the threshold
    sign: int = 1  # of the limit states: 1 if failure is above the threshold, and -1 if below
    probability: float | None = None  # whose crossing is wanted

    @property
    def varies_a_constant(self) -> bool:
        return self.column is not None and self.nominal is not None


@dataclass(frozen=True, kw_only=True)
class Verification:
    """One of a job's checks: a system of some of its conditions, with a target of its own."""

    name: str
    conditions: tuple[int, ...]  # their numbers among the job's
    join: Join  # of those, numbered from 0 in that order
    target: float | None = None

    @property
    def system(self) -> System:
        """The same join, with the job's numbers."""

        def renumbered(system: System) -> System:
            parts = (
                self.conditions[part] if isinstance(part, int) else renumbered(part)
                for part in system.parts
            )
            return System(system.at_least, tuple(parts))

        return renumbered(System.of(self.join, len(self.conditions)))


@dataclass(frozen=True, kw_only=True)
class Life:
    """A service life. The inputs are given by their places among the d."""

    periods: int
    time: int | None  # None if each condition is a vector, with an element for each period
    renewed: tuple[int, ...] = ()  # the inputs that are drawn afresh in each period
    judge: Literal["annual", "cumulative"] = "cumulative"  # what a target applies to


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings that the mathematics depends on."""

    method: Literal["surrogate", "monte-carlo", "qmc"] = "surrogate"
    join: Join = "any"
    on_error: Literal["unknown", "failure", "safe"] = "unknown"
    confidence: float = 0.95
    abs_tol: float | None = None
    rel_tol: float | None = 0.1
    target: float | None = None
    curve: Curve | None = None
    checks: tuple[Verification, ...] = ()  # With these, `join` is that any of them fails.
    life: Life | None = None
    design: "DesignSpace | None" = None  # to find the cheapest in
    observations: tuple[Observation, ...] = ()  # Every probability is given these.
    seed: int = 0
    initial: int | None = None
    batch: int = 8
    rule: str = "greedy"  # a key of LEARNING_FUNCTIONS
    interval: IntervalMethod = "calibrated"
    nodes: int | None = None
    kernel: Literal["auto", "matern12", "matern32", "matern52", "squared-exponential"] = "auto"
    user_kernel: Any = None  # a GPyTorch kernel, which takes the place of that one
    # Standard deviation of each limit state's noise, in its own units.
    noise: Literal["slight", "learn"] | tuple[float, ...] = "slight"
    stochastic: bool | None = False  # whether the model is; None if the runs must show it
    refit: Literal["auto", "always", "never"] = "auto"
    device: str = "cpu"
    gradient: bool = False
    levels: int = 0  # how many cheaper ones there are
    is_low_fidelity: bool = False  # whether the surrogates are of a cheaper level
    needs_values: bool = False  # whether the side of the threshold alone would not do

    @property
    def has_safeguards(self) -> bool:
        """They come with the narrow intervals. The paper's are left as it has them."""
        return self.interval in ("calibrated", "chebyshev")

    @property
    def further_goals(self) -> Json:
        """Any target, curve, checks, life and design, as JSON has them."""
        asked = {
            "target": self.target,
            "curve": self.curve and asdict(self.curve),
            "targets": [each.target for each in self.checks],
            "judge": self.life and self.life.judge,
            "design": self.design and self.design.statement,
        }
        return json.loads(json.dumps({key: value for key, value in asked.items() if value}))

    @property
    def has_noise(self) -> bool:
        """The event is then about the mean response, which no single run shows."""
        return self.noise == "learn" or (self.noise != "slight" and any(self.noise))

    def for_check(self, check: Verification) -> "Options":
        """As if its conditions were all that there are."""
        return replace(self, checks=(), join=check.join, target=check.target)

    def for_condition(self, index: int) -> "Options":
        """A condition that is stated to have no noise is learnt as if none had any."""
        is_quiet = not isinstance(self.noise, str) and not self.noise[index]
        return replace(self, noise="slight") if is_quiet else self

    def is_repeatable(self, space: Space) -> bool:
        """Whether a point can come up twice, and would then give the same result."""
        return len(space.with_atoms) == space.dimension and not (self.has_noise or self.stochastic)

    def tolerance(self, estimate: float) -> float:
        """The largest distance from `estimate` to an end of the interval that is good enough."""
        return max(self.abs_tol or 0.0, (self.rel_tol or 0.0) * estimate)

    def tolerance_of(self, interval: Interval) -> float:
        """A lower end of zero means that no failure is established: nothing is relative to that."""
        return self.tolerance(interval.estimate if interval.lower > 0 else 0.0)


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
