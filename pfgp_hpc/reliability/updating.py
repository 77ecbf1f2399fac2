"""Bayesian updating on the nodes: P = E[likelihood x failure] / E[likelihood] (Straub, 2011)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chdtrc, logsumexp, ndtr, ndtri

from pfgp_hpc.core import Array, Rows
from pfgp_hpc.reliability.likelihood import Likelihood

# With fewer effective nodes than this, nothing is known of the updated distribution.
FEWEST_EFFECTIVE_NODES = 100
# The observations' misfit is judged at so many nodes.
MISFIT_NODES = 256
# Observations that are less plausible than the first figure get a warning, and than the second no
# answer: the inputs would lie where the nodes end.
IMPLAUSIBLE, IMPOSSIBLE = 1e-3, 1e-12


@dataclass(frozen=True)
class Shift:
    """How far the observations have moved the inputs. By default there are none."""

    log_evidence: float = 0.0  # of the mean likelihood
    distance: float = 0.0  # in standard normal space

    def before(self, probability: float) -> float:
        """The least prior probability of a half-space that now has this one."""
        if not (self.distance and probability):
            return probability
        moved = float(ndtr(ndtri(min(probability, 1)) - self.distance))
        return max(probability * math.exp(self.log_evidence), moved, 1e-300)

    def after(self, probability: float) -> float:
        """The inverse of `before`."""
        if not self.distance:
            return probability
        return min(self.at_most(probability), float(ndtr(ndtri(probability) + self.distance)))

    def at_most(self, probability: float) -> float:
        """As `after`, for a region of any shape."""
        return min(probability * math.exp(min(-self.log_evidence, 700)), 1.0)


@dataclass(frozen=True, eq=False)
class Update:
    """The likelihood on N nodes."""

    likelihood: Likelihood
    points: Array  # (N, d)
    log_ratios: Array  # (N,): of the prior density over the one that they were drawn from
    log_means: Array  # (N,): of the likelihood, over the surrogates' errors
    log_squares: Array  # (N,): likewise, of its square

    @classmethod
    def of(cls, likelihood: Likelihood | None, points: Array, ratios: Array) -> Self | None:
        if likelihood is None:
            return None
        moments = likelihood.moments(points).sum(axis=1)
        return cls(likelihood, points, np.log(ratios.clip(1e-300)), *moments)

    def __add__(self, later: "Update") -> "Update":
        names = "points", "log_ratios", "log_means", "log_squares"
        joined = (np.concatenate([getattr(self, k), getattr(later, k)]) for k in names)
        return Update(self.likelihood, *joined)

    @cached_property
    def _log_total(self) -> float:
        return float(logsumexp(self.log_ratios + self.log_means))

    @cached_property
    def log_scales(self) -> Array:
        """(N,): with a log-likelihood added, the logarithm of each node's weight."""
        return self.log_ratios - self._log_total

    @cached_property
    def weights(self) -> Array:
        """(N,): the updated probability that each stands for. They sum to 1."""
        return np.exp(self.log_scales + self.log_means)

    @cached_property
    def doubts(self) -> Array:
        """(N,): the standard deviation of each weight, from the surrogates' errors."""
        share = -np.expm1(np.minimum(2 * self.log_means - self.log_squares, 0))
        return np.exp(np.minimum(self.log_scales + self.log_squares / 2, 100)) * np.sqrt(share)

    @property
    def is_resolved(self) -> bool:
        return bool(FEWEST_EFFECTIVE_NODES * (self.weights @ self.weights) <= 1)

    @cached_property
    def shift(self) -> Shift:
        """Several explanations move the inputs as far as they lie apart."""
        rows = self.equally_likely(2**12)
        mean = self.weights @ self.points
        widest = np.linalg.eigvalsh(np.atleast_2d(np.cov(self.points[rows].T)))[-1]
        by_chance = (1 + math.sqrt(len(mean) / len(np.unique(rows)))) ** 2
        distance = math.sqrt(mean @ mean + max(widest - by_chance, 0))
        return Shift(min(self._log_total - math.log(len(self.points)), 0.0), distance)

    @cached_property
    def plausibility(self) -> float:
        """About the chance, under the inputs, of observations that fit them as badly.

        It is a chi-squared test, which is exact for measurements of a linear model.
        """
        observations = self.likelihood.observations
        residuals = self.likelihood.residuals(self.points[self.equally_likely(MISFIT_NODES)])
        misfit = self.shift.distance**2
        for each, own in zip(observations, np.median(residuals, axis=1).tolist(), strict=True):
            if each.std and (each.is_measured or own > 0):
                misfit += min(abs(own) / each.std, 1e3) ** 2
        chance = float(chdtrc(len(observations), misfit))
        bounds_alone = not any(each.is_measured for each in observations)
        # A bound that nothing meets moves the inputs nowhere.
        is_unmet = self.shift.log_evidence < -50 * len(observations) - misfit
        return math.exp(self.shift.log_evidence) if bounds_alone or is_unmet else chance

    def equally_likely(self, count: int) -> Rows:
        """(count,): rows, each as often as it weighs."""
        marks = (np.arange(count) + 0.5) / count
        return np.searchsorted(np.cumsum(self.weights)[:-1], marks)
