"""Condition a Gaussian process on censored data: values that are known only to lie within bounds.

Expectation propagation (Rasmussen and Williams, 2006, section 3.6) stands a noisy observation in
for each pair of bounds, so the result is an ordinary posterior. A label is a bound at zero.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.special import log_ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior

# A bound is left out if the posterior breaks it with less than this chance.
MET_BOUND = 1e-3
# All sites are updated at once, which oscillates unless it is damped.
PROPAGATION_PASSES, PROPAGATION_DAMPING = 16, 0.6
# In standard deviations. A bound that is missed by more is taken to be missed by this.
FARTHEST_BOUND = 300.0
# Relative to the prior's. A site with none would need infinite noise.
LEAST_SITE_PRECISION = 1e-6


class Censored(NamedTuple):
    """What is known of n values, each (n,). Equal bounds are a measurement."""

    lower: Array
    upper: Array
    noise: Array  # a variance

    @classmethod
    def labels(cls, positive: Mask, negative: Mask) -> "Censored":
        """Values of which only the sign is known, or nothing."""
        lower, upper = np.where(positive, 0.0, -np.inf), np.where(negative, 0.0, np.inf)
        return cls(lower, upper, np.full(len(lower), tuning.LABEL_NOISE))

    def take(self, rows: Rows) -> "Censored":
        return Censored(*(each[rows] for each in self))

    def only(self, known: Mask) -> "Censored":
        """With nothing known of the other values."""
        lower, upper = np.where(known, self.lower, -np.inf), np.where(known, self.upper, np.inf)
        return Censored(lower, upper, self.noise)

    def log_chance(self, mean: Array, variance: Array) -> Array:
        """(n,): that a normal value, with its noise, lies within the bounds."""
        std = np.sqrt(variance + self.noise)
        return _log_between((self.lower - mean) / std, (self.upper - mean) / std)


@dataclass(frozen=True, eq=False)
class Conditioned:
    posterior: Posterior
    mean: Array  # (n,): of each value, given all the others
    variance: Array  # (n,): likewise, without its noise
    log_measured: float  # the log-density of the measurements
    log_bounded: float  # the log-probability of the bounds, given the measurements

    @property
    def log_evidence(self) -> float:
        return self.log_measured + self.log_bounded


def condition(
    prior: Prior, x: Array, data: Censored, device: str, sizes: tuple[int, ...]
) -> Conditioned:
    """The posterior given `data` at coordinates x (n, d).

    Most bounds are met with room to spare. So they are taken in rounds, up to each of `sizes` in
    all, and each round adds those that the last posterior was least sure to meet.
    """
    is_exact = data.lower == data.upper
    exact, rest = np.flatnonzero(is_exact), np.flatnonzero(~is_exact)
    measured = Posterior.of(prior, x[exact], data.lower[exact], data.noise[exact], device)
    posterior, taken, log_taken, noises = measured, rest[:0], 0.0, data.noise[exact]
    mean, variance = np.empty((2, len(x)))
    for size in (*sizes, 0):
        mean[rest], variance[rest] = posterior.predict(x[rest])
        log_rest = data.take(rest).log_chance(mean[rest], variance[rest])
        doubted = np.argsort(log_rest, kind="stable")[: (log_rest < -MET_BOUND).sum()]
        if not (size and len(doubted)):
            break
        if len(taken):
            doubted = doubted[: size - len(taken)]
        elif len(doubted) > size:  # The prior may doubt one kind of label, yet both are needed.
            spread = np.linspace(size // 2, len(doubted) - 1, size - size // 2).astype(np.intp)
            doubted = np.concatenate([doubted[: size // 2], doubted[spread]])
        taken, rest = np.concatenate([taken, rest[doubted]]), np.delete(rest, doubted)
        sites = _propagate(measured.mean(x[taken]), measured.covariance(x[taken]), data.take(taken))
        posterior = measured.extend(x[taken], sites.values, sites.noise)
        log_taken, noises = sites.log_evidence, np.concatenate([data.noise[exact], sites.noise])

    rows = np.concatenate([exact, taken])
    mean[rows], with_noise = posterior.leave_one_out()
    variance[rows] = posterior.floored(with_noise - noises)
    log_measured = (
        np.log(measured.whitener.diagonal()).sum() - measured.residuals @ measured.residuals / 2
    )
    return Conditioned(posterior, mean, variance, log_measured, log_taken + log_rest.sum())


class _Sites(NamedTuple):
    values: Array
    noise: Array
    log_evidence: float


def _propagate(mean: Array, covariance: Array, data: Censored) -> _Sites:
    """Observations that do for a normal vector (m,) what the bounds on it do."""
    # In units of each value's own spread, so that one floor suits them all.
    scale = np.sqrt(covariance.diagonal() + data.noise)
    covariance = covariance / np.outer(scale, scale)
    noise = data.noise / scale**2
    lower, upper = (data.lower - mean) / scale, (data.upper - mean) / scale
    floor, damping = LEAST_SITE_PRECISION, PROPAGATION_DAMPING
    precision, shift = np.full(len(mean), floor), np.zeros(len(mean))
    for _ in range(PROPAGATION_PASSES):
        root = np.sqrt(precision)
        factor = cholesky(np.eye(len(mean)) + root[:, None] * covariance * root, lower=True)
        whitener = lapack.dtrtri(factor, lower=True)[0] * root
        # The cavity of a site is its leave-one-out prediction.
        values, diagonal = shift / precision, np.einsum("ij,ij->j", whitener, whitener)
        residuals = whitener @ values
        cavity = values - residuals @ whitener / diagonal
        cavity_variance = np.maximum(1 / diagonal - 1 / precision, 1e-3 * noise)
        spread = np.sqrt(cavity_variance + noise)
        log_chance, pull, narrowing = _truncated(
            (lower - cavity) / spread, (upper - cavity) / spread
        )
        log_evidence = (
            log_chance.sum()
            + np.sum((values - cavity) ** 2 * diagonal - np.log(diagonal / precision)) / 2
            - np.log(factor.diagonal()).sum()
            - residuals @ residuals / 2
        )
        sites = _Sites(mean + scale * values, scale**2 / precision, float(log_evidence))
        curvature = narrowing / spread**2
        shrink = np.maximum(1 - curvature * cavity_variance, 1e-6)
        precision += damping * (np.maximum(curvature / shrink, floor) - precision)
        shift += damping * ((pull / spread + curvature * cavity) / shrink - shift)
    return sites


def _truncated(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Of a standard normal within bounds: the log-chance of that, its mean and 1 - variance."""
    # Bounds that are absurdly far from the prediction would leave no digits.
    far = FARTHEST_BOUND
    excess = np.maximum(lower - far, 0) + np.minimum(upper + far, 0)
    ends = np.array([np.minimum(lower - excess, far), np.maximum(upper - excess, -far)])
    ends = ends.clip(-2 * far, 2 * far)
    ends[1] = np.maximum(ends[1], ends[0] + 1e-6)
    log_chance = _log_between(*ends)
    heights = np.exp(-(ends**2) / 2 - log_chance) / math.sqrt(2 * math.pi)
    mean = heights[0] - heights[1]
    return log_chance, mean, np.clip(((mean - ends) * heights * [[1], [-1]]).sum(axis=0), 0, 1)


def _log_between(lower: Array, upper: Array) -> Array:
    """log(Phi(upper) - Phi(lower)), worked out in the lower tail, which keeps its digits."""
    is_high = lower > -upper
    low, high = log_ndtr(np.where(is_high, [-upper, -lower], [lower, upper]))
    return high + np.log(-np.expm1(np.minimum(low - high, -1e-16)))
