"""The U function of AK-MCS (Echard, Gayton and Lemaire, 2011)."""

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.learning.acquisition.lookahead import Lookahead


def u_function(ahead: Lookahead, scores: Array, weights: Array) -> Array:
    """1 / U, where U = |mean| / std is the distance from the threshold in standard deviations."""
    return (weights > 0) / (1e-3 + np.abs(scores)) * np.sqrt(ahead.unexplained)
