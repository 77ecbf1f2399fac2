"""Inputs that follow others: by a formula for the value, or for a distribution's parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, stats
from scipy.special import ndtr

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.families import Law, laws_by_row, require
from pfgp_hpc.problem.formula import Formula
from pfgp_hpc.problem.marginal import BOUND_SCORE, MAX_SCORE, Marginal, quietly, score_between
from pfgp_hpc.problem.tabulated import Tabulated

# The normal scores at which a sample gives quantiles, and those of the smooth table through them.
_KNOTS, _TABLE = np.linspace(-8, 8, 33), np.linspace(-12, 12, 1537)
_ROUNDING = 1e-4  # of a table's values, in standard deviations

Parameters = Mapping[str, Any]  # each a number, or an array (n,)


@dataclass(frozen=True, kw_only=True, eq=False)
class Formulas:
    """An input's parameters, of which at least one is a formula. A constant has only "value"."""

    parameters: Mapping[str, float | Formula]
    distribution: str = ""
    truncate: tuple[float, float] = (-math.inf, math.inf)
    # The input, if all its parameters are these numbers.
    fixed: Callable[[dict[str, float]], Marginal | Discrete | float]

    @property
    def parents(self) -> list[str]:
        formulas = (each for each in self.parameters.values() if isinstance(each, Formula))
        return [*dict.fromkeys(name for each in formulas for name in each.names)]

    def at(self, parents: Mapping[str, Any]) -> Parameters:
        """Raises OutOfRange."""
        found = {}
        for key, each in self.parameters.items():
            found[key] = each(parents) if isinstance(each, Formula) else each
            require(np.isfinite(found[key]), f"{key} must be a number, not {{:g}}.", found[key])
        return found

    def numbers(self, parents: Mapping[str, float]) -> dict[str, float]:
        return {key: float(each) for key, each in self.at(parents).items()}

    def given(self, parents: Mapping[str, Array]) -> "RowLaws | Array":
        """The distribution, or the value, in each of n rows. Raises OutOfRange."""
        if not self.distribution:
            return np.asarray(self.at(parents)["value"])
        with quietly():
            return RowLaws(laws_by_row(self.distribution, self.at(parents)), self.truncate)


class RowLaws:
    """A continuous law whose parameters differ from row to row. Its arrays are all (n,)."""

    def __init__(self, law: Law, truncate: tuple[float, float]) -> None:
        if law.is_discrete:
            raise InputError(
                "only a continuous distribution can follow a random input or a design variable."
            )
        self._family, self._parameters = getattr(stats, law.name), law.parameters
        self._law, self._truncate = law, truncate
        self._lower, self._upper = self._family.support(**law.parameters)
        require(self._lower < self._upper, f"scipy.stats.{law.name} is not defined there.")
        self._is_cut = truncate != (-math.inf, math.inf)
        self._below, self._above, self._mass = 0.0, 0.0, 1.0
        if self._is_cut:
            self._lower = np.maximum(self._lower, truncate[0])
            self._upper = np.minimum(self._upper, truncate[1])
            self._below, self._above = self._of("cdf", truncate[0]), self._of("sf", truncate[1])
            self._mass = self._probability(*truncate)
            require(self._mass > 1e-100, f"truncate = {list(truncate)} leaves no probability.")

    def to_value(self, scores: Array) -> Array:
        loc, scale = self._parameters["loc"], self._parameters["scale"]
        with quietly():
            if self._law.name == "norm" and not self._is_cut:
                return np.asarray(loc + scale * scores)
            if self._law.name == "lognorm" and not self._is_cut:
                return np.asarray(loc + scale * np.exp(self._parameters["s"] * scores))
            below = self._below + self._mass * ndtr(scores)
            above = self._above + self._mass * ndtr(-scores)
            is_low = below < above
            # SciPy spends no time on a NaN.
            low = self._of("ppf", np.where(is_low, below, np.nan))
            high = self._of("isf", np.where(is_low, np.nan, above))
        largest = np.finfo(float).max
        return np.where(is_low, low, high).clip(self._lower, self._upper).clip(-largest, largest)

    def to_score(self, values: Array) -> Array:
        with quietly():
            below = self._probability(self._truncate[0], values) / self._mass
            above = self._probability(values, self._truncate[1]) / self._mass
            scores = score_between(below, above)
        scores = np.where(values <= self._lower, -BOUND_SCORE, scores)
        return np.where(values >= self._upper, BOUND_SCORE, scores).clip(-MAX_SCORE, MAX_SCORE)

    def excludes(self, values: Array) -> Mask:
        low, high = (self.to_value(np.full(len(values), score)) for score in (-1.0, 1.0))
        slack = _ROUNDING * (high - low)
        return np.asarray((values < self._lower - slack) | (values > self._upper + slack))

    def _of(self, method: str, values: Array | float) -> Any:
        return getattr(self._family, method)(values, **self._parameters)

    def _probability(self, start: Array | float, end: Array | float) -> Any:
        below_end, above_start = self._of("cdf", end), self._of("sf", start)
        from_left, from_right = (
            below_end - self._of("cdf", start),
            above_start - self._of("sf", end),
        )
        return np.where(below_end < above_start, from_left, from_right).clip(0)


def marginal_of_sample(values: Array, weights: Array) -> Marginal:
    """A smooth distribution through the quantiles of a weighted sample (n,).

    No probability rests on it. It gives the surrogates a scale, and the report its figures.
    """
    order = np.argsort(values, kind="stable")
    values, weights = values[order], weights[order] / weights.sum()
    below, above = np.cumsum(weights), np.cumsum(weights[::-1])[::-1]
    scores = score_between(below - weights / 2, above - weights / 2).clip(-MAX_SCORE, MAX_SCORE)
    knots = _KNOTS[(scores[0] <= _KNOTS) & (scores[-1] >= _KNOTS)]
    low, middle, high = np.interp([-1, 0, 1], scores, values)
    if not high > low:
        raise InputError("its spread is too small to work with in floating point.")
    quantiles, is_positive = np.interp(knots, scores, values), values[0] > 0
    heights = np.log(quantiles) if is_positive else np.arcsinh((quantiles - middle) / (high - low))
    is_rising = np.diff(heights, prepend=-np.inf) > 1e-12
    curve = interpolate.PchipInterpolator(knots[is_rising], heights[is_rising])
    # Beyond the knots it goes on straight.
    inside, (first, last) = _TABLE.clip(*curve.x[[0, -1]]), np.diff(curve(curve.x))[[0, -1]]
    heights = curve(inside) + (_TABLE - inside) * np.where(_TABLE < 0, first, last)
    table = np.exp(heights) if is_positive else middle + (high - low) * np.sinh(heights)
    table, rows = np.unique(table, return_index=True)
    return Marginal(Tabulated(table, np.append(_TABLE[rows[:-1]], _TABLE[-1])))
