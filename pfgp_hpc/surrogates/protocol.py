"""All that integration, acquisition, intervals and analysis know of a surrogate."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pfgp_hpc.cautions import Caution
from pfgp_hpc.core import Array, Options, Rows
from pfgp_hpc.numerics.coordinates import Coordinates

# Leave-one-out errors under this share of the spread do no harm.
NEARLY_EXACT = 0.01


class LeaveOneOut(NamedTuple):
    """Each run's transformed limit state (n,), and its prediction from all the other runs."""

    values: Array
    mean: Array
    std: Array

    @property
    def is_nearly_exact(self) -> bool:
        return bool((self.mean - self.values).std() < NEARLY_EXACT * self.values.std())


class Trace(NamedTuple):
    """A failure mode or a local feature that the surrogate has seen too little of."""

    rows: Rows  # the runs that have shown it. Of a feature, those that show it best come first.
    probable: Array = np.empty(0)  # of a feature, points (k, d) where it is most likely to be met
    is_dip: bool = False  # whether it is a feature that takes the output away from failure


class Surrogate(Protocol):
    """A Gaussian posterior for one limit-state function g, over standard normal points.

    It may be about a transform of g, which must be increasing and keep 0 at 0. A subclass needs
    only the three abstract methods; the others have defaults, which it may better.
    """

    # The variance of a further observation, after the transform.
    noise: float = 0.0
    # The latest errors of predictions that were made before their runs, in standard deviations.
    recent_errors: tuple[float, ...] = ()
    # The factor by which it has widened its standard deviations, after those errors.
    inflation: float = 1.0
    # What went wrong in making it.
    warnings: tuple[Caution, ...] = ()
    # Whether it has found runs that only bound the limit state, and takes them so.
    is_censored: bool = False
    # False if it predicts only the side of the threshold, and so nothing about another one.
    knows_values: bool = True
    # Whether its errors have Laplace's tails, and not a Gaussian's.
    has_heavy_tails: bool = False
    # Whether it has found a narrow band or a pocket.
    has_features: bool = False
    # The cheaper levels that it rests on.
    levels: tuple[int, ...] = ()
    # What it has noticed of the output: words that can follow "The output".
    traits: tuple[str, ...] = ()
    # What further runs should follow up.
    traces: tuple[Trace, ...] = ()

    @abstractmethod
    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean (n,) and the standard deviation (n,), which is above 0, at points (n, d)."""

    @abstractmethod
    def covariance(self, points: Array) -> Array:
        """(n, n): the joint covariance at points (n, d)."""

    @abstractmethod
    def leave_one_out(self) -> LeaveOneOut:
        """Of the runs that it was trained on, in their order."""

    def transform(self, g: Array) -> Array:
        """Limit states in their own units -> the values that are predicted."""
        return g

    def inverse_transform(self, values: Array) -> Array:
        return values

    def mean(self, points: Array) -> Array:
        """(n,): the first part of `predict`, which can be much cheaper alone."""
        return self.predict(points)[0]

    def scores(self, points: Array) -> Array:
        """(n,): mean / standard deviation, so that g >= 0 with probability Phi(score)."""
        mean, std = self.predict(points)
        return mean / std

    def covariances(self, points: Array) -> dict[int, Array]:
        """The parts (n, n) of `covariance` that are due to each of `levels`, and at 0 the rest."""
        return {0: self.covariance(points)}

    def for_values(self) -> "Surrogate":
        """The same, with standard deviations that are of its values, and not only of their side."""
        return self

    def shifted(self, shift: float) -> "Surrogate | None":
        """That of g - `shift`, unless what it has made of the runs depends on the threshold."""
        return None

    def near_error(self, g: Array) -> float:
        """Its mean leave-one-out error on the runs (n,) in the half nearer to the threshold."""
        errors = np.abs(self.inverse_transform(self.leave_one_out().mean) - g)
        return float(errors[np.abs(g) <= np.median(np.abs(g))].mean())

    def element_probabilities(self, points: Array, weights: Array) -> Array | None:
        """(m,): the weight (n,) of the points (n, d) at which each element of a vector fails.

        There is none if it knows only the worst element.
        """
        return None

    def thinned(self, points: Array) -> "Surrogate":
        """A quicker one for show, which predicts all but the same about the points (n, d)."""
        return self

    @property
    def is_final(self) -> bool:
        """Whether the kinds after it need no trial. They would take bounds for measurements."""
        return self.is_censored

    @property
    def is_smooth(self) -> bool:
        """Whether the runs have shown the output to be so. Noise would have made it rough."""
        return False

    @property
    def head_start(self) -> float:
        """By how much its log-loss may be worse than another kind's, and it still be chosen."""
        return 0.0

    @property
    def parts(self) -> int:
        """How many Gaussian processes a prediction costs."""
        return 1

    @property
    def cache_key(self) -> Hashable:
        """Equal for surrogates that differ only in their runs, and so may share a sweep's cache."""
        return None

    def sweep(self, nodes: Array, certain: float, cache: Any) -> tuple[Array, Any]:
        """`scores` at many nodes (N, d), and a cache for the next sweep of the same nodes.

        A score beyond +-`certain` may be given as infinite. The cache is None at first, and then
        comes from one with the same `cache_key`. It must change no digit: a resume starts without.
        """
        return self.scores(nodes), None


class Trainer(ABC):
    """Makes one kind of surrogate, for one condition, at each step of a campaign."""

    # What it carries from step to step: a dataclass that is made of JSON's types, or None.
    state_type: ClassVar[Any] = None

    def __init__(self, coordinates: Coordinates, options: Options, condition: int) -> None:
        self.coordinates, self.options, self.condition = coordinates, options, condition

    @staticmethod
    def applies(options: Options, coordinates: Coordinates) -> bool:
        return True

    @abstractmethod
    def train(
        self, points: Array, g: Array, state: Any, *, fresh: int, hurry: bool
    ) -> tuple[Surrogate | None, Any]:
        """Learn from points (n, d) and limit states (n,), and return the next state too.

        The last `fresh` runs are new since `state`, which is None at first. With none new, the
        surrogate must be the one that came with `state`. With `hurry`, workers are waiting.
        There is no surrogate if this kind has nothing to offer.
        """
