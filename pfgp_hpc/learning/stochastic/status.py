"""From an estimand's forecast and its drawn runs, to its interval."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc.assessment import Assessment, Interval, Stop
from pfgp_hpc.cautions import NoRandomnessSeen
from pfgp_hpc.core import Evidence, Mask
from pfgp_hpc.learning.convergence import rounded_up
from pfgp_hpc.learning.goals.precision import Tolerance
from pfgp_hpc.learning.goals.protocol import Estimand, Status, no_failure_seen
from pfgp_hpc.learning.goals.verdict import EARLY_LOOK_STRETCH
from pfgp_hpc.learning.stochastic.forecast import Forecast
from pfgp_hpc.learning.stochastic.sampling import unseen
from pfgp_hpc.learning.stochastic.tally import Tally
from pfgp_hpc.reliability import binomial, crashes
from pfgp_hpc.reliability.system import failures
from pfgp_hpc.reliability.weighted_runs import Sums, Uncertain, combined, interval_of

# The share of the runs that come from the inputs' own density.
OWN_SHARE = 0.08
# The weighted estimate counts from so many drawn runs on, and a stop needs the second number.
FEWEST_COUNTED, FEWEST_DRAWN = 24, 64
# It takes so many failures among them to check the model.
FEWEST_CHECKING = 8
# And this share of all the runs must be among them, or the model is fitted to other places.
LEAST_OWN_SHARE = 1 / 3
# A stop also needs so many runs from the wide density.
FEWEST_WIDE = 24


def status_of(
    estimand: Estimand, forecast: Forecast, tally: Tally, runs: Evidence, *, is_shown: bool
) -> Status:
    """The `runs` have its conditions alone, and its threshold.

    The model's randomness `is_shown` once two runs at one point have differed.
    """
    criterion, options = estimand.criterion, estimand.criterion.options
    alpha = 1 - options.confidence
    stop: Stop | None = None
    policies = crashes.policies(bool(runs.crashed.any()), options)
    failed = failures(runs.limit_states[~runs.pending], options.join, policies[0])
    # The model knows nothing of crashes, unless they are failures.
    is_whole = policies[0] or not runs.crashed.any()
    better = (
        _with_the_model(tally.by_policy[policies[0]], forecast, len(failed)) if is_whole else None
    )

    def at(alpha: float) -> list[Interval]:
        found = _intervals(forecast, tally, policies, failed, better, alpha)
        # Randomness that has not shown may be a rare jump, which only the count of runs bounds.
        jumps = 0.0 if is_shown else binomial.upper_bound(0, len(failed), alpha)
        return [replace(each, upper=min(each.upper + jumps, 1.0)) for each in found]

    intervals = at(alpha)
    if tally.runs >= FEWEST_DRAWN and tally.wide_runs >= FEWEST_WIDE:
        # These intervals are skewed, so an early look takes a higher level, and not a stretch.
        strict = at(2 * float(ndtr(EARLY_LOOK_STRETCH * ndtri(alpha / 2))))
        if Tolerance(options).stop(intervals):
            stop = criterion.stop(intervals)
        elif criterion.verdict(strict, is_final=True):
            intervals, stop = strict, "target"

    interval = crashes.span(intervals)
    cautions = crashes.cautions(intervals)
    cautions += estimand.space.tail_warnings(forecast.nodes, forecast.masses * forecast.chances)
    if not is_shown and (repeats := int((runs.answered & (runs.origins == "repeat")).sum())):
        cautions.append(NoRandomnessSeen(repeats))
    if not failed.any():
        cautions.append(no_failure_seen(interval, criterion, is_counted=False))
    assessment = Assessment(
        interval=interval,
        is_sampled=tally.runs >= FEWEST_COUNTED and bool(failed.any()) and not better,
        detectable_anywhere=binomial.upper_bound(0, tally.own_runs, alpha),
        stop=None if runs.pending.any() else stop,
        conditions=_conditions(tally, runs, interval, estimand),
        runs_needed=None
        if stop or not is_shown
        else _runs_needed(estimand, forecast, tally, intervals),
        at_median=forecast.at_median / forecast.mean,
    )
    return Status(assessment, bool(stop), tuple(cautions))


def _with_the_model(sums: Sums, forecast: Forecast, runs: int) -> Uncertain | None:
    if sums.runs < max(FEWEST_COUNTED, LEAST_OWN_SHARE * runs) or sums.failures < FEWEST_CHECKING:
        return None
    if not forecast.model.knows_values:  # It then has nothing that the weighted estimate lacks.
        return None
    return combined(Uncertain(sums.estimate, sums.variance), forecast.own)


def _intervals(
    forecast: Forecast,
    tally: Tally,
    policies: tuple[bool, ...],
    failed: Mask,
    better: Uncertain | None,
    alpha: float,
) -> list[Interval]:
    """Under each crash policy. `failed` (n,) is of all the finished runs, under the first."""
    if tally.runs < FEWEST_COUNTED:
        # Nothing has tested the model yet, so it claims no more than as many plain runs could.
        upper = float(forecast.draws.max()) + binomial.upper_bound(0, len(failed), alpha)
        own = Interval(forecast.own.estimate, 0.0, min(upper, 1.0))
        return [own, replace(own, upper=1.0)][: len(policies)]
    sums = tally.by_policy[policies[0]]
    own = interval_of(better or Uncertain(sums.estimate, sums.variance), sums.one_failure, alpha)
    missed = unseen(tally.wide_runs, forecast.space.dimension, alpha)
    if not sums.failures:
        own = Interval(own.estimate, 0.0, max(own.upper, missed))
    if failed.all():
        own = Interval(own.estimate, min(own.lower, 1 - missed), 1.0)
    return [own, *(_unaided(tally.by_policy[each], alpha) for each in policies[1:])]


def _unaided(sums: Sums, alpha: float, one_failure: float | None = None) -> Interval:
    """Of an event that the runs were not aimed at, so that a failure may have any weight."""
    one_failure = one_failure or 1 / OWN_SHARE / sums.runs
    return interval_of(Uncertain(sums.estimate, sums.variance), one_failure, alpha)


def _conditions(
    tally: Tally, runs: Evidence, whole: Interval, estimand: Estimand
) -> tuple[Interval, ...]:
    options, count = estimand.criterion.options, runs.limit_states.shape[1]
    alpha = 1 - options.confidence
    if count == 1 or tally.runs < FEWEST_COUNTED:
        return (Interval(0.0, 0.0, 1.0),) * count if count > 1 else ()
    if options.join != "any":
        return tuple(_unaided(each, alpha) for each in tally.conditions)
    # No part of a union is more probable than the whole.
    found = (_unaided(each, alpha, tally.by_policy[0].one_failure) for each in tally.conditions)
    caps = [whole.estimate, whole.lower, whole.upper]
    return tuple(Interval(*np.minimum([*vars(each).values()], caps).tolist()) for each in found)


def _runs_needed(
    estimand: Estimand, forecast: Forecast, tally: Tally, intervals: list[Interval]
) -> int | None:
    """By the spread that the model expects of further runs, until enough have shown their own."""
    own, alpha = intervals[0], 1 - estimand.criterion.options.confidence
    expected = replace(own, estimate=forecast.own.estimate) if not own.lower else own
    allowed = estimand.criterion.half_widths([replace(expected, lower=expected.estimate)])[0]
    if (
        not 0 < allowed < own.half_width
        or tally.runs < FEWEST_DRAWN
        or not tally.by_policy[0].failures
    ):
        return None
    each = (ndtri(alpha / 2) * forecast.spread) ** 2
    each = min(own.half_width**2 * tally.runs, 2 * each)
    return rounded_up(max(min(each / allowed**2 - each / own.half_width**2, 1e12), 1))
