"""Cross-entropy importance sampling (Rubinstein, 1999) with a defensive mixture (Hesterberg, 1995).

It finds a density for the integration nodes that covers rare failures, in all their regions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.reliability.mixture import Mixture, shaped_directions

# Each round reaches about three standard deviations further, and scores end at nine.
CROSS_ENTROPY_ROUNDS = 6
# Weights are tempered, by powers of this step, until this share of the points counts. The search
# ends once they need no power below the last figure.
TEMPERING_STEP, LEAST_EFFECTIVE_SHARE, FINAL_POWER = 0.7, 1 / 16, 0.6
# The numbers of components that are tried, and the share of the points that fits them. The other
# points choose between them.
COMPONENT_COUNTS, FITTING_SHARE = (1, 2, 4, 8, 16), 0.6
# A point with less than this share of the average weight would only cost time.
NEGLIGIBLE_WEIGHT = 1e-2
# Seeds from k-means++ are near their regions already, and the density need not be exact.
MIXTURE_STEPS = 4
# A fitted covariance is blended with the identity by at least the rest: tails must stay wide.
MOST_COVARIANCE_TRUST = 0.8
# The defensive part: the inputs' own density, and copies that are wide enough to reach these
# radii. They bound every weight, and see regions that the fitted components have missed.
DEFENSIVE_RADII, DEFENSIVE_SHARES = (0.0, 3.0, 7.0), (0.15, 0.05, 0.05)
# A wider copy would put most of its points past the farthest score.
WIDEST_DEFENSIVE_SCALE = 3.5
# The last density is kept, and with it the sweeps of its nodes, unless its weights have a second
# moment this much larger than a new one's. The error of integration is then at most a tenth more.
KEPT_DENSITY_MOMENT = 1.2
# Any density is valid, so it is rounded to this many decimals, which keeps the state small.
DENSITY_DECIMALS = 3


@dataclass(frozen=True)
class Component:
    """A Gaussian of an importance density."""

    share: float
    centre: tuple[float, ...]  # (k,)
    factor: tuple[float, ...]  # the lower triangle of its covariance's Cholesky factor, by rows
    # Among many inputs: its k directions (k d,), and its standard deviation in the others.
    basis: tuple[float, ...] = ()
    scale: float = 1.0
    # Which of two its nodes come from. On the sequence that it was fitted to, it would be biased.
    sequence: int = 0


# The components that were fitted, as they are stored. None at all is the inputs' own density.
Density = tuple[Component, ...]
PLAIN: Density = ()


def mixture_of(density: Density, dimension: int) -> Mixture:
    """The fitted components together with the defensive ones."""
    if density == PLAIN:
        return Mixture.standard(dimension)
    shaped = shaped_directions(dimension)
    shares, centres, triangles, bases, scales, _ = map(
        np.array, zip(*(vars(c).values() for c in density), strict=True)
    )
    factors = np.zeros((len(density), shaped, shaped))
    factors[:, *np.tril_indices(shaped)] = triangles
    others = (bases.reshape(len(density), shaped, -1), scales) if shaped < dimension else ()
    defensive = np.array(DEFENSIVE_SHARES)
    fitted = Mixture(centres, factors, shares / shares.sum(), *others)
    return fitted.blend(_defensive(dimension, defensive), defensive.sum())


def basis_of(density: Density) -> Array | None:
    """(k, d): the directions in which it is shaped, unless that is all."""
    if density == PLAIN or not density[0].basis:
        return None
    return np.reshape(density[0].basis, (len(density[0].centre), -1))


def cross_entropy(
    log_chance: Callable[[Array], Array],
    uniforms: Array,
    rng: np.random.Generator,
    earlier: Density = PLAIN,
    basis: Array | None = None,
) -> Density:
    """A density near the inputs' times the chance of failure, or `earlier` if it is about as good.

    The search starts wide in every direction, so it does not depend on which way the limit
    state slopes at the mean. The `uniforms` for n draws are shifted and used anew in each round.
    Among many inputs it is shaped only along the rows of `basis` (k, d).
    """
    dimension = uniforms.shape[1] - 1 if basis is None else basis.shape[1]

    def draw(mixture: Mixture) -> tuple[Array, Array]:
        points, log_weights = mixture.draw((uniforms + rng.random(uniforms.shape[1])) % 1)
        return points, log_weights + log_chance(points)

    mixture = widest(dimension, basis)
    for round_ in range(CROSS_ENTROPY_ROUNDS):
        points, log_terms = draw(mixture)
        weights, power = temper(log_terms)
        density = fit_density(points, weights, rng, basis)
        mixture = mixture_of(density, dimension)
        if round_ and power > FINAL_POWER:
            break
    if earlier == PLAIN:
        return density
    # The second moments of both, on points of the new one, which has seen any new region.
    points, log_terms = draw(mixture)
    new, old = (
        logsumexp(log_terms + each.log_weights(points))
        for each in (mixture, mixture_of(earlier, dimension))
    )
    return earlier if old <= new + math.log(KEPT_DENSITY_MOMENT) else density


def widest(dimension: int, basis: Array | None) -> Mixture:
    """Where a search begins: the defensive components alone."""
    shares = np.ones(len(DEFENSIVE_RADII))
    if basis is None:
        return _defensive(dimension, shares)
    bases = np.tile(basis, (len(shares), 1, 1))
    return replace(_defensive(len(basis), shares), bases=bases, scales=np.ones(len(shares)))


def fit_density(
    points: Array, weights: Array, rng: np.random.Generator, basis: Array | None = None
) -> Density:
    """One that fits points (n, d) with weights (n,) that sum to 1, along any `basis` (k, d)."""
    if basis is not None:
        along, others = points @ basis.T, basis.shape[1] - len(basis)
        across = weights @ ((points**2).sum(axis=1) - (along**2).sum(axis=1))
        rest: dict[str, Any] = {
            "basis": tuple(basis.ravel().tolist()),
            "scale": math.sqrt(across / others),
        }
        return tuple(replace(each, **rest) for each in fit_density(along, weights, rng))
    fitted, farthest = _fit(points, weights, rng), tuning.FARTHEST_SCORE
    radii = np.linalg.norm(fitted.centres, axis=1, keepdims=True)
    centres = fitted.centres * farthest / np.maximum(radii, farthest)
    factors = fitted.factors[:, *np.tril_indices(points.shape[1])]
    shares = np.sqrt(fitted.shares)  # Minor regions get more than their part.

    def rounded(values: Array) -> tuple[float, ...]:
        return tuple(values.round(DENSITY_DECIMALS).tolist())

    return tuple(map(Component, shares.tolist(), map(rounded, centres), map(rounded, factors)))


def _defensive(dimension: int, shares: Array) -> Mixture:
    scales = np.sqrt(1 + np.square(DEFENSIVE_RADII) / dimension)
    scales = np.minimum(scales, WIDEST_DEFENSIVE_SCALE)
    return Mixture.centred(dimension, scales, shares)


def temper(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to 1, raised to a power below 1 if too few would count; and that power."""
    power, shifted = 1.0, log_weights - log_weights.max()
    while True:
        weights = np.exp(power * shifted)
        weights /= weights.sum()
        if 1 / (weights @ weights) >= LEAST_EFFECTIVE_SHARE * len(weights) or power < 1e-300:
            return weights, power
        power *= TEMPERING_STEP


