"""The stationary kernels, at unit length scale and variance.

Prediction spends most of its time in these formulas. So they work in place, and use torch's
exponential, which is vectorised on every processor.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfgp_hpc.core import Array


class Kernel(NamedTuple):
    """The correlation at a distance r is formula(u), where u = factor * r^2."""

    factor: float
    formula: Callable[[Tensor], Tensor]  # in place
    # (u, correlation) -> the derivative of the correlation by u
    slope: Callable[[Array, Array], Array]

    def __call__(self, x: Array, y: Array) -> Array:
        """(n, m) between points (n, d) and (m, d)."""
        return self.formula(torch.from_numpy(self._argument(x, y))).numpy()

    def with_slope(self, x: Array) -> tuple[Array, Array]:
        """(n, n) among points (n, d): the correlations, and their derivatives by r^2."""
        u = self._argument(x, x)
        np.fill_diagonal(u, 0)
        correlations = self.formula(torch.from_numpy(u.copy())).numpy()
        return correlations, self.factor * self.slope(u, correlations)

    def _argument(self, x: Array, y: Array) -> Array:
        centre = y.sum(axis=0) / max(len(y), 1)  # Near the origin, the sum loses fewest digits.
        x, y = x - centre, y - centre
        u = (-2 * self.factor * x) @ y.T
        u += self.factor * np.einsum("ij,ij->i", x, x)[:, None]
        u += self.factor * np.einsum("ij,ij->i", y, y)
        return u


def _matern12(u: Tensor) -> Tensor:
    """exp(-s), where s^2 = u."""
    return _root(u).neg_().exp_()


def _matern12_slope(u: Array, correlations: Array) -> Array:
    return correlations / (-2 * np.sqrt(np.maximum(u, 1e-12)))


def _matern32(u: Tensor) -> Tensor:
    """(1 + s) exp(-s)."""
    s = _root(u)
    decay = s.neg().exp_()
    return s.add_(1).mul_(decay)


def _matern32_slope(u: Array, correlations: Array) -> Array:
    return correlations / (-2 - 2 * np.sqrt(np.abs(u)))


def _matern52(u: Tensor) -> Tensor:
    """(1 + s + s^2 / 3) exp(-s)."""
    s = _root(u)
    decay = s.neg().exp_()
    return s.addcmul_(s, s, value=1 / 3).add_(1).mul_(decay)


def _matern52_slope(u: Array, correlations: Array) -> Array:
    return correlations / (-6 - 2 * u / (1 + np.sqrt(np.abs(u))))


def _root(u: Tensor) -> Tensor:
    return u.clamp_min_(0).sqrt_()  # Rounding can leave a square just below zero.


# By the value of `surrogate.kernel`.
KERNELS = {
    "matern12": Kernel(1.0, _matern12, _matern12_slope),
    "matern32": Kernel(3.0, _matern32, _matern32_slope),
    "matern52": Kernel(5.0, _matern52, _matern52_slope),
    # exp(-r^2 / 2), as a power of two, which is quicker.
    "squared-exponential": Kernel(-0.5 / math.log(2), Tensor.exp2_, lambda _, k: math.log(2) * k),
}
