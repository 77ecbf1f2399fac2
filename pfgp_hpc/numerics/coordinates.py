"""The coordinates in which the surrogate measures distance."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask, Space
from pfgp_hpc.numerics.parallel import parallel_map

# Quantile functions are tabulated this finely, which keeps the error of interpolation near 1e-6.
TABLE_STEPS_PER_SCORE = 512
# In standard deviations. A heavy tail would otherwise swamp every distance.
LARGEST_COORDINATE = 100.0
# So many entries of a table look-up fit in a core's cache.
LOOKUP_TILE_ENTRIES = 2**16


# How far unbounded inputs are taken from their scores towards their physical values, and how far
# bounded inputs are taken the other way. Each is from 0 to 1.
Blend = tuple[float, float]
UNBLENDED: Blend = (0.0, 0.0)


class Coordinates:
    """Maps standard normal points to coordinates of about unit spread, whatever the units.

    Each is a blend of the input's normal score and its physical value. A product of lognormals
    is simple in the one, and a sum in the other; an output that is steep at the end of a bounded
    input is gentle in its score. Quantile functions can be slow, so they are tabulated once.

    Listed classes are all equally far apart. For that, an input with more than two has a further
    coordinate for each class after the first, and those follow the d.
    """

    active: int  # how many coordinates a kernel acts on
    rest = 0  # how many more follow them, which have only a trend
    covariates = 0  # how many terms from cheaper levels come last of all
    dimension: int  # how many of them all the output may depend on

    def __init__(self, space: Space) -> None:
        self._space = space
        farthest, largest = tuning.FARTHEST_SCORE, LARGEST_COORDINATE
        steps = TABLE_STEPS_PER_SCORE
        grid = np.linspace(-farthest, farthest, int(2 * farthest * steps) + 1)
        # Inputs that are alike share a column of the tables.
        firsts, self._kinds = np.unique(space.kinds, return_inverse=True)
        scores = np.repeat(grid[:, None], len(firsts), axis=1)
        below, median, above = space.quantiles(np.outer([-1.0, 0, 1], firsts * 0 + 1), firsts)
        spreads = np.where(above > below, (above - below) / 2, 1.0)  # A count may seldom move.
        physical = (space.quantiles(scores, firsts) - median) / spreads
        physical = np.clip(np.where(np.isnan(physical), scores, physical), -largest, largest)
        compact = space.bounded[firsts] & (np.abs(physical).max(axis=0) < farthest)
        self._listed = {k: each for k, each in space.discrete.items() if not each.is_ordered}
        self._base = np.where(compact, physical, scores)
        skew = np.where(compact, scores, physical) - self._base
        skew *= (np.abs(skew).max(axis=0) > 1e-6) & ~np.isin(firsts, list(self._listed))
        self._skews = skew * ~compact, skew * compact
        self.active = self.dimension = space.width
        self.fields = space.fields
        self.continuous = [k for k in range(space.dimension) if k not in space.discrete]

    @property
    def ends(self) -> tuple[Blend, ...]:
        """The blends of all scores and of all physical values, or one if they are the same."""
        scores, physical = (0.0, float(self._skews[1].any())), (float(self._skews[0].any()), 0.0)
        return tuple(dict.fromkeys([scores, physical]))

    def __call__(self, points: Array, blend: Blend = UNBLENDED) -> Array:
        """Standard normal points (n, d) -> coordinates (n, active + rest)."""
        tiles = np.array_split(points, points.size // LOOKUP_TILE_ENTRIES + 1)
        return np.concatenate(parallel_map(partial(self._locate, self._table(blend)), tiles))

    def outages(self, points: Array) -> Mask:
        """(n, m): which points (n, d) have each class of a listed input but its likeliest."""
        scores = self._space.correlate(self._space.snap(points))
        marks = [
            np.isclose(scores[:, [column]], np.delete(each.scores, each.probabilities.argmax()))
            for column, each in self._listed.items()
        ]
        return np.hstack([np.empty((len(points), 0), dtype=bool), *marks])

    def slopes(self, points: Array, gradients: Array, blend: Blend) -> Array:
        """Gradients by each input's score (n, d) -> by the coordinates; 0 for a discrete input."""
        table, scores, step = self._table(blend), self._space.marginal_scores(points), 0.002
        scores = scores.clip(step - tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE - step)
        rises = self._look_up(table, scores + step) - self._look_up(table, scores - step)
        slopes = np.zeros((len(points), self._space.width))
        slopes[:, : points.shape[1]] = 2 * step * gradients / np.where(rises > 0, rises, np.nan)
        slopes[:, list(self._space.discrete)] = 0
        return slopes

    def steps(self, points: Array, blend: Blend) -> Array:
        """(n, c, width): how all coordinates move at each point (n, d) with each continuous one."""
        steps = np.eye(self.active + self.rest + self.covariates)[self.continuous]
        return np.tile(steps, (len(points), 1, 1))

    def _table(self, blend: Blend) -> Array:
        return self._base + blend[0] * self._skews[0] + blend[1] * self._skews[1]

    def _locate(self, table: Array, points: Array) -> Array:
        scores = self._space.marginal_scores(self._space.snap(points))
        parts = [self._look_up(table, scores)]
        for column, each in self._listed.items():
            marks = scores[:, [column]] == each.scores
            if len(each.scores) == 2:
                parts[0][:, column] = 2 * (marks[:, 1] - each.probabilities[1])
            else:
                own = math.sqrt(2) * (marks - each.probabilities)
                parts[0][:, column] = own[:, 0]
                parts.append(own[:, 1:])
        return np.hstack(parts) if parts[1:] else parts[0]

    def _look_up(self, table: Array, scores: Array) -> Array:
        kinds, farthest, entries = table.shape[1], tuning.FARTHEST_SCORE, table.ravel()
        # Dependence can carry a score beyond the table, which then goes on straight.
        position = np.clip(scores, -2 * farthest, 2 * farthest) + farthest
        position *= TABLE_STEPS_PER_SCORE
        cell = position.astype(np.intp).clip(0, len(table) - 2)
        position -= cell
        cell = cell * kinds + self._kinds
        left = entries[cell]
        return left + position * (entries[cell + kinds] - left)


