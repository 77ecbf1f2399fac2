"""Explore for failure regions that the surrogate knows nothing of.

Some runs explore all along, and an interval that is narrow enough must survive a final exploration.
Wide points go first while any are wanted, and then points in the gaps between the runs.
"""

from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Stop
from pfgp_hpc.core import Array, Evidence, Options
from pfgp_hpc.learning import draws, gaps, wide_search
from pfgp_hpc.learning.estimate import Check, Estimate
from pfgp_hpc.learning.pairs import unvisited
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.learning.slicing import on_slice
from pfgp_hpc.learning.wide_search import Search
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import binomial

# After so many runs the gaps are small, and exploration takes the square of its usual share.
SLOWS_AFTER = 160
# With a target and no failure in sight, the search goes on for so many runs. Then the surrogate's
# own upper bound is believed.
RUNS_FOR_A_BOUND = 96
# Predictions have been right, if their errors are at most so many times what was claimed.
RIGHT_ERROR_SCALE = 1.5


@dataclass(frozen=True, kw_only=True)
class Confirmation:
    """The final exploration, which puts an interval to the test once it meets the tolerance."""

    stop: Stop | None  # None while it is only expected to meet it, once the pending runs are in
    explored: int  # how many exploration points had finished when it began
    upper: float = 1.0  # the interval's end then. One wholly above it calls for a new exploration.
    target: float | None = None  # if it is for a verdict, which needs less than the tolerance


