"""What counts as failure when the model gives no answer, and when to stop because of it."""

import numpy as np

from pfgp_hpc.method import binomial
from pfgp_hpc.method.protocol import Array, Interval, Mask, Options, Stop

# The region without answers need only be measured to this share of its own probability.
_REGION_PRECISION = 0.25


def readings(any_broken: bool, options: Options) -> tuple[bool, ...]:
    """Whether a run without an answer is a failure, in each reading that must be reported."""
    if options.on_error == "unknown" and any_broken:
        return (False, True)
    return (options.on_error == "failure",)


def failures(margins: Array, join: str, broken_fails: bool) -> Mask:
    """(n,): which finished runs are failures, from their margins (n, c)."""
    exceeded = margins >= 0
    failed = exceeded.any(axis=1) if join == "any" else exceeded.all(axis=1)
    return np.where(np.isfinite(margins).all(axis=1), failed, broken_fails)


def if_one_sided(interval: Interval, failed: Mask, options: Options) -> Interval:
    """Widen a surrogate's interval to the binomial bound if it has seen only one kind of run.

    It has then seen no boundary, so there is no reason to believe it about where that lies.
    """
    estimate, lower, upper = interval.estimate, interval.lower, interval.upper
    unseen = binomial.upper_bound(0, len(failed), 1 - options.confidence)
    if not failed.any() or estimate == 0:
        lower, upper = 0.0, max(upper, unseen)
    if failed.all() or estimate == 1:
        lower, upper = min(lower, 1 - unseen), 1.0
    return Interval(estimate, lower, upper)


def span(intervals: list[Interval]) -> Interval:
    """One interval over all readings. Its estimate counts only failures that the model reports."""
    first, last = intervals[0], intervals[-1]
    return Interval(first.estimate, first.lower, max(first.upper, last.upper))


def tolerances(intervals: list[Interval], options: Options) -> list[float]:
    """The reach that each reading must get down to."""
    # A lower end of zero means that no failure is established: nothing is relative to that.
    allowed = [options.tolerance(each.estimate if each.lower > 0 else 0.0) for each in intervals]
    gap = intervals[-1].estimate - intervals[0].estimate
    if gap > allowed[0] / 2:
        return [allowed[0], max(allowed[-1], _REGION_PRECISION * gap)]
    return [allowed[0], allowed[0] - gap][: len(intervals)]


def stop_reason(intervals: list[Interval], options: Options) -> Stop | None:
    allowed = tolerances(intervals, options)
    if span(intervals).reach <= allowed[0]:
        return "tolerance"
    if all(each.reach <= limit for each, limit in zip(intervals, allowed, strict=True)):
        return "failed_region"
    return None


def reading_warnings(intervals: list[Interval]) -> list[str]:
    warnings = []
    if len(intervals) > 1:
        warnings.append(
            "The model gives no answer for some inputs, and the interval spans both readings of "
            f"that region: the probability is about {intervals[0].estimate:.3g} if it is safe and "
            f"{intervals[1].estimate:.3g} if it is failure. Set model.on_error to choose one."
        )
    return warnings


def no_failure_warning(interval: Interval) -> str:
    return (
        "No failure seen: the result is only an upper bound. "
        f"The probability is below {interval.upper:.3g}."
    )
