"""A system's event in each period of a life, as the surrogates see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pfgp_hpc.core import Array, Rows, Space
from pfgp_hpc.reliability.integration import CERTAIN_WEIGHTED
from pfgp_hpc.reliability.system import Event
from pfgp_hpc.surrogates.protocol import Surrogate

# (event, points (n, d)) -> a number (n,) for each.
Measure = Callable[[Event, Array], Array]


class Periods(Protocol):
    def values(self, measure: Measure, points: Array, which: Rows) -> Array:
        """(n,): the `measure` at each of the points (n, d), in `which` (n,) periods, from 0."""

    def correlation(self, points: Array) -> Array:
        """(T, T): of the surrogates' errors from one period to another, about the points (m, d)."""


@dataclass(frozen=True, eq=False)
class OverTime:
    """Time is one of the inputs, which is discrete."""

    event: Event
    space: Space
    column: int

    def values(self, measure: Measure, points: Array, which: Rows) -> Array:
        timed = points.copy()
        timed[:, self.column] = self._times[which]
        return measure(self.event, timed)

    def correlation(self, points: Array) -> Array:
        found = []
        for point in points:
            line = np.tile(point, (len(self._times), 1))
            line[:, self.column] = self._times
            found += [correlation_of(each.covariance(line)) for each in self.event.conditions]
        return np.asarray(np.mean(found, axis=0))

    @property
    def _times(self) -> Array:
        return self.space.discrete[self.column].scores


@dataclass(frozen=True, eq=False)
class OverElements:
    """Each condition is a vector, with an element for each period."""

    event: Event
    space: Space
    elements: Sequence[tuple[Surrogate, ...]]  # for each period, those of each condition

    def values(self, measure: Measure, points: Array, which: Rows) -> Array:
        found, order = np.empty(len(points)), np.argsort(which, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
            event = replace(self.event, conditions=self.elements[which[rows[0]]])
            found[rows] = measure(event, self.space.snap(points[rows]))
        return found

    def correlation(self, points: Array) -> Array:
        """Two elements are as correlated as their errors have been at the runs."""
        found = []
        for history in zip(*self.elements, strict=True):
            values, means, stds = np.stack([each.leave_one_out() for each in history], axis=1)
            errors = (values - means) / stds
            found.append(correlation_of(errors @ errors.T))
        return np.asarray(np.mean(found, axis=0))


def scores(event: Event, points: Array) -> Array:
    """A `Measure`: the score of the surrogate that decides."""
    sweeps = (each.sweep(points, CERTAIN_WEIGHTED, None)[0] for each in event.surrogates)
    return _deciding(event, np.array([*sweeps]))


def sides(event: Event, points: Array) -> Array:
    """A `Measure` that costs a third as much: infinite, as if the surrogates had no doubt."""
    return np.where(_deciding(event, event.means(points)) >= 0, np.inf, -np.inf)


def in_each(periods: Periods, measure: Measure, points: Array, which: Rows) -> Array:
    """(n, k): at each of the points (n, d), in each of some periods (k,)."""
    values = periods.values(measure, np.tile(points, (len(which), 1)), which.repeat(len(points)))
    return values.reshape(len(which), -1).T


def _deciding(event: Event, values: Array) -> Array:
    own = event.limit_state(values)
    if not event.classifier:
        return own
    return np.maximum(own, values[-1]) if event.crash_fails else np.minimum(own, -values[-1])


def correlation_of(covariance: Array) -> Array:
    scales = covariance.diagonal().clip(1e-300) ** -0.5
    correlation = (covariance * scales * scales[:, None]).clip(-1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation
