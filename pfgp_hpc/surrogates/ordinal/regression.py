"""Fit the ordinal model by variational inference, and predict the chance of failure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr, logsumexp, ndtr

from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.surrogates.ordinal.basis import Basis, joined
from pfgp_hpc.surrogates.ordinal.classes import Classes
from pfgp_hpc.surrogates.ordinal.likelihood import (
    Likelihood,
    Parameters,
    angle_of,
    cuts_of,
    scale_of,
)

# The prior's standard deviations: of the constants, of each stretch, and of the skew and the tails.
CONSTANT_PRIORS, STRETCH_PRIOR, SHAPE_PRIORS = (10.0, 1.5), 0.4, (0.4, 0.4)
# A block's own is learnt. It is drawn towards these, as if by so many observations.
SLOPE_PRIOR, LOCATION_PRIOR, SCALE_PRIOR, PRIOR_WEIGHT = 1.0, 0.15, 0.25, 0.1
# It stays within this factor of them.
MOST_GROWTH = 20
# The fit takes at most so many steps, and ends once one gains less than this.
MOST_STEPS, LEAST_GAIN = 80, 0.03
POSTERIOR_DRAWS = 64
# A tail is heavy if it reaches so many times as far as a normal one, at a normal score of 3.
HEAVY_TAIL = 1.25
_POINTS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class OrdinalModel:
    """S draws from the posterior. A run fails if its limit state is at least a `threshold`."""

    basis: Basis
    classes: Classes
    draws: Parameters

    @property
    def knows_values(self) -> bool:
        """False if the runs only pass or fail, and tell nothing of how far they are from that."""
        return len(self.classes.bounds) > 1

    @cached_property
    def has_heavy_tail(self) -> bool:
        """Of the noise, towards failure; or may have, for all that the runs tell."""
        if not self.knows_values:
            return True
        skew, log_lightness = self.draws.shape.mean(axis=1)
        lightness = np.exp(log_lightness)
        median, near, far = np.sinh((np.arcsinh([0, 1, 3]) + skew) / lightness)
        return bool(far - median > HEAVY_TAIL * 3 * (near - median))

    def scores(self, points: Array, threshold: float) -> Array:
        """(n, S): Phi of it is the chance that a run at each of the points (n, d) fails."""
        own, level = self.draws, np.array([self.classes.level(threshold)])
        # To first order, as the posterior has it. The location would not make up for the rest.
        centre = own.stretches.mean(axis=1)
        cut, slopes = cuts_of(self.classes.covered(level), centre)
        cut = cut + slopes @ (own.stretches - centre[:, None])

        def of(points: Array) -> Array:
            location, scale = (joined(each, len(points)) for each in self.basis(points))
            noise = (cut - location @ own.location) / scale_of(scale @ own.scale)
            return -np.sinh(angle_of(noise, own.shape))

        tiles = np.array_split(points, len(points) // _POINTS_AT_ONCE + 1)
        return np.concatenate(parallel_map(of, tiles))

    def chances(self, points: Array, threshold: float) -> Array:
        """(n,): that chance, over the posterior."""
        return np.asarray(ndtr(self.scores(points, threshold)).mean(axis=1))

    def log_chances(self, points: Array, threshold: float) -> Array:
        """(n,): its logarithm, also where it would underflow."""
        return logsumexp(log_ndtr(self.scores(points, threshold)), axis=1, b=1 / POSTERIOR_DRAWS)


def fit(
    coordinates: Coordinates, points: Array, g: Array, rng: np.random.Generator
) -> OrdinalModel:
    """To runs at the points (n, d), with limit states (n,). No point need be repeated."""
    basis, classes = Basis(coordinates, points), Classes(g)
    blocks = basis(points)
    location, scale = (joined(each, len(g)) for each in blocks)
    likelihood = Likelihood(location, scale, classes)
    vector, root = _posterior(likelihood, _Prior(*blocks, classes.guess))
    normals = rng.standard_normal((len(vector), POSTERIOR_DRAWS // 2))
    errors = root @ normals
    draws = likelihood.parts(vector[:, None] + np.hstack([errors, -errors]))
    return OrdinalModel(basis, classes, draws)


class _Prior:
    """Independent normals. Each block's variance follows MacKay's update of the evidence."""

    def __init__(self, location: Sequence[Array], scale: Sequence[Array], guess: Array) -> None:
        stds, self._blocks = list[float](), list[tuple[slice, float]]()
        for constant, blocks, std in zip(
            CONSTANT_PRIORS, (location, scale), (LOCATION_PRIOR, SCALE_PRIOR), strict=True
        ):
            stds.append(constant)
            for size in (each.shape[1] for each in blocks):
                self._blocks.append((slice(len(stds), len(stds) + size), std))
                stds += [2 * std] * size
        self._blocks[0] = self._blocks[0][0], SLOPE_PRIOR
        stds[self._blocks[0][0]] = [SLOPE_PRIOR] * location[0].shape[1]
        self.mean = np.concatenate([np.zeros(len(stds)), guess, np.zeros(2)])
        if not len(guess):  # Pass or fail tells only the ratio of the location to the scale.
            start = 1 + sum(each.shape[1] for each in location)
            stds[start:], self._blocks = [0.01] * (len(stds) - start), self._blocks[: len(location)]
        self.precision = np.array([*stds, *[STRETCH_PRIOR] * len(guess), *SHAPE_PRIORS]) ** -2

    def loss(self, vector: Array) -> float:
        return float(self.precision @ (vector - self.mean) ** 2) / 2

    def learn(self, vector: Array, variances: Array) -> None:
        """From the posterior's mode (p,) and variances (p,)."""
        for block, std in self._blocks:
            determined = (1 - self.precision[block] * variances[block]).sum()
            squares = vector[block] @ vector[block] + PRIOR_WEIGHT * std**2
            learnt = (determined + PRIOR_WEIGHT) / squares
            self.precision[block] = max(learnt, (MOST_GROWTH * std) ** -2)


def _posterior(likelihood: Likelihood, prior: _Prior) -> tuple[Array, Array]:
    """The mean (p,) and a root (p, p) of the covariance, by natural gradient steps.

    Unlike a mode, it does not take the location's own error for a want of noise.
    """
    vector, stds = prior.mean.copy(), np.zeros((2, len(likelihood.location)))
    for count in range(MOST_STEPS):
        gradient, latest = likelihood.derivatives(vector, stds)
        hessian: Array = (hessian + latest) / 2 if count else latest  # noqa: F821
        precision = hessian + np.diag(prior.precision + 1e-9 * hessian.diagonal())
        root = solve_triangular(np.linalg.cholesky(precision).T, np.eye(len(vector)))
        step = -root @ (root.T @ (gradient + prior.precision * (vector - prior.mean)))
        trials = vector + np.append(0, 0.5 ** np.arange(12))[:, None] * step
        losses = ((each, likelihood.loss(each, stds) + prior.loss(each)) for each in trials)
        _, before = next(losses)
        vector, after = next((each for each in losses if each[1] < before), (vector, before))
        if before - after < LEAST_GAIN and count > MOST_STEPS // 5:
            break
        prior.learn(vector, (root**2).sum(axis=1))
        stds = (stds + likelihood.stds(root)) / 2
    return vector, root
