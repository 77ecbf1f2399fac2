"""Crash policies: whether a run that gave no answer counts as safe, as a failure, or either way."""

from pfgp_hpc.core import Interval, Options


def policies(any_crashed: bool, options: Options) -> tuple[bool, ...]:
    """Whether a crash is a failure, under each policy that the interval must allow for."""
    if options.on_error == "unknown" and any_crashed:
        return (False, True)
    return (options.on_error == "failure",)


def span(intervals: list[Interval]) -> Interval:
    """One interval over all policies, with the estimate of the first."""
    first, last = intervals[0], intervals[-1]
    return Interval(first.estimate, first.lower, max(first.upper, last.upper))


def warnings(intervals: list[Interval]) -> list[str]:
    if len(intervals) == 1:
        return []
    return [
        "The model crashes for some inputs, and the interval allows for both meanings of that: "
        f"the probability is about {intervals[0].estimate:.3g} if those inputs are safe and "
        f"{intervals[1].estimate:.3g} if they are failures. Set model.on_error to choose one."
    ]
