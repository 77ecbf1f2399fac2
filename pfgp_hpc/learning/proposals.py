"""Fill a batch: from the learning function, by exploration, and by importance sampling."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Batch, Evidence, Mask, Options, Rows, Space
from pfgp_hpc.learning import exploration, finish
from pfgp_hpc.learning.acquisition import LEARNING_FUNCTIONS
from pfgp_hpc.learning.standing import Standing
from pfgp_hpc.learning.state import Sampling
from pfgp_hpc.learning.stopping import Decision
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import generator


@dataclass(frozen=True, kw_only=True, eq=False)
class Batcher:
    """Holds what one step of a campaign has found out."""

    options: Options
    space: Space
    coordinates: Coordinates
    evidence: Evidence
    fitted: Rows  # of the evidence that the surrogates were trained on, in their order
    decision: Decision
    wide: Array  # (j, d): what wide exploration asks for, best first

    @property
    def should_sample(self) -> bool:
        options, decision, worst = self.options, self.decision, self.decision.unmet[0]
        # With noise the event is about the mean response, which no single run shows.
        if (
            not options.has_safeguards
            or options.noise != "slight"
            or decision.stop
            or decision.owed
        ):
            return False
        tolerance = decision.tolerance or options.tolerance(worst.interval.estimate)
        # Among many inputs all runs are far apart, and a drawn one teaches as much as a chosen one.
        return worst.should_sample(tolerance, is_free=self.space.width > tuning.FEW_INPUTS)

    def sample(
        self, count: int, sampling: Sampling, standings: list[Standing]
    ) -> tuple[Batch, Sampling]:
        """Wide exploration goes first, as the sampling density should know of what it finds."""
        spare = max(2 * tuning.MOST_WIDE_RUNS - self._explored, 0)
        wide = self.wide[: min(count, spare)]
        batch = Batch.of(wide, "probe")
        batch += Batch.of(self._after(batch)._follow_up(count - len(wide)), "adaptive")
        if count > len(batch):
            rows, left = len(self.evidence.points), count - len(batch)
            drawn, sampling = finish.draw(sampling, standings, rows, left, self.options)
            batch += Batch.of(drawn, "sample")
        return batch, sampling

    def learn(self, count: int) -> Batch:
        """At most `count` points. Exploration also fills what the learning function leaves."""
        if len(checks := self.decision.checks[:count]):
            rest = replace(self.decision, owed=self.decision.owed - len(checks), checks=checks[:0])
            batch = Batch.of(checks, "adaptive")
            is_quiet = not self.evidence.pending.any()
            rest_of = replace(self._after(batch), decision=rest)
            return batch + rest_of._learn(count - len(checks), is_quiet)
        return self._learn(count, not self.evidence.pending.any())

    def _learn(self, count: int, is_quiet: bool) -> Batch:
        slots = self._exploring_slots(count, is_quiet)
        batch = Batch.of(self._explore(int(slots.sum())), "probe")
        batch += Batch.of(self._after(batch)._follow_up(len(slots) - len(batch)), "adaptive")
        batch += Batch.of(self._after(batch)._aim(len(slots) - len(batch)), "adaptive")
        batch += Batch.of(self._after(batch)._explore(len(slots) - len(batch)), "probe")
        places = np.concatenate([np.flatnonzero(slots), np.flatnonzero(~slots)])
        return batch[np.argsort(places)]

    def _after(self, batch: Batch) -> "Batcher":
        batch = replace(batch, points=self.space.snap(batch.points))
        return replace(self, evidence=self.evidence.expecting(batch))

    def _aim(self, count: int) -> Array:
        evidence, unmet = self.evidence, self.decision.unmet
        pending, aimed = evidence.points[evidence.pending], evidence.points[:0]
        rng = generator(self.options.seed, "propose", len(evidence.points), len(pending))
        choose = LEARNING_FUNCTIONS[self.options.rule]
        # The crash policies share the batch, and take turns at an odd point.
        for turn, standing in enumerate(unmet, start=len(evidence.points)):
            if share := (count + turn % len(unmet)) // len(unmet):
                more = choose(standing.bounds, np.vstack([pending, aimed]), share, rng)
                more = self.space.snap(more)
                # With few doubtful nodes left, it may name one that is taken.
                aimed = np.vstack([aimed, unvisited(more, np.vstack([evidence.points, aimed]))])
        return aimed

    @property
    def _explored(self) -> int:
        return int((self.evidence.origins == "probe").sum())

    def _follow_up(self, room: int) -> Array:
        """(k, d): half of the `room`, if any mode is little known."""
        points, decision = self.evidence.points, self.decision
        surrogates = decision.unmet[0].bounds.integral.event.conditions
        glimpses = [points[self.fitted[rows]] for each in surrogates for rows in each.glimpses]
        if decision.stop or not glimpses:
            return points[:0]
        rng = generator(self.options.seed, "follow", len(points), len(self.fitted))
        return exploration.follow_up(glimpses, (room + len(points) % 2) // 2, rng)

    def _exploring_slots(self, count: int, is_quiet: bool) -> Mask:
        """(k,): for each of the k <= `count` runs to propose, whether it explores."""
        decision, evidence = self.decision, self.evidence
        # In batch mode, workers that the final exploration leaves free refine the interval.
        is_refined = decision.owed and is_quiet and decision.stop != "target"
        if decision.stop and not is_refined:
            count = min(decision.owed, count)
        slots = np.arange(count) < decision.owed
        if self.options.has_safeguards and not decision.stop:
            slots |= exploration.regular_slots(len(evidence.points), count)
        return slots

    def _explore(self, count: int) -> Array:
        """(count, d): wide points while any are wanted, and then points in the gaps."""
        wide = unvisited(self.space.snap(self.wide), self.evidence.points)[:count]
        integral = self.decision.unmet[0].bounds.integral
        if count == len(wide):
            return wide
        gaps = exploration.fill_gaps(
            integral.event,
            self.space,
            self.coordinates,
            fitted=self.evidence.points[self.fitted],
            visited=np.vstack([self.evidence.points, wide]),
            negligible=self.options.tolerance(integral.estimate) or tuning.RAREST_SOUGHT,
            turns=range(self._explored, self._explored + count - len(wide)),
            rng=generator(self.options.seed, "gaps", len(self.evidence.points)),
        )
        return np.vstack([wide, gaps])


def unvisited(points: Array, visited: Array) -> Array:
    """Those of the points (k, d) that are neither among `visited` (n, d) nor earlier ones."""
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    distances, _ = KDTree(visited).query(points, distance_upper_bound=tuning.SAME_POINT)
    return points[np.isinf(distances)]
