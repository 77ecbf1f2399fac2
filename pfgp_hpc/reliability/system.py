"""The failure event of a series or parallel system, in the runs and as the surrogates see it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.surrogates.protocol import Surrogate


def failures(g: Array, join: str, crash_fails: bool) -> Mask:
    """(n,): which finished runs are failures, from their limit states (n, c)."""
    failed = (g >= 0).any(axis=1) if join == "any" else (g >= 0).all(axis=1)
    return np.where(np.isfinite(g).all(axis=1), failed, crash_fails)


@dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """Any of the conditions (a series system) or all (a parallel one), under one crash policy.

    The k surrogates are taken as independent. Arrays about them have one row for each.
    """

    conditions: tuple[Surrogate, ...]
    join: str = "any"
    classifier: Surrogate | None = None  # >= 0 where the model crashes, if it ever has
    crash_fails: bool = False

    @property
    def surrogates(self) -> tuple[Surrogate, ...]:
        return self.conditions + ((self.classifier,) if self.classifier else ())

    def scores(self, points: Array) -> Array:
        """(k, n) at standard normal points (n, d)."""
        return np.array([surrogate.scores(points) for surrogate in self.surrogates])

    def means(self, points: Array) -> Array:
        """(k, n) at standard normal points (n, d)."""
        return np.array([surrogate.mean(points) for surrogate in self.surrogates])

    def predict(self, points: Array) -> Array:
        """(2, k, n): the means and the standard deviations at standard normal points (n, d)."""
        return np.array([surrogate.predict(points) for surrogate in self.surrogates]).swapaxes(0, 1)

    def limit_state(self, values: Array) -> Array:
        """The system's, from each surrogate's (k, ...): >= 0 where the conditions give failure."""
        values = values[: len(self.conditions)]
        return values.max(axis=0) if self.join == "any" else values.min(axis=0)

    def chance(self, chances: np.ndarray) -> np.ndarray:
        """The event's probability from each surrogate's (k, ...), or its truth from theirs."""
        result = chances[0]
        for other in chances[1 : len(self.conditions)]:
            result = _either(result, other) if self.join == "any" else result * other
        if self.classifier is None:
            return result
        return _either(result, chances[-1]) if self.crash_fails else result * _not(chances[-1])

    def log_chance(self, scores: Array) -> Array:
        """(n,): about the logarithm of `chance`, also where that would underflow."""
        logs = log_ndtr(scores[: len(self.conditions)])
        result = logs.max(axis=0) if self.join == "any" else logs.sum(axis=0)
        if self.classifier is None:
            return result
        if self.crash_fails:
            return np.maximum(result, log_ndtr(scores[-1]))
        return result + log_ndtr(-scores[-1])

    def influence(self, chances: Array) -> Array:
        """(k, n): the probability that each surrogate alone decides the event."""
        influence = np.empty_like(chances)
        for row in range(len(chances)):
            holds, lapses = chances.copy(), chances.copy()
            holds[row], lapses[row] = 1.0, 0.0
            influence[row] = np.abs(self.chance(holds) - self.chance(lapses))
        return influence


@dataclass(frozen=True, eq=False)
class SystemPosterior:
    """All the surrogates of a campaign at one moment."""

    events: tuple[Event, ...]  # one for each crash policy; the estimate is about the first
    rows: Rows  # of the evidence that the conditions were trained on, in their order

    @property
    def conditions(self) -> tuple[Surrogate, ...]:
        return self.events[0].conditions


def _not(chance: np.ndarray) -> np.ndarray:
    return ~chance if chance.dtype == bool else 1 - chance


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first + second * _not(first)  # Unlike 1 - (1 - a)(1 - b), exact for tiny chances.
