"""Cross-entropy importance sampling (Rubinstein, 1999) with a defensive mixture (Hesterberg, 1995).

It finds a density for the integration nodes that covers rare failures, in all their regions.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.reliability.mixture import Mixture


def cross_entropy(
    log_chance: Callable[[Array], Array], uniforms: Array, rng: np.random.Generator
) -> Mixture:
    """A mixture near the standard density times the chance of failure, by cross-entropy.

    The search starts wide in every direction, so it does not depend on which way the limit
    state slopes at the mean. `uniforms` (n, d + 1) are shifted and used anew in each round.
    """
    dimension = uniforms.shape[1] - 1
    mixture = _defensive(dimension, np.ones(len(tuning.DEFENSIVE_RADII)))
    for round_ in range(tuning.CROSS_ENTROPY_ROUNDS):
        points, log_weights = mixture.draw((uniforms + rng.random(dimension + 1)) % 1)
        weights, power = _temper(log_weights + log_chance(points))
        mixture = fit_density(points, weights, rng)
        if round_ and power > tuning.FINAL_POWER:
            break
    return mixture


def fit_density(points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    """A defensive mixture that fits points (n, d) with weights (n,) that sum to 1."""
    fitted = _fit(points, weights, rng)
    radii = np.linalg.norm(fitted.centres, axis=1, keepdims=True)
    shares = np.sqrt(fitted.shares)  # Minor regions get more than their part.
    farthest, defensive = tuning.FARTHEST_SCORE, np.array(tuning.DEFENSIVE_SHARES)
    return replace(
        fitted,
        centres=fitted.centres * farthest / np.maximum(radii, farthest),
        shares=shares / shares.sum(),
    ).blend(_defensive(points.shape[1], defensive), defensive.sum())


def _defensive(dimension: int, shares: Array) -> Mixture:
    scales = np.sqrt(1 + np.square(tuning.DEFENSIVE_RADII) / dimension)
    scales = np.minimum(scales, tuning.WIDEST_DEFENSIVE_SCALE)
    return Mixture.centred(dimension, scales, shares)


def _temper(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to 1, raised to a power below 1 if too few would count; and that power."""
    power, shifted = 1.0, log_weights - log_weights.max()
    while True:
        weights = np.exp(power * shifted)
        weights /= weights.sum()
        if 1 / (weights @ weights) >= tuning.LEAST_EFFECTIVE_SHARE * len(weights) or power < 1e-12:
            return weights, power
        power *= tuning.TEMPERING_STEP


def _fit(points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    """A mixture that fits weighted points (n, d).

    It has the number of centres that does best on points left out: in many dimensions, a centre
    too many fits noise and spreads the weights over orders of magnitude.
    """
    heavy = weights > tuning.NEGLIGIBLE_WEIGHT / len(weights)
    points, weights = points[heavy], weights[heavy]
    used = rng.random(len(points)) < tuning.FITTING_SHARE
    seeds = _spread_out(points[used], weights[used], rng)
    fits = [_refine(seeds[:size], points[used], weights[used]) for size in tuning.COMPONENT_COUNTS]
    best = min(fits, key=lambda fit: weights[~used] @ fit.log_weights(points[~used]))
    return _refine(best.centres, points, weights)


def _spread_out(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """First guesses at centres as in k-means++, so that every region gets one early."""
    seeds, distance = [], np.full(len(points), 1e6)
    for _ in range(tuning.COMPONENT_COUNTS[-1]):
        odds = np.cumsum(weights * distance)
        seeds.append(points[np.searchsorted(odds[:-1], rng.random() * odds[-1])])
        distance = np.minimum(distance, ((points - seeds[-1]) ** 2).sum(axis=1))
    return np.array(seeds)


def _refine(centres: Array, points: Array, weights: Array) -> Mixture:
    """A few steps of expectation-maximisation with unit Gaussians, which are then given shapes."""
    shares, dimension = np.ones(len(centres)), points.shape[1]
    for _ in range(tuning.MIXTURE_STEPS):
        terms = centres @ points.T + (np.log(shares) - (centres**2).sum(axis=1) / 2)[:, None]
        members = np.exp(terms - terms.max(axis=0))
        members *= weights / members.sum(axis=0)
        shares = members.sum(axis=1) + 1e-12
        centres = members @ points / shares[:, None]
    members /= shares[:, None]
    offsets = points - centres[:, None]
    covariances = (members[:, :, None] * offsets).swapaxes(1, 2) @ offsets
    # A shape is believed as far as the points can tell it, and never wholly: tails must stay wide.
    trust = (
        tuning.MOST_COVARIANCE_TRUST
        / (1 + (members**2).sum(axis=1) * dimension**2 / 2)[:, None, None]
    )
    covariances = trust * covariances + (1 - trust) * np.eye(dimension)
    return Mixture(centres, np.linalg.cholesky(covariances), shares / shares.sum())
