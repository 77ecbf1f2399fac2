"""What is known of the probability under one crash policy, from the surrogate and from sampling."""

from dataclasses import dataclass
from functools import cached_property

from pfgp_hpc import tuning
from pfgp_hpc.core import Interval, Options
from pfgp_hpc.learning import convergence
from pfgp_hpc.learning.state import Checkpoint, History
from pfgp_hpc.reliability import control_variate
from pfgp_hpc.reliability.control_variate import Tally
from pfgp_hpc.reliability.intervals import Bounds

# The boundary is known well enough for them once the half-width is this share of the estimate.
CHECKED_AT = 0.3
# The interval is looked at after every batch, and so has only this share of alpha.
SAMPLING_ALPHA_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class Standing:
    bounds: Bounds
    credible: Checkpoint
    history: History  # of the credible interval
    has_failure: bool  # whether any run has been one
    tally: Tally
    least: float = 0.0  # the sequential test's lower bound

    @cached_property
    def sampled(self) -> Interval | None:
        """The confidence interval, once there are enough sampled runs for one."""
        return (
            self.tally.interval(self._alpha) if self.tally.runs >= tuning.FEWEST_SAMPLED else None
        )

    @property
    def is_contradicted(self) -> bool:
        own, other = self.credible.interval, self.sampled
        return other is not None and (other.lower > own.upper or own.lower > other.upper)

    @property
    def is_sampled(self) -> bool:
        if self.sampled is None:
            return False
        return self.is_contradicted or self.sampled.half_width < self.credible.interval.half_width

    @property
    def interval(self) -> Interval:
        """No lower than the sequential test allows."""
        own, least = self._better, self.least
        if least <= own.lower:
            return own
        estimate = max(own.estimate, least)
        return Interval(estimate, least, min(own.upper + estimate - own.estimate, 1.0))

    @property
    def _better(self) -> Interval:
        """The narrower of the two, or one that spans both if they have nothing in common."""
        own, other = self.credible.interval, self.sampled
        if other and self.is_contradicted:
            return Interval(
                other.estimate, min(own.lower, other.lower), max(own.upper, other.upper)
            )
        return other if other and self.is_sampled else own

    def has_boundary(self, options: Options) -> bool:
        """Whether the surrogate knows about where failure begins, even if no run has failed."""
        own = self.bounds.interval(options.interval)
        return 0 < own.half_width <= CHECKED_AT * own.estimate

    def runs_needed(self, tolerance: float) -> int | None:
        """About how many more, by the quicker way, if that can be told."""
        forecasts = [convergence.runs_needed(self.history, self.credible, tolerance)]
        if self.sampled and 0 < tolerance < self.sampled.half_width:
            forecasts.append(convergence.rounded_up(self._draws_needed(tolerance)))
        return min(filter(None, forecasts), default=None)

    def should_sample(self, tolerance: float, *, is_free: bool = False) -> bool:
        """Whether learning would take longer than sampling, or than it has taken already."""
        runs = self.credible.runs
        is_ready = self.has_failure and runs >= tuning.SAMPLING_AFTER_RUNS
        if not (is_ready and tolerance) or is_free:
            return is_ready and is_free
        learning = convergence.runs_needed(self.history, self.credible, tolerance) or 0
        return self.is_contradicted or learning > min(self._draws_needed(tolerance), runs)

    @property
    def _alpha(self) -> float:
        return SAMPLING_ALPHA_SHARE * self.bounds.alpha

    def _draws_needed(self, tolerance: float) -> float:
        if self.sampled:
            return self.tally.runs * (min(self.sampled.half_width / tolerance, 1e6) ** 2 - 1)
        afresh = control_variate.runs_needed(self.bounds.integral, tolerance, self._alpha)
        return max(afresh, tuning.FEWEST_SAMPLED) - self.tally.runs
