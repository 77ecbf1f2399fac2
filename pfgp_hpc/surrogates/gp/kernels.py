"""The stationary kernels, at unit length scale and variance.

Each formula serves both fitting, which differentiates it, and prediction, which spends most of its
time in it. So it works in place wherever autograd allows, and may overwrite its argument.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpytorch.kernels.kernel import sq_dist
from torch import Tensor


class Kernel(NamedTuple):
    """The correlation at a distance r is formula(factor * r^2)."""

    factor: float
    formula: Callable[[Tensor], Tensor]

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """(n, m) between points (n, d) and (m, d)."""
        return self.formula(self.factor * sq_dist(x, y))


def _matern12(u: Tensor) -> Tensor:
    """exp(-s), where s^2 = u."""
    return _root(u).neg().exp_()


def _matern32(u: Tensor) -> Tensor:
    """(1 + s) exp(-s)."""
    s = _root(u)
    decay = s.neg().exp_()
    return decay.addcmul(decay, s)


def _matern52(u: Tensor) -> Tensor:
    """(1 + s + s^2 / 3) exp(-s)."""
    s = _root(u)
    return s.addcmul(s, s, value=1 / 3).add_(1).mul_(s.neg().exp_())


def _root(u: Tensor) -> Tensor:
    # Rounding can leave a square just below zero, and at zero the root has no slope.
    return u.clamp_min_(1e-30).sqrt_()


# By the value of `surrogate.kernel`.
KERNELS = {
    "matern12": Kernel(1.0, _matern12),
    "matern32": Kernel(3.0, _matern32),
    "matern52": Kernel(5.0, _matern52),
    # exp(-r^2 / 2), as a power of two, which is quicker.
    "squared-exponential": Kernel(-0.5 / math.log(2), Tensor.exp2_),
}
