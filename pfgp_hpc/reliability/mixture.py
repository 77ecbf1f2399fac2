"""Gaussian mixtures in standard normal space, as densities for importance sampling."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array


@dataclass(frozen=True, eq=False)
class Mixture:
    centres: Array  # (K, d)
    factors: Array  # (K, d, d): lower Cholesky factors of the covariances
    shares: Array  # (K,)

    @classmethod
    def centred(cls, dimension: int, scales: Array, shares: Array) -> "Mixture":
        """Round Gaussians at the origin. The shares (K,) need not sum to 1."""
        factors = scales[:, None, None] * np.eye(dimension)
        return cls(np.zeros((len(scales), dimension)), factors, shares / shares.sum())

    @classmethod
    def standard(cls, dimension: int) -> "Mixture":
        return cls.centred(dimension, np.ones(1), np.ones(1))

    @property
    def is_standard(self) -> bool:
        _, dimension = self.centres.shape
        return not self.centres.any() and bool((self.factors == np.eye(dimension)).all())

    def blend(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture, with `share` of it given over to `other`."""
        return Mixture(
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.factors, other.factors]),
            np.concatenate([(1 - share) * self.shares, share * other.shares]),
        )

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Uniforms (n, d + 1) -> points (n, d) and their `log_weights` (n,)."""
        points = ndtri(uniforms[:, :-1])
        if self.is_standard:
            return points, np.zeros(len(points))
        components = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[:, -1])
        for component, (centre, factor) in enumerate(zip(self.centres, self.factors, strict=True)):
            rows = np.flatnonzero(components == component)
            points[rows] = centre + points[rows] @ factor.T
        return points, self.log_weights(points)

    def log_weights(self, points: Array) -> Array:
        """(n,): log(standard normal density / this density) at points (n, d)."""
        whiteners = np.linalg.inv(self.factors)
        offsets = whiteners @ self.centres[:, :, None]
        log_scales = np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        heights = (np.log(self.shares) - log_scales)[:, None]
        result = -np.einsum("ij,ij->i", points, points) / 2
        for start in range(0, len(points), tuning.MIXTURE_TILE_ROWS):
            tile = slice(start, start + tuning.MIXTURE_TILE_ROWS)
            whitened = whiteners @ points[tile].T
            whitened -= offsets
            terms = heights - np.einsum("kij,kij->kj", whitened, whitened) / 2
            largest = terms.max(axis=0)
            result[tile] -= largest + np.log(np.exp(terms - largest).sum(axis=0))
        return result
