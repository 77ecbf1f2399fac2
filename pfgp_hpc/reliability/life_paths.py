"""The surrogates' errors over a life, where joint paths on every node would cost too much.

A path shifts the scores of all nodes alike, by an amount that follows the errors' correlation from
period to period. True errors partly cancel from node to node, so its effect is scaled down, by what
their joint covariance on the boundary shows.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.reliability.periods import Periods, correlation_of
from pfgp_hpc.reliability.system import Event

# So few paths would miss the tails, so they are stretched, and their effect is scaled back.
LIFE_PATHS, PATH_STRETCH = 48, 1.5
# The errors' course over time is taken at so many nodes on the boundary.
CORRELATED_NODES = 6
# Their cancelling is taken in so many periods, at so many nodes of each.
CANCELLING_PERIODS, CANCELLING_NODES = 12, 128
# It may be less in the periods between, so no more is counted on than leaves this share.
LEAST_LEFT = 1 / 3


@dataclass(frozen=True, eq=False)
class Paths:
    shifts: Array  # (P, T), in standard deviations
    left: Array  # (T,): the share of a path's effect that does not cancel

    @classmethod
    def of(
        cls,
        periods: Periods,
        points: Array,
        weights: Array,
        scores: Array,
        rng: np.random.Generator,
    ) -> Self:
        """From nodes (n, d) with weights (n,), and their scores (n, T) in each period."""
        nearest = np.argsort(np.abs(scores).min(axis=1), kind="stable")[:CORRELATED_NODES]
        sizes, shapes = np.linalg.eigh(periods.correlation(points[nearest]))
        shifts = (
            rng.standard_normal((LIFE_PATHS // 2, len(sizes))) * sizes.clip(0) ** 0.5 @ shapes.T
        )
        shifts *= PATH_STRETCH / np.sqrt((shifts**2).mean(axis=0))

        times = np.arange(scores.shape[1])
        knots = np.unique(np.linspace(0, times[-1], CANCELLING_PERIODS).round().astype(int))
        left = np.array([_left(periods, k, points, weights, scores[:, k], rng) for k in knots])
        before, after = np.searchsorted(knots, times, "right") - 1, np.searchsorted(knots, times)
        left = np.maximum(left[before], left[after]).clip(LEAST_LEFT, 1)
        return cls(np.vstack([shifts, -shifts]), left)

    def rescaled(self, errors: Array) -> Array:
        """From what the paths do to the three curves (3, P, T), draws of their true errors."""
        left = np.array([self.left, self.left, np.maximum.accumulate(self.left)])[:, None]
        bias = errors.mean(axis=1, keepdims=True)  # Nothing cancels that.
        return (bias + left * (errors - bias)) / PATH_STRETCH


def _left(
    periods: Periods,
    period: int,
    points: Array,
    weights: Array,
    scores: Array,
    rng: np.random.Generator,
) -> float:
    """The root of the mean correlation between two nodes on the boundary of one period."""
    mass = np.cumsum(weights * np.exp(-(scores**2) / 2))
    if not mass[-1]:
        return 1.0
    marks = (np.arange(CANCELLING_NODES) + rng.random()) * mass[-1] / CANCELLING_NODES
    rows, counts = np.unique(np.searchsorted(mass[:-1], marks), return_counts=True)
    shares = counts / CANCELLING_NODES
    with_all = periods.values(partial(_with_all, shares), points[rows], np.full(len(rows), period))
    return max(float(shares @ with_all), 0.0) ** 0.5


def _with_all(shares: Array, event: Event, points: Array) -> Array:
    """(n,): the correlation of the error at each point with their mean, by `shares` (n,)."""
    deciding, found = np.abs(event.scores(points)).argmin(axis=0), np.empty(len(points))
    for row in np.unique(deciding):
        own = deciding == row
        found[own] = correlation_of(event.surrogates[row].covariance(points[own])) @ shares[own]
    return found
