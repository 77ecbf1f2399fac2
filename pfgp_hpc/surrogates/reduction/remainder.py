"""Allow for what a reduction leaves out, by the errors of predictions made before their runs.

The subspace is chosen from the runs that the surrogate is then fitted to. So its own standard
deviations, and its leave-one-out errors, can be far too small.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate

_PASSED_ON = ("noise", "recent_errors", "warnings", "is_censored", "knows_values", "glimpses")


@dataclass(eq=False)
class WithRemainder(Surrogate):
    """A surrogate whose standard deviation is nowhere below `least`, after its transform."""

    inner: Surrogate
    least: float

    def __post_init__(self) -> None:
        for name in (*_PASSED_ON, "traits"):
            setattr(self, name, getattr(self.inner, name))

    @classmethod
    def of(
        cls, inner: Surrogate, tested: tuple[tuple[float, float], ...], has_noise: bool
    ) -> "WithRemainder":
        """`tested` has recent runs' limit states, each with its prediction from before the run."""
        if len(tested) < tuning.FEWEST_PREDICTIONS:
            return cls(inner, tuning.UNTESTED_ERROR * float(inner.leave_one_out().values.std()))
        if inner.is_censored:  # A bound shows no error.
            return cls(inner, 0.0)
        g, predicted = np.array(tested).T
        errors = (inner.transform(g) - inner.transform(predicted)).clip(-1e6, 1e6)
        return cls(inner, math.sqrt(max(np.mean(errors**2) - inner.noise * has_noise, 0)))

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, std = self.inner.predict(points)
        return mean, np.maximum(std, self.least)

    def scores(self, points: Array) -> Array:
        """With Laplace's tails. A curvature that was missed gives errors with tails that heavy."""
        mean, std = self.predict(points)
        return -np.sign(mean) * ndtri_exp(-math.sqrt(2) * np.abs(mean) / std - math.log(2))

    def covariance(self, points: Array) -> Array:
        """What is added may be a bias as well as scatter, so a share of it is common to all."""
        covariance = self.inner.covariance(points)
        added = np.sqrt(np.maximum(self.least**2 - covariance.diagonal(), 0))
        common = tuning.REMAINDER_CORRELATION
        return covariance + common * np.outer(added, added) + (1 - common) * np.diag(added**2)

    def sweep(self, nodes: Array, certain: float, cache: Any) -> tuple[Array, None]:
        blocks = np.array_split(nodes, nodes.size // tuning.MOST_NODE_COORDINATES + 1)
        scores = np.concatenate([*map(self.scores, blocks)])
        return np.where(np.abs(scores) < certain, scores, np.copysign(np.inf, scores)), None

    def mean(self, points: Array) -> Array:
        return self.inner.mean(points)

    def leave_one_out(self) -> LeaveOneOut:
        return self.inner.leave_one_out()

    def transform(self, g: Array) -> Array:
        return self.inner.transform(g)

    def inverse_transform(self, values: Array) -> Array:
        return self.inner.inverse_transform(values)

    def element_probabilities(self, points: Array, weights: Array) -> Array | None:
        return self.inner.element_probabilities(points, weights)

    @property
    def parts(self) -> int:
        return self.inner.parts
