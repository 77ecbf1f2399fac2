"""What an answer owes to its inputs' data: to their being few, and to tails beyond them."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pfgp_hpc.cautions import Caution, FewData, UnmeasuredTail
from pfgp_hpc.core import Array
from pfgp_hpc.problem.marginal import Marginal

# Either is worth a warning if it accounts for this share of the failures.
_NOTABLE_SHARE = 0.1
_STEP = 0.05  # in normal scores, and so wider than the rows of a table


class DataRange(NamedTuple):
    size: int
    least: float
    greatest: float


class Measured(NamedTuple):
    name: str
    marginal: Marginal
    data: DataRange


def warnings(
    inputs: Mapping[int, Measured],
    scores: Array,
    weights: Array,
    decorrelate: Callable[[Array], Array],
) -> Iterator[Caution]:
    """From the failing points' normal scores (n, d) and weights (n,). `inputs` are by column."""
    total = weights.sum()
    if total and (owed := _owed(inputs, scores, weights, decorrelate)) >= _NOTABLE_SHARE:
        alone = {k: _owed({k: each}, scores, weights, decorrelate) for k, each in inputs.items()}
        leading = [
            k for k in sorted(alone, key=lambda k: -alone[k]) if alone[k] >= max(alone.values()) / 3
        ]
        yield FewData(owed, tuple((inputs[k].name, inputs[k].data.size) for k in leading))
    for column, (name, marginal, (_, low, high)) in inputs.items():
        values = marginal.to_value(scores[:, column])
        share = float(weights @ ((values < low) | (values > high)) / total) if total else None
        if share is None or share >= _NOTABLE_SHARE:
            yield UnmeasuredTail(name, share, low, high)


def _owed(
    inputs: Mapping[int, Measured],
    scores: Array,
    weights: Array,
    decorrelate: Callable[[Array], Array],
) -> float:
    """The share of the probability that would be gone if these inputs followed their fits.

    Each failing point is weighted by the ratio of the two densities there.
    """
    moved, ratios = scores.copy(), np.ones(len(scores))
    for column, each in inputs.items():
        own = scores[:, column]
        low, middle, high = (_fitted_scores(each.marginal, own + k * _STEP) for k in (-1, 0, 1))
        moved[:, column], ratios = middle, ratios * (high - low) / (2 * _STEP)
    rise = (decorrelate(scores) ** 2 - decorrelate(moved) ** 2).sum(axis=1) / 2
    return 1 - float(weights @ (ratios * np.exp(rise.clip(max=50))) / weights.sum())


def _fitted_scores(marginal: Marginal, scores: Array) -> Array:
    """Those that the same values have under the fit. An atom is alike in both."""
    values = marginal.to_value(scores)
    return np.where(np.isin(values, marginal.atoms), scores, marginal.fit.to_score(values))
