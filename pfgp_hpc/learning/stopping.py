"""The stopping rule: the interval meets the tolerance, and still does after a final exploration."""

from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Evidence, Interval, Options, Space, Stop
from pfgp_hpc.learning import convergence, exploration, verdict
from pfgp_hpc.learning.standing import Standing
from pfgp_hpc.learning.state import Confirmation
from pfgp_hpc.reliability import crashes


def final_exploration(dimension: int, batch: int, tolerance: float) -> int:
    """How many exploration points an interval must survive once it meets the tolerance.

    Wide exploration may ask for more. Far out in the tails, a way to fail shows in a narrower range
    of directions.
    """
    return max(8, batch // 2, _for_tails(dimension, tolerance))


def guided_exploration(dimension: int, tolerance: float) -> int:
    """In place of that, where a cheaper level is the guide. The boundary checks add to it."""
    return max(4, _for_tails(dimension, tolerance))


def _for_tails(dimension: int, tolerance: float) -> int:
    return min(8 * dimension, 40) if tolerance < 1e-5 else 0


# A region of crashes need only be measured to this share of its own probability.
CRASH_REGION_PRECISION = 0.25
# More runs are of no use once the surrogate causes under the first share of the half-width, if the
# tolerance is under the second: the rest is integration error.
NODE_LIMITED_SHARE, NODE_LIMITED_TOLERANCE = 1 / 3, 0.9


@dataclass(frozen=True, kw_only=True, eq=False)
class Decision:
    stop: Stop | None  # it holds only once `owed` is 0 and no run is pending
    unmet: list[Standing]  # those to spend runs on: the ones short of their tolerance, or the first
    tolerance: float  # of the first of them
    runs_needed: int | None
    owed: int  # points of the final exploration that are yet to be proposed
    checks: Array  # (k, d): those of them that lie on the predicted boundary
    confirmation: Confirmation | None


def tolerances(intervals: list[Interval], options: Options) -> list[float]:
    """The half-width that the interval under each crash policy must get down to."""
    pairs = list(zip(intervals, _asked(intervals, options), strict=True))
    if len({each.estimate > (options.target or 0) for each in intervals}) > 1:
        return [asked for _, asked in pairs]
    return [max(asked, verdict.half_width_needed(each, options)) for each, asked in pairs]


def _asked(intervals: list[Interval], options: Options) -> list[float]:
    allowed = [*map(options.tolerance_of, intervals)]
    gap = intervals[-1].estimate - intervals[0].estimate
    if gap > allowed[0] / 2:
        return [allowed[0], max(allowed[-1], CRASH_REGION_PRECISION * gap)]
    return [allowed[0], allowed[0] - gap][: len(intervals)]


def reason(intervals: list[Interval], options: Options) -> Stop | None:
    """Why the intervals under each crash policy are narrow enough, if they are."""
    allowed = _asked(intervals, options)
    stop: Stop | None = None
    if crashes.span(intervals).half_width <= allowed[0]:
        stop = "tolerance"
    elif all(each.half_width <= limit for each, limit in zip(intervals, allowed, strict=True)):
        stop = "failed_region"
    return _or_verdict(stop, intervals, options)


def _or_verdict(stop: Stop | None, intervals: list[Interval], options: Options) -> Stop | None:
    return "target" if verdict.of(intervals, options, is_final=bool(stop)) else stop


def decide(
    standings: list[Standing],
    evidence: Evidence,
    earlier: Confirmation | None,
    space: Space,
    options: Options,
    *,
    wide: int,
    most_wide: int,
    unchecked: int,
) -> Decision:
    """Whether a campaign may stop, and if not, what it needs.

    Wide exploration asks for `wide` runs, and gets up to `most_wide` in all. The boundary lacks
    `unchecked` runs.
    """
    intervals = [each.interval for each in standings]
    allowed = tolerances(intervals, options)
    pairs = list(zip(standings, allowed, strict=True))
    unmet = [(each, limit) for each, limit in pairs if each.interval.half_width > limit]
    worst, tolerance = (unmet := unmet or pairs[:1])[0]
    stop = reason(intervals, options)
    is_shown = standings[0].least > (options.target or 1)
    if is_shown:
        stop = "target"
    stop = stop or _or_verdict(_dead_end(worst, tolerance, options), intervals, options)
    if stop == "target" and intervals[0].lower > (options.target or 0):
        wide = 0  # A further way to fail could not change this verdict.
    needed = 0 if stop else worst.runs_needed(tolerance)

    is_guided = bool(worst.bounds.integral.event.levels)
    target = None if options.is_floor else options.target
    earlier = earlier if earlier and earlier.target in (None, target) else None
    is_first = earlier is None
    # An interval that has only widened for a while keeps the credit for what it has survived.
    earlier = earlier if earlier and intervals[0].lower <= earlier.upper else None
    owed, confirmation = 0, earlier and replace(earlier, stop=None)
    # If the runs under way should meet the tolerance, the final exploration can start now.
    if options.has_safeguards and needed is not None and needed <= evidence.pending.sum():
        exploring = evidence.origins == "probe"
        before = earlier.explored if earlier else int((exploring & ~evidence.pending).sum())
        wanted = final_exploration(evidence.points.shape[1], options.batch, allowed[0])
        before *= not is_shown  # No exploration could undo that, so any will do.
        if is_guided:
            # A guide gave the whole shape early, so the earlier exploration has tested this one.
            before *= not is_first
            wanted = guided_exploration(evidence.points.shape[1], allowed[0])
        # One unlucky density for the nodes is no reason to give up the tolerance.
        least = int(stop == "nodes" and not (earlier and earlier.stop == stop))
        made = int(exploring.sum()) - before
        owed = max(wanted - made, min(wide, most_wide - made), least)
        first = Confirmation(stop=stop, explored=before, upper=intervals[0].upper, target=target)
        confirmation = replace(earlier or first, stop=stop, explored=before)
    checks = evidence.points[:0]
    if unchecked and _are_checks_due(worst, bool(stop), options):
        checks = exploration.on_the_boundary(
            worst.bounds.integral, space, evidence.points, unchecked
        )
    owed += len(checks)
    return Decision(
        stop=stop,
        unmet=[each for each, _ in unmet],
        tolerance=tolerance,
        runs_needed=owed if stop else needed,
        owed=owed,
        checks=checks,
        confirmation=confirmation,
    )


def checks_lacking(evidence: Evidence) -> int:
    """How many more full runs must be aimed at the boundary, for it to be believed."""
    return max(
        tuning.BOUNDARY_CHECKS - int(np.isin(evidence.origins, ["adaptive", "sample"]).sum()), 0
    )


def _are_checks_due(standing: Standing, is_stopping: bool, options: Options) -> bool:
    if standing.bounds.integral.event.levels:
        # Made early, checks also show how much more a guide is worth.
        return is_stopping or standing.has_boundary(options)
    return is_stopping and options.has_safeguards and standing.has_boundary(options)


def _dead_end(standing: Standing, tolerance: float, options: Options) -> Stop | None:
    """Why further runs would not bring `standing` to its tolerance, if that is so."""
    bounds = standing.bounds
    is_upper_end = bounds.integral.event.crash_fails and options.on_error == "unknown"
    # Scattered crashes can only be counted, and that would take thousands of runs.
    if is_upper_end and convergence.has_stalled(standing.history):
        return "failed_region"
    own, whole = bounds.by_method[options.interval][1], bounds.half_width(options.interval)
    is_limited = (
        standing.has_failure
        and 0 < tolerance < NODE_LIMITED_TOLERANCE * whole
        and own < NODE_LIMITED_SHARE * whole
    )
    return "nodes" if is_limited and whole < bounds.integral.estimate else None
