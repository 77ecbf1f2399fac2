"""The one maker of an interval: the credible interval, as the rules' checks leave it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

from pfgp_hpc.assessment import Interval, Stop
from pfgp_hpc.cautions import (
    Contradiction,
    FailedCheck,
    LeftEarlierInterval,
    OpenTrace,
    TiesAsValues,
)
from pfgp_hpc.core import Options
from pfgp_hpc.learning import checks as checking
from pfgp_hpc.learning import convergence
from pfgp_hpc.learning.convergence import Checkpoint, History
from pfgp_hpc.learning.goals.protocol import Criterion
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.wide_search import Search
from pfgp_hpc.reliability import binomial, crashes
from pfgp_hpc.reliability.control_variate import Tally
from pfgp_hpc.reliability.intervals import Bounds, if_one_sided
from pfgp_hpc.reliability.updating import IMPOSSIBLE

# A confidence interval needs so many draws.
FEWEST_SAMPLED = 32
# It is looked at after every batch, and so has only this share of alpha.
SAMPLING_ALPHA_SHARE = 0.5
# A rough interval is no narrower than the tolerance, or than this share of the estimate.
ROUGH_WIDTH = 0.1
# From this roughness on, a change of kernel can shrink the interval several times in one step.
LEAST_ROUGHNESS = 0.2
# The boundary is roughly known once the half-width is this share of the estimate.
KNOWN_BOUNDARY = 0.3
# More runs are of no use once the surrogate causes under the first share of the half-width, if the
# tolerance is under the second: the rest is integration error.
NODE_LIMITED_SHARE, NODE_LIMITED_TOLERANCE = 1 / 3, 0.9
# So many runs must have sought an explanation of the observations, before the campaign gives up.
RUNS_TO_EXPLAIN = 48


@dataclass(frozen=True, kw_only=True, eq=False)
class Check:
    """What a rule has found that bears on the interval. None is for nothing found."""

    tallies: tuple[Tally, ...] | None = None  # of importance sampling, under each crash policy
    lower: float | None = None  # a confidence bound that assumes nothing about the model
    search: Search | None = None  # how far exploration has looked
    is_rough: bool | None = None  # whether the surrogates' own errors are still poorly known
    open_traces: int | None = None  # how many runs have shown a feature that is not yet mapped
    unseen: float | None = None  # for a condition: what the whole system's search may have missed

    @classmethod
    def of_all(cls, checks: Sequence["Check"]) -> "Check":
        found = ((each.name, getattr(check, each.name)) for check in checks for each in fields(cls))
        return cls(**{name: value for name, value in found if value is not None})


@dataclass(frozen=True, kw_only=True, eq=False)
class PolicyEstimate:
    """What is known under one crash policy."""

    bounds: Bounds
    credible: Checkpoint
    history: History  # of the credible interval
    has_failure: bool  # whether any run has been one
    tally: Tally
    interval: Interval

    @property
    def alpha(self) -> float:
        """Of the confidence interval."""
        return SAMPLING_ALPHA_SHARE * self.bounds.alpha

    @cached_property
    def sampled(self) -> Interval | None:
        """The confidence interval, once there are enough sampled runs for one."""
        return self.tally.interval(self.alpha) if self.tally.runs >= FEWEST_SAMPLED else None

    @property
    def is_contradicted(self) -> bool:
        own, other = self.credible.interval, self.sampled
        return other is not None and (other.lower > own.upper or own.lower > other.upper)

    @property
    def is_sampled(self) -> bool:
        if self.sampled is None:
            return False
        return self.is_contradicted or self.sampled.half_width < self.credible.interval.half_width

    def has_boundary(self, options: Options) -> bool:
        """Whether the surrogate knows about where failure begins, even if no run has failed."""
        own = self.bounds.interval(options.interval)
        return 0 < own.half_width <= KNOWN_BOUNDARY * own.estimate

    def runs_needed(self, tolerance: float) -> int | None:
        """About how many more, by the quicker way, if that can be told."""
        forecasts = [convergence.runs_needed(self.history, self.credible, tolerance)]
        if self.sampled and 0 < tolerance < self.sampled.half_width:
            forecasts.append(convergence.rounded_up(self.further_draws(self.sampled, tolerance)))
        return min(filter(None, forecasts), default=None)

    def further_draws(self, sampled: Interval, tolerance: float) -> float:
        return self.tally.runs * (min(sampled.half_width / tolerance, 1e6) ** 2 - 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    interval: Interval  # the user's, over all crash policies
    stop: Stop | None  # it holds only once no rule requires a run, and none is pending
    is_narrow: bool  # whether it would stop, if no check failed
    by_policy: list[PolicyEstimate]
    # Those to spend runs on: the ones that are short of their tolerance, or else the first.
    unmet: list[PolicyEstimate]
    tolerance: float  # of the first of those
    check: Check
    failed_checks: tuple[FailedCheck, ...] = ()  # While there are any, there is no `stop`.
    allowance: float = 0.0  # by how much those have moved an end of the interval
    is_rough: bool = False

    @property
    def worst(self) -> PolicyEstimate:
        return self.unmet[0]

    @cached_property
    def runs_needed(self) -> int | None:
        """About how many more would make the interval narrow enough, if that can be told."""
        return 0 if self.is_narrow else self.worst.runs_needed(self.tolerance)


def estimate(prediction: Prediction, checks: Sequence[Check]) -> Estimate:
    """Every change that is ever made to an interval is made here, in this order."""
    check, runs = Check.of_all(checks), prediction.runs
    criterion, options = prediction.estimand.criterion, prediction.options
    finished, lower = int((~runs.pending).sum()), check.lower or 0.0
    histories, tallies = iter(prediction.memory.histories), iter(check.tallies or ())

    by_policy = []
    for bounds, failed in zip(prediction.bounds, prediction.posterior.failed, strict=True):
        # 1. The credible interval, with the error of integration.
        own = bounds.interval(options.interval)
        # 2. Runs that are all on one side show no boundary, unless it was sought in vain.
        credible = Checkpoint(finished, if_one_sided(own, failed, runs.sought, options))
        history = convergence.extended(next(histories, ()), credible)
        unseen = criterion.rarest if check.search and check.search.is_in_vain else check.unseen
        if unseen and credible.interval.lower == 0:
            credible = Checkpoint(finished, Interval(own.estimate, 0.0, max(own.upper, unseen)))
        part = PolicyEstimate(
            bounds=bounds,
            credible=credible,
            history=history,
            has_failure=bool(failed.any()),
            tally=next(tallies, Tally()),
            interval=credible.interval,
        )
        # 3. Sampling replaces it where that is narrower, and 4. a test may raise its lower end.
        by_policy.append(replace(part, interval=_at_least(_with_sampling(part), lower)))

    intervals = [each.interval for each in by_policy]
    pairs = list(zip(by_policy, criterion.half_widths(intervals), strict=True))
    unmet = [(each, most) for each, most in pairs if each.interval.half_width > most] or pairs[:1]
    worst, tolerance = unmet[0]
    dead_end = _dead_end(worst, tolerance, options, is_upper_end=worst is not by_policy[0])
    stop = criterion.stop(intervals, dead_end, lower)

    # 5. It spans the crash policies.
    interval = crashes.span(intervals)
    # 6. A rough one claims no more precision than was asked for.
    if is_rough := check.is_rough or _is_rough(prediction):
        interval, stop = _as_asked(interval, stop, criterion)
    # 7. A failed check widens it and forbids the stop, unless a test has proved the verdict.
    failed_checks = () if lower > (criterion.target or 1) else _failed(prediction, by_policy, check)
    is_narrow, allowance = bool(stop), 0.0
    if failed_checks:
        before, interval = interval, _allowing_for(failed_checks, interval, prediction)
        allowance = max(before.lower - interval.lower, interval.upper - before.upper)
        is_narrow, stop = bool(stop and criterion.stop([interval])), None
    # 8. A verdict needs less exploration than the tolerance, and allows for what that may miss.
    if stop == "target":
        missed = _unexplored(interval, check, criterion, runs.sought)
        interval = replace(interval, upper=min(interval.upper + missed, 1))
    # 9. Nothing can be said given observations that nothing explains.
    if (update := prediction.bounds[0].integral.update) and update.plausibility < IMPOSSIBLE:
        is_narrow = runs.sought >= RUNS_TO_EXPLAIN or not update.likelihood.surrogates
        interval, failed_checks = Interval(interval.estimate, 0.0, 1.0), ()
        stop = "observations" if is_narrow else None
    return Estimate(
        interval=interval,
        stop=stop,
        is_narrow=is_narrow,
        by_policy=by_policy,
        unmet=[each for each, _ in unmet],
        tolerance=tolerance,
        check=check,
        failed_checks=failed_checks,
        allowance=allowance,
        is_rough=is_rough,
    )


def of_a_life(
    credible: Interval, watched: Sequence[Estimate], options: Options, *, floor: float, periods: int
) -> Interval:
    """A probability over so many `periods` of a life, as the `watched` ones' checks leave it.

    Neither the nodes nor exploration were meant for a probability below the `floor` of each period.
    """
    centre, lower, upper = credible.estimate, credible.lower, credible.upper
    # 2. With no failure in the runs or on the nodes, it claims no more than the watched periods do.
    if not (centre and any(each.by_policy[0].has_failure for each in watched)):
        is_sought = all(each.stop for each in watched)
        unseen = floor if is_sought else max(each.interval.upper for each in watched)
        lower, upper = 0.0, max(upper, periods * unseen)
    if upper < periods * floor and credible.half_width > options.tolerance(centre):
        lower, upper = 0.0, periods * floor
    # 6. and 7., as for any other.
    least = _rough_width(centre, options) if any(each.is_rough for each in watched) else 0.0
    allowance = periods * max(each.allowance for each in watched)
    lower, upper = min(lower, centre - least) - allowance, max(upper, centre + least) + allowance
    return Interval(centre, max(lower, 0.0), min(upper, 1.0))


def _failed(
    prediction: Prediction, by_policy: list[PolicyEstimate], check: Check
) -> tuple[FailedCheck, ...]:
    first, found = by_policy[0], list[FailedCheck]()
    for part in by_policy:
        if part.sampled and part.is_contradicted:
            ends = checking.ends(part.sampled), checking.ends(part.credible.interval)
            found.append(Contradiction(sampled=ends[0], credible=ends[1]))
            break
    if check.open_traces:
        found.append(OpenTrace(check.open_traces))
    if not first.is_sampled:  # A confidence interval does not rest on the surrogates.
        found += checking.of_surrogates(prediction.runs, prediction.posterior.conditions)
        if observed := first.bounds.likelihood_points:
            found += checking.mispredictions(observed.likelihood.surrogates)
        earlier = next(iter(prediction.memory.histories), ())
        earlier = tuple(each for each in earlier if each.runs < first.credible.runs)
        criterion = prediction.estimand.criterion
        # Far below a target, no digit of the estimate matters.
        if not (criterion.target and first.interval.upper < criterion.rarest):
            found += checking.left_earlier_interval(
                earlier[-1] if earlier else None, first.interval
            )
    return tuple(found)


def _allowing_for(
    failed: Sequence[FailedCheck], interval: Interval, prediction: Prediction
) -> Interval:
    """Mispredictions and a contradiction have been allowed for in steps 1 and 3."""
    lower, upper, alpha = interval.lower, interval.upper, 1 - prediction.options.confidence
    for each in failed:
        if isinstance(each, LeftEarlierInterval):
            lower, upper = min(lower, each.ends[0]), max(upper, each.ends[1])
        if isinstance(each, OpenTrace | TiesAsValues):
            # Nothing is known of the size of either, but by how many of the runs have hit it.
            hits = each.count if isinstance(each, TiesAsValues) else 0
            size = binomial.upper_bound(hits, prediction.runs.sought, alpha)
            lower, upper = lower - size, upper + size
    return Interval(interval.estimate, max(lower, 0.0), min(upper, 1.0))


def _with_sampling(part: PolicyEstimate) -> Interval:
    """The narrower of the two, or one that spans both if they have nothing in common."""
    own, other = part.credible.interval, part.sampled
    if other and part.is_contradicted:
        return Interval(other.estimate, min(own.lower, other.lower), max(own.upper, other.upper))
    return other if other and part.is_sampled else own


def _at_least(interval: Interval, lower: float) -> Interval:
    if lower <= interval.lower:
        return interval
    centre = max(interval.estimate, lower)
    return Interval(centre, lower, min(interval.upper + centre - interval.estimate, 1.0))


def _is_rough(prediction: Prediction) -> bool:
    # Few runs tell how far a feature differs from its outline, and a bound tells of no error.
    if any(each.has_features or each.is_censored for each in prediction.posterior.conditions):
        return True
    return prediction.bounds[0].roughness >= LEAST_ROUGHNESS


def _rough_width(centre: float, options: Options) -> float:
    least = min(options.tolerance(centre), ROUGH_WIDTH * min(centre, 1 - centre))
    return least * (1 - 1e-9)  # It must still meet the tolerance, after rounding.


def _as_asked(
    interval: Interval, stop: Stop | None, criterion: Criterion
) -> tuple[Interval, Stop | None]:
    centre, tolerance = interval.estimate, criterion.options.tolerance(interval.estimate)
    least = _rough_width(centre, criterion.options)
    wider = Interval(
        centre, min(interval.lower, centre - least), max(interval.upper, centre + least)
    )
    if stop != "target" or criterion.verdict([wider], is_final=True):
        return wider, stop
    return (wider, "tolerance") if wider.half_width <= tolerance else (interval, stop)


def _unexplored(interval: Interval, check: Check, criterion: Criterion, sought: int) -> float:
    """The probability that may have been missed."""
    options, target, search = criterion.options, criterion.low_enough or 0.0, check.search
    if interval.upper <= target:
        missed = min((search and search.detectable) or 0.0, criterion.room(interval))
        return missed if missed > options.tolerance(interval.estimate) else 0.0
    if (check.lower or 0.0) <= target and not (search and len(search.points)):
        return 0.0
    # Nothing has tested the upper end, so it claims no more than independent draws could.
    return binomial.upper_bound(0, sought, 1 - options.confidence)


def _dead_end(
    part: PolicyEstimate, tolerance: float, options: Options, *, is_upper_end: bool
) -> Stop | None:
    """Why further runs would not bring `part` to its tolerance, if that is so."""
    bounds = part.bounds
    # Scattered crashes can only be counted, and that would take thousands of runs.
    if is_upper_end and convergence.has_stalled(part.history):
        return "failed_region"
    own, whole = bounds.by_method[options.interval][1], bounds.half_width(options.interval)
    is_limited = (
        part.has_failure
        and 0 < tolerance < NODE_LIMITED_TOLERANCE * whole
        and own < NODE_LIMITED_SHARE * whole
    )
    return "nodes" if is_limited and whole < bounds.integral.estimate else None
