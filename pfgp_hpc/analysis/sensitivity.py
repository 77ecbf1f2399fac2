"""Which inputs drive failure, from weighted cases. Importing this loads no torch.

Both measures run from 0 to 1 however rare failure is, and neither asks in which direction an
input acts, so an input that causes failure at both of its ends counts in full.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc.core import Array, DiscreteInput, Mask, Rows, Space
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability.redrawing import decorrelation

# With fewer failing cases than this, or fewer safe ones, a ranking would be noise.
FEWEST_RANKED_CASES = 20
# More bins of equal probability would add more noise than detail.
MOST_SEPARATION_BINS = 32


@dataclass(frozen=True, eq=False)
class Cases:
    """A sample of the inputs whose even and odd rows are independent of each other."""

    points: Array  # (n, d), standard normal
    weights: Array  # (n,): sum(weights * f) estimates E[f]
    failing: Mask  # (n,)
    is_updated: bool = False  # whether the weights are given observations

    @property
    def probability(self) -> float:
        return float(self.weights @ self.failing)

    @cached_property
    def rarer(self) -> np.ndarray:
        """The rows of the less probable outcome, which is the one that tells inputs apart."""
        return np.flatnonzero(self.failing == (self.probability <= 0.5))

    @property
    def can_rank(self) -> bool:
        """Whether each half has enough cases. Those of unequal weights count for less."""
        halves = [self.weights[self.rarer[self.rarer % 2 == half]] for half in (0, 1)]
        return all(2 * each.sum() ** 2 > FEWEST_RANKED_CASES * (each @ each) for each in halves)

    @property
    def commoner_probability(self) -> float:
        return 1 - float(self.weights[self.rarer].sum())


def separations(space: Space, cases: Cases) -> Array:
    """(d,): the total variation distance between each input's laws given failure and safety.

    One half of the cases picks the values at which the rarer outcome is in excess, and the other
    measures that excess. Noise would otherwise make every input seem to matter.
    """
    rows = cases.rarer
    bins = int(np.clip(math.sqrt(len(rows)), 4, MOST_SEPARATION_BINS))
    levels = ndtri(np.arange(1, bins) / bins)
    tail = np.arange(levels[-1] + 0.4, 7, 0.4)
    edges = np.concatenate([[-np.inf], -tail[::-1], levels, tail, [np.inf]])

    def shares(scores: Array, rows: Rows) -> Array:
        mass, _ = np.histogram(scores[rows], edges, weights=cases.weights[rows])
        return mass / mass.sum()

    distances, every = [], np.arange(len(cases.weights))
    for column, scores in enumerate(space.marginal_scores(cases.points).T):
        if each := space.discrete.get(column):
            scores = _anywhere_in_class(each, scores)
        usual = np.diff(ndtr(edges))
        if cases.is_updated:  # The bins follow what is left of the input.
            ranks = np.argsort(scores, kind="stable")
            below = np.cumsum(cases.weights[ranks]) - cases.weights[ranks] / 2
            scores = ndtri(below.clip(0, 1))[np.argsort(ranks)].clip(-9, 9)
            usual = shares(scores, every)
        even, odd = (shares(scores, rows[rows % 2 == half]) - usual for half in (0, 1))
        distances.append((even[odd > 0].sum() + odd[even > 0].sum()) / 2)
    return np.clip(np.array(distances) / cases.commoner_probability, 0, 1)


def _anywhere_in_class(each: DiscreteInput, scores: Array) -> Array:
    """A run has one score for each class. Spread them over the class's stretch again."""
    places = np.searchsorted(each.scores, each.to_score(each.to_value(scores)))
    within = generator(0, "within").random(len(scores))
    return ndtri(
        (np.cumsum(each.probabilities)[places] - within * each.probabilities[places]).clip(0, 1)
    ).clip(-9, 9)


def total_effects(
    space: Space,
    cases: Cases,
    fails: Callable[[Array], Mask],
    count: int,
    rng: np.random.Generator,
    among: Rows | None = None,
) -> Array:
    """(d,): the total Sobol' index of each input for the indicator of failure.

    It is the chance that drawing one input again, given the others, changes the outcome of a case,
    over the chance that drawing all of them again does. It costs `count` calls of `fails` each,
    so of many inputs only those `among` are tried, and the others have 0.
    """
    mass = np.cumsum(cases.weights[cases.rarer])
    marks = (np.arange(count) + rng.random()) * mass[-1] / count
    rows = cases.rarer[np.searchsorted(mass[:-1], marks)]
    points, fresh = cases.points[rows], ndtri((rng.permutation(count) + 0.5) / count)
    changed, directions = np.zeros(space.dimension), decorrelation(space)
    for column in range(space.dimension) if among is None else among:
        unit = directions[column] / np.linalg.norm(directions[column])  # Only one input moves.
        redrawn = points + np.outer(fresh - points @ unit, unit)
        changed[column] = np.mean(fails(redrawn) != cases.failing[rows])
    return np.clip(changed / cases.commoner_probability, 0, 1)
