"""The verdict: on which side of a target the probability lies."""

from collections.abc import Sequence

from pfgp_hpc import tuning
from pfgp_hpc.core import Interval, Options, Verdict

# For a verdict before the tolerance is met, the interval is stretched by this factor. A normal
# interval of 2.1 standard errors then has 3.2, about as in Haybittle and Peto's rule.
EARLY_LOOK_STRETCH = 1.5


def side(interval: Interval, target: float, stretch: float = 1.0) -> Verdict | None:
    """Of an interval whose ends are taken `stretch` times as far from the estimate."""
    estimate, more = interval.estimate, stretch - 1
    if interval.upper + more * (interval.upper - estimate) <= target:
        return "meets"
    return "exceeds" if interval.lower - more * (estimate - interval.lower) > target else None


def of(intervals: Sequence[Interval], options: Options, *, is_final: bool) -> Verdict | None:
    """The side on which the intervals under all crash policies lie.

    As in Haybittle and Peto's rule, an early look needs a margin, so that many of them together
    seldom err. The final look, when the campaign stops anyway, needs none.
    """
    if options.target is None:
        return None
    stretch = 1.0 if is_final else EARLY_LOOK_STRETCH
    first, *others = (side(each, options.target, stretch) for each in intervals)
    is_wanted = first == "meets" or not options.is_floor
    return first if is_wanted and all(other == first for other in others) else None


def floor(options: Options) -> float:
    """The probability below which an upper bound will do for a point of a curve."""
    return max(options.abs_tol or 0.0, tuning.RAREST_SOUGHT)


def half_width_needed(interval: Interval, options: Options) -> float:
    """For an early verdict, if the estimate stays where it is."""
    gap = options.target - interval.estimate if options.target else 0.0
    return (max(gap, 0.0) if options.is_floor else abs(gap)) / EARLY_LOOK_STRETCH


def room(interval: Interval, options: Options) -> float:
    """The probability of a missed failure region that would leave the target met."""
    if options.target is None:
        return 0.0
    margin = (options.target - interval.estimate) * (1 - 1 / EARLY_LOOK_STRETCH)
    is_met = interval.upper <= options.target
    # Rounding must not take the upper end past the target.
    return max(min(margin, options.target - interval.upper) if is_met else margin, 0.0) * (1 - 1e-9)
