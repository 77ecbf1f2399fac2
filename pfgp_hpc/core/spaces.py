"""The inputs' distribution, and the designs that change it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pfgp_hpc.cautions import Caution
from pfgp_hpc.core.arrays import Array, Json, Mask, Rows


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
