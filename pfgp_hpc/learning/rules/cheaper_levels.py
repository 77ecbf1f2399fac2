"""Multi-fidelity runs: choose the level of each batch, by what it gains for its cost.

A batch is of one level, so that no worker waits for a run that takes far longer than its own.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Batch, Evidence, Options
from pfgp_hpc.learning.acquisition.lookahead import Candidates, Lookahead
from pfgp_hpc.learning.acquisition.uncertainty_reduction import uncertainty_reduction
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.estimate import Check
from pfgp_hpc.learning.goals.protocol import Estimand
from pfgp_hpc.learning.pairs import new_points
from pfgp_hpc.learning.posterior import Posterior
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules import follow_up
from pfgp_hpc.learning.rules.pairing import arrears
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability.intervals import Bounds
from pfgp_hpc.surrogates.protocol import Surrogate

# With under so many times the usual first batch of full runs, the surrogate's own error is poorly
# known.
FEW_FULL_RUNS = 3
# A batch of cheap runs adds this share to their number, so that the driver makes few steps.
LEVEL_GROWTH = 0.5
# It is worth a step of the driver if it should take this share from the probability's variance.
LEAST_LEVEL_GAIN = 0.1


def most_level_runs(dimension: int) -> int:
    """Beyond these a level gets only paired runs, as the driver's time grows with their square."""
    return 512 + 2 * dimension


class CheaperLevels(Rule):
    @staticmethod
    def applies(options: Options) -> bool:
        return bool(options.levels)

    def check(self, prediction: Prediction, state: None) -> tuple[Check, None]:
        runs = prediction.runs
        is_few = runs.answered.sum() < FEW_FULL_RUNS * self.design.least
        return Check(is_rough=bool(runs.cheaper and is_few) or None), None

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        if not plan.size:
            return
        posterior, worst = need.prediction.posterior, need.estimate.worst
        lacking, is_met = arrears(self.design, plan.runs, posterior.state), bool(need.estimate.stop)
        free, cheap = max(plan.free - need.required_runs, 0), lacking[:0]
        # Until a full run has failed, the interval stays wide whatever a level is sure of.
        needs_failure = not worst.has_failure and worst.has_boundary(need.prediction.options)
        if free and not needs_failure and (need.required_runs or not is_met):
            choice = _Choice(self.design, need.prediction.estimand, posterior, plan.runs)
            cheap = choice.best_batch(worst.bounds, free, is_filling=is_met)
        if cheap or (is_met and posterior.levels):
            plan.keep(plan.free - free)
        # Runs that a level lacks may change the choice, so a whole batch of them goes first.
        if len(lacking) >= plan.free and not is_met:
            plan.keep(0)
        plan.insert(lacking, [-1] * len(lacking))
        plan.insert(cheap, range(plan.size, plan.size + len(cheap)))


