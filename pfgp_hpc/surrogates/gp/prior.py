"""The Gaussian process before any data: a stationary kernel on top of a polynomial trend."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.kernels import KERNELS


@dataclass(frozen=True, kw_only=True)
class Prior:
    """k(x, y) = variance * kernel(|x - y| / lengths) + constant + linear * t + quadratic * t^2,

    where t = x . y / d. The trend's coefficients are thereby integrated out, not estimated.

    After a reduction, the d coordinates are followed by `rest` more, z. Those add a trend of their
    own, rest_linear * s + rest_quadratic * s^2 + radial * |z|^2 |z'|^2, where s = z . z'. The last
    term is for many small curvatures of one sign, which add up.

    Last come some `covariates` h from cheaper levels, which add covariate_variance * h . h'.
    """

    kernel: str
    lengths: tuple[float, ...]
    mean: float = 0.0
    variance: float = 1.0
    constant: float = 1.0
    linear: float = 0.0
    quadratic: float = 0.0
    rest: int = 0
    rest_linear: float = 0.0
    rest_quadratic: float = 0.0
    radial: float = 0.0
    covariates: int = 0
    covariate_variance: float = 1.0  # as h is standardised, and so are the values

    @classmethod
    def of_shape(cls, shape: tuple[float, dict[str, Any]], coordinates: Coordinates) -> "Prior":
        """From a length scale, over the root of the dimension, and the terms that are not usual."""
        (length, terms), dimension = shape, coordinates.active
        lengths = (length * math.sqrt(dimension),) * dimension
        prior = cls(kernel="matern52", lengths=lengths, covariates=coordinates.covariates, **terms)
        if not coordinates.rest:
            return prior
        rest: dict[str, Any] = {"rest_linear": prior.linear, "rest_quadratic": prior.quadratic}
        return replace(prior, rest=coordinates.rest, **rest)

    def times(self, factor: float) -> "Prior":
        """Of the function times `factor`."""
        names = ["variance", "constant", "linear", "quadratic"]
        names += ["rest_linear", "rest_quadratic", "radial", "covariate_variance"]
        variances: dict[str, Any] = {name: getattr(self, name) * factor**2 for name in names}
        return replace(self, mean=self.mean * factor, **variances)

    @property
    def width(self) -> int:
        """How many coordinates there are."""
        return len(self.lengths) + self.rest + self.covariates

    def rest_covariance(self, products: Any, squares: Any = 0.0) -> Any:
        """From s and |z|^2 |z'|^2, as arrays or tensors."""
        return (
            products * (self.rest_linear + self.rest_quadratic * products) + self.radial * squares
        )

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """Coordinates (n, width) -> (n, d), (n, rest) and (n, covariates)."""
        active, last = len(self.lengths), len(self.lengths) + self.rest
        return x[:, :active], x[:, active:last], x[:, last:]

    def covariance(self, x: Array, y: Array) -> Array:
        """(n, m) between coordinates (n, width) and (m, width)."""
        (x, z, h), (y, other, other_h) = self.split(x), self.split(y)
        lengths = np.array(self.lengths)
        covariance = self.variance * KERNELS[self.kernel](x / lengths, y / lengths)
        covariance += self.trend(x / len(lengths) @ y.T)
        if self.covariates:
            covariance += self.covariate_variance * h @ other_h.T
        if self.rest:
            covariance += self.rest_covariance(z @ other.T, np.outer(_squares(z), _squares(other)))
        return covariance

    def diagonal(self, x: Array) -> Array:
        """(n,): the variance at coordinates (n, width)."""
        x, z, h = self.split(x)
        variance = self.variance + self.trend(_squares(x) / len(self.lengths))
        if self.rest:
            variance += self.rest_covariance(_squares(z), _squares(z) ** 2)
        if self.covariates:
            variance += self.covariate_variance * _squares(h)
        return variance

    def features(self, x: Array) -> Array:
        """(n, p): scaled monomials whose inner products are the trend's, but for those in s."""
        x, z, h = self.split(x)
        dimension, inputs = x.shape[1], x.T.copy()  # Long rows are quicker to work on.
        monomials = (dimension + 1) * (dimension + 2) // 2
        radial = 1 if self.rest else 0
        features = np.empty((monomials + self.covariates + radial, len(x)))
        features[monomials : monomials + self.covariates] = math.sqrt(self.covariate_variance) * h.T
        if self.rest:
            features[-1] = math.sqrt(self.radial) * _squares(z)
        features[0] = math.sqrt(self.constant)
        np.multiply(inputs, math.sqrt(self.linear / dimension), out=features[1 : dimension + 1])
        row = dimension + 1
        for index, first in enumerate(inputs * (math.sqrt(2 * self.quadratic) / dimension)):
            np.multiply(first, inputs[index:], out=features[row : row + dimension - index])
            features[row] *= math.sqrt(0.5)  # A square stands once in t^2, and a product twice.
            row += dimension - index
        return features.T

    def trend(self, t: Array) -> Array:
        """The polynomial's part of the covariance."""
        return self.constant + t * (self.linear + self.quadratic * t)


def _squares(x: Array) -> Array:
    return np.einsum("ij,ij->i", x, x)
