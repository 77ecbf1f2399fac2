"""Active learning: train the surrogates, integrate them, decide whether to stop, and propose."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import (
    Array,
    Assessment,
    Evidence,
    Interval,
    Json,
    Mask,
    Options,
    Purpose,
    Space,
    Step,
)
from pfgp_hpc.learning import convergence, diagnostics, exploration, finish, half_spaces, stopping
from pfgp_hpc.learning.acquisition import LEARNING_FUNCTIONS
from pfgp_hpc.learning.state import ActiveState, Checkpoint, History
from pfgp_hpc.learning.standing import Standing
from pfgp_hpc.learning.stopping import Decision
from pfgp_hpc.reliability.control_variate import Tally
from pfgp_hpc.learning.training import SystemTrainer
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import check_device, serial_libraries
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.importance_sampling import PLAIN, Density
from pfgp_hpc.reliability.integration import Nodes
from pfgp_hpc.reliability.intervals import bound, if_one_sided
from pfgp_hpc.reliability.system import Event, SystemPosterior, failures


class ActiveLearner:
    def __init__(self, space: Space, options: Options) -> None:
        check_device(options.device)
        self._space, self._options = space, options
        self._coordinates = Coordinates(space)
        self._trainer = SystemTrainer(self._coordinates, options)
        self._nodes = Nodes(space.dimension, options)
        self._least_design = tuning.least_first_batch(space.dimension)

    def first_batch(self) -> int:
        batch = self._options.batch
        return self._options.initial or batch * math.ceil(self._least_design / batch)

    def read_state(self, stored: Json) -> ActiveState:
        return ActiveState.read(stored)

    def step(
        self, evidence: Evidence, state: ActiveState, count: int, *, hurry: bool = False
    ) -> Step[ActiveState]:
        missing = self.first_batch() - len(evidence.points)
        # Workers that finish early go on with the design until half of it is in.
        too_few = 2 * (~evidence.pending).sum() < min(self.first_batch(), self._least_design)
        if evidence.answered.sum() < 2 or (count and (missing > 0 or too_few)):
            points = self._design(evidence.points, min(count, missing) if missing > 0 else count)
            return Step.of_design(points, state)
        with serial_libraries():
            return self._adapt(evidence, state, count, hurry)

    def _design(self, visited: Array, count: int) -> Array:
        """The next `count` points of the low-discrepancy design that have not been run."""
        space = self._space
        net = DigitalNet(space.dimension, generator(self._options.seed, "design"))
        points = ndtri(net.uniforms(0, len(visited) + count + 1))
        if self._options.has_safeguards:
            points *= np.where(space.bounded, 1.0, tuning.first_batch_stretch(space.dimension))
        return _unvisited(points, visited)[:count]

    def _adapt(
        self, evidence: Evidence, state: ActiveState, count: int, hurry: bool
    ) -> Step[ActiveState]:
        posterior, state = self._trainer.train(evidence, state, hurry=hurry)
        self._nodes.keep_only(state.densities, posterior.conditions)
        # The first crash can add a crash policy, which has no past.
        histories, densities = iter(state.histories), iter(state.densities)
        sampling = finish.count_results(
            state.sampling, posterior.events, evidence, self._coordinates
        )
        standings = [
            self._standing(event, evidence, next(histories, ()), next(densities, PLAIN), tally)
            for event, tally in zip(posterior.events, sampling.tallies, strict=True)
        ]
        options, search = self._options, self._search(standings[0], evidence)
        decision = stopping.decide(
            standings, evidence, state.confirmation, len(search.points), options
        )
        if self._should_sample(decision):
            # What exploration finds should be known before the sampling density is made.
            made = int((evidence.origins == "probe").sum())
            wide = search.points[: min(count, max(2 * tuning.MOST_WIDE_RUNS - made, 0))]
            points, purposes = wide, ("probe",) * len(wide) + ("sample",) * (count - len(wide))
            if count > len(wide):
                integrals = [each.bounds.integral for each in standings]
                drawn, sampling = finish.propose(
                    sampling, integrals, len(evidence.points), count - len(wide), options
                )
                points = np.vstack([wide, drawn])
        else:
            slots = self._exploring_slots(decision, evidence, count)
            points, purposes = self._propose(decision, posterior, evidence, slots, search.points)
        state = replace(
            state,
            histories=tuple(each.history for each in standings),
            densities=tuple(each.bounds.integral.density for each in standings),
            confirmation=decision.confirmation,
            sampling=sampling,
        )
        assessment = self._assess(standings, decision, posterior, evidence)
        assessment = replace(assessment, detectable=search.detectable)
        return Step(assessment=assessment, points=points, purposes=purposes, state=state)

    def _search(self, standing: Standing, evidence: Evidence) -> half_spaces.Search:
        options, event = self._options, standing.bounds.integral.event
        tolerance = options.tolerance(standing.interval.estimate * standing.has_failure)
        search = half_spaces.search(event, self._space, evidence, tolerance, options)
        return search if options.has_safeguards else replace(search, points=search.points[:0])

    def _should_sample(self, decision: Decision) -> bool:
        options, worst = self._options, decision.unmet[0]
        # With noise the event is about the mean response, which no single run shows.
        is_possible = options.has_safeguards and options.noise == "slight"
        tolerance = decision.tolerance or options.tolerance(worst.interval.estimate)
        is_open = not (decision.stop or decision.owed)
        return is_possible and is_open and worst.should_sample(tolerance)

    def _standing(
        self,
        event: Event,
        evidence: Evidence,
        history: History = (),
        density: Density = PLAIN,
        tally: Tally = Tally(),
    ) -> Standing:
        """What is known of an event now, after its `history` and its last importance density."""
        options, finished = self._options, ~evidence.pending
        runs, sought = int(finished.sum()), int(evidence.placed[finished].sum())
        bounds = bound(event, self._nodes, options, runs, density)
        failed = failures(evidence.limit_states[finished], event.join, event.crash_fails)
        now = Checkpoint(
            runs, if_one_sided(bounds.interval(options.interval), failed, sought, options)
        )
        return Standing(
            bounds=bounds,
            credible=now,
            history=convergence.extended(history, now),
            has_failure=bool(failed.any()),
            tally=tally,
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
        tolerance = math.inf if decision.stop else decision.tolerance
        is_unseen = not standings[0].has_failure
        warnings = [
            *[diagnostics.no_failure_warning(interval, self._options)] * is_unseen,
            *crashes.warnings(intervals),
            *(warning for each in posterior.conditions for warning in each.warnings),
            *diagnostics.tie_warnings(evidence),
            *diagnostics.misprediction_warnings(posterior.conditions),
            *diagnostics.history_warnings(worst.history, worst.credible, tolerance),
        ]
        return Assessment(
            interval=interval,
            is_sampled=standings[0].is_sampled,
            stop=None if decision.owed or evidence.pending.any() else decision.stop,
            conditions=self._conditions(standings, evidence, interval),
            figures=standings[0].bounds.figures(),
            runs_needed=decision.runs_needed,
            warnings=tuple(dict.fromkeys(warnings)),
        )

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

    def _exploring_slots(self, decision: Decision, evidence: Evidence, count: int) -> Mask:
        """(k,): for each of the k <= `count` runs to propose, whether it explores."""
        # In batch mode, workers that the final exploration leaves free refine the interval.
        if decision.stop and (evidence.pending.any() or not decision.owed):
            count = min(decision.owed, count)
        slots = np.arange(count) < decision.owed
        if self._options.has_safeguards and not decision.stop:
            slots |= exploration.regular_slots(len(evidence.points), count)
        return slots

    def _propose(
        self, decision: Decision, posterior: SystemPosterior, evidence: Evidence, slots: Mask, wide: Array
    ) -> tuple[Array, tuple[Purpose, ...]]:
        """A point for each slot. Exploration fills those that the learning function leaves too."""
        options, pending = self._options, evidence.points[evidence.pending]
        rng = generator(options.seed, "propose", len(evidence.points), len(pending))
        choose, unmet, aimed = LEARNING_FUNCTIONS[options.rule], decision.unmet, pending[:0]
        # The crash policies share the batch, and take turns at an odd point.
        for turn, standing in enumerate(unmet, start=len(evidence.points)):
            if share := (int((~slots).sum()) + turn % len(unmet)) // len(unmet):
                more = choose(standing.bounds, np.vstack([pending, aimed]), share, rng)
                # With few doubtful nodes left, it may name one that is taken.
                aimed = np.vstack([aimed, _unvisited(more, np.vstack([evidence.points, aimed]))])
        slots = slots | (np.cumsum(~slots) > len(aimed))
        points = np.empty((len(slots), self._space.dimension))
        points[~slots] = aimed
        wide, gaps = wide[: slots.sum()], np.flatnonzero(slots)[len(wide) :]
        points[np.flatnonzero(slots)[: len(wide)]] = wide
        if len(gaps):
            integral, first = unmet[0].bounds.integral, int((evidence.origins == "probe").sum())
            points[gaps] = exploration.explore(
                integral.event,
                self._coordinates,
                fitted=evidence.points[posterior.rows],
                visited=np.vstack([evidence.points, aimed, wide]),
                negligible=options.tolerance(integral.estimate) or tuning.RAREST_SOUGHT,
                turns=range(first, first + len(gaps)),
                rng=rng,
            )
        return points, tuple("probe" if slot else "adaptive" for slot in slots)


def _unvisited(points: Array, visited: Array) -> Array:
    return points[KDTree(visited).query(points)[0] > tuning.SAME_POINT]
