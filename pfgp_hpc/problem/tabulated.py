"""A continuous distribution that has no name, as a table of values against their normal scores."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError

MAX_ROWS = 20_000
# A table that reaches this score stands for a tail without an end.
OPEN_END = 9.0
# In normal scores. At a reliability index of 5 it moves a probability by 0.05%.
_ACCURACY = 1e-4
# Beside a bound, a probability below this is lost in the rounding of the value.
BOUND_SCORE = 8.0
_FIRST_ROWS, _HALVINGS = 257, 48


class Tabulated:
    """Straight between its rows. It has the methods of a frozen SciPy distribution.

    A value that stands in two rows is an atom, with all the probability between their scores.
    """

    name = "tabulated"

    def __init__(self, values: Sequence[float] | Array, scores: Sequence[float] | Array) -> None:
        self.values, self.scores = np.array(values, dtype=float), np.array(scores, dtype=float)
        if len(values) != len(scores) or len(values) < 2:
            raise InputError("values and scores must be lists of one length, and at least two.")
        if (np.diff(self.values) < 0).any() or (np.diff(self.scores) < 0).any():
            raise InputError("values and scores must not fall from one entry to the next.")
        if self.scores[0] > -BOUND_SCORE or self.scores[-1] < BOUND_SCORE:
            raise InputError(
                f"scores must run from -{BOUND_SCORE:g} or less to {BOUND_SCORE:g} or more, or "
                "the tails would be left open."
            )

    @property
    def atoms(self) -> Array:
        return np.unique(self.values[1:][np.diff(self.values) == 0])

    def support(self) -> tuple[float, float]:
        lower = self.values[0] if self.scores[0] > -OPEN_END else -math.inf
        return lower, self.values[-1] if self.scores[-1] < OPEN_END else math.inf

    def cdf(self, values: Array) -> Array:
        return ndtr(self._score(values))

    def sf(self, values: Array) -> Array:
        return ndtr(-self._score(values))

    def ppf(self, probabilities: Array) -> Array:
        return np.interp(ndtri(probabilities), self.scores, self.values)

    def isf(self, probabilities: Array) -> Array:
        return np.interp(-ndtri(probabilities), self.scores, self.values)

    def _score(self, values: Array) -> Array:
        return np.interp(values, self.values, self.scores, -np.inf, np.inf)


def of_scipy(law: Any) -> Tabulated:
    """From a continuous distribution in either of SciPy's styles: a histogram or a mixture."""
    is_old = hasattr(law, "ppf")
    above, low, high = (law.sf, law.ppf, law.isf) if is_old else (law.ccdf, law.icdf, law.iccdf)
    tails, support = ndtr(-np.linspace(0, OPEN_END + 1, _FIRST_ROWS // 2)), law.support()

    def score(values: Array) -> Array:
        left, right = law.cdf(values), above(values)
        return np.where(left < right, ndtri(left), -ndtri(right))

    with np.errstate(all="ignore"):
        grid = np.concatenate([low(tails), high(tails), support])
        return refined(grid[np.isfinite(grid)], score, np.isfinite(support).tolist())


def refined(
    grid: Array,
    score: Callable[[Array], Array],
    has_bounds: Sequence[bool],
    accuracy: float = _ACCURACY,
) -> Tabulated:
    """Halve the gaps between the values of `grid` until a straight line will do in each."""
    ends = np.where(has_bounds, BOUND_SCORE, OPEN_END) * [-1, 1]
    values = np.unique(grid)
    scores = score(values).clip(*ends)
    is_rough = np.ones(len(values), dtype=bool)  # of the gap after each value
    for _ in range(_HALVINGS):
        gaps = np.flatnonzero(is_rough[:-1])
        middles = values[gaps] / 2 + values[gaps + 1] / 2
        found = score(middles).clip(*ends)
        # Beyond a score of 6 there is a billionth of the probability, and often only rounding.
        allowed = np.minimum(accuracy * np.exp(3 * np.maximum(np.abs(found) - 6, 0)), 1.0)
        is_off = np.abs(found - (scores[gaps] + scores[gaps + 1]) / 2) > allowed
        is_off &= (values[gaps] < middles) & (middles < values[gaps + 1])
        if len(values) + is_off.sum() > MAX_ROWS or np.isnan(scores).any():
            raise InputError("its distribution function is too rough to be tabulated.")
        is_rough[gaps] = is_off
        values, scores, is_rough = (
            np.insert(old, gaps[is_off] + 1, new)
            for old, new in ((values, middles[is_off]), (scores, found[is_off]), (is_rough, True))
        )
        if not is_off.any():
            break
    scores = np.maximum.accumulate(scores)
    scores[[0, -1]] = ends
    inner = slice(np.flatnonzero(scores == ends[0])[-1], np.flatnonzero(scores == ends[1])[0] + 1)
    return Tabulated(values[inner], scores[inner])
