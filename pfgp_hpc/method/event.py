"""The failure event, as the surrogates see it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from pfgp_hpc.method.protocol import Array
from pfgp_hpc.method.surrogate import Surrogate


@dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """Any or all of the conditions, with one reading of the region in which the model breaks.

    The k surrogates are taken as independent. Arrays about them have one row for each.
    """

    conditions: tuple[Surrogate, ...]
    join: str = "any"
    breakdown: Surrogate | None = None
    broken_fails: bool = False

    @property
    def surrogates(self) -> tuple[Surrogate, ...]:
        return self.conditions + ((self.breakdown,) if self.breakdown else ())

    def scores(self, points: Array) -> Array:
        """(k, n) at standard normal points (n, d)."""
        return np.array([surrogate.scores(points) for surrogate in self.surrogates])

    def chance(self, chances: np.ndarray) -> np.ndarray:
        """The event's probability from each surrogate's (k, ...), or its truth from theirs."""
        result = chances[0]
        for other in chances[1 : len(self.conditions)]:
            result = _either(result, other) if self.join == "any" else result * other
        if self.breakdown is None:
            return result
        return _either(result, chances[-1]) if self.broken_fails else result * _not(chances[-1])

    def log_chance(self, scores: Array) -> Array:
        """(n,): about the logarithm of `chance`, also where that would underflow."""
        logs = log_ndtr(scores[: len(self.conditions)])
        result = logs.max(axis=0) if self.join == "any" else logs.sum(axis=0)
        if self.breakdown is None:
            return result
        if self.broken_fails:
            return np.maximum(result, log_ndtr(scores[-1]))
        return result + log_ndtr(-scores[-1])

    def influence(self, chances: Array) -> Array:
        """(k, n): the probability that each surrogate alone decides the event."""
        influence = np.empty_like(chances)
        for row in range(len(chances)):
            holds, fails = chances.copy(), chances.copy()
            holds[row], fails[row] = 1.0, 0.0
            influence[row] = np.abs(self.chance(holds) - self.chance(fails))
        return influence


def _not(chance: np.ndarray) -> np.ndarray:
    return ~chance if chance.dtype == bool else 1 - chance


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first + second * _not(first)  # Unlike 1 - (1 - a)(1 - b), exact for tiny chances.
