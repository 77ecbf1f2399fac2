"""The expected feasibility function of EGRA (Bichon et al., 2008)."""

import math

import numpy as np
from scipy.special import ndtr

from pfgp_hpc.core import Array
from pfgp_hpc.learning.acquisition.lookahead import Lookahead


def expected_feasibility(ahead: Lookahead, scores: Array, weights: Array) -> Array:
    """E[max(2 std - |g|, 0)], as the second difference of the expected ramp E[max(t - g, 0)]."""
    left = np.sqrt(ahead.unexplained)
    ends = np.array([[-2.0], [0.0], [2.0]]) - np.abs(scores) / left
    ramps = ends * ndtr(ends) + np.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi)
    return (weights > 0) * ahead.std * left * (np.array([1.0, -2.0, 1.0]) @ ramps)
