"""From the correlation that users state to that of the normal scores."""

import bisect
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import optimize

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.marginal import SCORES, WEIGHTS, Marginal
from pfgp_hpc.text import abridged, quote

Kind = Literal["pearson", "spearman", "normal"]

_HERMITE_TERMS = 40
# Of any combination of scores. Inputs whose correlation is 1 then agree to five digits of their
# spread, and each still has a coordinate of its own.
_LEAST_VARIANCE = 1e-10
# A correlation may be off by this much, as after rounding to two decimals.
_ROUNDING = 0.01
_PROJECTIONS = 10


def of_scores(
    kind: Kind, stated: Array, names: Sequence[str], marginals: Sequence[Marginal | Discrete]
) -> Array:
    """(k, k), for inputs that have the `stated` correlation (k, k) of a `kind`."""
    for marginal, name in zip(marginals, names, strict=True):
        _check_discrete(marginal, name, kind)
    if kind == "pearson":
        series = [*map(_hermite_series, marginals, names)]
    normal = np.eye(len(stated))
    for i, j in np.argwhere(np.triu(stated, 1)).tolist():
        value = stated[i, j]
        if kind == "spearman":
            value = 2 * math.sin(math.pi * value / 6)
        elif kind == "pearson":
            value = _nataf(value, series[i] * series[j], names[i], names[j])
        normal[i, j] = normal[j, i] = value
    return possible(normal, names)


def possible(matrix: Array, names: Sequence[str]) -> Array:
    """A positive definite correlation matrix (d, d) that is `matrix` but for rounding."""
    if np.linalg.eigvalsh(matrix)[0] >= _LEAST_VARIANCE:
        return matrix
    near = matrix
    for _ in range(_PROJECTIONS):  # in turn, onto the matrices that are possible, and close enough
        variances, axes = np.linalg.eigh(near)
        near = (axes * variances.clip(_LEAST_VARIANCE)) @ axes.T
        found = near / np.sqrt(np.outer(near.diagonal(), near.diagonal()))
        if np.abs(found - matrix).max() <= _ROUNDING:
            return np.asarray(found / 2 + found.T / 2)
        near = near.clip(matrix - _ROUNDING / 2, matrix + _ROUNDING / 2)
        np.fill_diagonal(near, 1)
    listed = abridged([quote(names[i]) for i in _at_fault(matrix)], 12)
    raise InputError(
        f"the correlations among {listed} contradict each other: no inputs can have them all. "
        "Pairs that are left out count as 0."
    )


def _at_fault(matrix: Array) -> list[int]:
    """Few inputs whose correlations are impossible among themselves."""

    def is_impossible(rows: Sequence[int]) -> bool:
        return np.linalg.eigvalsh(matrix[np.ix_(rows, rows)])[0] < bound

    variances, axes = np.linalg.eigh(matrix)
    bound, order = variances[0] / 10, np.argsort(-np.abs(axes[:, 0]), kind="stable").tolist()
    size = bisect.bisect(range(1, len(order)), False, key=lambda k: is_impossible(order[:k]))
    return sorted(order[: size + 1])


def _check_discrete(marginal: Marginal | Discrete, name: str, kind: Kind) -> None:
    if isinstance(marginal, Discrete) and not marginal.is_ordered:
        raise InputError(
            f"{quote(name)} has classes with no order, and so no correlation. Let the model work "
            "out what depends on the class."
        )
    if isinstance(marginal, Discrete) and kind != "normal":
        raise InputError(
            f'{quote(name)} is discrete, so its correlation must have kind = "normal".'
        )


def _hermite_series(marginal: Marginal | Discrete, name: str) -> Array:
    """The standardised input's coefficients in the orthonormal Hermite polynomials of its score."""
    marginal = marginal.fit if isinstance(marginal, Marginal) else marginal
    mean, std = marginal.moments()
    if not 0 < std < math.inf:
        raise InputError(
            f"{quote(name)} has no finite variance, and so no Pearson correlation. "
            'Use kind = "spearman".'
        )
    weighted = WEIGHTS * (marginal.to_value(SCORES) - mean) / std
    previous, polynomial = np.zeros_like(SCORES), np.ones_like(SCORES)
    series = np.zeros(_HERMITE_TERMS + 1)
    for k in range(1, _HERMITE_TERMS + 1):
        following = (SCORES * polynomial - math.sqrt(k - 1) * previous) / math.sqrt(k)
        previous, polynomial = polynomial, following
        series[k] = weighted @ polynomial
    return series


def _nataf(pearson: float, products: Array, first: str, second: str) -> float:
    """The normal correlation r that gives `pearson`, which by Mehler's formula is a series in r."""
    reached = np.polynomial.Polynomial(products)
    # A correlation of 1 means that they rise together, whatever their distributions allow.
    for end in (-1.0, 1.0):
        if pearson == end or 0 <= end * (pearson - reached(end)) <= _ROUNDING / 10:
            return end
    if not reached(-1) < pearson < reached(1):
        raise InputError(
            f"with their distributions, {quote(first)} and {quote(second)} can only have a Pearson "
            f"correlation between {reached(-1):.4g} and {reached(1):.4g}, not {pearson:g}."
        )
    return optimize.brentq(lambda r: reached(r) - pearson, -1, 1, xtol=1e-15)
