"""The plainest question: the probability, to a tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Interval, Stop, Verdict
from pfgp_hpc.core import Options, Space
from pfgp_hpc.learning.goals.protocol import Estimand, Goal
from pfgp_hpc.reliability import crashes

# A region of crashes need only be measured to this share of its own probability.
CRASH_REGION_PRECISION = 0.25


@dataclass(frozen=True)
class Tolerance:
    """A `Criterion`: the interval is as narrow as was asked."""

    options: Options

    @property
    def target(self) -> float | None:
        return None

    @property
    def low_enough(self) -> float | None:
        return None

    @property
    def rarest(self) -> float:
        return tuning.RAREST_SOUGHT

    def half_widths(self, intervals: Sequence[Interval]) -> list[float]:
        return self._asked(intervals)

    def stop(
        self, intervals: Sequence[Interval], dead_end: Stop | None = None, proven: float = 0.0
    ) -> Stop | None:
        allowed = self._asked(intervals)
        if crashes.span(intervals).half_width <= allowed[0]:
            return "tolerance"
        if all(each.half_width <= most for each, most in zip(intervals, allowed, strict=True)):
            return "failed_region"
        return dead_end

    def verdict(self, intervals: Sequence[Interval], *, is_final: bool) -> Verdict | None:
        return None

    def room(self, interval: Interval) -> float:
        return 0.0

    def _asked(self, intervals: Sequence[Interval]) -> list[float]:
        allowed = [*map(self.options.tolerance_of, intervals)]
        gap = intervals[-1].estimate - intervals[0].estimate
        if gap > allowed[0] / 2:
            return [allowed[0], max(allowed[-1], CRASH_REGION_PRECISION * gap)]
        return [allowed[0], allowed[0] - gap][: len(intervals)]


class PrecisionGoal(Goal):
    def __init__(self, space: Space, options: Options) -> None:
        self.own = Estimand(criterion=Tolerance(options), space=space)

    @staticmethod
    def is_asked(options: Options) -> bool:
        return True
