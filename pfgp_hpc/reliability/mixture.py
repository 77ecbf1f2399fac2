"""Gaussian mixtures in standard normal space, as densities for importance sampling."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array

# The density at so many points is worked out in a core's cache.
MIXTURE_TILE_ROWS = 1024


def shaped_directions(dimension: int) -> int:
    """In how many directions a component has a centre and a shape."""
    return dimension if dimension <= tuning.FEW_INPUTS else tuning.SHAPED_DIRECTIONS


def uniforms_needed(dimension: int) -> int:
    """For each draw."""
    shaped = shaped_directions(dimension)
    return dimension + 1 + shaped if shaped < dimension else dimension + 1


@dataclass(frozen=True, eq=False)
class Mixture:
    """Among many inputs, each component is shaped along k directions, and round in the others."""

    centres: Array  # (K, k)
    factors: Array  # (K, k, k): lower Cholesky factors of the covariances
    shares: Array  # (K,)
    bases: Array | None = None  # (K, k, d): the directions, as orthonormal rows; None if k is d
    scales: Array | None = None  # (K,): the standard deviation in the others

    @classmethod
    def centred(cls, dimension: int, scales: Array, shares: Array) -> "Mixture":
        """Round Gaussians at the origin. The shares (K,) need not sum to 1."""
        shaped = shaped_directions(dimension)
        parts = np.zeros((len(scales), shaped)), scales[:, None, None] * np.eye(shaped)
        if shaped == dimension:
            return cls(*parts, shares / shares.sum())
        bases = np.tile(np.eye(shaped, dimension), (len(scales), 1, 1))
        return cls(*parts, shares / shares.sum(), bases, scales)

    @classmethod
    def standard(cls, dimension: int) -> "Mixture":
        return cls.centred(dimension, np.ones(1), np.ones(1))

    @property
    def dimension(self) -> int:
        return (self.centres if self.bases is None else self.bases).shape[-1]

    @property
    def is_standard(self) -> bool:
        is_round = (self.factors == np.eye(self.centres.shape[1])).all()
        return bool(is_round and not self.centres.any() and self.bases is None)

    def blend(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture, with `share` of it given over to `other`."""
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        joined = {
            name: np.concatenate([own, getattr(other, name)])
            for name, own in vars(self).items()
            if own is not None
        }
        return Mixture(**joined | {"shares": shares})

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Uniforms (n, `uniforms_needed`) -> points (n, d) and their `log_weights` (n,).

        The first columns, in which a low-discrepancy sequence is best, go to the k directions.
        """
        shaped, normals = self.centres.shape[1], ndtri(uniforms[:, :-1])
        if self.is_standard:
            return normals, np.zeros(len(normals))
        points = np.empty((len(normals), self.dimension))
        components = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[:, -1])
        for component, (centre, factor) in enumerate(zip(self.centres, self.factors, strict=True)):
            rows = np.flatnonzero(components == component)
            own = centre + normals[rows, :shaped] @ factor.T
            if self.bases is not None and self.scales is not None:
                basis, others = (
                    self.bases[component],
                    self.scales[component] * normals[rows, shaped:],
                )
                own = others + (own - others @ basis.T) @ basis
            points[rows] = own
        return points, self.log_weights(points)

    def log_weights(self, points: Array) -> Array:
        """(n,): log(standard normal density / this density) at points (n, d)."""
        whiteners = np.linalg.inv(self.factors)
        offsets = whiteners @ self.centres[:, :, None]
        log_scales = np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        heights = (np.log(self.shares) - log_scales)[:, None]
        squares = np.einsum("ij,ij->i", points, points)
        result = -squares / 2
        for start in range(0, len(points), MIXTURE_TILE_ROWS):
            tile = slice(start, start + MIXTURE_TILE_ROWS)
            along = points[tile].T if self.bases is None else self.bases @ points[tile].T
            whitened = whiteners @ along
            whitened -= offsets
            terms = heights - np.einsum("kij,kij->kj", whitened, whitened) / 2
            if self.scales is not None:
                scales, others = self.scales[:, None], self.dimension - along.shape[1]
                across = squares[tile] - np.einsum("kij,kij->kj", along, along)
                terms -= across / scales**2 / 2 + others * np.log(scales)
            largest = terms.max(axis=0)
            result[tile] -= largest + np.log(np.exp(terms - largest).sum(axis=0))
        return result
