"""A named family whose parameters come from data: the distribution of the next measurement.

On a scale y that suits the family, its location and the logarithm of its spread have flat priors.
A normal or lognormal then gives Student's t, as in Annex D of EN 1990. The others are mixed over
a grid of their posterior.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.interpolate import PchipInterpolator

from pfgp_hpc.core import Array
from pfgp_hpc.problem.families import Law
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.tabulated import OPEN_END, Tabulated, refined

_SCORES = np.linspace(-OPEN_END, OPEN_END, 1801)
# On a logarithmic scale, values end this far out. Further ones would overflow in any model.
_WIDEST = 100.0
# The grid's rows of spreads and columns of locations, and the times that each closes in.
_ROWS, _COLUMNS, _ZOOMS = 48, 28, 4
# How far the logarithm of the posterior falls to their ends. The far tails come from the spread.
_ROW_DEPTH, _COLUMN_DEPTH = 50.0, 20.0
# More data than this are grouped for the likelihood.
_MOST_GROUPS = 100
# Between these numbers of data, the centre moves from the likeliest fit to that of the moments.
_FEW, _MANY = 100, 1000


def fitted(law: Law, data: Array) -> Law:
    """From the `law` that has the moments of the data (n,), which for most families is the fit."""
    least = float(data.min())
    if law.name in ("expon", "uniform"):  # By their moments, some data could lie beyond an end.
        reach = data.mean() if law.name == "expon" else data.max()
        return Law(law.name, {"loc": least, "scale": float(reach) - least})
    if law.name != "lognorm":
        return law
    y = _scale_of(law).forward(data)
    return Law(law.name, law.parameters | {"s": float(y.std(ddof=1)), "scale": math.exp(y.mean())})


def predictive(law: Law, data: Array) -> Tabulated:
    """Of the family of `law`, which is `fitted` to the data (n,)."""
    scale = _scale_of(law)
    y, count = scale.forward(data), len(data)
    if law.name in ("norm", "lognorm"):
        student = -np.sign(_SCORES) * special.stdtrit(count - 1, special.ndtr(-np.abs(_SCORES)))
        return scale.table(y.mean() + y.std(ddof=1) * math.sqrt(1 + 1 / count) * student, y)
    family = _Family(law)
    locations, spreads, weights = _posterior(family, y)
    places = _quantiles(family.at(locations, spreads), weights, y, scale.limits(y))
    if count > _FEW and family.is_unbounded:
        # With many data the answer is that of their mean and standard deviation, as a user would
        # state them. The likeliest fit differs from that by chance, or if the family is not exact.
        best = family.at(weights @ locations, weights @ spreads)
        scores = np.where(
            _SCORES < 0, special.ndtri(best.cdf(places)), -special.ndtri(best.sf(places))
        )
        share = min(math.log(count / _FEW) / math.log(_MANY / _FEW), 1.0)
        places += share * (scale.forward(Marginal(law).to_value(scores)) - places)
    return scale.table(places, y)


@dataclass(frozen=True)
class _Scale:
    """y is the value itself, or its logarithm above `lower`, or its logit up to `upper`."""

    lower: float = -math.inf
    upper: float = math.inf

    def forward(self, values: Array) -> Array:
        """A value at a bound, or beyond, is taken to be rounded from half-way to the next."""
        y = values if math.isinf(self.lower) else _logarithms(values - self.lower)
        return y if math.isinf(self.upper) else y - _logarithms(self.upper - values)

    def limits(self, y: Array) -> tuple[float, float]:
        reach = 1e9 * float(y.std()) if math.isinf(self.lower) else _WIDEST
        return float(y.min()) - reach, float(y.max()) + reach

    def table(self, places: Array, y: Array) -> Tabulated:
        """From the `places` at `_SCORES`. Rows that floating point cannot tell apart are one."""
        values = places = places.clip(*self.limits(y))
        if math.isfinite(self.upper):
            values = self.lower + (self.upper - self.lower) * special.expit(places)
        elif math.isfinite(self.lower):
            values = self.lower + np.exp(places)
        values, rows = np.unique(np.maximum.accumulate(values), return_index=True)
        rows[0] = rows[1] - 1
        scores = _SCORES[rows]
        scores[[0, -1]] = -OPEN_END, OPEN_END
        return Tabulated(values, scores)


def _logarithms(distances: Array) -> Array:
    return np.log(np.where(distances > 0, distances, distances[distances > 0].min() / 2))


def _scale_of(law: Law) -> _Scale:
    loc, scale = law.parameters["loc"], law.parameters["scale"]
    if law.name == "beta":
        return _Scale(loc, loc + scale)
    return _Scale(loc) if law.name in ("lognorm", "weibull_min", "gamma") else _Scale()


class _Family:
    """The distributions of y, by their location and the logarithm of their spread."""

    def __init__(self, law: Law) -> None:
        shapes = {key: x for key, x in law.parameters.items() if key not in ("loc", "scale")}
        self._name, self._standard = law.name, stats.gumbel_l  # of a Weibull's logarithm
        if law.name not in ("weibull_min", "gamma", "beta"):
            self._standard = lambda **place: getattr(stats, law.name)(**shapes, **place)
        # Of the distribution whose location and logarithm of the spread are 0.
        self.support = [float(end) for end in self._standard().support()]
        self.is_unbounded = law.name not in ("uniform", "triang", "expon")

    def at(self, locations: Array, log_spreads: Array) -> Any:
        spreads = np.exp(log_spreads)
        # The shape at which a gamma variable's logarithm has about that standard deviation.
        shape = (1 + np.sqrt(1 + 4 * spreads**2)) / (2 * spreads**2)
        if self._name == "gamma":
            return stats.loggamma(shape, loc=locations - special.digamma(shape))
        if self._name == "beta":
            odds = np.exp(np.clip(locations, -_WIDEST, _WIDEST))
            return _LogitBeta(shape * (1 + odds), shape * (1 + 1 / odds))
        return self._standard(loc=locations, scale=spreads)


@dataclass(frozen=True)
class _LogitBeta:
    a: Array
    b: Array

    def logpdf(self, y: Array) -> Array:
        logs = self.a * special.log_expit(y) + self.b * special.log_expit(-y)
        return np.asarray(logs - special.betaln(self.a, self.b))

    def cdf(self, y: Array) -> Array:
        return special.betainc(self.a, self.b, special.expit(y))

    def sf(self, y: Array) -> Array:
        return special.betainc(self.b, self.a, special.expit(-y))


def _posterior(family: _Family, y: Array) -> tuple[Array, Array, Array]:
    """Locations (j,), logarithms of spreads (j,), and their weights (j,)."""
    points, counts = _grouped(np.sort(y))
    centre, spread = float(y.mean()), float(y.std())

    def rows_of(log_spreads: Array) -> tuple[Array, Array]:
        """For each spread, locations (r, c) and the logarithms of their weights (r, c)."""
        spreads = np.exp(log_spreads)
        low = np.maximum(centre - 12 * (spreads + spread), y.max() - spreads * family.support[1])
        high = np.minimum(centre + 12 * (spreads + spread), y.min() - spreads * family.support[0])
        for _ in range(_ZOOMS):
            locations = _cells(low, high, _COLUMNS)
            found = family.at(locations[..., None], log_spreads[:, None, None]).logpdf(points)
            logs = np.nan_to_num(
                found @ counts + np.log(high - low)[:, None], nan=-np.inf, neginf=-np.inf
            )
            low, high = _closed_in(low, high, logs, _COLUMN_DEPTH)
        return locations, logs

    narrowest = np.ptp(y) / (family.support[1] - family.support[0])
    low, high = np.log([max(narrowest, spread / 50)]), np.log([spread * 1e6])
    with np.errstate(all="ignore"):
        for _ in range(_ZOOMS):
            (log_spreads,) = _cells(low, high, _ROWS)
            locations, logs = rows_of(log_spreads)
            low, high = _closed_in(low, high, special.logsumexp(logs, axis=1)[None], _ROW_DEPTH)
    weights = np.exp(logs - special.logsumexp(logs))
    kept = weights > 1e-25
    return locations[kept], np.broadcast_to(log_spreads[:, None], kept.shape)[kept], weights[kept]


def _grouped(y: Array) -> tuple[Array, Array]:
    """The means (g,) and sizes (g,) of groups of sorted data (n,), smallest at the ends."""
    if len(y) <= _MOST_GROUPS:
        return y, np.ones(len(y))
    logits = np.linspace(-1, 1, _MOST_GROUPS) * math.log(len(y))
    starts = np.unique(np.append(0, np.round(len(y) * special.expit(logits)))).astype(int)
    counts = np.diff(starts, append=len(y))
    return np.add.reduceat(y, starts) / counts, counts.astype(float)


def _cells(low: Array, high: Array, count: int) -> Array:
    """(r, count): the midpoints of equal cells between each of the ends (r,)."""
    return low[:, None] + (high - low)[:, None] * (np.arange(count) + 0.5) / count


def _closed_in(low: Array, high: Array, logs: Array, depth: float) -> tuple[Array, Array]:
    """The ends (r,) of the cells (r, c) within `depth` of their row's best, and one more."""
    matters, count = logs >= logs.max(axis=1, keepdims=True) - depth, logs.shape[1]
    first = np.maximum(matters.argmax(axis=1) - 1, 0)
    last = np.minimum(count - matters[:, ::-1].argmax(axis=1) + 1, count)
    return low + (high - low) * first / count, low + (high - low) * last / count


def _quantiles(members: Any, weights: Array, y: Array, limits: tuple[float, float]) -> Array:
    """Of a mixture, at `_SCORES`."""
    centre, spread = float(np.median(y)), float(y.std())

    def score(places: Array) -> Array:
        """By the inverse hyperbolic sine of y, in which a heavy tail is short."""
        values, is_low = centre + spread * np.sinh(places)[:, None], places < 0
        scores = np.empty(len(places))
        scores[is_low] = special.ndtri(members.cdf(values[is_low]) @ weights)
        scores[~is_low] = -special.ndtri(members.sf(values[~is_low]) @ weights)
        return scores

    ends = np.arcsinh((np.array(limits) - centre) / spread)
    with np.errstate(all="ignore"):
        table = refined(np.linspace(ends[0], ends[1], 65), score, (False, False), accuracy=2e-3)
    scores, rows = np.unique(table.scores, return_index=True)
    return centre + spread * np.sinh(PchipInterpolator(scores, table.values[rows])(_SCORES))