class Exploration(Rule):
    state_type = Confirmation

    @staticmethod
    def applies(options: Options) -> bool:
        return options.has_safeguards

    def check(
        self, prediction: Prediction, state: Confirmation | None
    ) -> tuple[Check, Confirmation | None]:
        search = _with_draws(search_of(prediction), prediction)
        is_in_vain = not len(search.points) and _is_out_of_reach(prediction)
        return Check(search=replace(search, is_in_vain=is_in_vain)), state

    def require(
        self, prediction: Prediction, found: Estimate, state: Confirmation | None
    ) -> tuple[Required, Confirmation | None]:
        estimand, runs, interval = prediction.estimand, prediction.runs, found.by_policy[0].interval
        target = estimand.criterion.target
        if state is None and estimand.is_between:
            state = Confirmation(stop=None, explored=0)
        earlier = state if state and state.target in (None, target) else None
        is_first = earlier is None
        # An interval that has only widened for a while keeps the credit for what it has survived.
        if earlier and interval.lower > earlier.upper:
            earlier = None
        # If the runs under way should meet the tolerance, the final exploration can start now.
        if found.runs_needed is None or found.runs_needed > runs.pending.sum():
            return Required(), earlier and replace(earlier, stop=None)

        exploring = runs.origins == "probe"
        before = earlier.explored if earlier else int((exploring & ~runs.pending).sum())
        is_proven = (found.check.lower or 0.0) > (target or 1)  # No exploration could undo that.
        # A cheaper level gave the whole shape early, so the earlier exploration has tested it.
        if is_proven or (is_first and prediction.posterior.levels):
            before = 0
        made = int(exploring.sum()) - before
        # Where predictions have been right, all exploration so far has been their test.
        tests = int(exploring.sum()) if _has_been_right(prediction) else made
        counts = [0, self._final_size(prediction) - tests]
        # A further way to fail could not change a verdict of "exceeds".
        if not (found.stop == "target" and interval.lower > (target or 1)):
            most = estimand.searchers * tuning.MOST_WIDE_RUNS
            counts.append(min(len(_wide_points(found)), most - made))
        # One unlucky density for the nodes is no reason to give up the tolerance.
        if found.stop == "nodes" and not (earlier and earlier.stop == "nodes"):
            counts.append(1)
        first = Confirmation(stop=None, explored=0, upper=interval.upper, target=target)
        state = replace(earlier or first, stop=found.stop, explored=before)
        return Required(max(counts), explores=True), state

    def propose(
        self, need: Need, plan: Plan, required: Required, state: Confirmation | None
    ) -> Confirmation | None:
        if need.is_sampling:
            # Only wide points, as the sampling density should know what they find.
            spare = max(2 * tuning.MOST_WIDE_RUNS - _explored(plan.runs), 0)
            plan.add(_wide_points(need.estimate)[: min(plan.free, spare)], "probe")
            return state
        places = np.arange(plan.free)
        is_taken = places < required.count
        if not need.estimate.stop and need.prediction.estimand.others is None:
            numbers, every = len(plan.runs.points) + 1 + places, tuning.RUNS_PER_EXPLORATION
            is_done = _has_been_right(need.prediction) and not len(_wide_points(need.estimate))
            is_done &= _explored(plan.runs) >= self._final_size(need.prediction)
            is_taken |= numbers % np.where(is_done | (numbers > SLOWS_AFTER), every**2, every) == 0
        points = _explore(need, plan.runs, int(is_taken.sum()))
        plan.add(points, "probe", among=places[is_taken].tolist())
        return state

    def _final_size(self, prediction: Prediction) -> int:
        """How many points an interval must survive. Wide exploration may ask for more."""
        # With a cheaper level, the boundary checks add to them.
        return 4 if prediction.posterior.levels else max(8, self.design.options.batch // 2)


class SpareRuns(Rule):
    """Explore with the places that the learning function has left, as when nothing is in doubt."""

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        if need.is_learning:
            plan.add(_explore(need, plan.runs, plan.free), "probe")


class UnaidedSearch(Rule):
    """The paper's intervals get no wide exploration. This tells how far their runs have looked."""

    @staticmethod
    def applies(options: Options) -> bool:
        return not options.has_safeguards

    def check(self, prediction: Prediction, state: None) -> tuple[Check, None]:
        search = search_of(prediction)
        return Check(search=replace(search, points=search.points[:0])), None

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        pass


def search_of(prediction: Prediction) -> Search:
    """Wide exploration, for regions that would matter to the tolerance or the target."""
    estimand, options, bounds = prediction.estimand, prediction.options, prediction.bounds[0]
    if not estimand.searchers:
        return Search(None, bounds.integral.points[:0])
    tolerance = options.tolerance(0.0)
    if prediction.posterior.has_failure:
        estimate = prediction.intervals[0].estimate
        if estimand.space.width > tuning.FEW_INPUTS:
            # Until most slopes are known the estimate is far too low, and would send runs far out.
            estimate = max(estimate, bounds.by_method["markov-mean"][0])
        room = min(map(estimand.criterion.room, prediction.intervals))
        tolerance = max(options.tolerance(estimate), room)
    # The search is among all the inputs, so it also looks for other explanations of observations.
    shift = bounds.integral.shift
    found = wide_search.search(
        bounds.integral.event,
        estimand.space,
        _own_runs(prediction),
        shift.before(tolerance),
        rarest=shift.before(estimand.criterion.rarest),
        seed=options.seed,
    )
    return replace(found, detectable=found.detectable and shift.after(found.detectable))


def _own_runs(prediction: Prediction) -> Evidence:
    """Those that lie in the estimand's space, at its own points."""
    frame, runs = prediction.estimand.frame, on_slice(prediction.estimand.space, prediction.runs)
    runs = runs.take(frame.holds(runs.points))
    return replace(runs, points=frame.seen(runs.points))


def _with_draws(search: Search, prediction: Prediction) -> Search:
    """Independent draws go first, as the wide points may never all be run."""
    runs, estimand = prediction.runs, prediction.estimand
    if estimand.is_aim or not estimand.searchers:
        return search
    made, alpha = draws.made(prediction, runs), 1 - prediction.options.confidence
    missed = binomial.upper_bound(0, made, alpha) if made else 1.0
    missed = prediction.bounds[0].integral.shift.at_most(missed)
    return replace(
        search,
        points=np.vstack([draws.lacking(prediction, runs, tuning.FEWEST_DRAWS), search.points]),
        anywhere=missed if missed < 1 else None,
    )


def _has_been_right(prediction: Prediction) -> bool:
    scale = prediction.bounds[0].error_scale
    return scale is not None and scale <= RIGHT_ERROR_SCALE


def _is_out_of_reach(prediction: Prediction) -> bool:
    """Whether failure seems to lie far below a target, which no count of safe runs could show."""
    posterior, runs = prediction.posterior, prediction.runs
    if not prediction.estimand.criterion.low_enough:
        return False
    if posterior.has_failure:  # as at another point of a fragility curve
        return prediction.intervals[0].estimate == 0
    # A plateau says nothing of how near to failing it is.
    is_flat = any(each.is_censored for each in posterior.conditions)
    return bool(runs.placed[runs.answered].sum() >= RUNS_FOR_A_BOUND) and not is_flat


def _explore(need: Need, runs: Evidence, count: int) -> Array:
    """(count, d): points that are not among the `runs`."""
    prediction, integral = need.prediction, need.estimate.worst.bounds.integral
    space, options = prediction.estimand.space, prediction.options
    if not count:
        return integral.points[:0]
    frame = prediction.estimand.frame
    visited = frame.own(runs.points)
    wide = unvisited(space.snap(_wide_points(need.estimate)), visited)[:count]
    # The rest take turns at a further draw and a gap.
    drawn = (count - len(wide) + len(runs.points) // options.batch % 2) // 2
    wide = np.vstack([wide, unvisited(draws.lacking(prediction, runs), wide)[:drawn]])
    if count == len(wide):
        return wide
    between = gaps.fill_gaps(
        integral.event,
        space,
        prediction.coordinates,
        fitted=frame.seen(runs.points[prediction.posterior.rows]),
        visited=np.vstack([visited, wide]),
        negligible=integral.shift.before(
            options.tolerance(integral.estimate) or tuning.RAREST_SOUGHT
        ),
        turns=range(_explored(runs), _explored(runs) + count - len(wide)),
        rng=generator(options.seed, "gaps", len(runs.points)),
    )
    return np.vstack([wide, between])


def _wide_points(found: Estimate) -> Array:
    assert found.check.search
    return found.check.search.points


def _explored(runs: Evidence) -> int:
    return int((runs.origins == "probe").sum())
