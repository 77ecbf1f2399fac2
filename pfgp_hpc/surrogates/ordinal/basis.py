"""The basis functions of the two processes: one for the location, and one for the scale."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import Coordinates

# Each kernel's length, in root dimensions, and its most inducing points.
LOCATION_KERNELS, SCALE_KERNELS = ((1.6, 32), (0.7, 64)), ((1.0, 24),)
# There is no more than one inducing point for so many runs.
RUNS_PER_INDUCING_POINT = 2
# Up to so many coordinates, the trend has their products too.
MOST_MULTIPLIED = 10
# A direction with less of the greatest variance only spoils the conditioning.
LEAST_VARIANCE = 1e-6


class Basis:
    """Blocks of functions. Each has one prior variance, and a norm of about 1 at a usual point."""

    def __init__(self, coordinates: Coordinates, points: Array) -> None:
        """The inducing points are among these (n, d)."""
        self._coordinates, x = coordinates, coordinates(points)
        self._is_small = x.shape[1] <= tuning.FEW_INPUTS
        self._kernels = [
            [_Kernel(x, *each) for each in kernels if self._is_small]
            for kernels in (LOCATION_KERNELS, SCALE_KERNELS)
        ]

    def __call__(self, points: Array) -> tuple[list[Array], list[Array]]:
        """The blocks (n, m) of the location, and those of the scale's logarithm."""
        x = self._coordinates(points)
        size = x.shape[1]
        location, scale = ([each(x) for each in kernels] for kernels in self._kernels)
        if not self._is_small:
            return [x / size**0.5, (x**2 - 1).mean(axis=1, keepdims=True)], []
        trend = [x / size**0.5, (x**2 - 1) / (2 * size) ** 0.5]
        if 1 < size <= MOST_MULTIPLIED:
            first, second = np.triu_indices(size, 1)
            trend.append(x[:, first] * x[:, second] / len(first) ** 0.5)
        if len(ends := self._coordinates.ends) > 1:  # A sum is straight in physical values.
            scores, physical = (self._coordinates(points, each) for each in ends)
            trend.append((physical - scores) / size**0.5)
        return [*trend, *location], [trend[0], *scale]


def joined(blocks: Sequence[Array], count: int) -> Array:
    """(n, 1 + m): with a constant in front."""
    return np.hstack([np.ones((count, 1)), *blocks])


class _Kernel:
    """A Matern 5/2 process, as far as some inducing points span it (Nystrom's approximation)."""

    def __init__(self, x: Array, length: float, most: int) -> None:
        count = min(most, len(x) // RUNS_PER_INDUCING_POINT + 1)
        self._centres = x[np.linspace(0, len(x) - 1, count).astype(int)]
        self._length = length * x.shape[1] ** 0.5
        variances, directions = np.linalg.eigh(self._covariance(self._centres))
        kept = variances > LEAST_VARIANCE * variances[-1]
        self._whitener = directions[:, kept] / np.sqrt(variances[kept])

    def __call__(self, x: Array) -> Array:
        return self._covariance(x) @ self._whitener

    def _covariance(self, x: Array) -> Array:
        r = cdist(x, self._centres) * (5**0.5 / self._length)
        return (1 + r + r**2 / 3) * np.exp(-r)
