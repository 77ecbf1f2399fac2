"""A few hundred weighted nodes that stand for all those whose prediction may be wrong."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pfgp_hpc.method.event import Event
from pfgp_hpc.method.nodes import Integral
from pfgp_hpc.method.protocol import Array

WITNESSES = 512
_PATHS = 1024
# A node that is wrong less often than this would almost never be wrong on any of the paths.
_LEAST_ERROR = 1e-5


@dataclass(frozen=True, kw_only=True, eq=False)
class Witnesses:
    """M nodes, few enough for their joint posterior to be worked with."""

    event: Event
    points: Array  # (M, d)
    weights: Array  # (M,): the probability that each stands for
    scores: Array  # (k, M)

    @classmethod
    def draw(cls, integral: Integral, count: int, rng: np.random.Generator) -> "Witnesses":
        """Take nodes with odds of weight * sqrt(ERR), their share in the deviation of P."""
        counted = integral.error > _LEAST_ERROR
        nodes = integral.doubtful[counted]
        weights = integral.weights[nodes]
        if len(nodes) > count:
            odds = weights * np.sqrt(integral.error[counted])
            spacing = odds.sum() / count
            marks = (np.arange(count) + rng.random()) * spacing
            taken = np.searchsorted(np.cumsum(odds)[:-1], marks)
            taken, times = np.unique(taken, return_counts=True)
            nodes, weights = nodes[taken], weights[taken] * times * spacing / odds[taken]
        points = integral.points[nodes]
        return cls(
            event=integral.event, points=points, weights=weights, scores=integral.scores[:, nodes]
        )

    @cached_property
    def covariances(self) -> list[Array]:
        """(M, M) for each surrogate."""
        return [surrogate.covariance(self.points) for surrogate in self.event.surrogates]

    def errors(self, rng: np.random.Generator) -> Array:
        """Draws of P minus the estimate, one from each joint posterior path."""
        if not len(self.points):
            return np.zeros(_PATHS)
        signs = [
            _correlated_normals(covariance, rng) >= -scores
            for scores, covariance in zip(self.scores, self.covariances, strict=True)
        ]
        predicted = self.event.chance(self.scores >= 0)
        return (self.event.chance(np.array(signs)) - predicted.astype(float)) @ self.weights


def _correlated_normals(covariance: Array, rng: np.random.Generator) -> Array:
    """(paths, M) with unit variances and the correlations of `covariance` (M, M)."""
    deviation = np.sqrt(covariance.diagonal())
    correlation = np.clip(covariance / np.outer(deviation, deviation), -1, 1)
    # Pivoting copes with a singular matrix, and a low rank makes the draws cheap.
    factor, order, rank, _ = lapack.dpstrf(correlation, lower=True, tol=1e-3)
    factor = np.tril(factor[:, :rank])[np.argsort(order)]
    factor /= np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-300)
    half = rng.standard_normal((_PATHS // 2, rank)) @ factor.T
    return np.vstack([half, -half])
