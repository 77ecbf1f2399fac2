"""The density from which nodes are drawn: the inputs' own, or one that follows rare failures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pfgp_hpc.method.coordinates import FARTHEST
from pfgp_hpc.method.protocol import Array

_CENTRES = 16
_ROUNDS = 6
_LEAST_EFFECTIVE = 128
# The shares kept for the inputs' own density and for wider copies of it. They bound every
# weight, and they see regions that the fitted centres have missed.
_DEFENCE = {1.0: 0.15, 2.0: 0.05, 3.0: 0.05}


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of K round Gaussians in standard normal space."""

    centres: Array  # (K, d)
    scales: Array  # (K,)
    shares: Array  # (K,)

    @classmethod
    def centred(cls, dimension: int, shares: dict[float, float]) -> "Mixture":
        """Gaussians at the origin, from their shares by scale."""
        weights = np.array(list(shares.values()))
        return cls(
            np.zeros((len(shares), dimension)), np.array(list(shares)), weights / weights.sum()
        )

    @classmethod
    def standard(cls, dimension: int) -> "Mixture":
        return cls.centred(dimension, {1.0: 1.0})

    @property
    def is_standard(self) -> bool:
        return len(self.shares) == 1

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Uniforms (n, d + 1) -> points (n, d), and log(standard density / this density) (n,)."""
        normals = ndtri(uniforms[:, :-1])
        if self.is_standard:
            return normals, np.zeros(len(normals))
        component = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[:, -1])
        points = self.centres[component] + self.scales[component, None] * normals
        return points, self.log_weights(points)

    def log_weights(self, points: Array) -> Array:
        squares = np.einsum("ij,ij->i", points, points)
        terms = self.centres @ points.T
        terms -= (self.centres**2).sum(axis=1, keepdims=True) / 2 + squares / 2
        terms /= self.scales[:, None] ** 2
        terms += np.log(self.shares / self.scales ** points.shape[1])[:, None]
        largest = terms.max(axis=0)
        terms -= largest
        return -squares / 2 - largest - np.log(np.exp(terms, out=terms).sum(axis=0))


def follow(
    log_chance: Callable[[Array], Array], uniforms: Array, rng: np.random.Generator
) -> Mixture:
    """A mixture near the standard density times the chance of failure, by cross-entropy.

    The search starts wide in every direction, so it does not depend on which way the margin
    slopes at the mean. `uniforms` (n, d + 1) are used anew in each round.
    """
    dimension = uniforms.shape[1] - 1
    defence = Mixture.centred(dimension, _DEFENCE)
    defended = sum(_DEFENCE.values())
    mixture = Mixture.centred(dimension, dict.fromkeys(_DEFENCE, 1.0))
    for _ in range(_ROUNDS):
        points, log_weights = mixture.draw((uniforms + rng.random(dimension + 1)) % 1)
        weights, tempered = _temper(log_weights + log_chance(points))
        centres, shares = _cluster(points, weights, rng)
        centres *= FARTHEST / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), FARTHEST)
        shares = np.sqrt(shares)  # Minor regions get more than their part.
        mixture = Mixture(
            np.vstack([centres, defence.centres]),
            np.concatenate([np.ones(len(centres)), defence.scales]),
            np.concatenate([(1 - defended) * shares / shares.sum(), defended * defence.shares]),
        )
        if not tempered:
            break
    return mixture


def _temper(log_weights: Array) -> tuple[Array, bool]:
    """Weights that sum to 1, flattened if too few points would count; and whether they were."""
    power, shifted = 1.0, log_weights - log_weights.max()
    while True:
        weights = np.exp(power * shifted)
        weights /= weights.sum()
        if 1 / (weights @ weights) >= _LEAST_EFFECTIVE or power < 1e-12:
            return weights, power < 1
        power *= 0.7


def _cluster(points: Array, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Centres (K, d) and shares (K,) of unit Gaussians, by expectation-maximisation."""
    heavy = weights > 1e-3 / len(weights)
    points, weights = points[heavy], weights[heavy]
    seeds, distance = [], np.ones(len(points))
    for _ in range(_CENTRES):  # As in k-means++, so that every region gets a centre.
        odds = weights * distance + 1e-300
        seeds.append(points[rng.choice(len(points), p=odds / odds.sum())])
        squares = ((points - seeds[-1]) ** 2).sum(axis=1)
        distance = np.minimum(distance, squares) if len(seeds) > 1 else squares
    centres, shares = np.array(seeds), np.ones(_CENTRES)
    for _ in range(5):
        terms = centres @ points.T + (np.log(shares) - (centres**2).sum(axis=1) / 2)[:, None]
        members = np.exp(terms - terms.max(axis=0))
        members *= weights / members.sum(axis=0)
        shares = members.sum(axis=1) + 1e-12
        centres = members @ points / shares[:, None]
    return centres, shares
