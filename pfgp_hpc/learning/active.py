"""Active learning: train the surrogates, integrate them, decide whether to stop, and propose."""

import math
from dataclasses import replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import (
    Assessment,
    Batch,
    Evidence,
    Interval,
    Json,
    Options,
    Space,
    Step,
)
from pfgp_hpc.learning import convergence, diagnostics, finish, half_spaces, stopping
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.levels import Levels
from pfgp_hpc.learning.proposals import Batcher
from pfgp_hpc.learning.standing import Standing
from pfgp_hpc.learning.state import ActiveState, Checkpoint, History
from pfgp_hpc.learning.stopping import Decision
from pfgp_hpc.learning.training import SystemTrainer
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import check_device, serial_libraries
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.control_variate import Tally
from pfgp_hpc.reliability.importance_sampling import PLAIN, Density
from pfgp_hpc.reliability.integration import Integral, Nodes
from pfgp_hpc.reliability.intervals import as_asked, bound, if_one_sided
from pfgp_hpc.reliability.system import Event, SystemPosterior, failures


class ActiveLearner:
    def __init__(self, space: Space, options: Options) -> None:
        check_device(options.device)
        self._space, self._options = space, options
        self._coordinates = Coordinates(space)
        self._trainer = SystemTrainer(self._coordinates, options)
        self._nodes = Nodes(space.dimension, options)
        self._design = Design(space, options)

    def first_batch(self) -> int:
        return self._design.first

    def read_state(self, stored: Json) -> ActiveState:
        return ActiveState.read(stored)

    def step(
        self, evidence: Evidence, state: ActiveState, count: int, *, hurry: bool = False
    ) -> Step[ActiveState]:
        missing = self.first_batch() - len(evidence.points)
        # Workers that finish early go on with the design until half of it is in.
        too_few = 2 * (~evidence.pending).sum() < min(self.first_batch(), self._design.least)
        if evidence.answered.sum() < 2 or (count and (missing > 0 or too_few)):
            count = min(count, missing) if missing > 0 else count
            batch = Batch.of(self._design.points(evidence.points, count), "initial")
            if count:
                batch += self._levels(evidence, state).owed_with(batch)
            return Step(assessment=None, batch=batch, state=state)
        with serial_libraries():
            return self._adapt(evidence, state, count, hurry)

    def _levels(self, evidence: Evidence, state: ActiveState) -> Levels:
        return Levels(
            options=self._options,
            space=self._space,
            coordinates=self._coordinates,
            evidence=evidence,
            states=state.levels,
            design=self._design,
        )

    def _adapt(
        self, evidence: Evidence, state: ActiveState, count: int, hurry: bool
    ) -> Step[ActiveState]:
        posterior, cheaper, state = self._trainer.train(evidence, state, hurry=hurry)
        levels = self._levels(evidence, state).judged(posterior.events[0].levels)
        self._nodes.keep_only(state.densities, posterior.conditions)
        # The first crash can add a crash policy, which has no past.
        histories, densities = iter(state.histories), iter(state.densities)
        standings = [
            self._standing(event, evidence, next(histories, ()), next(densities, PLAIN))
            for event in posterior.events
        ]
        sampling = finish.count_results(
            state.sampling, posterior.events, evidence, self._coordinates
        )
        sampling = finish.unless_outdated(sampling, standings[0].credible.interval.estimate)
        standings = [replace(s, tally=t) for s, t in zip(standings, sampling.tallies, strict=True)]
        options, search = self._options, self._search(standings[0], evidence)
        decision = stopping.decide(
            standings, evidence, state.confirmation, len(search.points), self._space, options
        )
        batcher = Batcher(
            options=options,
            space=self._space,
            coordinates=self._coordinates,
            evidence=evidence,
            fitted=posterior.rows,
            decision=decision,
            wide=search.points,
        )
        owed = levels.owed if count else levels.owed[:0]
        cheap, count = levels.share_out(decision, cheaper, self._trainer.classify, count)
        # With no level to guide it, the full model needs the rest of its usual first batch.
        is_unguided = options.levels and not posterior.events[0].levels
        lacking = max(self._design.usual - len(evidence.points), 0) if is_unguided else 0
        if lacking:
            full = Batch.of(self._design.points(evidence.points, min(lacking, count)), "initial")
        elif batcher.should_sample:
            full, sampling = batcher.sample(count, sampling, standings)
        else:
            full = batcher.learn(count)
        batch = owed + levels.paired(full + cheap)
        # Among many inputs a density is large, and its directions are soon out of date.
        kept = standings if self._space.dimension <= tuning.FEW_INPUTS else []
        state = replace(
            state,
            histories=tuple(each.history for each in standings),
            densities=tuple(each.bounds.integral.density for each in kept),
            confirmation=decision.confirmation,
            sampling=sampling,
            levels=levels.states,
        )
        assessment = self._assess(standings, decision, posterior, evidence)
        assessment = replace(assessment, detectable=search.detectable)
        if lacking:
            assessment = replace(assessment, stop=None)
        return Step(assessment=assessment, batch=batch, state=state)

    def _search(self, standing: Standing, evidence: Evidence) -> half_spaces.Search:
        options, event = self._options, standing.bounds.integral.event
        estimate = standing.interval.estimate
        if self._space.width > tuning.FEW_INPUTS:
            # Until most slopes are known the estimate is far too low, and would send runs far out.
            estimate = max(estimate, standing.bounds.by_method["markov-mean"][0])
        tolerance = options.tolerance(estimate * standing.has_failure)
        search = half_spaces.search(event, self._space, evidence, tolerance, options)
        return search if options.has_safeguards else replace(search, points=search.points[:0])

    def _standing(
        self,
        event: Event,
        evidence: Evidence,
        history: History = (),
        density: Density = PLAIN,
    ) -> Standing:
        """What is known of an event now, after its `history` and its last importance density."""
        options, finished = self._options, ~evidence.pending
        runs, sought = int(finished.sum()), int(evidence.placed[finished].sum())
        cheap = sum(int(each.answered.sum()) for each in evidence.cheaper.values())
        bounds = bound(event, self._nodes, options, runs + cheap, density)
        failed = failures(evidence.limit_states[finished], event.join, event.crash_fails)
        now = Checkpoint(
            runs, if_one_sided(bounds.interval(options.interval), failed, sought, options)
        )
        return Standing(
            bounds=bounds,
            credible=now,
            history=convergence.extended(history, now),
            has_failure=bool(failed.any()),
            tally=Tally(),
        )

    def _assess(
        self,
        standings: list[Standing],
        decision: Decision,
        posterior: SystemPosterior,
        evidence: Evidence,
    ) -> Assessment:
        intervals = [each.interval for each in standings]
        interval, worst = crashes.span(intervals), decision.unmet[0]
        is_unseen = not standings[0].has_failure
        # Discrete inputs can have fewer points on the boundary than there are checks.
        lacking = len(decision.checks) if decision.stop else stopping.checks_lacking(evidence)
        is_unchecked = bool(posterior.events[0].levels and lacking)
        # A stalled interval is worth a warning only if neither search nor sampling is under way.
        tolerance = (
            math.inf if decision.stop or is_unseen or worst.tally.runs else decision.tolerance
        )
        warnings = [
            *[diagnostics.no_failure_warning(interval, self._options)] * is_unseen,
            *[diagnostics.UNCHECKED_GUIDE] * is_unchecked,
            *crashes.warnings(intervals),
            *self._tail_warnings(standings[0].bounds.integral),
            *(warning for each in posterior.conditions for warning in each.warnings),
            *diagnostics.tie_warnings(evidence, posterior.conditions),
            *diagnostics.gradient_warnings(evidence, self._space),
            *diagnostics.contradiction_warnings(worst),
            *diagnostics.misprediction_warnings(posterior.conditions),
            *diagnostics.history_warnings(worst.history, worst.credible, tolerance),
        ]
        conditions = self._conditions(standings, evidence, interval)
        is_few = evidence.answered.sum() < tuning.FEW_FULL_RUNS * self._design.least
        if evidence.cheaper and is_few:
            interval = as_asked(interval, self._options)
            conditions = tuple(as_asked(each, self._options) for each in conditions)
        return Assessment(
            interval=interval,
            is_sampled=standings[0].is_sampled,
            traits=_traits(posterior),
            stop=None if decision.owed or evidence.is_waiting else decision.stop,
            conditions=conditions,
            figures=standings[0].bounds.figures(),
            runs_needed=decision.runs_needed,
            levels=posterior.events[0].levels,
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def _tail_warnings(self, integral: Integral) -> list[str]:
        rows = np.flatnonzero(integral.predicted)[: tuning.FEWEST_NODES]
        return self._space.tail_warnings(integral.points[rows], integral.weights[rows])

    def _conditions(
        self, standings: list[Standing], evidence: Evidence, whole: Interval
    ) -> tuple[Interval, ...]:
        """For each condition, the probability that it holds and the model does not crash."""
        integrals = [each.bounds.integral for each in standings]
        system, intervals = integrals[0].event, []
        if len(system.conditions) == 1:
            return ()
        for index, surrogate in enumerate(system.conditions):
            event = Event(conditions=(surrogate,), classifier=system.classifier)
            alone = replace(evidence, limit_states=evidence.limit_states[:, [index]])
            own = self._standing(event, alone).interval
            self._nodes.keep_only([each.density for each in integrals], system.conditions)
            if self._options.join == "any":  # No part of a union is more probable than the whole.
                own = replace(own, upper=min(own.upper, max(whole.upper, own.estimate)))
            intervals.append(own)
        return tuple(intervals)


def _traits(posterior: SystemPosterior) -> tuple[str, ...]:
    """A sentence for each condition whose output is not simply smooth."""
    is_system = len(posterior.conditions) > 1
    return tuple(
        f"The runs suggest that {f'the output of condition {number}' if is_system else 'it'} "
        f"{', and '.join(each.traits)}."
        for number, each in enumerate(posterior.conditions, start=1)
        if each.traits
    )
