"""Learn where the model gives no answer, by Gaussian process classification.

Expectation propagation (Rasmussen and Williams, 2006, section 3.6) stands a noisy observation in
for each label. The result is an ordinary surrogate, which is >= 0 where the model breaks down.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import KDTree
from scipy.special import log_ndtr

from pfgp_hpc.method.coordinates import Coordinates
from pfgp_hpc.method.fitting import Hyperparameters
from pfgp_hpc.method.posterior import Posterior
from pfgp_hpc.method.prior import Prior
from pfgp_hpc.method.protocol import Array, Mask
from pfgp_hpc.method.surrogate import Surrogate
from pfgp_hpc.method.warp import Warp

_MOST_LABELS = 400
_SWEEPS = 16
_DAMPING = 0.6
# The variance with which a label blurs the sign of the latent function: nearly not at all.
_BLUR = 1e-4


@dataclass(frozen=True)
class _Sites:
    prior: Prior
    means: Array
    variances: Array
    log_evidence: float


def classify(coordinates: Coordinates, points: Array, broken: Mask, device: str) -> Surrogate:
    """The surrogate of breakdown, from finished points (n, d) and which of them broke (n,)."""
    x = coordinates(points)
    rows = _telling_rows(x, broken)
    x, signs, d = x[rows], np.where(broken[rows], 1.0, -1.0), x.shape[1]
    priors = _priors(d)
    sites = max((_propagate(prior, x, signs) for prior in priors), key=lambda s: s.log_evidence)
    return Surrogate(
        coordinates=coordinates,
        hyperparameters=Hyperparameters(prior=sites.prior, warp=Warp()),
        posterior=Posterior.of(sites.prior, x, sites.means, sites.variances, device),
        noise=_BLUR,
    )


def _priors(dimension: int) -> list[Prior]:
    """The shapes that the region may have. The evidence chooses between them."""

    def prior(length: float, **terms: float) -> Prior:
        lengths = (length * math.sqrt(dimension),) * dimension
        return Prior(kernel="matern52", lengths=lengths, **{"constant": 0.1} | terms)

    return [
        prior(0.03, mean=-1.8),  # scattered runs
        prior(0.5, mean=-1.0),  # patches
        prior(1.2, mean=-0.5, constant=1.0, linear=1.0, quadratic=1.0),  # one smooth region
        prior(1.2, mean=-0.5, constant=0.5, variance=0.01, linear=1.0),  # beyond a plane
        prior(1.2, mean=-2.0, variance=0.01, linear=0.5, quadratic=0.02),  # far in the tails
    ]


def _telling_rows(x: Array, broken: Mask) -> np.ndarray:
    """All rows or, of many, the earliest and those nearest to a run with the other label."""
    if len(x) <= _MOST_LABELS or broken.all():
        return np.arange(min(len(x), _MOST_LABELS))
    distance = np.empty(len(x))
    for side in (broken, ~broken):
        distance[side] = KDTree(x[~side]).query(x[side])[0]
    distance[: _MOST_LABELS // 4] = -1
    return np.sort(np.argsort(distance, kind="stable")[:_MOST_LABELS])


def _propagate(prior: Prior, x: Array, signs: Array) -> _Sites:
    covariance = prior.covariance(x, x)
    precision, shift = np.full(len(x), 1e-6), np.zeros(len(x))
    for _ in range(_SWEEPS):
        root = np.sqrt(precision)
        lower = cholesky(np.eye(len(x)) + root[:, None] * covariance * root, lower=True)
        whitener = solve_triangular(lower, np.diag(root), lower=True)
        # The cavity of a site is its leave-one-out prediction.
        means, diagonal = shift / precision, np.einsum("ij,ij->j", whitener, whitener)
        residuals = whitener @ (means - prior.mean)
        cavity_mean = means - residuals @ whitener / diagonal
        cavity_variance = np.maximum(1 / diagonal - 1 / precision, 1e-3 * _BLUR)
        spread = np.sqrt(cavity_variance + _BLUR)
        score = signs * cavity_mean / spread
        hazard = np.exp(-(score**2) / 2 - log_ndtr(score)) / math.sqrt(2 * math.pi)
        curvature = hazard * (score + hazard) / spread**2
        log_evidence = (
            log_ndtr(score).sum()
            + np.sum((means - cavity_mean) ** 2 * diagonal - np.log(diagonal / precision)) / 2
            - np.log(lower.diagonal()).sum()
            - residuals @ residuals / 2
        )
        sites = _Sites(prior, means, 1 / precision, float(log_evidence))
        shrink = np.maximum(1 - curvature * cavity_variance, 1e-6)
        precision += _DAMPING * (np.maximum(curvature / shrink, 1e-6) - precision)
        shift += _DAMPING * ((signs * hazard / spread + curvature * cavity_mean) / shrink - shift)
    return sites
