"""The Gaussian process given data, with the block updates of the paper's Appendix B."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np
import torch
from scipy.linalg import LinAlgError, cholesky, lapack

from pfgp_hpc.method.parallel import parallel_map
from pfgp_hpc.method.prior import JITTER, Prior
from pfgp_hpc.method.protocol import Array

_BLOCK_ROWS = 512
# Covariances per tile: a tile and its temporaries stay in a core's own cache.
_TILE_ENTRIES = 2**15
_LEAST_TILE_ROWS = 192
_TILES_PER_TASK = 16
_DEVICE_TILE_ENTRIES = 2**24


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
    residuals: Array  # (n,): z. Each is a point's error given those before it, in deviations.
    ends: tuple[int, ...]  # the number of data after each update
    device: str = "cpu"

    @classmethod
    def empty(cls, prior: Prior, device: str = "cpu") -> "Posterior":
        x, nothing = np.empty((0, len(prior.lengths))), np.empty(0)
        return cls(
            prior=prior,
            x=x,
            centred=nothing,
            whitener=np.empty((0, 0)),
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
        noise = noise + JITTER * prior.diagonal(x)
        x, centred = np.vstack([self.x, x]), np.concatenate([self.centred, y - prior.mean])
        ends = [*(end for end in via if known < end < len(x)), len(x)]
        starts = [row for a, b in pairwise([known, *ends]) for row in range(a, b, _BLOCK_ROWS)]
        whitener, residuals = np.zeros((len(x), len(x))), [self.residuals]
        whitener[:known, :known] = self.whitener
        for start, stop in pairwise([*starts, len(x)]):
            block, earlier = slice(start, stop), whitener[:start, :start]
            cross = prior.covariance(x[block], x[:start]) @ earlier.T
            schur = prior.covariance(x[block], x[block])
            np.fill_diagonal(schur, prior.diagonal(x[block]))
            schur -= cross @ cross.T
            corner = _inverse_factor(schur, noise[start - known : stop - known])
            whitener[block, block] = corner
            whitener[block, :start] = -(corner @ cross) @ earlier
            residuals.append((whitener[block, :stop] * centred[:stop]).sum(axis=1))
        return replace(
            self,
            x=x,
            centred=centred,
            whitener=whitener,
            residuals=np.concatenate(residuals),
            ends=(*self.ends, *ends),
        )

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Mean (m,) and variance (m,) of the noise-free function at coordinates (m, d)."""
        shift, explained = self.contribution(x, 0, len(self))
        return self.prior.mean + shift, self.floored(self.prior.diagonal(x) - explained)

    def floored(self, variance: Array) -> Array:
        """Rounding can take a variance below what the jitter allows, or below zero."""
        return np.maximum(variance, 0.1 * JITTER * (self.prior.variance + self.prior.constant))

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

    def contribution(self, x: Array, start: int, stop: int) -> tuple[Array, Array]:
        """What data start..stop add to the mean (m,) and take from the variance (m,) at x (m, d).

        Works tile by tile, on all cores, and never holds an n x m matrix.
        """
        xp, send = self._backend
        columns, whitener, residuals = self._on_device
        entries = _TILE_ENTRIES if xp is np else _DEVICE_TILE_ENTRIES
        tile = max(entries // max(stop, 1), _LEAST_TILE_ROWS)
        task = tile * max(1, _TILES_PER_TASK * _BLOCK_ROWS // max(stop, _BLOCK_ROWS))
        shift, explained = np.zeros(len(x)), np.zeros(len(x))

        def work(first: int) -> None:
            rows = send(self.prior.as_rows(x[first : first + task]))
            sums = send(np.zeros((2, len(rows))))
            for offset in range(0, len(rows), tile):
                part = slice(offset, offset + tile)
                k = self.prior.between(rows[part], columns[:stop], xp)
                for top in range(start, stop, _BLOCK_ROWS):  # Skips most of W's upper zeros.
                    end = min(top + _BLOCK_ROWS, stop)
                    v = k[:, :end] @ whitener[top:end, :end].T
                    sums[0, part] += xp.einsum("ij,j->i", v, residuals[top:end])
                    sums[1, part] += xp.einsum("ij,ij->i", v, v)
            done = slice(first, first + task)
            shift[done], explained[done] = sums if xp is np else sums.cpu().numpy()

        parallel_map(work, range(0, len(x), task))
        return shift, explained

    @property
    def _backend(self) -> tuple[ModuleType, Callable[[Array], Any]]:
        # The same code runs on both; on a CPU, NumPy runs it two to three times as fast.
        if self.device == "cpu":
            return np, np.asarray
        return torch, partial(torch.as_tensor, device=self.device)

    @cached_property
    def _on_device(self) -> tuple[Any, ...]:
        arrays = self.prior.as_columns(self.x), self.whitener, self.residuals
        return tuple(map(self._backend[1], arrays))


def _inverse_factor(covariance: Array, noise: Array) -> Array:
    """inv(L) for L L' = covariance + diag(noise), with more noise if rounding demands it."""
    for factor in 10.0 ** np.arange(12):
        try:
            lower = cholesky(covariance + np.diag(noise * factor), lower=True)
        except LinAlgError:
            continue
        return lapack.dtrtri(lower, lower=True)[0]
    raise LinAlgError("the covariance is not positive definite")
