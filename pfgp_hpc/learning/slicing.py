"""Hold one input at a value: a slice of the input space, and the surrogates on it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, DiscreteInput, Mask, Rows, Space
from pfgp_hpc.reliability.system import SystemPosterior
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate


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
        self._score = space.score_of(column, value)
        self.dimension, self.width, self.kinds = space.dimension, space.width, space.kinds
        self.bounded, self.is_independent = space.bounded, space.is_independent
        discrete = {**space.discrete, column: _OneValue(value, self._score)}
        self.discrete: dict[int, DiscreteInput] = dict(sorted(discrete.items()))

    def hold(self, points: Array) -> Array:
        """Points (n, d), moved onto the slice."""
        points = points.copy()
        points[:, self.column] = self._score
        return points

    def holds(self, points: Array) -> Mask:
        """(n,): which of the points (n, d) are on the slice."""
        return np.abs(points[:, self.column] - self._score) < tuning.SAME_POINT

    def snap(self, points: Array) -> Array:
        return self._space.snap(self.hold(points))

    def correlate(self, points: Array) -> Array:
        return self._space.correlate(points)

    def decorrelate(self, scores: Array) -> Array:
        return self._space.decorrelate(scores)

    def tail_warnings(self, failing: Array, weights: Array) -> list[str]:
        medians = self._space.decorrelate(
            self.correlate(self.hold(failing)) * (np.arange(self.dimension) != self.column)
        )
        return self._space.tail_warnings(medians, weights)  # A given value is no tail's guess.

    def quantiles(self, scores: Array, which: Rows | None = None) -> Array:
        return self._space.quantiles(scores, which)

    def score_of(self, column: int, value: float) -> float:
        return self._space.score_of(column, value)


@dataclass(eq=False)
class _Placed(Surrogate):
    inner: Surrogate
    place: Callable[[Array], Array]

    def __post_init__(self) -> None:
        for name in Surrogate.__annotations__:
            setattr(self, name, getattr(self.inner, name))

    def predict(self, points: Array) -> tuple[Array, Array]:
        return self.inner.predict(self.place(points))

    def mean(self, points: Array) -> Array:
        return self.inner.mean(self.place(points))

    def scores(self, points: Array) -> Array:
        return self.inner.scores(self.place(points))

    def sweep(self, nodes: Array, certain: float, cache: Any) -> tuple[Array, Any]:
        return self.inner.sweep(self.place(nodes), certain, cache)

    def covariance(self, points: Array) -> Array:
        return self.inner.covariance(self.place(points))

    def covariances(self, points: Array) -> dict[int, Array]:
        return self.inner.covariances(self.place(points))

    def element_probabilities(self, points: Array, weights: Array) -> Array | None:
        return self.inner.element_probabilities(self.place(points), weights)

    def leave_one_out(self) -> LeaveOneOut:
        return self.inner.leave_one_out()

    def transform(self, g: Array) -> Array:
        return self.inner.transform(g)

    def inverse_transform(self, values: Array) -> Array:
        return self.inner.inverse_transform(values)

    @property
    def parts(self) -> int:
        return self.inner.parts

    @property
    def lineage(self) -> Hashable:
        return self.inner.lineage


def placed(posterior: SystemPosterior, place: Callable[[Array], Array]) -> SystemPosterior:
    """The posterior that has at points (n, d) what this one has at `place(points)`."""
    first = posterior.events[0]
    conditions = tuple(_Placed(each, place) for each in first.conditions)
    classifier = first.classifier and _Placed(first.classifier, place)
    events = (replace(e, conditions=conditions, classifier=classifier) for e in posterior.events)
    return replace(posterior, events=tuple(events))
