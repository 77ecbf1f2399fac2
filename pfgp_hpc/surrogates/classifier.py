"""Learn where the model crashes, by Gaussian process classification.

Expectation propagation (Rasmussen and Williams, 2006, section 3.6) stands a noisy observation in
for each label. The result is an ordinary surrogate, which is >= 0 where the model crashes.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import KDTree
from scipy.special import log_ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.gp.transform import OutputTransform


@dataclass(frozen=True)
class _Sites:
    prior: Prior
    means: Array
    variances: Array
    log_evidence: float


def classify(
    coordinates: Coordinates, points: Array, crashed: Mask, device: str
) -> GaussianProcess:
    """The surrogate of crashes, from finished points (n, d) and which of them crashed (n,)."""
    x = coordinates(points)
    rows = _telling_rows(x, crashed)
    x, signs, d = x[rows], np.where(crashed[rows], 1.0, -1.0), x.shape[1]
    priors = _priors(d)
    sites = max((_propagate(prior, x, signs) for prior in priors), key=lambda s: s.log_evidence)
    return GaussianProcess(
        coordinates=coordinates,
        hyperparameters=Hyperparameters(prior=sites.prior, transform=OutputTransform()),
        posterior=Posterior.of(sites.prior, x, sites.means, sites.variances, device),
        noise=tuning.LABEL_NOISE,
    )


def _priors(dimension: int) -> list[Prior]:
    return [
        Prior(kernel="matern52", lengths=(length * math.sqrt(dimension),) * dimension, **terms)
        for length, terms in tuning.CRASH_SHAPES.values()
    ]


def _telling_rows(x: Array, crashed: Mask) -> np.ndarray:
    """All rows or, of many, the earliest and those nearest to a run with the other label."""
    if len(x) <= tuning.MOST_LABELS or crashed.all():
        return np.arange(min(len(x), tuning.MOST_LABELS))
    distance = np.empty(len(x))
    for side in (crashed, ~crashed):
        distance[side] = KDTree(x[~side]).query(x[side])[0]
    distance[: tuning.MOST_LABELS // 4] = -1
    return np.sort(np.argsort(distance, kind="stable")[: tuning.MOST_LABELS])


def _propagate(prior: Prior, x: Array, signs: Array) -> _Sites:
    covariance, damping = prior.covariance(x, x), tuning.PROPAGATION_DAMPING
    precision, shift = np.full(len(x), 1e-6), np.zeros(len(x))
    for _ in range(tuning.PROPAGATION_PASSES):
        root = np.sqrt(precision)
        lower = cholesky(np.eye(len(x)) + root[:, None] * covariance * root, lower=True)
        whitener = solve_triangular(lower, np.diag(root), lower=True)
        # The cavity of a site is its leave-one-out prediction.
        means, diagonal = shift / precision, np.einsum("ij,ij->j", whitener, whitener)
        residuals = whitener @ (means - prior.mean)
        cavity_mean = means - residuals @ whitener / diagonal
        cavity_variance = np.maximum(1 / diagonal - 1 / precision, 1e-3 * tuning.LABEL_NOISE)
        spread = np.sqrt(cavity_variance + tuning.LABEL_NOISE)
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
        precision += damping * (np.maximum(curvature / shrink, 1e-6) - precision)
        shift += damping * ((signs * hazard / spread + curvature * cavity_mean) / shrink - shift)
    return sites
