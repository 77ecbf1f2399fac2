"""The Gaussian process before any data: a stationary kernel on top of a polynomial trend."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from pfgp_hpc.method.protocol import Array

# Matérn's nu; the squared exponential is its limit.
SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "squared-exponential": math.inf}
# Added to the diagonal, relative to the prior variance, so that duplicate points do no harm.
JITTER = 1e-10


@dataclass(frozen=True, kw_only=True)
class Prior:
    """k(x, y) = variance * kernel(|x - y| / lengths) + constant + linear * t + quadratic * t^2,

    where t = x . y / d. The trend's coefficients are thereby integrated out, not estimated.
    """

    kernel: str
    lengths: tuple[float, ...]
    mean: float = 0.0
    variance: float = 1.0
    constant: float = 1.0
    linear: float = 0.0
    quadratic: float = 0.0

    def diagonal(self, x: Array) -> Array:
        """(n,): the variance at coordinates (n, d)."""
        t = np.einsum("ij,ij->i", x, x) / x.shape[1]
        return self.variance + self.constant + t * (self.linear + self.quadratic * t)

    def covariance(self, x: Array, y: Array) -> Array:
        """(n, m) between coordinates (n, d) and (m, d)."""
        return self.between(self.as_rows(x), self.as_columns(y), np)

    def as_rows(self, x: Array) -> Array:
        """(n, 2d + 2): points laid out so that one matrix product gives squared distances."""
        scaled = self._scaled(x)
        return np.column_stack([x, scaled, np.einsum("ij,ij->i", scaled, scaled), np.ones(len(x))])

    def as_columns(self, y: Array) -> Array:
        """(m, 2d + 2): the other factor of that product, which yields minus the square."""
        scaled = self._scaled(y)
        squares = np.einsum("ij,ij->i", scaled, scaled)
        return np.column_stack([y / y.shape[1], 2 * scaled, -np.ones(len(y)), -squares])

    def between(self, rows: Any, columns: Any, xp: ModuleType) -> Any:
        """(n, m) from prepared points. `xp` is numpy or torch; the work is done in place."""
        d, nu = len(self.lengths), SMOOTHNESS[self.kernel]
        result = rows[:, d:] @ columns[:, d:].T
        if nu == math.inf:
            xp.exp(result, out=result)
        else:
            distance = xp.sqrt(xp.abs(result, out=result))
            factor = 1.0 if nu == 0.5 else distance + 1
            if nu == 2.5:
                result *= 1 / 3
                factor += result
            result = xp.exp(xp.negative(distance, out=distance), out=distance)
            result *= factor
        result *= self.variance
        t = rows[:, :d] @ columns[:, :d].T
        trend = t * self.quadratic
        trend += self.linear
        trend *= t
        result += trend
        result += self.constant
        return result

    def _scaled(self, x: Array) -> Array:
        nu = SMOOTHNESS[self.kernel]
        return x * (math.sqrt(0.5 if nu == math.inf else 2 * nu) / np.array(self.lengths))
