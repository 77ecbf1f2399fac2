"""What the finished runs say. A learner makes one at each step, and the record keeps them all."""

from dataclasses import dataclass, field
from typing import Literal

# An interval is credible if it rests on the surrogate, and a confidence interval if on sampling.
IntervalKind = Literal["credible", "confidence"]
# Why no more runs are needed. After all but the first, the interval may miss the tolerance:
# it is on one side of the target, it spans a region in which the model crashes, integration error
# is all that is left of it, or the inputs cannot explain the observations.
Stop = Literal["tolerance", "target", "failed_region", "nodes", "observations"]
# Whether the probability is at most the target.
Verdict = Literal["meets", "exceeds"]


@dataclass(frozen=True)
class Interval:
    estimate: float
    lower: float
    upper: float

    @classmethod
    def around(cls, estimate: float, half_width: float) -> "Interval":
        """Cut off at 0 and 1."""
        estimate = min(max(estimate, 0.0), 1.0)
        return cls(estimate, max(estimate - half_width, 0.0), min(estimate + half_width, 1.0))

    @property
    def half_width(self) -> float:
        """The larger distance from the estimate to an end."""
        return max(self.estimate - self.lower, self.upper - self.estimate)


@dataclass(frozen=True)
class Crossing:
    """The value or time at which a curve has the probability that was asked for."""

    value: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Period:
    """Of a service life."""

    instant: Interval  # that it fails
    annual: Interval  # the same, given that no earlier one has
    cumulative: Interval  # that it or an earlier one fails


@dataclass(frozen=True)
class Point:
    """Of a curve."""

    value: float
    assessment: "Assessment"


@dataclass(frozen=True)
class Choice:
    """The cheapest design that meets the targets, as far as is known; or else the safest."""

    values: tuple[float, ...]  # of the variables
    cost: float
    least_cost: float | None  # no design that meets them is cheaper. None if none does.
    # With catalogues: the cheapest near it if they had every size, and its active checks.
    relaxed: tuple[float, ...] = ()
    relaxed_checks: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """Of one probability of failure. Each check and each point of a curve has one of its own."""

    interval: Interval
    is_sampled: bool = False  # whether a campaign with a surrogate has this from sampling instead
    is_stochastic: bool = False  # whether the model's own randomness is in the probability
    # Of such a model, the probability if each run gave its median output, over the true one.
    at_median: float | None = None
    # A missed failure region beyond a flat boundary would have been hit, if this probable.
    detectable: float | None = None
    detectable_anywhere: float | None = None  # likewise, one of any shape
    traits: tuple[str, ...] = ()  # sentences on what was noticed of the outputs
    stop: Stop | None = None  # only ever set when nothing is pending
    # Each condition's own probability; empty unless there are several.
    conditions: tuple[Interval, ...] = ()
    # For each condition, the mean of its limit state where that fails. Empty until the last step.
    excesses: tuple[Interval | None, ...] = ()
    # Further figures for the history, by column name. The names may differ between steps.
    figures: dict[str, float] = field(default_factory=dict)
    # About how many more runs the tolerance needs, when that can be told.
    runs_needed: int | None = None
    levels: tuple[int, ...] = ()  # the cheaper ones that the surrogates rest on
    curve: tuple[Point, ...] = ()
    crossing: Crossing | None = None
    life: tuple[Period, ...] = ()  # With one, `interval` is the last cumulative probability.
    # With a life: the probability of one run's failing, with the job's own inputs.
    nominal: Interval | None = None
    design: Choice | None = None  # With one, all else is about that design.
    checks: tuple["Assessment", ...] = ()
    governing: int = 0  # the check that is worst against its target, and whose `interval` this is
    warnings: tuple[str, ...] = ()

    @property
    def says_nothing(self) -> bool:
        """As given observations that nothing explains. Its estimate then has no meaning."""
        return self.interval.lower == 0 and self.interval.upper == 1

    @property
    def headline(self) -> "Assessment":
        """That of the governing check, or else this one."""
        return self.checks[self.governing] if self.checks else self

    @property
    def of_a_run(self) -> Interval:
        """The probability that an audit can test."""
        return self.headline.nominal or self.interval
