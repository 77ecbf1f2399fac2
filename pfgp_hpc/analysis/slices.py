"""The surrogates on a grid along one or two inputs."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pfgp_hpc.analysis.bands import Band
from pfgp_hpc.core import Array, Space
from pfgp_hpc.reliability.system import Event, SystemPosterior


@dataclass(frozen=True, eq=False)
class Slice:
    """The grid's shape is written (...)."""

    events: tuple[Event, ...]  # one for each crash policy; they share their k surrogates
    means: Array  # (k, ...), transformed
    stds: Array  # (k, ...)
    density: Array  # (...): each cell's probability, up to a factor

    @classmethod
    def of(
        cls, posterior: SystemPosterior, space: Space, through: Array, grids: dict[int, Array]
    ) -> "Slice":
        """Through a point (d,). `grids` has the normal scores of each input that varies."""
        shape = tuple(len(grid) for grid in grids.values())
        scores = np.tile(space.marginal_scores(through[None])[0], (*shape, 1))
        stretch = np.ones(shape)
        for (column, grid), index in zip(grids.items(), np.indices(shape), strict=True):
            scores[..., column] = grid[index]
            stretch *= _widths(space, column, grid)[index]
        points = space.points_at(scores.reshape(-1, space.dimension))
        squares = (points**2).sum(axis=1).reshape(shape)
        if likelihood := posterior.events[0].likelihood:
            squares -= 2 * likelihood.log_mean(points).reshape(shape)
        means, stds = posterior.events[0].predict(points).reshape(2, -1, *shape)
        density = stretch * np.exp((squares.min() - squares) / 2)
        return cls(posterior.events, means, stds, density)

    @property
    def event(self) -> Event:
        """The one that the estimate is about."""
        return self.events[0]

    def band(self, condition: int, stds: float = 1.0) -> Band:
        """(...): one condition's limit state, to so many standard deviations."""
        surrogate = self.event.conditions[condition]
        return Band.of(surrogate, self.means[condition], stds * self.stds[condition])

    @property
    def chance(self) -> Array:
        """(...): of failure."""
        return self.event.chance(ndtr(self.means / self.stds))

    @property
    def limit_state(self) -> Array:
        """(...): continuous, and >= 0 where the conditions predict failure."""
        return self.event.limit_state(self.means)

    @property
    def crashes(self) -> Array | None:
        """(...): >= 0 where the model is predicted to crash, if it ever has."""
        return self.means[-1] if self.event.classifier else None

    @property
    def error_density(self) -> Array:
        """(...): the inputs' density times the chance that the predicted side is wrong.

        Late in a campaign that is a ridge narrower than a cell, which a grid would hit or miss.
        So it is spread over the cell, keeping its mass. Of two crash policies, the worse counts.
        """
        axes = range(1, self.means.ndim)
        across = sum(np.gradient(self.means, axis=axis) ** 2 for axis in axes)
        spread = np.sqrt(self.stds**2 + across)
        errors = self.stds / spread * ndtr(-np.abs(self.means) / spread)
        influences = np.array([event.influence(ndtr(self.means / spread)) for event in self.events])
        return self.density * (influences * errors).sum(axis=1).max(axis=0)


def _widths(space: Space, column: int, scores: Array) -> Array:
    """(n,): what each of an input's `scores` stands for, so that times its density it is a mass."""
    if (each := space.discrete.get(column)) is None:
        return np.gradient(scores)
    chances = each.probabilities[np.searchsorted(each.scores, scores)]
    return chances * np.exp(scores**2 / 2)
