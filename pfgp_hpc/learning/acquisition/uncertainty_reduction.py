"""Stepwise uncertainty reduction (Bect et al., 2012)."""

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.learning.acquisition.lookahead import Lookahead


def uncertainty_reduction(ahead: Lookahead, scores: Array, weights: Array) -> Array:
    """The geometric mean of the expected falls in E[p (1 - p)] and in the variance of P.

    Explaining a share r of a node's variance lowers p (1 - p), in expectation, by the integral
    of exp(-score^2 / (1 + sin t)) / (2 pi) over t from 0 to arcsin r; here by the midpoint rule.
    """
    before = (1 - ahead.unexplained).astype(np.float32)
    gained = np.square(ahead.covariance, dtype=np.float32)
    gained /= (ahead.unexplained + ahead.noise).astype(np.float32)[:, None]
    after = np.minimum(before + gained, 1)
    height = np.exp(-np.square(scores, dtype=np.float32) / (1 + (before + after) / 2))
    local = ((np.arcsin(after) - np.arcsin(before)) * height) @ weights.astype(np.float32)
    # To first order, P moves with the sum of g over the nodes, each weighted by its density at 0.
    overall = (ahead.covariance @ (weights * np.exp(-(scores**2) / 2))) ** 2
    return np.sqrt(local * overall / (ahead.unexplained + ahead.noise))