@dataclass(frozen=True, eq=False)
class _Choice:
    design: Design
    estimand: Estimand
    posterior: Posterior
    runs: Evidence

    def best_batch(self, bounds: Bounds, count: int, *, is_filling: bool) -> Batch:
        """The batch of a cheaper level that gains most for its cost; none if `count` full runs do.

        The gain is the fall in the logarithm of the probability's variance. If it `is_filling`,
        no full run is called for, and it is only a run for each of `count` workers that are free.
        """
        sizes = {
            level: size for level in bounds.integral.event.levels if (size := self._size(level))
        }
        sizes = {level: min(size, count) for level, size in sizes.items()} if is_filling else sizes
        nothing = Batch.empty(self.runs.points.shape[1])
        in_use = self.posterior.state.levels_in_use(self.runs)
        runs = [len(each.points) for each in (self.runs, *self.runs.cheaper.values())]
        rng = generator(self.design.options.seed, "levels", *runs)
        if not (sizes and (candidates := Candidates.of(bounds, max(sizes.values()), rng))):
            return nothing
        parts = [self._parts(each, candidates.points) for each in candidates.surrogates]
        whole = candidates.variance([_joined([*each.values()]) for each in parts])

        def plan(level: int, size: int, among: Candidates) -> tuple[float, float, Array]:
            """The gain, the cost and the points. The levels below it are run there too."""
            cost = self.runs.of_level(level).cost
            below = [k for k, own in in_use.items() if own.cost < cost or not level]
            aheads = [
                _joined([a if k in (level, *below) else _blank(a) for k, a in each.items()])
                for each in parts
            ]
            before = among.variance(aheads)
            chosen = among.choose(uncertainty_reduction, aheads, size)
            left = 1 - (before - among.variance(aheads)) / max(whole, 1e-300)
            cost += sum(self.runs.of_level(k).cost for k in below)
            return -math.log(max(left, 1e-6)), cost * size, among.points[chosen]

        gain, cost, _ = (0.0, 1.0, None) if is_filling else plan(0, count, candidates)
        best, rate = nothing, gain / cost
        for level, size in sizes.items():
            own, among = self.runs.of_level(level), candidates
            if crashes := self.posterior.classify(own):
                scores = crashes.scores(self.estimand.frame.place(among.points))
                among = replace(among, useful=among.useful * ndtr(-scores))
            gain, cost, points = plan(level, size, among)
            if gain > LEAST_LEVEL_GAIN and gain / cost > rate:
                best, rate = self._mixed(level, points, rng), gain / cost
        return best

    def _mixed(self, level: int, best: Array, rng: np.random.Generator) -> Batch:
        """As for the full model, some runs fill gaps, and some follow up traces."""
        own, size = self.runs.of_level(level), len(best)
        trained = self.posterior.cheaper[level]
        points = own.points[trained.rows]
        traces = [trace for each in trained.conditions for trace in each.traces]
        spread = self.design.points(own.points, size // tuning.RUNS_PER_EXPLORATION)
        aimed = best[: size - len(spread)]
        if traces:
            near = follow_up.around(traces, points, len(aimed) // 2, rng)
            aimed = np.vstack([aimed[: len(aimed) - len(near)], self.estimand.frame.seen(near)])
        batch = Batch.of(self._new(self.estimand.place(aimed), own), "adaptive", level)
        return batch + Batch.of(self._new(spread, own), "initial", level) if batch else batch

    def _parts(self, surrogate: Surrogate, points: Array) -> dict[int, Lookahead]:
        """The surrogate's uncertainty by level, each part after that level's pending runs."""
        levels, size = (0, *surrogate.levels), len(points)
        frame = self.estimand.frame
        pending = [frame.own(own.points[own.pending]) for own in map(self.runs.of_level, levels)]
        joints = surrogate.covariances(np.vstack([points, *pending]))
        std = np.sqrt(sum(each.diagonal()[:size] for each in joints.values()))
        owners = np.repeat([-1, *levels], [size, *map(len, pending)])
        parts = {}
        for level in levels:
            rows = np.flatnonzero(np.isin(owners, (-1, level)))
            noise = 0.0 if level else surrogate.noise
            parts[level] = Lookahead.of(joints[level][np.ix_(rows, rows)], noise, size, std)
        return parts

    def _size(self, level: int) -> int:
        """Of a level's next batch: as many for each worker, and no costlier than a full batch."""
        own, batch = self.runs.of_level(level), self.design.options.batch
        spent = sum(each.cost * len(each.points) for each in self.runs.cheaper.values())
        # A level that promises much and never delivers must not hold up the full model.
        if spent > max(len(self.runs.points), self.design.least):
            return 0
        rounds = min(LEVEL_GROWTH * len(own.points) / batch, 1 / own.cost)
        room = most_level_runs(self.design.space.width) - len(own.points)
        return batch * max(int(rounds), 1) if room > 0 else 0

    def _new(self, points: Array, own: Evidence) -> Array:
        return new_points(self.design.coordinates, points, own.points)


def _joined(parts: list[Lookahead]) -> Lookahead:
    covariance = np.sum([each.covariance for each in parts], axis=0)
    return Lookahead(parts[0].std, covariance, np.sum([each.noise for each in parts], axis=0))


def _blank(like: Lookahead) -> Lookahead:
    return Lookahead(like.std, 0 * like.covariance, 0 * like.noise)
