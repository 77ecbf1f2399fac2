"""Find a density for the nodes that follows rare failures, in all their regions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfgp_hpc.method.coordinates import FARTHEST
from pfgp_hpc.method.mixture import Mixture
from pfgp_hpc.method.protocol import Array

_CENTRE_COUNTS = (1, 2, 4, 8, 16)
_ROUNDS = 6
_LEAST_EFFECTIVE = 1 / 16
# Shares are kept for the inputs' own density and for copies of it that are wide enough to reach
# these radii. They bound every weight, and see regions that the fitted centres have missed.
_DEFENCE_RADII = np.array([0.0, 3.0, 7.0])
_DEFENCE_SHARES = np.array([0.15, 0.05, 0.05])
_WIDEST = 3.5
_MOST_TRUST = 0.8


def follow(
    log_chance: Callable[[Array], Array], uniforms: Array, rng: np.random.Generator
) -> Mixture:
    """A mixture near the standard density times the chance of failure, by cross-entropy.

    The search starts wide in every direction, so it does not depend on which way the margin
    slopes at the mean. `uniforms` (n, d + 1) are shifted and used anew in each round.
    """
    dimension = uniforms.shape[1] - 1
    mixture = _defence(dimension, np.ones(len(_DEFENCE_RADII)))
    for round_ in range(_ROUNDS):
        points, log_weights = mixture.draw((uniforms + rng.random(dimension + 1)) % 1)
        weights, power = _temper(log_weights + log_chance(points))
        mixture = around(points, weights, rng)
        if round_ and power > 0.6:
            break
    return mixture


def around(points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    """A defended mixture that fits points (n, d) with weights (n,) that sum to 1."""
    fitted = _fit(points, weights, rng)
    radii = np.linalg.norm(fitted.centres, axis=1, keepdims=True)
    shares = np.sqrt(fitted.shares)  # Minor regions get more than their part.
    return replace(
        fitted,
        centres=fitted.centres * FARTHEST / np.maximum(radii, FARTHEST),
        shares=shares / shares.sum(),
    ).blend(_defence(points.shape[1], _DEFENCE_SHARES), _DEFENCE_SHARES.sum())


def _defence(dimension: int, shares: Array) -> Mixture:
    scales = np.minimum(np.sqrt(1 + _DEFENCE_RADII**2 / dimension), _WIDEST)
    return Mixture.centred(dimension, scales, shares)


def _temper(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to 1, raised to a power below 1 if too few would count; and that power."""
    power, shifted = 1.0, log_weights - log_weights.max()
    while True:
        weights = np.exp(power * shifted)
        weights /= weights.sum()
        if 1 / (weights @ weights) >= _LEAST_EFFECTIVE * len(weights) or power < 1e-12:
            return weights, power
        power *= 0.7


def _fit(points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    """A mixture that fits weighted points (n, d).

    It has the number of centres that does best on points left out: in many dimensions, a centre
    too many fits noise and spreads the weights over orders of magnitude.
    """
    heavy = weights > 1e-2 / len(weights)
    points, weights = points[heavy], weights[heavy]
    used = rng.random(len(points)) < 0.6
    seeds = _spread_out(points[used], weights[used], rng)
    fits = [_refine(seeds[:size], points[used], weights[used]) for size in _CENTRE_COUNTS]
    best = min(fits, key=lambda fit: weights[~used] @ fit.log_weights(points[~used]))
    return _refine(best.centres, points, weights)


def _spread_out(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """First guesses at centres as in k-means++, so that every region gets one early."""
    seeds, distance = [], np.full(len(points), 1e6)
    for _ in range(_CENTRE_COUNTS[-1]):
        odds = np.cumsum(weights * distance)
        seeds.append(points[np.searchsorted(odds[:-1], rng.random() * odds[-1])])
        distance = np.minimum(distance, ((points - seeds[-1]) ** 2).sum(axis=1))
    return np.array(seeds)


def _refine(centres: Array, points: Array, weights: Array) -> Mixture:
    """A few steps of expectation-maximisation with unit Gaussians, which are then given shapes."""
    shares, dimension = np.ones(len(centres)), points.shape[1]
    for _ in range(4):
        terms = centres @ points.T + (np.log(shares) - (centres**2).sum(axis=1) / 2)[:, None]
        members = np.exp(terms - terms.max(axis=0))
        members *= weights / members.sum(axis=0)
        shares = members.sum(axis=1) + 1e-12
        centres = members @ points / shares[:, None]
    members /= shares[:, None]
    offsets = points - centres[:, None]
    covariances = (members[:, :, None] * offsets).swapaxes(1, 2) @ offsets
    # A shape is believed as far as the points can tell it, and never wholly: tails must stay wide.
    trust = _MOST_TRUST / (1 + (members**2).sum(axis=1) * dimension**2 / 2)[:, None, None]
    covariances = trust * covariances + (1 - trust) * np.eye(dimension)
    return Mixture(centres, np.linalg.cholesky(covariances), shares / shares.sum())
