"""Distribution functions that stay accurate far into both tails.

For about a third of SciPy's distributions the upper tail is computed as 1 - cdf, which is lost
beyond eight standard deviations, or the quantiles are found by a slow search. For those, the
density is integrated inwards from each end, once, and the result is interpolated.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import CubicHermiteSpline
from scipy.special import expit, ndtr, ndtri

from pfgp_hpc.core import Array

_CELLS = 2000
_SMALLEST_DENSITY = 1e-130  # about that of a score of 24


@functools.lru_cache(maxsize=256)
def accurate(name: str, shapes: tuple[tuple[str, float], ...]) -> Any:
    """`cdf`, `sf`, `ppf` and `isf` of a SciPy distribution with loc 0 and scale 1."""
    frozen = getattr(stats, name)(**dict(shapes))
    has_quantiles = type(frozen.dist)._ppf is not stats.rv_continuous._ppf
    if has_quantiles and _keeps_tails(frozen):
        return frozen
    try:
        table = _Table(frozen)
        levels = np.array([0.001, 0.1, 0.5, 0.9, 0.999])
        agrees = np.abs(frozen.cdf(table.ppf(levels)) - levels).max() < 1e-6
    except (ValueError, IndexError):
        agrees = False
    # A density with a pole or a jump can defeat the quadrature.
    return table if agrees else frozen


def _keeps_tails(frozen: Any) -> bool:
    tails = ndtr(-np.array([6.0, 9.0, 12.0, 20.0]))
    sides = ((frozen.ppf, frozen.cdf), (frozen.isf, frozen.sf))
    for bound, (quantile, probability) in zip(frozen.support(), sides, strict=True):
        values = quantile(tails)
        # Beside a bound other than 0, the values themselves run out of digits.
        has_no_digits = np.isclose(values, bound, rtol=1e-6, atol=1e-300) & math.isfinite(bound)
        if bound == 0:
            has_no_digits[1:] &= np.abs(values[:-1]) < 1e-100
        if not (np.isclose(probability(values), tails, rtol=1e-6, atol=0) | has_no_digits).all():
            return False
    return True


class _Table:
    """The normal score as a spline in t, a coordinate in which any tail is short.

    t = asinh(asinh((u - centre) / width)), where u is the value with its range stretched to the
    whole line by a logarithm at each finite end.
    """

    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen
        self._lower, self._upper = (float(end) for end in frozen.support())
        first, self._centre, third = self._stretch(frozen.ppf([0.25, 0.5, 0.75]))
        self._width = (third - first) / 2

        scan = np.linspace(-7, 7, 561)
        has_mass = self._density(scan) > _SMALLEST_DENSITY
        gaps = np.flatnonzero(~has_mass)
        start, end = gaps[gaps < len(scan) // 2], gaps[gaps > len(scan) // 2]
        t = np.linspace(
            scan[start.max(initial=0)], scan[end.min(initial=len(scan) - 1)], _CELLS + 1
        )

        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = (t[1] - t[0]) / 2
        masses = self._density(t[:-1, None] + half * (1 + nodes)) @ weights * half
        below = np.append(0, np.cumsum(masses)) / masses.sum()
        above = np.append(np.cumsum(masses[::-1])[::-1], 0) / masses.sum()
        scores = np.where(below < above, ndtri(below), -ndtri(above))
        slopes = self._density(t) / stats.norm.pdf(scores)
        usable = np.isfinite(scores) & (slopes > 0)
        self._t, self._scores, slopes = t[usable], scores[usable], slopes[usable]
        self._score_at = CubicHermiteSpline(self._t, self._scores, slopes)
        self._t_at = CubicHermiteSpline(self._scores, self._t, 1 / slopes)

    def cdf(self, values: Array) -> Array:
        return ndtr(self._score(values))

    def sf(self, values: Array) -> Array:
        return ndtr(-self._score(values))

    def ppf(self, probabilities: Array) -> Array:
        return self._quantile(ndtri(probabilities))

    def isf(self, probabilities: Array) -> Array:
        return self._quantile(-ndtri(probabilities))

    def _score(self, values: Array) -> Array:
        inside = np.clip(values, self._lower, self._upper)
        t = np.arcsinh(np.arcsinh((self._stretch(inside) - self._centre) / self._width))
        return np.where(np.isinf(t), t, self._score_at(np.clip(t, self._t[0], self._t[-1])))

    def _quantile(self, scores: Array) -> Array:
        return self._value(self._t_at(np.clip(scores, self._scores[0], self._scores[-1])))[0]

    def _stretch(self, values: Array) -> Array:
        if math.isinf(self._lower) and math.isinf(self._upper):
            return values
        from_lower = np.log(values - self._lower) if math.isfinite(self._lower) else 0
        from_upper = np.log(self._upper - values) if math.isfinite(self._upper) else 0
        return np.asarray(from_lower - from_upper)

    def _value(self, t: Array) -> tuple[Array, Array]:
        """The value at `t`, and its derivative."""
        u = self._centre + self._width * np.sinh(np.sinh(t))
        slope = self._width * np.cosh(np.sinh(t)) * np.cosh(t)
        if math.isfinite(span := self._upper - self._lower):
            return self._lower + span * expit(u), slope * span * expit(u) * expit(-u)
        if math.isfinite(self._lower):
            return self._lower + np.exp(u), slope * np.exp(u)
        if math.isfinite(self._upper):
            return self._upper - np.exp(-u), slope * np.exp(-u)
        return u, slope

    def _density(self, t: Array) -> Array:
        """Of t."""
        values, slopes = self._value(t)
        density = np.zeros(t.shape)
        inside = (self._lower < values) & (values < self._upper)
        density[inside] = np.exp(self._frozen.logpdf(values[inside]) + np.log(slopes[inside]))
        return np.where(np.isfinite(density), density, 0)
