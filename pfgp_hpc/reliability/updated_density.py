"""An importance density for inputs that observations have narrowed, perhaps to several places.

It is found by cross-entropy too, but with Gaussians that may be as thin as a measurement is exact.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.reliability.directions import failure_directions
from pfgp_hpc.reliability.importance_sampling import (
    COMPONENT_COUNTS,
    FITTING_SHARE,
    NEGLIGIBLE_WEIGHT,
    Component,
    Density,
    mixture_of,
    spread_out,
    temper,
    widest,
)
from pfgp_hpc.reliability.likelihood import Likelihood
from pfgp_hpc.reliability.mixture import Mixture

# The points of one round. Each round can narrow the density about tenfold in volume.
PILOT_SIZE, MOST_ROUNDS = 2**13, 24
EM_STEPS = 4
# A fitted variance is widened by the first factor. A share of each component goes to a copy that is
# wider by the second, as the tail of a failure region is longer than a Gaussian's.
WIDENING, COPY_WIDENING, COPY_SHARE = 1.3, 5.0, 0.25
LEAST_VARIANCE = 1e-14


def narrow_density(
    log_target: Callable[[Array], Array],
    uniforms: Array,
    rng: np.random.Generator,
    basis: Array | None,
) -> Density:
    """Near the inputs' density times the target. The other arguments are `cross_entropy`'s."""
    dimension = uniforms.shape[1] - 1 if basis is None else basis.shape[1]
    mixture = widest(dimension, basis)
    for round_ in range(MOST_ROUNDS):
        points, log_weights = mixture.draw((uniforms + rng.random(uniforms.shape[1])) % 1)
        weights, power = temper(log_weights + log_target(points))
        density = _fit(points if basis is None else points @ basis.T, weights, rng)
        if basis is not None:
            density = tuple(replace(each, basis=tuple(basis.ravel().tolist())) for each in density)
        if round_ and power == 1:
            break
        mixture = mixture_of(density, dimension)
    return density


def informed_directions(
    likelihood: Likelihood, height: Callable[[Array], Array], pilot: Array, rng: np.random.Generator
) -> Array:
    """As `failure_directions`, but those in which an observation changes come first."""
    dimension, rows = pilot.shape[1], [failure_directions(height, pilot, rng)]
    rows[0] = rows[0] / np.arange(1, len(rows[0]) + 1)[:, None]
    steps = 0.1 * np.eye(dimension)
    for point, weight in zip([np.zeros(dimension), *pilot[:4]], [10, 1, 1, 1, 1], strict=True):
        slopes = likelihood.residuals(point + steps) - likelihood.residuals(point - steps)
        rows.append(weight * slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300))
    return np.linalg.svd(np.vstack(rows), full_matrices=False)[2][: tuning.SHAPED_DIRECTIONS]


def _fit(points: Array, weights: Array, rng: np.random.Generator) -> Density:
    """With the number of components that does best on the points (n, k) that are left out."""
    heavy = weights > NEGLIGIBLE_WEIGHT / len(weights)
    points, weights = points[heavy], weights[heavy]
    used = rng.random(len(points)) < FITTING_SHARE
    seeds, fits, losses = spread_out(points[used], weights[used], rng), [], list[float]()
    for size in COMPONENT_COUNTS:
        nearest = (points[used] @ seeds[:size].T - (seeds[:size] ** 2).sum(axis=1) / 2).argmax(
            axis=1
        )
        fit = _maximised(points[used], weights[used] * (nearest == np.arange(size)[:, None]))
        for _ in range(EM_STEPS if size > 1 else 0):
            fit = _maximised(points[used], weights[used] * _memberships(fit, points[used]))
        fits.append(fit)
        losses.append(float(weights[~used] @ fit.log_weights(points[~used])))
        if np.argmin(losses) < len(losses) - 2:  # More have twice done no better.
            break
    best = _maximised(points, weights * _memberships(fits[np.argmin(losses)], points))
    shares, triangle = (
        np.sqrt(best.shares) / np.sqrt(best.shares).sum(),
        np.tril_indices(len(points.T)),
    )
    density = []
    for share, centre, factor in zip(shares.tolist(), best.centres, best.factors, strict=True):
        variances, axes = np.linalg.eigh(factor @ factor.T)
        wider = np.maximum(np.minimum(COPY_WIDENING * variances, 1), variances)
        for part, own in ((1 - COPY_SHARE, factor), (COPY_SHARE, _factor(wider, axes))):
            density.append(
                Component(part * share, tuple(centre.tolist()), tuple(own[triangle].tolist()))
            )
    return tuple(density)


def _memberships(mixture: Mixture, points: Array) -> Array:
    """(K, n): the chance that each point (n, k) is from each component."""
    whitened = np.linalg.inv(mixture.factors) @ (points.T - mixture.centres[:, :, None])
    log_scales = np.log(mixture.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
    heights = (np.log(mixture.shares) - log_scales)[:, None]
    return softmax(heights - np.einsum("kij,kij->kj", whitened, whitened) / 2, axis=0)


def _maximised(points: Array, members: Array) -> Mixture:
    """The Gaussians of the points (n, k), with a row of weights (K, n) for each."""
    members = members[members.sum(axis=1) > 1e-9]
    shares, size = members.sum(axis=1), points.shape[1]
    centres, factors = members @ points / shares[:, None], []
    whole = np.atleast_2d(np.cov(points.T, aweights=members.sum(axis=0), bias=True))
    for own, centre in zip(members / shares[:, None], centres, strict=True):
        few = size * (own @ own)  # the dimension over the effective number of points
        borrowed = (few / (1 + few)) ** 2
        covariance = (own * (points - centre).T) @ (points - centre)
        variances, axes = np.linalg.eigh((1 - borrowed) * covariance + borrowed * whole)
        # Chance spreads the variances about 1 by so much (Marchenko and Pastur).
        least, most = max(1 - few**0.5, 0.3) ** 2, 1 + few**0.5
        variances = np.minimum(WIDENING * variances / least, np.maximum(variances / most, 1))
        factors.append(_factor(variances, axes))
    return Mixture(centres, np.array(factors), shares / shares.sum())


def _factor(variances: Array, axes: Array) -> Array:
    """(k, k): the Cholesky factor of the covariance that has these eigenvalues and vectors."""
    upper = np.linalg.qr((axes * np.sqrt(variances.clip(LEAST_VARIANCE))).T).R
    return np.asarray(upper.T * np.sign(upper.diagonal()))
