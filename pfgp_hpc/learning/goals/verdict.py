"""The verdict: on which side of a target the probability lies."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

from pfgp_hpc.assessment import Assessment, Interval, Stop, Verdict
from pfgp_hpc.core import Life, Options, Space
from pfgp_hpc.learning.goals.precision import Tolerance
from pfgp_hpc.learning.goals.protocol import Estimand, Goal

# For a verdict before the tolerance is met, the interval is stretched by this factor. A normal
# interval of 2.1 standard errors then has 3.2, about as in Haybittle and Peto's rule.
EARLY_LOOK_STRETCH = 1.5
# With no failure in sight, the search goes on to this share of the target.
RAREST_SHARE_OF_TARGET = 1 / 30


def side(interval: Interval, target: float, stretch: float = 1.0) -> Verdict | None:
    """Of an interval whose ends are taken `stretch` times as far from the estimate."""
    estimate, more = interval.estimate, stretch - 1
    if interval.upper + more * (interval.upper - estimate) <= target:
        return "meets"
    return "exceeds" if interval.lower - more * (estimate - interval.lower) > target else None


def judged(assessment: Assessment, life: Life | None) -> Interval:
    """What a target applies to. Of the annual probabilities, that is the greatest."""
    if not (life and life.judge == "annual" and assessment.life):
        return assessment.interval
    ends = zip(*(astuple(each.annual) for each in assessment.life), strict=True)
    return Interval(*map(max, ends))


def concluded(assessment: Assessment, options: Options) -> Assessment:
    """For one that has gone on to its tolerance: with "target" as its stop, if it has a verdict."""
    target, stop = options.target, assessment.stop
    if stop and target and side(judged(assessment, options.life), target):
        return replace(assessment, stop="target")
    return replace(assessment, stop="tolerance") if stop == "target" else assessment


@dataclass(frozen=True)
class Target(Tolerance):
    """A `Criterion`: the interval is on one side of `probability`, or else meets the tolerance."""

    probability: float

    @property
    def target(self) -> float | None:
        return self.probability

    @property
    def low_enough(self) -> float:
        return self.probability

    @property
    def rarest(self) -> float:
        return RAREST_SHARE_OF_TARGET * self.probability

    def half_widths(self, intervals: Sequence[Interval]) -> list[float]:
        asked = super().half_widths(intervals)
        if len({each.estimate > self.probability for each in intervals}) > 1:
            return asked
        early = (self._gap(each.estimate) / EARLY_LOOK_STRETCH for each in intervals)
        return [*map(max, asked, early)]

    def stop(
        self, intervals: Sequence[Interval], dead_end: Stop | None = None, proven: float = 0.0
    ) -> Stop | None:
        stop = super().stop(intervals, dead_end)
        is_decided = proven > self.probability or self.verdict(intervals, is_final=bool(stop))
        return "target" if is_decided else stop

    def verdict(self, intervals: Sequence[Interval], *, is_final: bool) -> Verdict | None:
        """The side on which all lie.

        As in Haybittle and Peto's rule, an early look needs a margin, so that many of them together
        seldom err. The final look, when the campaign stops anyway, needs none.
        """
        stretch = 1.0 if is_final else EARLY_LOOK_STRETCH
        first, *others = (side(each, self.probability, stretch) for each in intervals)
        return first if all(other == first for other in others) else None

    def room(self, interval: Interval) -> float:
        room = (self.probability - interval.estimate) * (1 - 1 / EARLY_LOOK_STRETCH)
        if interval.upper <= self.probability:
            room = min(room, self.probability - interval.upper)
        return max(room, 0.0) * (1 - 1e-9)  # Rounding must not take the upper end past the target.

    def _gap(self, estimate: float) -> float:
        return abs(self.probability - estimate)


@dataclass(frozen=True)
class Floor(Target):
    """A `Criterion`: the tolerance, unless the probability proves to be below `probability`."""

    @property
    def target(self) -> None:
        return None

    def verdict(self, intervals: Sequence[Interval], *, is_final: bool) -> Verdict | None:
        return "meets" if super().verdict(intervals, is_final=is_final) == "meets" else None

    def _gap(self, estimate: float) -> float:
        return max(self.probability - estimate, 0.0)


class VerdictGoal(Goal):
    def __init__(self, space: Space, options: Options) -> None:
        assert options.target
        self.own = Estimand(criterion=Target(options, options.target), space=space)

    @staticmethod
    def is_asked(options: Options) -> bool:
        return options.target is not None
