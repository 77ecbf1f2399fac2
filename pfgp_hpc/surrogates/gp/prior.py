"""The Gaussian process before any data: a stationary kernel on top of a polynomial trend."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.gp.kernels import KERNELS


@dataclass(frozen=True, kw_only=True)
class Prior:
    """k(x, y) = variance * kernel(|x - y| / lengths) + constant + linear * t + quadratic * t^2,

    where t = x . y / d. The trend's coefficients are thereby integrated out, not estimated.
    During a fit the numbers are tensors, by which `tensor_covariance` is differentiated.
    """

    kernel: str
    lengths: tuple[float, ...]
    mean: float = 0.0
    variance: float = 1.0
    constant: float = 1.0
    linear: float = 0.0
    quadratic: float = 0.0

    @classmethod
    def of_shape(cls, shape: tuple[float, dict[str, float]], dimension: int) -> "Prior":
        """From a length scale, over the root of the dimension, and the terms that are not usual."""
        length, terms = shape
        return cls(kernel="matern52", lengths=(length * math.sqrt(dimension),) * dimension, **terms)

    def times(self, factor: float) -> "Prior":
        """Of the function times `factor`."""
        names = ("variance", "constant", "linear", "quadratic")
        variances: dict[str, Any] = {name: getattr(self, name) * factor**2 for name in names}
        return replace(self, mean=self.mean * factor, **variances)

    def tensor_covariance(self, x: Tensor, y: Tensor) -> Tensor:
        """(n, m) between coordinates (n, d) and (m, d)."""
        lengths = torch.as_tensor(self.lengths, dtype=x.dtype, device=x.device)
        stationary = KERNELS[self.kernel](x / lengths, y / lengths)
        return self.variance * stationary + self._trend(x / x.shape[1] @ y.T)

    def covariance(self, x: Array, y: Array) -> Array:
        """The same for arrays."""
        return self.tensor_covariance(torch.tensor(x), torch.tensor(y)).numpy()

    def diagonal(self, x: Array) -> Array:
        """(n,): the variance at coordinates (n, d)."""
        return self.variance + self._trend(np.einsum("ij,ij->i", x, x) / x.shape[1])

    def features(self, x: Array) -> Array:
        """(n, p): scaled monomials whose inner products are the trend's part of the covariance."""
        dimension, inputs = x.shape[1], x.T.copy()  # Long rows are quicker to work on.
        features = np.empty(((dimension + 1) * (dimension + 2) // 2, len(x)))
        features[0] = math.sqrt(self.constant)
        np.multiply(inputs, math.sqrt(self.linear / dimension), out=features[1 : dimension + 1])
        row = dimension + 1
        for index, first in enumerate(inputs * (math.sqrt(2 * self.quadratic) / dimension)):
            np.multiply(first, inputs[index:], out=features[row : row + dimension - index])
            features[row] *= math.sqrt(0.5)  # A square stands once in t^2, and a product twice.
            row += dimension - index
        return features.T

    def _trend(self, t: Any) -> Any:
        return self.constant + t * (self.linear + self.quadratic * t)
