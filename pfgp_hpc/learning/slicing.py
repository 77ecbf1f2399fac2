"""Hold one input at a value: a slice of the input space."""

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.cautions import Caution
from pfgp_hpc.core import Array, DiscreteInput, Evidence, Mask, Rows, Space


class _OneValue:
    is_ordered = True

    def __init__(self, value: float, score: float) -> None:
        self.values, self.probabilities, self.scores = np.array([[value], [1.0], [score]])

    def to_value(self, scores: Array) -> Array:
        return np.full(np.shape(scores), self.values[0])

    def to_score(self, values: Array) -> Array:
        return np.full(np.shape(values), self.scores[0])


class Conditional:
    """A `Space` given one input's value. That input keeps its column, as a discrete one.

    Its normal score must be that column alone, and is so unless it follows others in a copula.
    """

    def __init__(self, space: Space, column: int, value: float) -> None:
        self._space, self.column = space, column
        score = space.score_of(column, value)
        # By column. The `space` may be a slice itself.
        earlier = space._held if isinstance(space, Conditional) else {}
        self._held: dict[int, float] = earlier | {column: score}
        self.dimension, self.width, self.kinds = space.dimension, space.width, space.kinds
        self.bounded, self.is_independent = space.bounded, space.is_independent
        self.axes, self.fields = space.axes, space.fields
        self.with_atoms = sorted({*space.with_atoms, column})
        discrete = {**space.discrete, column: _OneValue(value, score)}
        self.discrete: dict[int, DiscreteInput] = dict(sorted(discrete.items()))

    def hold(self, points: Array) -> Array:
        """Points (n, d), moved onto the slice."""
        points = points.copy()
        points[:, [*self._held]] = [*self._held.values()]
        return points

    def holds(self, points: Array) -> Mask:
        """(n,): which of the points (n, d) are on the slice."""
        misses = np.abs(points[:, [*self._held]] - [*self._held.values()])
        return np.asarray(misses.max(axis=1) < tuning.SAME_POINT)

    def snap(self, points: Array) -> Array:
        return self._space.snap(self.hold(points))

    def equivalents(self, points: Array) -> Array:
        return self._space.equivalents(points)

    def correlate(self, points: Array) -> Array:
        return self._space.correlate(points)

    def decorrelate(self, scores: Array) -> Array:
        return self._space.decorrelate(scores)

    def marginal_scores(self, points: Array) -> Array:
        return self._space.marginal_scores(points)

    def points_at(self, scores: Array) -> Array:
        return self._space.points_at(scores)

    def to_physical(self, points: Array) -> Array:
        return self._space.to_physical(points)

    def tail_warnings(self, failing: Array, weights: Array) -> list[Caution]:
        medians = self._space.decorrelate(
            self.correlate(self.hold(failing)) * (np.arange(self.dimension) != self.column)
        )
        return self._space.tail_warnings(medians, weights)  # A given value is no tail's guess.

    def quantiles(self, scores: Array, which: Rows | None = None) -> Array:
        return self._space.quantiles(scores, which)

    def score_of(self, column: int, value: float) -> float:
        return self._space.score_of(column, value)


def on_slice(space: Space, runs: Evidence) -> Evidence:
    """The runs that lie in `space`, which may be the whole."""
    return runs.take(space.holds(runs.points)) if isinstance(space, Conditional) else runs
