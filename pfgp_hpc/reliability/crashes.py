"""Crash policies: whether a run that gave no answer counts as safe, as a failure, or either way."""

from collections.abc import Sequence

from pfgp_hpc.assessment import Interval
from pfgp_hpc.cautions import Caution, Crashes
from pfgp_hpc.core import Options


def policies(any_crashed: bool, options: Options) -> tuple[bool, ...]:
    """Whether a crash is a failure, under each policy that the interval must allow for."""
    if options.on_error == "unknown" and any_crashed:
        return (False, True)
    return (options.on_error == "failure",)


def span(intervals: Sequence[Interval]) -> Interval:
    """One interval over all policies, with the estimate of the first."""
    first, last = intervals[0], intervals[-1]
    return Interval(first.estimate, first.lower, max(first.upper, last.upper))


def cautions(intervals: Sequence[Interval]) -> list[Caution]:
    if len(intervals) == 1:
        return []
    return [Crashes(if_safe=intervals[0].estimate, if_failing=intervals[1].estimate)]