class WithCovariates(Coordinates):
    """For points with further columns, the terms from cheaper levels, which are passed on."""

    def __init__(
        self, inner: Coordinates, covariates: int, beside: Callable[[Array], Array]
    ) -> None:
        """`beside` gives points (n, d) their terms, as (n, d + covariates)."""
        self._inner, self.active, self.rest, self.covariates = (
            inner,
            inner.active,
            inner.rest,
            covariates,
        )
        self.dimension, self.continuous = inner.dimension + covariates, inner.continuous
        self._beside = beside

    @property
    def ends(self) -> tuple[Blend, ...]:
        return self._inner.ends

    def __call__(self, points: Array, blend: Blend = UNBLENDED) -> Array:
        own, terms = np.hsplit(points, [points.shape[1] - self.covariates])
        return np.hstack([self._inner(own, blend), terms])

    def outages(self, points: Array) -> Mask:
        return self._inner.outages(points[:, : -self.covariates])

    def slopes(self, points: Array, gradients: Array, blend: Blend) -> Array:
        return self._inner.slopes(points[:, : -self.covariates], gradients, blend)

    def steps(self, points: Array, blend: Blend) -> Array:
        space, own, step = self._inner._space, points[:, : -self.covariates], 1e-3
        scores, rises = space.marginal_scores(own), np.zeros((self.covariates, *own.shape))
        for column in self.continuous:
            move = step * np.eye(own.shape[1])[column]
            above, below = (self._beside(space.points_at(scores + way * move)) for way in (1, -1))
            rises[:, :, column] = (above - below)[:, -self.covariates :].T / (2 * step)
        steps = super().steps(points, blend)
        for term, gradients in enumerate(rises, start=-self.covariates):
            steps[:, :, term] = self._inner.slopes(own, gradients, blend)[:, self.continuous]
        return steps
