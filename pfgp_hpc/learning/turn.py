"""One step for one event: decide whether to stop, say what is known, and propose runs."""

import copy
import math
from dataclasses import replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Assessment, Batch, Interval
from pfgp_hpc.learning import diagnostics, sequential_test, stopping, verdict
from pfgp_hpc.learning.appraisal import Appraisal
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.levels import Levels
from pfgp_hpc.learning.proposals import Batcher
from pfgp_hpc.learning.state import ActiveState, Sampling, SequentialTest
from pfgp_hpc.reliability import binomial, crashes
from pfgp_hpc.reliability.intervals import as_asked


class Turn:
    def __init__(self, appraisal: Appraisal, design: Design, unchecked: int | None = None) -> None:
        """The boundary lacks so many `unchecked` runs; by default, going by all that were aimed."""
        self._appraisal, self._design = appraisal, design
        self._evidence, self._standings = appraisal.evidence, appraisal.standings
        self._space, self._options = appraisal.appraiser.space, appraisal.appraiser.options
        lacking = stopping.checks_lacking(self._evidence)
        self._unchecked = lacking if unchecked is None else unchecked
        self._decide()

    def after(self, batch: Batch) -> "Turn":
        """Once a `batch` for other events is on its way."""
        turn = copy.copy(self)
        turn._evidence = self._evidence.expecting(batch)
        if batch and self.decision.owed:  # Their exploration may do for this one too.
            turn._decide()
        return turn

    def propose(self, count: int) -> tuple[Batch, ActiveState]:
        """At most `count` full runs and any cheaper ones, and the state for the next step."""
        appraisal, decision = self._appraisal, self.decision
        fit, sampling, test = appraisal.fit, appraisal.state.sampling, appraisal.state.test
        levels = Levels(
            options=self._options,
            space=self._space,
            evidence=self._evidence,
            states=appraisal.state.levels,
            design=self._design,
        ).judged(self._guides)
        owed = levels.owed if count else levels.owed[:0]
        cheap, count = levels.share_out(decision, fit, count)
        if self._lacking:
            points = self._design.points(self._evidence.points, min(self._lacking, count))
            full = Batch.of(points, "initial")
        else:
            tested, test = self._test((count + len(self._evidence.points) % 2) // 2)
            others, sampling = self._learn_or_sample(count - len(tested), tested)
            full = tested + replace(others, points=self._space.snap(others.points))
        state = replace(
            appraisal.state,
            confirmation=decision.confirmation,
            sampling=sampling,
            test=test,
            levels=levels.states,
        )
        return owed + levels.paired(full + cheap), state

    def assess(self, *, with_conditions: bool = True) -> Assessment:
        evidence, standings, decision = self._evidence, self._standings, self.decision
        interval, stop = crashes.span([each.interval for each in standings]), decision.stop
        conditions = (
            self._appraisal.appraiser.conditions(standings, evidence) if with_conditions else ()
        )
        is_few = evidence.answered.sum() < tuning.FEW_FULL_RUNS * self._design.least
        if evidence.cheaper and is_few:
            conditions = tuple(as_asked(each, self._options) for each in conditions)
            wider = as_asked(interval, self._options)
            if stop != "target" or verdict.of([wider], self._options, is_final=True):
                interval = wider
            elif wider.half_width <= self._options.tolerance(wider.estimate):
                interval, stop = wider, "tolerance"
        if stop == "target":
            interval = replace(interval, upper=min(interval.upper + self._unexplored(interval), 1))
        is_open = decision.owed or evidence.is_waiting or self._lacking
        return Assessment(
            interval=interval,
            is_sampled=standings[0].is_sampled,
            detectable=self._search.detectable,
            traits=diagnostics.traits(self._appraisal.fit.posterior.conditions),
            stop=None if is_open else stop,
            conditions=conditions,
            figures=standings[0].bounds.figures(),
            runs_needed=decision.runs_needed,
            levels=self._guides,
            warnings=tuple(dict.fromkeys(self._warnings(interval))),
        )

    def _test(self, count: int) -> tuple[Batch, SequentialTest]:
        """Up to `count` runs for the sequential test, if that may settle the verdict."""
        test, integral = self._appraisal.state.test, self._standings[0].bounds.integral
        is_open = count and not self.decision.stop
        if not (is_open and sequential_test.is_worthwhile(integral.estimate, self._options)):
            return Batch.of(self._evidence.points[:0], "sample"), test
        rows = len(self._evidence.points)
        points, test = sequential_test.draw(test, integral, rows, count, self._options)
        return Batch.of(points, "sample"), test

    def _learn_or_sample(self, count: int, beside: Batch) -> tuple[Batch, Sampling]:
        appraisal = self._appraisal
        batcher = Batcher(
            options=self._options,
            space=self._space,
            coordinates=appraisal.appraiser.coordinates,
            evidence=self._evidence.expecting(beside),
            fitted=appraisal.fit.posterior.rows,
            decision=self.decision,
            wide=self._search.points,
        )
        if not batcher.should_sample:
            return batcher.learn(count), appraisal.state.sampling
        batch, sampling = batcher.sample(count, appraisal.state.sampling, self._standings)
        # In async mode, what has been proposed before them may never become rows.
        rows = len(appraisal.evidence.points)
        draws = (replace(each, rows=min(each.rows, rows)) for each in sampling.draws)
        return batch, replace(sampling, draws=tuple(draws))

    def _decide(self) -> None:
        appraiser = self._appraisal.appraiser
        self._search = appraiser.search(self._standings, self._evidence)
        self.decision = stopping.decide(
            self._standings,
            self._evidence,
            self._appraisal.state.confirmation,
            self._space,
            self._options,
            wide=len(self._search.points),
            most_wide=appraiser.searches * tuning.MOST_WIDE_RUNS,
            unchecked=self._unchecked,
        )

    @property
    def _guides(self) -> tuple[int, ...]:
        return self._appraisal.fit.posterior.events[0].levels

    @property
    def _lacking(self) -> int:
        """With no level to guide it, the full model needs the rest of its usual first batch."""
        is_unguided = self._options.levels and not self._guides
        return max(self._design.usual - len(self._evidence.points), 0) if is_unguided else 0

    def _unexplored(self, interval: Interval) -> float:
        """A verdict needs less exploration than the tolerance. This much may have been missed."""
        options, target = self._options, self._options.target or 0.0
        if interval.upper <= target:
            missed = min(self._search.detectable or 0.0, verdict.room(interval, options))
            return missed * (missed > options.tolerance(interval.estimate))
        if self._standings[0].least <= target and not len(self._search.points):
            return 0.0
        # Nothing has tested the upper end, so it claims no more than independent draws could.
        sought = int(self._evidence.placed[~self._evidence.pending].sum())
        return binomial.upper_bound(0, sought, 1 - options.confidence)

    def _warnings(self, interval: Interval) -> list[str]:
        evidence, standings, decision = self._evidence, self._standings, self.decision
        surrogates, worst = self._appraisal.fit.posterior.conditions, decision.unmet[0]
        is_unseen, integral = not standings[0].has_failure, standings[0].bounds.integral
        # Discrete inputs can have fewer points on the boundary than there are checks.
        unchecked = len(decision.checks) if decision.stop else self._unchecked
        # A stalled interval is worth a warning only if neither search nor sampling is under way.
        tolerance = (
            math.inf if decision.stop or is_unseen or worst.tally.runs else decision.tolerance
        )
        failing = np.flatnonzero(integral.predicted)[: tuning.FEWEST_NODES]
        return [
            *[diagnostics.no_failure_warning(interval, self._options)] * is_unseen,
            *[diagnostics.UNCHECKED_GUIDE] * bool(self._guides and unchecked),
            *crashes.warnings([each.interval for each in standings]),
            *self._space.tail_warnings(integral.points[failing], integral.weights[failing]),
            *(warning for each in surrogates for warning in each.warnings),
            *diagnostics.tie_warnings(evidence, surrogates),
            *diagnostics.gradient_warnings(evidence, self._space),
            *diagnostics.contradiction_warnings(worst),
            *diagnostics.misprediction_warnings(surrogates),
            *diagnostics.history_warnings(worst.history, worst.credible, tolerance),
        ]
