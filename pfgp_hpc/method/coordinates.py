"""The coordinates in which the surrogate measures distance."""

from functools import partial

import numpy as np

from pfgp_hpc.method.parallel import parallel_map
from pfgp_hpc.method.protocol import Array, Space

# Normal scores beyond this have a probability of 1e-19, and are treated as if they were here.
FARTHEST = 9.0
_STEPS_PER_UNIT = 512
_LARGEST = 100.0
_TILE_ENTRIES = 2**16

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
        grid = np.linspace(-FARTHEST, FARTHEST, int(2 * FARTHEST * _STEPS_PER_UNIT) + 1)
        scores = np.repeat(grid[:, None], space.dimension, axis=1)
        below, median, above = space.quantiles(np.outer([-1.0, 0, 1], np.ones(space.dimension)))
        physical = (space.quantiles(scores) - median) / ((above - below) / 2)
        physical = np.clip(np.where(np.isnan(physical), scores, physical), -_LARGEST, _LARGEST)
        compact = space.bounded & (np.abs(physical).max(axis=0) < FARTHEST)
        self._base = np.where(compact, physical, scores)
        skew = np.where(compact, scores, physical) - self._base
        skew *= np.abs(skew).max(axis=0) > 1e-6
        self._skews = skew * ~compact, skew * compact

    def __call__(self, points: Array, blend: Blend = UNBLENDED) -> Array:
        """Standard normal points (n, d) -> coordinates (n, d)."""
        table = (self._base + blend[0] * self._skews[0] + blend[1] * self._skews[1]).ravel()
        tiles = np.array_split(points, points.size // _TILE_ENTRIES + 1)
        return np.concatenate(parallel_map(partial(self._look_up, table), tiles))

    def _look_up(self, table: Array, points: Array) -> Array:
        dimension = points.shape[1]
        scores = np.clip(self._space.correlate(points), -FARTHEST, FARTHEST - 1e-9)
        position = (scores + FARTHEST) * _STEPS_PER_UNIT
        cell = position.astype(np.intp)
        position -= cell
        cell = cell * dimension + np.arange(dimension)
        left = table[cell]
        return left + position * (table[cell + dimension] - left)
