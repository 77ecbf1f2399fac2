"""The posterior variance of the probability, from joint paths on a few hundred nodes."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Rows
from pfgp_hpc.reliability.integration import Integral
from pfgp_hpc.reliability.likelihood import Likelihood
from pfgp_hpc.reliability.system import Event
from pfgp_hpc.reliability.updating import IMPLAUSIBLE

# Enough for the root mean square to about 2%.
POSTERIOR_PATHS = 1024
# The factor of their correlations may leave out this much variance, which makes paths cheap.
PATH_TOLERANCE = 1e-3
# So few nodes cannot show a path's mean likelihood to be a smaller share of the expected one.
LEAST_EVIDENCE = 0.05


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
        counted &= integral.weights[integral.doubtful] > 0
        nodes = integral.doubtful[counted]
        weights = integral.weights[nodes]
        if len(nodes) > count:
            taken, stretches = systematic(weights * np.sqrt(integral.error[counted]), count, rng)
            nodes, weights = nodes[taken], weights[taken] * stretches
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


@dataclass(frozen=True, kw_only=True, eq=False)
class LikelihoodPoints:
    """Likewise, M nodes that stand for all those whose likelihood is in doubt."""

    likelihood: Likelihood
    estimate: float
    points: Array  # (M, d)
    shares: Array  # (M,): of the doubt, which each stands for
    log_scales: Array  # (M,): with a log-likelihood added, the logarithm of its weight
    log_means: Array  # (M,)
    pulls: Array  # (M,): its chance of failure, less the estimate

    @classmethod
    def draw(
        cls, integral: Integral, count: int, rng: np.random.Generator
    ) -> "LikelihoodPoints | None":
        """With odds of each node's part in P's standard deviation, unless none has any."""
        if not (update := integral.update):
            return None
        pulls = integral.event.chance(ndtr(integral.scores)) - integral.estimate
        odds = update.doubts * np.abs(pulls)
        if update.plausibility < IMPLAUSIBLE:  # Whether anything explains them matters first.
            odds = update.doubts
        if not odds.sum() > 1e-200:
            return None
        taken, stretches = systematic(odds, count, rng)
        return cls(
            likelihood=update.likelihood,
            estimate=integral.estimate,
            points=integral.points[taken],
            shares=odds[taken] * stretches / odds.sum(),
            log_scales=update.log_scales[taken] + np.log(stretches),
            log_means=update.log_means[taken],
            pulls=pulls[taken],
        )

    def errors(self, rng: np.random.Generator) -> Array:
        """Draws of P minus the estimate, one from each joint path of the observed outputs."""

        def normals(covariance: Array) -> Array:
            half = _correlated_normals(covariance, rng)
            return np.vstack([half, -half])

        errors = self._errors(self.likelihood.log_paths(self.points, normals))
        # Doubt blurs the likelihood. If the surrogates are better than they claim, that is a bias.
        bias = self._errors(self.likelihood.log_paths(self.points, lambda own: 0 * own[:1]))
        return rng.permutation(errors + bias)

    def _errors(self, paths: Array) -> Array:
        """(P,), from the log-likelihoods (P, M)."""
        changes = np.exp((self.log_scales + paths).clip(max=100))
        changes -= np.exp(self.log_scales + self.log_means)
        errors = changes @ self.pulls / (1 + changes.sum(axis=1)).clip(LEAST_EVIDENCE)
        return np.asarray(errors.clip(-self.estimate, 1 - self.estimate))


def systematic(odds: Array, count: int, rng: np.random.Generator) -> tuple[Rows, Array]:
    """At most `count` rows by their `odds` (n,), and the factor on the weight of each."""
    spacing = odds.sum() / count
    marks = (np.arange(count) + rng.random()) * spacing
    taken, times = np.unique(np.searchsorted(np.cumsum(odds)[:-1], marks), return_counts=True)
    return taken, times * spacing / odds[taken]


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
