"""A continuous distribution that has no name, as a table of values against their normal scores."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, ndtri

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError

MAX_ROWS = 20_000
FEWEST_MEASUREMENTS = 5
# A table that reaches this score stands for a tail without an end.
_OPEN_END = 9.0
# In normal scores. At a reliability index of 5 it moves a probability by 0.05%.
_ACCURACY = 1e-4
# Beside a bound, a probability below this is lost in the rounding of the value.
_BOUND_SCORE = 8.0
_FIRST_ROWS, _HALVINGS = 257, 48
_MOST_KERNELS = 2000
# With a squared coefficient of variation below this, the logarithm is as good as straight.
_NARROW = 1e-8


class Tabulated:
    """Straight between its rows. It has the methods of a frozen SciPy distribution."""

    name = "tabulated"

    def __init__(self, values: Sequence[float] | Array, scores: Sequence[float] | Array) -> None:
        self.values, self.scores = np.array(values, dtype=float), np.array(scores, dtype=float)
        if len(values) != len(scores) or len(values) < 2:
            raise InputError("values and scores must be lists of one length, and at least two.")
        if (np.diff(self.values) <= 0).any() or (np.diff(self.scores) < 0).any():
            raise InputError("values and scores must both rise from each entry to the next.")
        if self.scores[0] > -_BOUND_SCORE or self.scores[-1] < _BOUND_SCORE:
            raise InputError(
                f"scores must run from -{_BOUND_SCORE:g} or less to {_BOUND_SCORE:g} or more, or "
                "the tails would be left open."
            )

    def support(self) -> tuple[float, float]:
        lower = self.values[0] if self.scores[0] > -_OPEN_END else -math.inf
        return lower, self.values[-1] if self.scores[-1] < _OPEN_END else math.inf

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


def of_measurements(data: Array) -> Tabulated:
    """A Gaussian kernel density estimate from values (n,), of their logarithms if all are positive.

    The bandwidth is Silverman's, and it is then scaled to have the data's mean and variance.
    """
    is_positive = bool((data > 0).all())
    sample = np.log(data) if is_positive else data
    mean, std, spread = sample.mean(), sample.std(ddof=1), stats.iqr(sample) / 1.349
    width = 0.9 * min(std, spread or std) * len(sample) ** -0.2
    centres = mean + (sample - mean) * math.sqrt(std**2 - width**2) / sample.std()
    if is_positive:
        centres, width = _with_moments_of(data, centres, width)
    # Among thousands, those within a fiftieth of the bandwidth of each other are joined.
    cells = np.round((centres - mean) * 50 / width) if len(data) > _MOST_KERNELS else centres
    _, cell, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    centres, shares = np.bincount(cell, centres) / sizes, sizes / len(data)

    def tail(sign: int) -> Callable[[Array], Array]:
        def beyond(values: Array) -> Array:
            places = np.log(values) if is_positive else values
            return np.array([ndtr(sign * (centres - each) / width) @ shares for each in places])

        return beyond

    grid = np.linspace(centres[0] - 10 * width, centres[-1] + 10 * width, _FIRST_ROWS)
    return _refined(np.exp(grid) if is_positive else grid, tail(-1), tail(1), (False, False))


def _with_moments_of(data: Array, centres: Array, width: float) -> tuple[Array, float]:
    """Shift and scale the kernels (n,) of the logarithms, for the moments of the values (n,)."""

    def log_mean(power: float) -> float:
        return logsumexp(power * centres) - math.log(len(data)) + (power * width) ** 2 / 2

    centres = centres - centres.mean()
    wanted = math.log1p((data / data.mean()).var(ddof=1))
    if wanted < _NARROW:
        return centres + math.log(data.mean()) - wanted / 2, width
    power = brentq(lambda power: log_mean(2 * power) - 2 * log_mean(power) - wanted, 0, 100)
    return power * centres + math.log(data.mean()) - log_mean(power), power * width


def of_scipy(law: Any) -> Tabulated:
    """From a continuous distribution in either of SciPy's styles: a histogram or a mixture."""
    is_old = hasattr(law, "ppf")
    above, low, high = (law.sf, law.ppf, law.isf) if is_old else (law.ccdf, law.icdf, law.iccdf)
    tails, support = ndtr(-np.linspace(0, _OPEN_END + 1, _FIRST_ROWS // 2)), law.support()
    with np.errstate(all="ignore"):
        grid = np.concatenate([low(tails), high(tails), support])
        table = _refined(grid[np.isfinite(grid)], law.cdf, above, np.isfinite(support).tolist())
    return table


def _refined(
    grid: Array,
    below: Callable[[Array], Array],
    above: Callable[[Array], Array],
    has_bounds: Sequence[bool],
) -> Tabulated:
    """Halve the gaps between the values of `grid` until a straight line will do in each."""
    ends = np.where(has_bounds, _BOUND_SCORE, _OPEN_END) * [-1, 1]

    def score(values: Array) -> Array:
        left, right = below(values), above(values)
        return np.where(left < right, ndtri(left), -ndtri(right)).clip(*ends)

    values = np.unique(grid)
    scores = score(values)
    is_rough = np.ones(len(values), dtype=bool)  # of the gap after each value
    for _ in range(_HALVINGS):
        gaps = np.flatnonzero(is_rough[:-1])
        middles = values[gaps] / 2 + values[gaps + 1] / 2
        found = score(middles)
        # Beyond a score of 6 there is a billionth of the probability, and often only rounding.
        allowed = _ACCURACY * np.exp(3 * np.maximum(np.abs(found) - 6, 0))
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
