"""The distribution of a `measured` input: that of its data, with a model only beyond them."""

import math
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.problem.extrapolation import Axis, Tail, extrapolate
from pfgp_hpc.problem.rounding import Repeats
from pfgp_hpc.problem.tabulated import BOUND_SCORE, Tabulated

# The distribution function is straightened while it stays within half of a standard error of the
# data's, and within this many data. Events with fifty data in them then keep their shares.
_MOST_DATA_OFF = 3
# A tail is fitted to 6 sqrt(n) data, but to no more than half, or this many.
_MOST_IN_TAIL = 400
# The greatest or least value is a bound if it is an atom, and has been seen this often.
_AT_BOUND = 3


def of_measurements(data: Array) -> tuple[Tabulated, Tabulated]:
    """From values (n,): the predictive distribution, and the one with the best-fitting tails."""
    repeats = Repeats.of(data)
    values, scores = _body(repeats)
    lower, upper = _tails(repeats, -1, -scores[0]), _tails(repeats, 1, scores[-1])
    predictive, fitted = (
        Tabulated(
            np.concatenate([low.values[::-1], values, high.values]),
            np.concatenate([-low.scores[::-1], scores, high.scores]),
        )
        for low, high in zip(lower, upper, strict=True)
    )
    return predictive, fitted


def _body(repeats: Repeats) -> tuple[Array, Array]:
    """Rows (k,) of values and scores. The i-th of n data has the probability i / (n + 1)."""
    values = repeats.spread(~repeats.is_atom)
    ranks = np.arange(1.0, len(values) + 1)
    # An atom has two rows, half a rank beyond its first datum and its last.
    in_atom = np.repeat(repeats.is_atom, repeats.counts)
    ends = np.cumsum(repeats.counts)[repeats.is_atom] + 0.5
    ranks = np.concatenate([ranks[~in_atom], ends - repeats.counts[repeats.is_atom], ends])
    atoms, count = repeats.values[repeats.is_atom], len(values) + 1
    values = np.concatenate([values[~in_atom], atoms, atoms])
    order = np.lexsort([ranks, values])
    values, ranks, is_needed = values[order], ranks[order], order >= (~in_atom).sum()
    scores = ndtri(ranks / count)
    allowed = np.minimum(np.sqrt(np.minimum(ranks, count - ranks)) / 2, _MOST_DATA_OFF) / count
    kept = _straightened(values, scores, allowed, is_needed)
    return values[kept], scores[kept]


def _straightened(values: Array, scores: Array, allowed: Array, is_needed: Mask) -> Mask:
    """The rows between which straight lines keep each probability within what is `allowed`.

    This is Douglas and Peucker's method.
    """
    kept, probabilities = is_needed.copy(), ndtr(scores)
    kept[[0, -1]] = True
    rows = np.flatnonzero(kept).tolist()
    stretches = list(pairwise(rows))
    while stretches:
        first, last = stretches.pop()
        inner = slice(first + 1, last)
        line = np.interp(values[inner], values[[first, last]], scores[[first, last]])
        errors = np.abs(ndtr(line) - probabilities[inner]) / allowed[inner]
        if errors.max(initial=0) > 1:
            kept[worst := first + 1 + int(errors.argmax())] = True
            stretches += [(first, worst), (worst, last)]
    return kept


def _tails(repeats: Repeats, side: int, last: float) -> tuple[Tail, Tail]:
    """Above the data if `side` is 1, or else below. `last` is the size of the outermost score."""
    outermost, count = repeats.values[::side][-1], int(repeats.counts.sum())
    is_atom = repeats.is_atom[::side][-1] and repeats.counts[::side][-1] >= _AT_BOUND
    if is_atom or outermost == 0:  # Data of one sign keep it.
        return (Tail(np.array([outermost]), np.array([BOUND_SCORE])),) * 2

    data = repeats.spread(np.ones(len(repeats.values), dtype=bool))[::side]
    ranks = np.flatnonzero(~np.repeat(repeats.is_atom, repeats.counts)[::side])
    if len(ranks) < 3 or ranks[-1] != count - 1:
        ranks = np.arange(count)
    size = max(min(round(6 * math.sqrt(count)), len(ranks) // 2, _MOST_IN_TAIL), 2)
    ranks = ranks[-size - 1 :]
    if side * outermost < 0:  # This tail goes towards 0, and cannot pass it on a logarithmic scale.
        sign = np.sign(outermost)
        axis = Axis(lambda x: -np.log(sign * x), lambda y: sign * np.exp(-y), is_linear=False)
    else:
        axis = Axis(lambda x: side * x, lambda y: side * y, is_linear=True)
    return extrapolate(data[ranks], float(ndtri((ranks[0] + 1) / (count + 1))), last, axis)
