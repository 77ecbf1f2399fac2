"""What is asked, and the settings that the mathematics depends on."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from pfgp_hpc.assessment import Interval
from pfgp_hpc.core.arrays import Array, Json
from pfgp_hpc.core.spaces import DesignSpace, Space

IntervalMethod = Literal["calibrated", "chebyshev", "markov", "markov-mean"]

MAX_INPUTS = 1000
MAX_SURROGATE_RUNS, MAX_STOCHASTIC_RUNS = 6000, 50_000


@dataclass(frozen=True)
class System:
    """k out of n: it fails if `at_least` of its parts do. A number stands for that condition."""

    at_least: int
    parts: tuple["int | System", ...]

    @classmethod
    def of(cls, join: "Join", conditions: int) -> "System":
        if isinstance(join, System):
            return join
        return cls(1 if join == "any" else conditions, tuple(range(conditions)))

    @property
    def conditions(self) -> set[int]:
        return set().union(*({p} if isinstance(p, int) else p.conditions for p in self.parts))


# The words mean a series and a parallel system of all the conditions.
Join = Literal["any", "all"] | System


@dataclass(frozen=True, kw_only=True)
class Observation:
    """A residual was measured as 0, or else was below 0; either with a normal error of `std`."""

    std: float
    is_measured: bool
    # The model's inputs (n, D) -> the residuals (n,), if those need no run.
    of_inputs: Callable[[Array], Array] | None = None

    def log_likelihood(self, residuals: Array) -> Array:
        """It is at most 0."""
        from scipy.special import log_ndtr  # SciPy is slow to load.

        if not self.std:
            return np.where(residuals < 0, 0.0, -np.inf)
        errors = residuals.clip(-1e100 * self.std, 1e100 * self.std) / self.std
        return -(errors**2) / 2 if self.is_measured else log_ndtr(-errors)


def log_likelihood(observations: Sequence[Observation], residuals: Array) -> Array:
    """(n,), from the residuals (n, k) of runs. It is NaN for one that crashed."""
    each = map(Observation.log_likelihood, observations, residuals.T)
    return np.where(np.isnan(residuals).any(axis=1), np.nan, sum(each, np.zeros(len(residuals))))


@dataclass(frozen=True, kw_only=True)
class Curve:
    """The probability is wanted at several values of the threshold, or of one input."""

    values: tuple[float, ...]
    labels: tuple[str, ...]  # of each, for people
    nominal: float | None  # the job's own value, unless that input is random
    column: int | None = None  # the input's place among the d; None for the threshold
    sign: int = 1  # of the limit states: 1 if failure is above the threshold, and -1 if below
    probability: float | None = None  # whose crossing is wanted

    @property
    def varies_a_constant(self) -> bool:
        return self.column is not None and self.nominal is not None


@dataclass(frozen=True, kw_only=True)
class Verification:
    """One of a job's checks: a system of some of its conditions, with a target of its own."""

    name: str
    conditions: tuple[int, ...]  # their numbers among the job's
    join: Join  # of those, numbered from 0 in that order
    target: float | None = None

    @property
    def system(self) -> System:
        """The same join, with the job's numbers."""

        def renumbered(system: System) -> System:
            parts = (
                self.conditions[part] if isinstance(part, int) else renumbered(part)
                for part in system.parts
            )
            return System(system.at_least, tuple(parts))

        return renumbered(System.of(self.join, len(self.conditions)))


@dataclass(frozen=True, kw_only=True)
class Life:
    """A service life. The inputs are given by their places among the d."""

    periods: int
    time: int | None  # None if each condition is a vector, with an element for each period
    renewed: tuple[int, ...] = ()  # the inputs that are drawn afresh in each period
    judge: Literal["annual", "cumulative"] = "cumulative"  # what a target applies to


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings that the mathematics depends on."""

    method: Literal["surrogate", "monte-carlo", "qmc"] = "surrogate"
    join: Join = "any"
    on_error: Literal["unknown", "failure", "safe"] = "unknown"
    confidence: float = 0.95
    abs_tol: float | None = None
    rel_tol: float | None = 0.1
    target: float | None = None
    curve: Curve | None = None
    checks: tuple[Verification, ...] = ()  # With these, `join` is that any of them fails.
    life: Life | None = None
    design: DesignSpace | None = None  # to find the cheapest in
    observations: tuple[Observation, ...] = ()  # Every probability is given these.
    seed: int = 0
    initial: int | None = None
    batch: int = 8
    rule: str = "greedy"  # a key of LEARNING_FUNCTIONS
    interval: IntervalMethod = "calibrated"
    nodes: int | None = None
    kernel: Literal["auto", "matern12", "matern32", "matern52", "squared-exponential"] = "auto"
    user_kernel: Any = None  # a GPyTorch kernel, which takes the place of that one
    # Standard deviation of each limit state's noise, in its own units.
    noise: Literal["slight", "learn"] | tuple[float, ...] = "slight"
    stochastic: bool | None = False  # whether the model is; None if the runs must show it
    refit: Literal["auto", "always", "never"] = "auto"
    device: str = "cpu"
    gradient: bool = False
    levels: int = 0  # how many cheaper ones there are
    is_low_fidelity: bool = False  # whether the surrogates are of a cheaper level
    needs_values: bool = False  # whether the side of the threshold alone would not do

    @property
    def has_safeguards(self) -> bool:
        """They come with the narrow intervals. The paper's are left as it has them."""
        return self.interval in ("calibrated", "chebyshev")

    @property
    def further_goals(self) -> Json:
        """Any target, curve, checks, life and design, as JSON has them."""
        asked = {
            "target": self.target,
            "curve": self.curve and asdict(self.curve),
            "targets": [each.target for each in self.checks],
            "judge": self.life and self.life.judge,
            "design": self.design and self.design.statement,
        }
        return json.loads(json.dumps({key: value for key, value in asked.items() if value}))

    @property
    def has_noise(self) -> bool:
        """The event is then about the mean response, which no single run shows."""
        return self.noise == "learn" or (self.noise != "slight" and any(self.noise))

    def for_check(self, check: Verification) -> "Options":
        """As if its conditions were all that there are."""
        return replace(self, checks=(), join=check.join, target=check.target)

    def for_condition(self, index: int) -> "Options":
        """A condition that is stated to have no noise is learnt as if none had any."""
        is_quiet = not isinstance(self.noise, str) and not self.noise[index]
        return replace(self, noise="slight") if is_quiet else self

    def is_repeatable(self, space: Space) -> bool:
        """Whether a point can come up twice, and would then give the same result."""
        return len(space.with_atoms) == space.dimension and not (self.has_noise or self.stochastic)

    def tolerance(self, estimate: float) -> float:
        """The largest distance from `estimate` to an end of the interval that is good enough."""
        return max(self.abs_tol or 0.0, (self.rel_tol or 0.0) * estimate)

    def tolerance_of(self, interval: Interval) -> float:
        """A lower end of zero means that no failure is established: nothing is relative to that."""
        return self.tolerance(interval.estimate if interval.lower > 0 else 0.0)
