"""What lies beyond the greatest of some measurements: a tail as unsure as they are few, or a bound.

Against their normal scores z, the greatest values follow u + b (exp(c (z - z0)) - 1) / c. That is
a normal tail for the bend c = 0, a lognormal one above that, and one with an end below. The
posterior of b and c is worked out on a grid.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from pfgp_hpc.core import Array
from pfgp_hpc.problem.tabulated import BOUND_SCORE, OPEN_END

# A normal tail has 0, an exponential one about 0.3, a parabolic one -1, and a sheer edge -2.
_BENDS = np.concatenate([np.arange(-3.0, -0.6, 0.2), np.arange(-0.6, 1.51, 0.06)]) + 0.001
# The bend's prior falls off slowly below 0, as bounds are common, and quickly above the usual ones,
# or a few data would send the model values a thousand times the greatest of them.
_SPREAD_BELOW, _SPREAD_ABOVE, _WEIBULL_BEND = 0.2, 0.1, 0.3
# The tail has an end if the bend is this surely below that; or only this probably, where a
# fraction or a percentage would end.
_ENDING_BEND, _SURE, _PROBABLE = -0.4, 0.995, 0.8
_NATURAL_ENDS, _FEWEST_AT_END = (1.0, 100.0), 15
# Of the slope, in logarithms of the distance from u to the greatest value.
_SLOPES = np.arange(-9, 7, 0.07)
_OFFSETS = np.append(0, np.logspace(-3, 9, 12 * 20))
# A number is taken for the bound if one as round would seldom lie there by chance.
_ROUND_BY_CHANCE = 0.2


@dataclass(frozen=True)
class Tail:
    """Rows (k,) of values and normal scores beyond the greatest datum, both rising."""

    values: Array
    scores: Array


@dataclass(frozen=True)
class Axis:
    """The scale on which the tail is modelled, and on which it is the upper one."""

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    is_linear: bool


def extrapolate(top: Array, first: float, last: float, axis: Axis) -> tuple[Tail, Tail]:
    """The predictive tail and the best-fitting one, in the data's own units.

    `top` (k,) has the outermost data from the inside out, and `first` and `last` are the sizes of
    the normal scores at its two ends.
    """
    places = axis.forward(top)
    reach = places[-1] - places[0]
    heights = (places[1:] - places[0]) / reach
    # Any bend is as plausible as none, up to that of a lognormal tail through these data or, on a
    # logarithmic scale, of a Weibull tail.
    usual = _WEIBULL_BEND
    if axis.is_linear:
        usual = np.log(places[-1] / places[0]) / (last - first) if places[0] > 0 else 0.0
    bends, slopes, log_weights = _posterior(heights, first, min(usual, 1.0))

    offsets, end = _OFFSETS, OPEN_END
    is_ending = bends < _ENDING_BEND
    with np.errstate(over="ignore"):
        ends = axis.back(places[0] + reach * slopes[is_ending] / -bends[is_ending])
    bound = _bound(top, ends, np.exp(log_weights[is_ending]))
    if bound is not None:
        bends, slopes, log_weights = bends[is_ending], slopes[is_ending], log_weights[is_ending]
        room = (float(axis.forward(np.array(bound))) - places[-1]) / reach
        offsets, end = room * np.append(1 - np.geomspace(1, 1e-6, 60), 1), BOUND_SCORE

    with np.errstate(over="ignore"):
        values = axis.back(places[-1] + reach * offsets)
    if bound is not None:
        values[-1] = bound
    beyond = log_ndtr(-_scores(1 + offsets[:, None], bends, slopes, first))
    best = log_weights.argmax()
    return (
        _table(values, logsumexp(beyond + log_weights, axis=1), last, end),
        _table(values, beyond[:, best], last, end),
    )


def _posterior(heights: Array, first: float, usual: float) -> tuple[Array, Array, Array]:
    """The bends (j,), slopes (j,) and logarithms of the weights (j,) that are not negligible."""
    bends, free = (each.ravel() for each in np.meshgrid(_BENDS, np.exp(_SLOPES)))
    slopes = np.maximum(-bends, 0) + free  # so that any end lies beyond the data
    above = (bends - usual).clip(0) / (_SPREAD_ABOVE + usual / 4)
    below = (-bends).clip(0) / _SPREAD_BELOW
    log_weights = -(above**2) / 2 - np.log1p(below**2) / 2
    log_weights += np.log(np.interp(bends, _BENDS, np.gradient(_BENDS)) * free / slopes)
    for height in heights:
        scores = _scores(height, bends, slopes, first)
        log_weights -= scores**2 / 2 + np.log(slopes + bends * height)
    log_weights -= logsumexp(log_weights)
    kept = log_weights > -30
    return bends[kept], slopes[kept], log_weights[kept]


def _scores(heights: Array | float, bends: Array, slopes: Array, first: float) -> Array:
    """Infinite beyond an end."""
    with np.errstate(divide="ignore"):
        return first + np.log1p(np.maximum(bends * heights / slopes, -1)) / bends


def _table(values: Array, log_beyond: Array, last: float, end: float) -> Tail:
    """From the greatest datum on, which is left out, to where the score reaches `end`."""
    if end == BOUND_SCORE:  # What the model has beyond the bound is cut off.
        with np.errstate(divide="ignore"):
            log_beyond = np.log(
                np.exp(log_beyond - log_beyond[0]) - np.exp(log_beyond[-1] - log_beyond[0])
            )
    with np.errstate(invalid="ignore"):
        scores = -ndtri_exp(log_ndtr(-last) + log_beyond - log_beyond[0])
    sizes = np.abs(values / (abs(values[0]) or 1.0))
    is_inside = (scores < end) & (sizes < 1e50) & (np.diff(values, prepend=values[0]) != 0)
    if end == BOUND_SCORE:
        is_inside &= values != values[-1]
        return Tail(np.append(values[is_inside], values[-1]), np.append(scores[is_inside], end))
    rows = np.flatnonzero(
        is_inside & ((sizes > 1e-50) | (values[0] == 0) | (values * values[0] < 0))
    )
    return Tail(values[rows], np.append(scores[rows][:-1], end))


def _bound(top: Array, ends: Array, chances: Array) -> float | None:
    """From the `ends` (j,) that the tail may have, with their posterior `chances` (j,)."""
    if chances.sum() < _PROBABLE or len(top) < _FEWEST_AT_END:
        return None
    outermost = float(top[-1])
    order = np.argsort(np.abs(ends - outermost))
    furthest = float(ends[order][np.searchsorted(np.cumsum(chances[order]), _SURE * chances.sum())])
    for natural in _NATURAL_ENDS:
        if min(outermost, furthest) <= natural <= max(outermost, furthest):
            return natural
    return _roundest(outermost, furthest) if chances.sum() > _SURE else None


def _roundest(inner: float, outer: float) -> float:
    """A bound from the outermost datum to `outer`: a strikingly round number, or else that."""
    low, high = sorted((inner, outer))
    if low <= 0 <= high:
        return 0.0
    unit = 10.0 ** math.ceil(math.log10(max(high - low, 1e-12 * abs(high)) / _ROUND_BY_CHANCE))
    digits = -round(math.log10(unit))
    return next((x for x in (round(low, digits), round(high, digits)) if low <= x <= high), outer)