def _fit(points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    """A mixture that fits weighted points (n, d).

    It has the number of centres that does best on points left out: in many dimensions, a centre
    too many fits noise and spreads the weights over orders of magnitude.
    """
    heavy = weights > NEGLIGIBLE_WEIGHT / len(weights)
    points, weights = points[heavy], weights[heavy]
    used = rng.random(len(points)) < FITTING_SHARE
    seeds = spread_out(points[used], weights[used], rng)
    fits = [_refine(seeds[:size], points[used], weights[used]) for size in COMPONENT_COUNTS]
    best = min(fits, key=lambda fit: weights[~used] @ fit.log_weights(points[~used]))
    return _refine(best.centres, points, weights)


def spread_out(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """First guesses at centres as in k-means++, so that every region gets one early."""
    seeds, distance = [], np.full(len(points), 1e6)
    for _ in range(COMPONENT_COUNTS[-1]):
        odds = np.cumsum(weights * distance)
        seeds.append(points[np.searchsorted(odds[:-1], rng.random() * odds[-1])])
        distance = np.minimum(distance, ((points - seeds[-1]) ** 2).sum(axis=1))
    return np.array(seeds)


def _refine(centres: Array, points: Array, weights: Array) -> Mixture:
    """A few steps of expectation-maximisation with unit Gaussians, which are then given shapes."""
    shares, dimension = np.ones(len(centres)), points.shape[1]
    for _ in range(MIXTURE_STEPS):
        terms = centres @ points.T + (np.log(shares) - (centres**2).sum(axis=1) / 2)[:, None]
        members = np.exp(terms - terms.max(axis=0))
        members *= weights / members.sum(axis=0)
        shares = members.sum(axis=1) + 1e-12
        centres = members @ points / shares[:, None]
    members /= shares[:, None]
    offsets = points - centres[:, None]
    covariances = (members[:, :, None] * offsets).swapaxes(1, 2) @ offsets
    # A shape is believed as far as the points can tell it, and never wholly: tails must stay wide.
    trust = MOST_COVARIANCE_TRUST / (1 + (members**2).sum(axis=1) * dimension**2 / 2)[:, None, None]
    covariances = trust * covariances + (1 - trust) * np.eye(dimension)
    return Mixture(centres, np.linalg.cholesky(covariances), shares / shares.sum())
