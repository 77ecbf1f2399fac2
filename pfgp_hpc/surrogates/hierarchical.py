"""Hierarchical Kriging (Han and Görtz, 2012): a cheaper level's surrogate is a term of the trend.

If that level rests on another, the difference between the two is a term as well, since the next
difference is often a multiple of it, as in Richardson's extrapolation. The factors on these terms
are integrated out. The cheaper surrogates' own uncertainty is passed on to first order.

For a vector, the leading patterns of how its elements differ from the worst one are terms too. So
each element can follow its own counterpart.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import Coordinates, WithCovariates
from pfgp_hpc.surrogates.protocol import Surrogate
from pfgp_hpc.surrogates.vectors.field import OfElements
from pfgp_hpc.surrogates.wrapper import Wrapper

# In its standard deviations over the runs. Further out, its square would swamp the covariance.
FARTHEST_TERM = 1e3
# A pattern needs this share of the level's spread, and so many runs to tell its factor.
LEAST_PATTERN, RUNS_PER_PATTERN, MOST_PATTERNS = 1e-3, 4, 16


@dataclass(frozen=True)
class Scale:
    """Of a low-fidelity limit state, over the high-fidelity runs."""

    centre: float = 0.0
    spread: float = 1.0

    def beside(self, points: Array, heights: list[Array]) -> Array:
        """(n, d + k): points (n, d), and the terms from k limit states (n,), the costliest last."""
        if not heights:
            return points
        terms = np.diff([*heights, np.full(len(points), self.centre)], axis=0) / -self.spread
        return np.hstack([points, terms.T.clip(-FARTHEST_TERM, FARTHEST_TERM)])


class Link(NamedTuple):
    """One level of a chain. Its surrogate takes points with the terms of those before it."""

    level: int
    surrogate: Surrogate
    scale: Scale


@dataclass(frozen=True, eq=False)
class LowFidelity:
    """A cheaper level's surrogate, as a chain from the cheapest level that it rests on."""

    chain: tuple[Link, ...]
    scale: Scale
    patterns: Array | None = None  # (K, r), if the last link predicts K margins

    @classmethod
    def over(cls, points: Array, level: int, surrogate: Surrogate) -> "LowFidelity":
        """For a level with runs at `points` (n, d)."""
        chain: tuple[Link, ...] = (Link(level, surrogate, Scale()),)
        if isinstance(surrogate, Hierarchical):
            low_fidelity = surrogate.low_fidelity
            chain = (*low_fidelity.chain, Link(level, surrogate.inner, low_fidelity.scale))
        g = _heights(chain, points, [])[-1]
        return cls(chain, Scale(float(g.mean()), float(g.std()) or 1.0))

    def with_patterns(self, points: Array) -> "LowFidelity":
        """For a level that has a vector too, and runs at `points` (n, d)."""
        if not isinstance(self.chain[-1].surrogate, OfElements):
            return self
        differences = self._differences(points, _heights(self.chain, points, []))
        _, sizes, patterns = np.linalg.svd(
            differences - differences.mean(axis=0), full_matrices=False
        )
        count = int((sizes > LEAST_PATTERN * np.sqrt(len(points) * differences.shape[1])).sum())
        count = min(count, len(points) // RUNS_PER_PATTERN, MOST_PATTERNS)
        if not count:
            return self
        patterns = patterns[:count].T
        # An element's factor on a term is then at most 1, as it is on the worst element's.
        return replace(self, patterns=patterns * np.abs(patterns).max(axis=0))

    @property
    def levels(self) -> tuple[int, ...]:
        return tuple(link.level for link in self.chain)

    @property
    def terms(self) -> int:
        return len(self.chain) + (0 if self.patterns is None else self.patterns.shape[1])

    def coordinates(self, inner: Coordinates) -> Coordinates:
        """For the points that `beside` gives."""
        return WithCovariates(inner, self.terms, self.beside)

    def beside(self, points: Array, known: list[Array] | None = None) -> Array:
        """The points (n, d + terms) for the next level. The first heights may be `known`."""
        heights = _heights(self.chain, points, known or [])
        if self.patterns is not None:
            tiles = len(points) * len(self.patterns) // tuning.TASK_ENTRIES + 1
            parts = (
                self._differences(points[rows], [each[rows] for each in heights]) @ self.patterns
                for rows in np.array_split(np.arange(len(points)), tiles)
            )
            points = np.hstack([points, np.vstack([*parts])])
        return self.scale.beside(points, heights)

    def _differences(self, points: Array, heights: list[Array]) -> Array:
        """(n, K): each margin less the worst, in units of the level's spread."""
        _, surrogate, scale = self.chain[-1]
        assert isinstance(surrogate, OfElements)
        g = surrogate.limit_states(scale.beside(points, heights[:-1]))
        return ((g - g.max(axis=1, keepdims=True)) / self.scale.spread).clip(-FARTHEST_TERM)


class _Source(NamedTuple):
    """One level's part in the uncertainty at n points."""

    surrogate: Surrogate
    points: Array  # as that surrogate takes them
    std: Array  # (n,): its own
    effect: Array  # (n,): the change in the full prediction for one of those


@dataclass(eq=False)
class Hierarchical(Wrapper):
    """`inner` takes points with the low-fidelity terms beside them."""

    low_fidelity: LowFidelity

    def __post_init__(self) -> None:
        super().__post_init__()
        self.levels = self.low_fidelity.levels
        self.has_heavy_tails = any(each.has_heavy_tails for each in self._surrogates)

    def mean(self, points: Array) -> Array:
        return self.inner.mean(self.low_fidelity.beside(points))

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, sources = self._sources(points)
        return mean, np.linalg.norm([each.effect for each in sources.values()], axis=0)

    def covariance(self, points: Array) -> Array:
        return np.sum([*self.covariances(points).values()], axis=0)

    def covariances(self, points: Array) -> dict[int, Array]:
        return {
            level: np.outer(effect / std, effect / std) * surrogate.covariance(own)
            for level, (surrogate, own, std, effect) in self._sources(points)[1].items()
        }

    def element_probabilities(self, points: Array, weights: Array) -> Array | None:
        return self.inner.element_probabilities(self.low_fidelity.beside(points), weights)

    @property
    def parts(self) -> int:
        return sum(each.parts for each in self._surrogates)

    @property
    def _surrogates(self) -> list[Surrogate]:
        return [*(link.surrogate for link in self.low_fidelity.chain), self.inner]

    def _sources(self, points: Array) -> tuple[Array, dict[int, _Source]]:
        """The mean (n,), and by level what is unsure in it. Its own level is 0."""
        heights, moments = list[Array](), []
        for _, surrogate, scale in self.low_fidelity.chain:
            own = scale.beside(points, heights)
            moments.append((own, *surrogate.predict(own)))
            heights.append(_height(surrogate, moments[-1][1]))
        inputs = self.low_fidelity.beside(points, heights)
        mean, std = self.inner.predict(inputs)
        # Towards the threshold, as a crease or a plateau can make the two ways differ.
        way, sources = np.where(mean < 0, 1.0, -1.0), {0: _Source(self.inner, inputs, std, std)}
        for k, (level, surrogate, _) in enumerate(self.low_fidelity.chain):
            own, value, doubt = moments[k]
            moved = [*heights[:k], _height(surrogate, value + way * doubt)]
            effect = way * (self.inner.mean(self.low_fidelity.beside(points, moved)) - mean)
            sources[level] = _Source(surrogate, own, doubt, effect)
        return mean, sources


def _heights(chain: tuple[Link, ...], points: Array, known: list[Array]) -> list[Array]:
    """The limit state (n,) that each link predicts, after those that are `known`."""
    heights = list(known)
    for _, surrogate, scale in chain[len(known) :]:
        heights.append(_height(surrogate, surrogate.mean(scale.beside(points, heights))))
    return heights


def _height(surrogate: Surrogate, values: Array) -> Array:
    return surrogate.inverse_transform(values).clip(-tuning.LARGEST_ELEMENT, tuning.LARGEST_ELEMENT)
