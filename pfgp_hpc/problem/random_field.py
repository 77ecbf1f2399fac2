"""A random field: the correlation of its normal scores, from the distances between its points."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from pfgp_hpc.core import Array

# Of the distance over the correlation length.
CORRELATIONS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "gaussian": lambda r: np.exp(-(r**2)),
    "spherical": lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0.0),
}
# This share of the variance is each point's own, so that a smooth field has a full rank too.
_NUGGET = 1e-7
_UNCORRELATED = 1e3  # lengths apart


def correlation_of(points: Array, model: str, lengths: Array) -> Array:
    """(m, m), for points (m, k) and a correlation length (k,) along each axis."""
    scaled = (points - points[0]) / lengths
    matrix = CORRELATIONS[model](cdist(scaled, scaled).clip(max=_UNCORRELATED))
    return (1 - _NUGGET) * matrix + _NUGGET * np.eye(len(points))
