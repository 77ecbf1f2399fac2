"""Spend cheaper levels: pair them with the full runs, and choose the level of each batch.

A batch is of one level, so that no worker waits for a run that takes far longer than its own.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Batch, Evidence, Options, Space
from pfgp_hpc.learning import exploration
from pfgp_hpc.learning.acquisition.lookahead import Candidates, Lookahead
from pfgp_hpc.learning.acquisition.uncertainty_reduction import uncertainty_reduction
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.level_training import Trained
from pfgp_hpc.learning.pairs import partners
from pfgp_hpc.learning.proposals import unvisited
from pfgp_hpc.learning.state import LevelState
from pfgp_hpc.learning.stopping import Decision
from pfgp_hpc.learning.training import Fit
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability.intervals import Bounds
from pfgp_hpc.surrogates.protocol import Surrogate


def level_trial(usual: int, cost: float) -> int:
    """A level's first batch, and how many paired runs it gets to prove useful.

    It costs about a seventh of the `usual` first batch, which is all that a useless level wastes.
    """
    return min(math.ceil(0.15 * usual / cost), 4 * usual)


def most_level_runs(dimension: int) -> int:
    """Beyond these a level gets only paired runs, as the driver's time grows with their square."""
    return 512 + 2 * dimension


# A batch of cheap runs adds this share to their number, so that the driver makes few steps.
LEVEL_GROWTH = 0.5
# It is worth a step of the driver if it should take this share from the probability's variance.
LEAST_LEVEL_GAIN = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Levels:
    """What one step of a campaign knows of its cheaper levels."""

    options: Options
    space: Space
    evidence: Evidence
    states: dict[int, LevelState]
    design: Design

    def judged(self, useful: tuple[int, ...]) -> "Levels":
        """Give up each level that has had its trial since the surrogates last rested on it."""
        states = dict(self.states)
        for level, own in self._kept.items():
            finished = own.points[~own.pending]
            pairs = int(
                (partners(self.design.coordinates, finished, self.evidence.points) >= 0).sum()
            )
            since = pairs if level in useful else states[level].last_useful
            is_over = pairs - since >= max(self._trial(own), self.design.least)
            answers = int(own.answered.sum()) if is_over else None
            states[level] = replace(states[level], last_useful=since, given_up_at=answers)
        return replace(self, states=states)

    @cached_property
    def owed(self) -> Batch:
        """What the levels lack: a run at each of the full model's points, and their first batch."""
        full, owed = self.evidence, self._nothing
        for level, own in self._kept.items():
            paired = self._new(full.points[~full.crashed], own)
            owed += Batch.of(paired, "paired", level)
            visited = np.vstack([own.points, paired])
            if (missing := self._trial(own) - len(visited)) > 0:
                owed += Batch.of(
                    self._new(self.design.points(visited, missing), own), "initial", level
                )
        return owed

    def paired(self, batch: Batch) -> Batch:
        """With a run of each cheaper level after each point, which shows how the two differ."""
        places, parts = [np.arange(len(batch))], batch
        costs = np.array([self._of(level).cost for level in batch.levels])
        for level, own in self._kept.items():
            known = np.vstack([own.points, self.owed.points[np.equal(self.owed.levels, level)]])
            is_new = partners(self.design.coordinates, batch.points, known) < 0
            is_dearer = (costs > own.cost) | np.equal(batch.levels, 0)
            rows = np.flatnonzero(is_new & is_dearer)
            places.append(rows)
            parts += Batch.of(batch.points[rows], "paired", level)
        return parts[np.argsort(np.concatenate(places), kind="stable")]

    def share_out(self, decision: Decision, fit: Fit, count: int) -> tuple[Batch, int]:
        """Of `count` places for full runs: a cheaper batch instead, and how many are left."""
        worst, free = decision.unmet[0], max(count - decision.owed, 0)
        bounds, is_met, cheap = worst.bounds, bool(decision.stop), self._nothing
        # Until a full run has failed, the interval stays wide whatever the guide is sure of.
        needs_failure = not worst.has_failure and worst.has_boundary(self.options)
        if free and not needs_failure and (decision.owed or not is_met):
            cheap = self._best_batch(bounds, fit, free, is_filling=is_met)
        if cheap or (is_met and bounds.integral.event.levels):
            count -= free
        # Runs that a level lacks may change the choice, so a whole batch of them goes first.
        return cheap, 0 if len(self.owed) >= count and not is_met else count

    def _best_batch(
        self,
        bounds: Bounds,
        fit: Fit,
        count: int,
        *,
        is_filling: bool,
    ) -> Batch:
        """The batch of a cheaper level that gains most for its cost; none if `count` full runs do.

        The gain is the fall in the logarithm of the probability's variance. If it `is_filling`,
        no full run is called for, and it is only a run for each of `count` workers that are free.
        """
        sizes = {
            level: size for level in bounds.integral.event.levels if (size := self._size(level))
        }
        sizes = {level: min(size, count) for level, size in sizes.items()} if is_filling else sizes
        runs = [len(each.points) for each in (self.evidence, *self.evidence.cheaper.values())]
        rng = generator(self.options.seed, "levels", *runs)
        if not (sizes and (candidates := Candidates.of(bounds, max(sizes.values()), rng))):
            return self._nothing
        parts = [self._parts(each, candidates.points) for each in candidates.surrogates]
        whole = candidates.variance([_joined([*each.values()]) for each in parts])

        def plan(level: int, size: int, among: Candidates) -> tuple[float, float, Array]:
            """The gain, the cost and the points. The levels below it are run there too."""
            cost = self._of(level).cost
            below = [k for k, own in self._kept.items() if own.cost < cost or not level]
            aheads = [
                _joined([a if k in (level, *below) else _blank(a) for k, a in each.items()])
                for each in parts
            ]
            before = among.variance(aheads)
            chosen = among.choose(uncertainty_reduction, aheads, size)
            left = 1 - (before - among.variance(aheads)) / max(whole, 1e-300)
            cost += sum(self._of(k).cost for k in below)
            return -math.log(max(left, 1e-6)), cost * size, among.points[chosen]

        gain, cost, _ = (0.0, 1.0, None) if is_filling else plan(0, count, candidates)
        best, rate = self._nothing, gain / cost
        for level, size in sizes.items():
            own, among = self._of(level), candidates
            if crashes := fit.classify(own):
                among = replace(among, useful=among.useful * ndtr(-crashes.scores(among.points)))
            gain, cost, points = plan(level, size, among)
            if gain > LEAST_LEVEL_GAIN and gain / cost > rate:
                best, rate = self._mixed(level, points, fit.cheaper[level], rng), gain / cost
        return best

    def _mixed(self, level: int, best: Array, trained: Trained, rng: np.random.Generator) -> Batch:
        """As for the full model, some runs fill gaps, and some follow up little-known modes."""
        own, size = self._of(level), len(best)
        points = own.points[trained.rows]
        glimpses = [points[rows] for each in trained.conditions for rows in each.glimpses]
        spread = self.design.points(own.points, size // tuning.RUNS_PER_EXPLORATION)
        aimed = best[: size - len(spread)]
        if glimpses:
            near = exploration.follow_up(glimpses, len(aimed) // 2, rng)
            aimed = np.vstack([aimed[: len(aimed) - len(near)], near])
        batch = Batch.of(self._new(self.space.snap(aimed), own), "adaptive", level)
        return batch + Batch.of(self._new(spread, own), "initial", level) if batch else batch

    def _parts(self, surrogate: Surrogate, points: Array) -> dict[int, Lookahead]:
        """The surrogate's uncertainty by level, each part after that level's pending runs."""
        levels, size = (0, *surrogate.levels), len(points)
        pending = [own.points[own.pending] for own in map(self._of, levels)]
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
        """Of a level's next batch: as many for each worker, and no dearer than a full batch."""
        own, batch = self._of(level), self.options.batch
        spent = sum(each.cost * len(each.points) for each in self.evidence.cheaper.values())
        # A level that promises much and never delivers must not hold up the full model.
        if spent > max(len(self.evidence.points), self.design.least):
            return 0
        rounds = min(LEVEL_GROWTH * len(own.points) / batch, 1 / own.cost)
        room = most_level_runs(self.space.width) - len(own.points)
        return batch * max(int(rounds), 1) if room > 0 else 0

    def _new(self, points: Array, own: Evidence) -> Array:
        """Those of the points (k, d) that a level lacks."""
        points = points[partners(self.design.coordinates, points, own.points) < 0]
        return unvisited(points, own.points)

    def _trial(self, own: Evidence) -> int:
        return level_trial(self.design.least, own.cost)

    def _of(self, level: int) -> Evidence:
        return self.evidence.cheaper[level] if level else self.evidence

    @property
    def _kept(self) -> dict[int, Evidence]:
        return {
            level: own
            for level, own in self.evidence.cheaper.items()
            if not self.states.get(level, LevelState()).is_given_up(own)
        }

    @property
    def _nothing(self) -> Batch:
        return Batch.of(self.evidence.points[:0], "paired")


def _joined(parts: list[Lookahead]) -> Lookahead:
    covariance = np.sum([each.covariance for each in parts], axis=0)
    return Lookahead(parts[0].std, covariance, np.sum([each.noise for each in parts], axis=0))


def _blank(like: Lookahead) -> Lookahead:
    return Lookahead(like.std, 0 * like.covariance, 0 * like.noise)
