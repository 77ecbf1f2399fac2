"""Draw runs from a known density, which serves several estimands of one space at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Rows
from pfgp_hpc.learning.stochastic.forecast import Forecast
from pfgp_hpc.reliability import binomial

# The parts of the density: the inputs' own, which bounds the weights; a wider copy, which reaches
# regions that the model knows nothing of; and then each estimand's best.
OWN, WIDE = 0, 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    points: Array  # (n, d)
    parts: Rows  # (n,): of the density, that each came from
    weights: Array  # (n,): the inputs' density over that one
    chances: Array  # (k, n): of failure, by each forecast


def wide_scale(dimension: int) -> float:
    """Among many inputs it is less, or every run would be far from all probable ones."""
    return min(2.3, (1 + 30 / dimension) ** 0.5)


def draw(
    forecasts: Sequence[Forecast], count: int, own: float, wide: float, rng: np.random.Generator
) -> Sample:
    """Independent points. The shares `own` and `wide` of them are defensive."""
    space = forecasts[0].space
    scale, aimed = wide_scale(space.dimension), (1 - own - wide) / len(forecasts)
    parts = rng.choice(2 + len(forecasts), count, p=[own, wide, *[aimed] * len(forecasts)])
    points = rng.standard_normal((count, space.dimension))
    points[parts == WIDE] *= scale
    for part, each in enumerate(forecasts, start=2):
        odds = each.heights
        points[parts == part] = rng.choice(each.nodes, (parts == part).sum(), p=odds / odds.sum())
    points = points.clip(-tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE)
    chances = np.array([each.chances_at(points) for each in forecasts])
    widening = (points**2).sum(axis=1) * (1 - scale**-2) / 2 - space.dimension * np.log(scale)
    heights = [f.height(each) / f.heights.sum() for each, f in zip(chances, forecasts, strict=True)]
    density = own + wide * np.exp(widening.clip(max=500)) + aimed * np.sum(heights, axis=0)
    return Sample(points=space.snap(points), parts=parts, weights=1 / density, chances=chances)


def unseen(wide_runs: int, dimension: int, alpha: float) -> float:
    """So many wide runs would have hit a region beyond a flat boundary, were it this probable."""
    chance = binomial.upper_bound(0, wide_runs, alpha)
    return float(ndtr(wide_scale(dimension) * ndtri(chance))) if chance < 0.5 else chance
