"""The Gaussian process before any data: a stationary kernel on top of a polynomial trend."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from pfgp_hpc.core import Array

# Matérn's nu; the squared exponential is its limit.
SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "squared-exponential": math.inf}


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

    def moments(self, x: Array) -> Array:
        """(2, n): the mean and the variance at coordinates (n, d)."""
        return np.array([np.full(len(x), self.mean), self.diagonal(x)])

    def covariance(self, x: Array, y: Array) -> Array:
        """(n, m) between coordinates (n, d) and (m, d)."""
        t = x @ y.T / x.shape[1]
        trend = self.constant + t * (self.linear + self.quadratic * t)
        return self.stationary(self.as_rows(x), self.as_columns(y), np) + trend

    def features(self, x: Array) -> Array:
        """(n, p): scaled monomials whose inner products are the trend's part of the covariance."""
        dimension = x.shape[1]
        first, second = np.triu_indices(dimension)
        squares = x[:, first] * x[:, second]
        squares *= np.sqrt(self.quadratic * np.where(first == second, 1, 2)) / dimension
        level = np.full((len(x), 1), math.sqrt(self.constant))
        return np.hstack([level, x * math.sqrt(self.linear / dimension), squares])

    def as_rows(self, x: Array) -> Array:
        """(n, d + 2): points laid out so that one matrix product gives squared distances."""
        scaled = self._scaled(x)
        return np.column_stack([scaled, np.einsum("ij,ij->i", scaled, scaled), np.ones(len(x))])

    def as_columns(self, y: Array) -> Array:
        """(m, d + 2): the other factor of that product, which yields minus the square."""
        scaled = self._scaled(y)
        squares = np.einsum("ij,ij->i", scaled, scaled)
        return np.column_stack([2 * scaled, -np.ones(len(y)), -squares])

    def stationary(self, rows: Any, columns: Any, xp: ModuleType) -> Any:
        """(n, m): the kernel's part, mostly worked in place. `xp` is numpy or torch."""
        nu, log_variance = SMOOTHNESS[self.kernel], math.log(self.variance)
        result = rows @ columns.T
        if nu == math.inf:
            result += log_variance
            xp.exp(result, out=result)
        else:
            distance = xp.sqrt(xp.abs(result, out=result))
            if nu == 2.5:
                result *= 1 / 3
                result += distance
                result += 1
            else:
                result = distance + 1 if nu == 1.5 else xp.ones_like(distance)
            distance = log_variance - distance
            result *= xp.exp(distance, out=distance)
        return result

    def _scaled(self, x: Array) -> Array:
        nu = SMOOTHNESS[self.kernel]
        return x * (math.sqrt(0.5 if nu == math.inf else 2 * nu) / np.array(self.lengths))
