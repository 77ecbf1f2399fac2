"""The coordinates in which the surrogate measures distance."""

from functools import partial

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Space
from pfgp_hpc.numerics.parallel import parallel_map

# How far unbounded inputs are taken from their scores towards their physical values, and how far
# bounded inputs are taken the other way. Each is from 0 to 1.
Blend = tuple[float, float]
UNBLENDED: Blend = (0.0, 0.0)


class Coordinates:
    """Maps standard normal points to coordinates of about unit spread, whatever the units.

    Each is a blend of the input's normal score and its physical value. A product of lognormals
    is simple in the one, and a sum in the other; an output that is steep at the end of a bounded
    input is gentle in its score. Quantile functions can be slow, so they are tabulated once.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        farthest, largest = tuning.FARTHEST_SCORE, tuning.LARGEST_COORDINATE
        steps = tuning.TABLE_STEPS_PER_SCORE
        grid = np.linspace(-farthest, farthest, int(2 * farthest * steps) + 1)
        scores = np.repeat(grid[:, None], space.dimension, axis=1)
        below, median, above = space.quantiles(np.outer([-1.0, 0, 1], np.ones(space.dimension)))
        physical = (space.quantiles(scores) - median) / ((above - below) / 2)
        physical = np.clip(np.where(np.isnan(physical), scores, physical), -largest, largest)
        compact = space.bounded & (np.abs(physical).max(axis=0) < farthest)
        self._base = np.where(compact, physical, scores)
        skew = np.where(compact, scores, physical) - self._base
        skew *= np.abs(skew).max(axis=0) > 1e-6
        self._skews = skew * ~compact, skew * compact

    @property
    def ends(self) -> tuple[Blend, ...]:
        """The blends of all scores and of all physical values, or one if they are the same."""
        scores, physical = (0.0, float(self._skews[1].any())), (float(self._skews[0].any()), 0.0)
        return tuple(dict.fromkeys([scores, physical]))

    def __call__(self, points: Array, blend: Blend = UNBLENDED) -> Array:
        """Standard normal points (n, d) -> coordinates (n, d)."""
        table = (self._base + blend[0] * self._skews[0] + blend[1] * self._skews[1]).ravel()
        tiles = np.array_split(points, points.size // tuning.LOOKUP_TILE_ENTRIES + 1)
        return np.concatenate(parallel_map(partial(self._look_up, table), tiles))

    def _look_up(self, table: Array, points: Array) -> Array:
        dimension, farthest = points.shape[1], tuning.FARTHEST_SCORE
        scores = np.clip(self._space.correlate(points), -farthest, farthest - 1e-9)
        position = (scores + farthest) * tuning.TABLE_STEPS_PER_SCORE
        cell = position.astype(np.intp)
        position -= cell
        cell = cell * dimension + np.arange(dimension)
        left = table[cell]
        return left + position * (table[cell + dimension] - left)
