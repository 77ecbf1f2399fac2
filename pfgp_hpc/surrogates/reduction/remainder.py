"""Allow for what a reduction leaves out, by the errors of predictions made before their runs.

The subspace is chosen from the runs that the surrogate is then fitted to. So its own standard
deviations, and its leave-one-out errors, can be far too small.
"""

import math
from dataclasses import dataclass

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.protocol import Surrogate
from pfgp_hpc.surrogates.wrapper import Wrapper

# Until enough runs have tested it, the floor is this share of the outputs' spread.
UNTESTED_ERROR = 0.2
REMAINDER_CORRELATION = 0.5
# The errors of at most so many recent runs are a floor on the standard deviation.
MOST_TESTS = 64

# The latest runs at probable inputs: each one's limit state, and what was predicted of it.
Tested = tuple[tuple[float, float], ...]


def retested(tested: Tested, g: Array, predicted: Array) -> Tested:
    """With further runs (k,)."""
    tested += tuple(zip(g.tolist(), predicted.tolist(), strict=True))
    return tested[-max(tuning.FEWEST_PREDICTIONS, min(len(g), MOST_TESTS)) :] if len(g) else tested


@dataclass(eq=False)
class WithRemainder(Wrapper):
    """A surrogate whose standard deviation is nowhere below `least`, after its transform."""

    least: float
    has_heavy_tails = True  # as the errors from a curvature that was missed have

    @classmethod
    def of(cls, inner: Surrogate, tested: Tested, has_noise: bool) -> "WithRemainder":
        if len(tested) < tuning.FEWEST_PREDICTIONS:
            return cls(inner, UNTESTED_ERROR * float(inner.leave_one_out().values.std()))
        if inner.is_censored:  # A bound shows no error.
            return cls(inner, 0.0)
        g, predicted = np.array(tested).T
        errors = (inner.transform(g) - inner.transform(predicted)).clip(-1e6, 1e6)
        noise = inner.noise if has_noise else 0.0
        return cls(inner, math.sqrt(max(np.mean(errors**2) - noise, 0)))

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, std = self.inner.predict(points)
        return mean, np.maximum(std, self.least)

    def covariance(self, points: Array) -> Array:
        """What is added may be a bias as well as scatter, so a share of it is common to all."""
        covariance = self.inner.covariance(points)
        added = np.sqrt(np.maximum(self.least**2 - covariance.diagonal(), 0))
        common = REMAINDER_CORRELATION
        return covariance + common * np.outer(added, added) + (1 - common) * np.diag(added**2)

    def mean(self, points: Array) -> Array:
        return self.inner.mean(points)

    def element_probabilities(self, points: Array, weights: Array) -> Array | None:
        return self.inner.element_probabilities(points, weights)
