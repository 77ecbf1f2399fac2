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
from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.gp.transform import OutputTransform


@dataclass(frozen=True)
class _Sites:
    prior: Prior
    x: Array
    means: Array
    variances: Array
    log_evidence: float


def classify(
    coordinates: Coordinates, points: Array, crashed: Mask, device: str
) -> GaussianProcess:
    """The surrogate of crashes, from finished points (n, d) and which of them crashed (n,)."""
    x, signs = coordinates(points), np.where(crashed, 1.0, -1.0)
    priors = _priors(x.shape[1])

    def likeliest(rows: Rows) -> _Sites:
        fits = (_propagate(prior, x[rows], signs[rows]) for prior in priors.values())
        return max(fits, key=lambda sites: sites.log_evidence)

    fair = np.linspace(0, len(x) - 1, min(len(x), tuning.MOST_LABELS)).round().astype(np.intp)
    sites, scattered = likeliest(fair), priors["scattered runs"]
    if len(fair) < len(x) and sites.prior != scattered and not crashed.all():
        # Runs that are picked by their labels show a boundary best, but overstate a rate.
        sites = likeliest(_near_the_boundary(x, crashed))
        if sites.prior == scattered:
            sites = _propagate(scattered, x[fair], signs[fair])
    return GaussianProcess(
        coordinates=coordinates,
        hyperparameters=Hyperparameters(prior=sites.prior, transform=OutputTransform()),
        posterior=Posterior.of(sites.prior, sites.x, sites.means, sites.variances, device),
        noise=tuning.LABEL_NOISE,
    )


def _priors(dimension: int) -> dict[str, Prior]:
    root = math.sqrt(dimension)
    return {
        shape: Prior(kernel="matern52", lengths=(length * root,) * dimension, **terms)
        for shape, (length, terms) in tuning.CRASH_SHAPES.items()
    }


def _near_the_boundary(x: Array, crashed: Mask) -> Rows:
    """Of many runs, the earliest and those nearest to one with the other label."""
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
        sites = _Sites(prior, x, means, 1 / precision, float(log_evidence))
        shrink = np.maximum(1 - curvature * cavity_variance, 1e-6)
        precision += damping * (np.maximum(curvature / shrink, 1e-6) - precision)
        shift += damping * ((signs * hazard / spread + curvature * cavity_mean) / shrink - shift)
    return sites
