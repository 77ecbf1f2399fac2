"""The chance of each run's class, and its derivatives.

A run's latent value is location + scale * noise, and the noise is a sinh-arcsinh of a standard
normal (Jones and Pewsey, 2009), which has a skew and a weight of its tails.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.ordinal.classes import LATENT_LENGTH, Classes, stretches

# The scale's logarithm stays within this, and a normal score within that.
_LARGEST_LOG_SCALE, _LARGEST_SCORE = 9.0, 1e4

# A rule for the mean over two independent standard normals, with q nodes.
_NODES = np.array([[-2, 0, 0, 2], [0, -1, 1, 0]]) * [[1], [2 / 3**0.5]]
_WEIGHTS = np.array([1, 3, 3, 1]) / 8


class Parameters(NamedTuple):
    """Parts of a vector (p,), or of several (p, S)."""

    location: Array
    scale: Array
    stretches: Array  # their logarithms
    shape: Array  # the skew, and the logarithm of the tails' lightness


def scale_of(logarithm: Array) -> Array:
    return np.exp(logarithm.clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE))


def cuts_of(covered: Array, logarithms: Array) -> tuple[Array, Array]:
    """The latent values (m,) of some levels, and their derivatives (m, k) by the `logarithms`."""
    lengths = stretches(logarithms)
    below = covered @ lengths
    return below - lengths.sum() / 2, (covered - below[:, None] / LATENT_LENGTH) * lengths


def angle_of(noise: Array, shape: Array) -> Array:
    """The noise's normal score is the hyperbolic sine of this."""
    limit, lightness = np.arcsinh(_LARGEST_SCORE), np.exp(shape[1])
    return (lightness * np.arcsinh(noise / lightness) - shape[0]).clip(-limit, limit)


class Likelihood:
    """Its methods average over the doubt `stds` (2, n) of each run's location and log scale."""

    def __init__(self, location: Array, scale: Array, classes: Classes) -> None:
        """With the basis functions of each at the n runs, (n, m)."""
        self.location, self.scale = location, scale
        self._splits = [location.shape[1], location.shape[1] + scale.shape[1], -2]
        self._covered, last = classes.covered(classes.bounds), len(classes.bounds) - 1
        own = np.array([classes.of_runs - 1, classes.of_runs])  # (2, n): its lower and upper bound
        self._bounds, self._is_open = own.clip(0, last), ((own < 0) | (own > last))[:, None]

    def parts(self, vector: Array) -> Parameters:
        return Parameters(*np.split(vector, self._splits))

    def stds(self, root: Array) -> Array:
        """From an upper triangular root (p, p) of the parameters' covariance.

        They are given the stretches, which move a run's bounds along with its location.
        """
        own = self.parts(root[:, : self._splits[1]])
        return np.linalg.norm([self.location @ own.location, self.scale @ own.scale], axis=2)

    def loss(self, vector: Array, stds: Array) -> float:
        """Minus the logarithm of the likelihood."""
        return -float(_WEIGHTS @ _log_chances(self._scores(vector, stds)[0]).sum(axis=1))

    def derivatives(self, vector: Array, stds: Array) -> tuple[Array, Array]:
        """The loss's gradient (p,), and Gauss and Newton's Hessian (p, p)."""
        own, (scores, noise, scale) = self.parts(vector), self._scores(vector, stds)
        turns, lightness = np.hypot(1, scores) * ~self._is_open, np.exp(own.shape[1])
        slopes = turns / np.hypot(1, noise / lightness)
        by_tails = turns * lightness * np.arcsinh(noise / lightness) - slopes * noise
        # (2, q, n, 6): of each score by the location, the log scale, the two cuts and the shape.
        by_cuts = slopes / scale * np.eye(2)[:, :, None, None]
        local = np.stack([-slopes / scale, -slopes * noise, *by_cuts, -turns, by_tails], axis=-1)

        pulls = np.exp(-(scores**2) / 2 - _log_chances(scores)) / np.sqrt(2 * np.pi)
        gradients = np.einsum("q,kqn,kqna->na", _WEIGHTS, pulls * [[[1]], [[-1]]], local)
        # The Hessian by a run's two scores is factorised, so that rounding keeps it positive.
        first = np.sqrt((pulls[0] * (pulls[0] - scores[0])).clip(1e-300))
        across = -pulls[0] * pulls[1] / first
        second = np.sqrt((pulls[1] * (pulls[1] + scores[1]) - across**2).clip(0))
        factors = [first[..., None] * local[0] + across[..., None] * local[1]]
        factors.append(second[..., None] * local[1])
        factor = np.concatenate(factors * np.sqrt(_WEIGHTS)[:, None, None]).transpose(1, 0, 2)
        return self._by_parameters(own, gradients, factor.swapaxes(1, 2) @ factor)

    def _by_parameters(
        self, own: Parameters, gradients: Array, hessians: Array
    ) -> tuple[Array, Array]:
        """The chain rule, from each run's derivatives by its own six numbers."""
        by_cut, size = cuts_of(self._covered, own.stretches)[1], len(own.stretches)
        others = np.zeros((len(gradients), 4, size + 2))
        others[:, :2, :size], others[:, 2:, size:] = by_cut[self._bounds.T], np.eye(2)
        chains = [
            (slice(0, 1), self.location[:, None]),
            (slice(1, 2), self.scale[:, None]),
            (slice(2, 6), others),
        ]
        gradient = [np.einsum("na,nap->p", gradients[:, own], chain) for own, chain in chains]
        hessian = [
            [
                np.tensordot(
                    left, np.einsum("nab,nbp->nap", hessians[:, a, b], right), ([0, 1], [0, 1])
                )
                for b, right in chains
            ]
            for a, left in chains
        ]
        return np.concatenate(gradient), np.block(hessian)

    def _scores(self, vector: Array, stds: Array) -> tuple[Array, Array, Array]:
        """(2, q, n): each run's bounds as normal scores, and as noise. And (q, n): its scale."""
        own, offsets = self.parts(vector), _NODES[:, :, None] * stds[:, None]
        scale = scale_of(self.scale @ own.scale + offsets[1])
        cuts = cuts_of(self._covered, own.stretches)[0][self._bounds]
        noise = (cuts[:, None] - self.location @ own.location - offsets[0]) / scale
        ends = np.array([[[-2]], [[2]]]) * _LARGEST_SCORE
        return np.where(self._is_open, ends, np.sinh(angle_of(noise, own.shape))), noise, scale


def _log_chances(scores: Array) -> Array:
    """Of a standard normal's lying between the two `scores` (2, ...)."""
    low, high = log_ndtr(np.where(scores.sum(axis=0) > 0, -scores[::-1], scores))
    return high + np.log(-np.expm1((low - high).clip(max=-1e-12)))
