"""The posterior variance of the probability, from joint paths on a few hundred nodes."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.reliability.integration import Integral
from pfgp_hpc.reliability.system import Event

# Enough for the root mean square to about 2%.
POSTERIOR_PATHS = 1024
# The factor of their correlations may leave out this much variance, which makes paths cheap.
PATH_TOLERANCE = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class VariancePoints:
    """The integration points of the variance: M nodes that stand for all the doubtful ones.

    They are few enough for their joint posterior to be worked with.
    """

    event: Event
    points: Array  # (M, d)
    weights: Array  # (M,): the probability that each stands for
    scores: Array  # (k, M)

    @classmethod
    def draw(cls, integral: Integral, count: int, rng: np.random.Generator) -> "VariancePoints":
        """Take nodes with odds of weight * sqrt(ERR), their part in P's standard deviation."""
        counted = integral.error > tuning.LEAST_SAMPLED_ERROR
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

    def errors(self, rng: np.random.Generator) -> Array:
        """Draws of P minus the estimate, one from each joint posterior path."""
        if not len(self.points):
            return np.zeros(POSTERIOR_PATHS)
        scores = self.scores[:, None].astype(np.float32)
        covariances = (each.covariance(self.points) for each in self.event.surrogates)
        normals = np.array([_correlated_normals(each, rng) for each in covariances])
        predicted = self.event.chance(self.scores >= 0)
        # Each path comes with its mirror image.
        halves = [self.event.chance(signs) for signs in (normals >= -scores, normals <= scores)]
        return (np.vstack(halves).astype(np.int8) - predicted) @ self.weights


def _correlated_normals(covariance: Array, rng: np.random.Generator) -> Array:
    """(paths / 2, M) with unit variances and the correlations of `covariance` (M, M)."""
    scales = covariance.diagonal() ** -0.5
    correlation = (covariance * scales * scales[:, None]).astype(np.float32).clip(-1, 1)
    # Pivoting copes with a singular matrix, and a low rank makes the draws cheap.
    factor, order, rank, _ = lapack.spstrf(correlation.T, lower=True, tol=PATH_TOLERANCE)
    factor = np.tril(factor[:, :rank])
    factor /= np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-30)
    normals = rng.standard_normal((POSTERIOR_PATHS // 2, rank), dtype=np.float32)
    return normals @ factor[np.argsort(order)].T
