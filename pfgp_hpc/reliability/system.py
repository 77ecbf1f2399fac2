"""The failure event of a system of conditions, in the runs and as the surrogates see it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.special import log_ndtr

from pfgp_hpc.core import Array, Join, Mask, Rows, System
from pfgp_hpc.reliability.likelihood import Likelihood
from pfgp_hpc.surrogates.protocol import Surrogate

# So many standard deviations beyond the threshold, a run would surely have failed.
SURE_SCORE = 2.0


def failures(g: Array, join: Join, crash_fails: bool) -> Mask:
    """(n,): which finished runs are failures, from their limit states (n, c)."""
    return np.where(np.isfinite(g).all(axis=1), _fold(join, g.T >= 0, _chance), crash_fails)


def system_limit_state(join: Join, values: Array) -> Array:
    """From each condition's (c, ...): >= 0 where the system fails. It is always one of them."""
    return _fold(join, values, _kth_greatest)


@dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """A system of conditions, under one crash policy.

    The errors of the k surrogates are taken as independent. Arrays about them have a row for each.
    """

    conditions: tuple[Surrogate, ...]
    join: Join = "any"
    classifier: Surrogate | None = None  # >= 0 where the model crashes, if it ever has
    crash_fails: bool = False
    likelihood: Likelihood | None = None  # of the observations that it is given

    @property
    def surrogates(self) -> tuple[Surrogate, ...]:
        return self.conditions + ((self.classifier,) if self.classifier else ())

    @property
    def used(self) -> set[int]:
        """The rows of the surrogates that have a part in it, which a check's may not all have."""
        count = len(self.conditions)
        return System.of(self.join, count).conditions | set(range(count, len(self.surrogates)))

    @property
    def levels(self) -> tuple[int, ...]:
        """The cheaper ones that any condition rests on."""
        return tuple(sorted({level for each in self.conditions for level in each.levels}))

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
        return system_limit_state(self.join, values[: len(self.conditions)])

    def height(self, points: Array) -> Array:
        """(n,): the predicted limit state at points (n, d), or that of a crash which fails."""
        means = self.means(points)
        g = self.limit_state(means)
        return np.maximum(g, means[-1]) if self.crash_fails and self.classifier else g

    def unless_explained(self, crashes: Array) -> "Event":
        """Without its classifier, if the runs that crashed (n, d) would surely have failed anyway.

        A solver often gives up on a design that is far too weak. A classifier that has only such
        runs to go by would doubt every other design too.
        """
        if not len(crashes):
            return replace(self, classifier=None, crash_fails=False)
        if self.crash_fails and self.limit_state(self.scores(crashes)).min() > SURE_SCORE:
            return replace(self, classifier=None)
        return self

    def chance(self, chances: np.ndarray) -> np.ndarray:
        """The event's probability from each surrogate's (k, ...), or its truth from theirs.

        If a condition stands in several branches, the truth is exact and the probability is not.
        """
        result = _fold(self.join, chances[: len(self.conditions)], _chance)
        if self.classifier is None:
            return result
        return _either(result, chances[-1]) if self.crash_fails else result * _not(chances[-1])

    def log_chance(self, scores: Array) -> Array:
        """(n,): about the logarithm of `chance`, also where that would underflow."""
        result = _fold(self.join, log_ndtr(scores[: len(self.conditions)]), _sum_of_greatest)
        if self.classifier is None:
            return result
        if self.crash_fails:
            return np.maximum(result, log_ndtr(scores[-1]))
        return result + log_ndtr(-scores[-1])

    def influence(self, chances: Array) -> Array:
        """(k, n): the probability that each surrogate alone decides the event."""
        influence, supposed = np.empty_like(chances), np.stack([chances, chances], axis=1)
        for row in range(len(chances)):
            supposed[row, 0], supposed[row, 1] = 1.0, 0.0
            influence[row] = np.abs(np.subtract(*self.chance(supposed)))
            supposed[row] = chances[row]
        return influence


@dataclass(frozen=True, eq=False)
class SystemPosterior:
    """All the surrogates of a campaign at one moment."""

    events: tuple[Event, ...]  # one for each crash policy; the estimate is about the first
    rows: Rows  # of the evidence that the conditions were trained on, in their order

    @property
    def conditions(self) -> tuple[Surrogate, ...]:
        return self.events[0].conditions

    def thinned(self, points: Array) -> "SystemPosterior":
        """A quicker one for show, about these points (n, d)."""
        conditions = tuple(each.thinned(points) for each in self.conditions)
        return SystemPosterior(
            tuple(replace(e, conditions=conditions) for e in self.events), self.rows
        )

    def joined(self, join: Join) -> "SystemPosterior":
        """Another system of the same conditions."""
        return SystemPosterior(tuple(replace(each, join=join) for each in self.events), self.rows)


def _fold(
    join: Join, leaves: np.ndarray, gate: Callable[[int, np.ndarray], np.ndarray]
) -> np.ndarray:
    """From the conditions' values (c, ...), through a `gate` for each k out of n (n, ...)."""
    if not isinstance(join, System):
        return gate(System.of(join, len(leaves)).at_least, leaves)
    parts = [leaves[p] if isinstance(p, int) else _fold(p, leaves, gate) for p in join.parts]
    return gate(join.at_least, np.array(parts))


def _kth_greatest(k: int, values: Array) -> Array:
    if k in (1, len(values)):
        return values.max(axis=0) if k == 1 else values.min(axis=0)
    return np.partition(values, -k, axis=0)[-k]


def _sum_of_greatest(k: int, values: Array) -> Array:
    return values.max(axis=0) if k == 1 else np.sort(values, axis=0)[-k:].sum(axis=0)


def _chance(k: int, chances: np.ndarray) -> np.ndarray:
    """That at least k of some independent events happen."""
    if len(chances) == 1:
        return chances[0]
    if chances.dtype == bool:
        return chances.sum(axis=0) >= k
    if k in (1, len(chances)):
        return reduce(_either if k == 1 else np.multiply, chances)
    at_least = np.zeros((k + 1, *chances.shape[1:]))
    at_least[0] = 1
    for chance in chances:
        at_least[1:] += chance * (at_least[:-1] - at_least[1:])
    return at_least[k]


def _not(chance: np.ndarray) -> np.ndarray:
    return ~chance if chance.dtype == bool else 1 - chance


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first + second * _not(first)  # Unlike 1 - (1 - a)(1 - b), exact for tiny chances.
