"""The likelihood of the observations, as the surrogates of the observed outputs know it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr

from pfgp_hpc.core import Array, Observation, Space
from pfgp_hpc.surrogates.protocol import Surrogate

# Where an input's bound is broken, the log-likelihood falls this far, and goes on falling. The
# search for a density can then find its way to the bound.
_STEEP = 1e6
_NEAR_ZERO = 1e-6  # of a transformed output


@dataclass(frozen=True, eq=False)
class Likelihood:
    """It is at most 1. Arrays about the observations, or the surrogates, have a row for each."""

    space: Space
    of_inputs: tuple[Observation, ...]
    of_outputs: tuple[Observation, ...]
    surrogates: tuple[Surrogate, ...]  # of the residuals of those
    # Points (n, d) -> those of the structure that was observed, in `space`.
    place: Callable[[Array], Array] = np.asarray

    @property
    def observations(self) -> tuple[Observation, ...]:
        return self.of_inputs + self.of_outputs

    def placed(self, place: Callable[[Array], Array]) -> Self:
        """The one that has at points (n, d) what this one has at `place(points)`."""
        return replace(self, place=lambda points: self.place(place(points)))

    def residuals(self, points: Array) -> Array:
        """(k, n): as predicted at points (n, d)."""
        points = self.place(points)
        learnt = (each.inverse_transform(each.mean(points)) for each in self.surrogates)
        return np.array([*self._known(points), *learnt])

    def log_mean(self, points: Array) -> Array:
        """(n,): the logarithm of the likelihood's mean over the surrogates' errors."""
        return self.moments(points)[0].sum(axis=0)

    def moments(self, points: Array) -> Array:
        """(2, k, n): of each one's likelihood, the logarithms of the mean and the mean square."""
        points = self.place(points)
        known = map(_log_exact, self.of_inputs, self._known(points))
        learnt = (_moments(*each, points) for each in self._learnt)
        return np.array([*((each, 2 * each) for each in known), *learnt]).swapaxes(0, 1)

    def log_paths(self, points: Array, normals: Callable[[Array], Array]) -> Array:
        """(P, n): on joint paths. `normals` draws (P, n) with a covariance's correlations."""
        points = self.place(points)
        found = sum(map(_log_exact, self.of_inputs, self._known(points)), np.zeros(len(points)))
        for observation, surrogate in self._learnt:
            errors = normals(surrogate.covariance(points))
            if observation.std:
                mean, std = surrogate.predict(points)
                residuals = surrogate.inverse_transform((mean + std * errors).ravel())
                found = found + observation.log_likelihood(residuals.reshape(errors.shape))
            else:
                found = found + observation.log_likelihood(surrogate.scores(points) + errors)
        return found

    @property
    def _learnt(self) -> Iterator[tuple[Observation, Surrogate]]:
        return zip(self.of_outputs, self.surrogates, strict=True)

    def _known(self, points: Array) -> list[Array]:
        inputs = self.space.to_physical(points) if self.of_inputs else points
        return [each.of_inputs(inputs) for each in self.of_inputs if each.of_inputs]


def _log_exact(observation: Observation, residuals: Array) -> Array:
    if observation.std:
        return observation.log_likelihood(residuals)
    size = np.median(np.abs(residuals)).clip(1e-300)
    return np.where(residuals < 0, 0.0, -_STEEP * (1 + np.minimum(residuals, _STEEP * size) / size))


def _moments(observation: Observation, surrogate: Surrogate, points: Array) -> tuple[Array, Array]:
    """The surrogate's transform is taken as straight, from its prediction to the observed value."""
    if not (error := observation.std):
        holds = log_ndtr(-surrogate.scores(points))
        return holds, holds
    mean, std = surrogate.predict(points)
    mean = np.where(np.abs(mean) < _NEAR_ZERO, _NEAR_ZERO, mean)
    residuals = (surrogate.inverse_transform(mean) / error).clip(-1e100, 1e100)
    doubt = (std * residuals / mean) ** 2  # as a variance, in units of the error's
    if observation.is_measured:
        first, second = (
            -np.log1p(k * doubt) / 2 - k * residuals**2 / (1 + k * doubt) / 2 for k in (1, 2)
        )
        return first, second
    holds = log_ndtr(-residuals / np.sqrt(1 + doubt))
    # Two errors share the surrogate's, so their chances are correlated: from 0, to wholly.
    return holds, holds * (2 - doubt / (1 + doubt))
