"""The Gaussian process given data, with the block updates of the paper's Appendix B."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import LinAlgError, cholesky, lapack

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.surrogates.gp.prediction import Predictor
from pfgp_hpc.surrogates.gp.prior import Prior

# The Cholesky factor grows by at most this many rows at once, which bounds the scratch memory.
FACTOR_BLOCK_ROWS = 512
# Products with the triangular factor go in bands of rows, which skip most of its zeros.
BAND_EDGES = (*range(32, 128, 32), *range(128, 512, 64), *range(512, 2**13, 256))


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """With K + noise = L L', it keeps W = inv(L) and the residuals z = W (y - mean).

    Then v = W k(X, x) gives the mean, prior.mean + v . z, and the variance, k(x, x) - v . v.
    W is lower triangular, so new data only add rows to it and terms to those two sums.
    """

    prior: Prior
    x: Array  # (n, d)
    centred: Array  # (n,): y - prior.mean
    whitener: Array  # (n, n): W
    trend: Array  # (n, p): W times the trend's features
    residuals: Array  # (n,): z. Each is a point's error given those before it, standardised.
    ends: tuple[int, ...]  # the number of data after each update
    added_noise: float = 0.0  # the largest variance that was added to make K + noise factorise
    device: str = "cpu"
    precision: str = "float64"  # of predictions at many points

    @classmethod
    def empty(cls, prior: Prior, device: str = "cpu") -> "Posterior":
        x, nothing = np.empty((0, prior.width)), np.empty(0)
        return cls(
            prior=prior,
            x=x,
            centred=nothing,
            whitener=np.empty((0, 0)),
            trend=prior.features(x),
            residuals=nothing,
            ends=(),
            device=device,
        )

    @classmethod
    def of(cls, prior: Prior, x: Array, y: Array, noise: Array, device: str = "cpu") -> "Posterior":
        """Condition on values y (n,) with noise variances (n,) at coordinates x (n, d)."""
        return cls.empty(prior, device).extend(x, y, noise)

    def __len__(self) -> int:
        return len(self.x)

    def extend(self, x: Array, y: Array, noise: Array, via: Sequence[int] = ()) -> "Posterior":
        """Add b points in O(n^2 b), leaving the rows of W that exist as they are.

        With `via`, the result is to the last digit that of separate updates to those sizes.
        """
        if not len(x):
            return self
        known, prior = len(self), self.prior
        noise = noise + tuning.JITTER * prior.diagonal(x)
        x, centred = np.vstack([self.x, x]), np.concatenate([self.centred, y - prior.mean])
        ends = [*(end for end in via if known < end < len(x)), len(x)]
        starts = [
            row for a, b in pairwise([known, *ends]) for row in range(a, b, FACTOR_BLOCK_ROWS)
        ]
        whitener, features = np.zeros((len(x), len(x))), prior.features(x)
        trend, residuals, added_noise = [self.trend], [self.residuals], self.added_noise
        whitener[:known, :known] = self.whitener
        for start, stop in pairwise([*starts, len(x)]):
            block, earlier = slice(start, stop), whitener[:start, :start]
            cross = prior.covariance(x[block], x[:start]) @ earlier.T
            schur = prior.covariance(x[block], x[block])
            np.fill_diagonal(schur, prior.diagonal(x[block]))
            schur -= cross @ cross.T
            corner, added = inverse_factor(schur, noise[start - known : stop - known])
            added_noise = max(added_noise, added)
            whitener[block, block] = corner
            whitener[block, :start] = -(corner @ cross) @ earlier
            trend.append(whitener[block, :stop] @ features[:stop])
            residuals.append((whitener[block, :stop] * centred[:stop]).sum(axis=1))
        return replace(
            self,
            x=x,
            centred=centred,
            whitener=whitener,
            trend=np.vstack(trend),
            residuals=np.concatenate(residuals),
            ends=(*self.ends, *ends),
            added_noise=added_noise,
        )

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Mean (m,) and variance (m,) of the noise-free function at coordinates (m, d)."""
        moments = self.prior_moments(x)
        self.refine(x, moments, 0, len(self))
        return moments[0], self.floored(moments[1])

    def mean(self, x: Array) -> Array:
        """(m,) at coordinates (m, d), in O(n) each."""
        moments = self.prior_moments(x)
        self.refine(x, moments, 0, 0)
        return moments[0]

    def floored(self, variance: Array) -> Array:
        """Rounding can take a variance below what the jitter allows, or below zero."""
        return np.maximum(
            variance, 0.1 * tuning.JITTER * (self.prior.variance + self.prior.constant)
        )

    def covariance(self, x: Array) -> Array:
        """(m, m): the joint covariance at coordinates (m, d)."""
        whitened = self.prior.covariance(x, self.x) @ self.whitener.T
        covariance = self.prior.covariance(x, x) - whitened @ whitened.T
        np.fill_diagonal(covariance, self.floored(covariance.diagonal()))
        return covariance

    def leave_one_out(self) -> tuple[Array, Array]:
        """Mean (n,) and variance (n,) of each observation, given all the others."""
        precision = np.einsum("ij,ij->j", self.whitener, self.whitener)
        errors = self.residuals @ self.whitener / precision
        return self.prior.mean + self.centred - errors, 1 / precision

    def outliers(self, least: float, *, only_above: bool = False) -> Mask:
        """(n,): the data that lie far from what the others foretell, and by more than `least`.

        One outlier hides another, so they are removed one at a time, each by a rank-one downdate.
        """
        precision, y = self.whitener.T @ self.whitener, self.centred
        kept = np.ones(len(y), dtype=bool)
        for _ in range(len(y) // 3):
            rows = np.flatnonzero(kept)
            weights, diagonal = (precision @ y)[rows], precision.diagonal()[rows].clip(1e-300)
            sizes = np.abs(weights) / np.sqrt(diagonal)
            spread = np.median(sizes) / 0.6745
            sizes[(weights if only_above else np.abs(weights)) / diagonal <= least] = 0
            if sizes.max() <= tuning.SURPRISE * spread:
                break
            worst = rows[sizes.argmax()]
            kept[worst] = False
            precision -= np.outer(precision[worst], precision[worst] / precision[worst, worst])
        return ~kept

    def prior_moments(self, x: Array) -> Array:
        """(2, m): the mean and the variance at coordinates (m, d), before any data."""
        return np.array([np.full(len(x), self.prior.mean), self.prior.diagonal(x)])

    def refine(self, x: Array, moments: Array, start: int, stop: int) -> None:
        """Update means and variances (2, m) at x (m, d), in place.

        The means get all the data, and the variances are taken from `start` data to `stop`.
        """
        # Wherever a call starts its bands have the same edges, so the sums round the same.
        edges = sorted({start, stop, *self.ends, *BAND_EDGES})
        self._predictor.refine(x, moments, (edge for edge in edges if start <= edge <= stop))

    @cached_property
    def _predictor(self) -> Predictor:
        arrays = self.x, self.whitener, self.trend, self.residuals
        return Predictor(self.prior, *arrays, device=self.device, precision=self.precision)


def inverse_factor(covariance: Array, noise: Array) -> tuple[Array, float]:
    """inv(L) for L L' = covariance + diag(noise), and how much more noise rounding demanded."""
    for factor in 10.0 ** np.arange(12):
        try:
            lower = cholesky(covariance + np.diag(noise * factor), lower=True)
        except LinAlgError:
            continue
        return lapack.dtrtri(lower, lower=True)[0], float(noise.max() * (factor - 1))
    raise LinAlgError("the covariance is not positive definite")
