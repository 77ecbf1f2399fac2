"""The adaptive learner: fit, integrate, decide whether to stop, and propose."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from pfgp_hpc.method import binomial, diagnostics, readings
from pfgp_hpc.method.belief import Belief, Beliefs
from pfgp_hpc.method.diagnostics import Mark
from pfgp_hpc.method.event import Event
from pfgp_hpc.method.intervals import Bounds, bound
from pfgp_hpc.method.nodes import Nodes
from pfgp_hpc.method.parallel import check_device, serial_libraries
from pfgp_hpc.method.probes import probe
from pfgp_hpc.method.protocol import (
    Array,
    Assessment,
    Evidence,
    Interval,
    Options,
    Purpose,
    Space,
    State,
    Step,
)
from pfgp_hpc.method.rules import RULES
from pfgp_hpc.method.sequences import Sobol, generator

_LEAST_PROBES = 8
# While no failure is predicted, probes look as far out as this probability.
_FAINTEST = 1e-10
STRETCH = 1.5
EXPLORE = 0.25
DRIFT = 0.7


@dataclass(frozen=True)
class Reading:
    """What is known of one event."""

    bounds: Bounds
    interval: Interval
    seen: bool  # whether any run has been in the event


class ActiveLearner:
    def __init__(self, space: Space, options: Options) -> None:
        check_device(options.device)
        self._options, self._dimension = options, space.dimension
        self._beliefs = Beliefs(space, options)
        self._nodes = Nodes(space.dimension, options)
        self._least_design = max(16, 2 * space.dimension + 4)
        self._bounded = space.bounded

    def first_batch(self) -> int:
        batch = self._options.batch
        return self._options.initial or batch * math.ceil(self._least_design / batch)

    def step(self, evidence: Evidence, state: State, count: int, *, hurry: bool = False) -> Step:
        missing = self.first_batch() - len(evidence.points)
        too_few = (~evidence.pending).sum() < min(self.first_batch(), self._least_design)
        if evidence.answered.sum() < 2 or (count and (missing > 0 or too_few)):
            points = self._design(evidence.points, min(count, missing) if missing > 0 else count)
            return Step(
                assessment=None, points=points, purposes=("initial",) * len(points), state=state
            )
        with serial_libraries():
            return self._adapt(evidence, state, count, hurry)

    def _design(self, visited: Array, count: int) -> Array:
        """The next `count` points of the low-discrepancy design that have not been run."""
        sobol = Sobol(self._dimension, generator(self._options.seed, "design"))
        points = ndtri(sobol.uniforms(0, len(visited) + count + 1)[0]) * np.where(
            self._bounded, 1, STRETCH
        )
        return points[KDTree(visited).query(points)[0] > 1e-6][:count]

    def _adapt(self, evidence: Evidence, earlier: State, count: int, hurry: bool) -> Step:
        options = self._options
        belief, state = self._beliefs.update(evidence, earlier, hurry=hurry)
        margins = evidence.margins[~evidence.pending]
        found = [self._read(event, margins) for event in belief.events]
        intervals = [reading.interval for reading in found]
        if options.interval == "chebyshev" and len(found) == 1:
            i = intervals[0]
            marks = [Mark(*mark) for mark in earlier.get("trail", [])]
            drift = max(
                [abs(m.estimate - i.estimate) for m in marks if m.runs >= DRIFT * len(margins)],
                default=0,
            )
            drift = max(drift, min(earlier.get("reach", 0), 0.999 * options.tolerance(i.estimate)))
            intervals = [
                Interval(
                    i.estimate,
                    max(0, min(i.lower, i.estimate - drift)),
                    min(1, max(i.upper, i.estimate + drift)),
                )
            ]
        stop, allowed = (
            readings.stop_reason(intervals, options),
            readings.tolerances(intervals, options),
        )

        # The tolerance must hold from before a round of probes until after it.
        probed = int((evidence.origins == "probe").sum())
        owed = 0
        if stop and options.interval == "chebyshev":
            state["reach"] = intervals[0].reach
            state["probed_before"] = earlier.get("probed_before", probed)
            owed = max(self._least_design - _LEAST_PROBES, options.batch // 2) - (
                probed - state["probed_before"]
            )
        probes = min(max(owed, 0), count)
        if not stop:
            probes = int(EXPLORE * count)
        if stop and (owed <= 0 or evidence.pending.any()):
            count = probes

        # The reading that is furthest from its tolerance is the one to work on.
        worst = int(
            np.argmax([i.reach / (a or 1e-300) for i, a in zip(intervals, allowed, strict=True)])
        )
        points, purposes = self._propose(found[worst].bounds, evidence, count, probes)

        interval = readings.span(intervals)
        now = Mark(len(margins), **vars(intervals[worst]))
        trail = [Mark(*mark) for mark in earlier.get("trail", [])]
        trail = diagnostics.extend_trail(trail if earlier.get("worst", 0) == worst else [], now)
        state |= {"trail": [list(mark) for mark in trail], "worst": worst}
        warnings = [
            *([] if found[0].seen else [readings.no_failure_warning(intervals[0])]),
            *readings.reading_warnings(intervals),
            *diagnostics.misprediction_warnings(belief.memories),
            *diagnostics.course_warnings(trail, now, allowed[worst]),
        ]
        assessment = Assessment(
            interval=interval,
            stop=stop if owed <= 0 and not evidence.pending.any() else None,
            conditions=self._conditions(belief, margins),
            figures=found[0].bounds.figures(),
            runs_needed=max(owed, 0)
            if stop
            else diagnostics.runs_needed(trail, now, allowed[worst]),
            warnings=tuple(warnings),
        )
        return Step(assessment=assessment, points=points, purposes=purposes, state=state)

    def _read(self, event: Event, margins: Array) -> Reading:
        """Bound an event, given the margins (n, c) of its conditions in the finished runs."""
        options, runs = self._options, len(margins)
        bounds = bound(event, self._nodes, options, runs)
        estimate, lower, upper = vars(bounds.interval(options.interval)).values()
        failed = readings.failures(margins, event.join, event.broken_fails)
        # A surrogate that has seen one side only has seen no boundary, and is not believed.
        unseen = binomial.upper_bound(0, runs, 1 - options.confidence)
        if not failed.any() or estimate == 0:
            lower, upper = 0.0, max(upper, unseen)
        if failed.all() or estimate == 1:
            lower, upper = min(lower, 1 - unseen), 1.0
        return Reading(bounds, Interval(estimate, lower, upper), bool(failed.any()))

    def _conditions(self, belief: Belief, margins: Array) -> tuple[Interval, ...]:
        """Each condition's own probability, among the inputs for which the model answers."""
        if len(belief.conditions) == 1:
            return ()
        breakdown = belief.events[0].breakdown
        return tuple(
            self._read(Event(conditions=(each,), breakdown=breakdown), margins[:, [index]]).interval
            for index, each in enumerate(belief.conditions)
        )

    def _propose(
        self, bounds: Bounds, evidence: Evidence, count: int, probes: int
    ) -> tuple[Array, tuple[Purpose, ...]]:
        """`count` points, of which at least `probes` are probes: more if the rule runs dry."""
        options, points = self._options, evidence.points[:0]
        rng = generator(options.seed, "propose", len(evidence.points))
        if count > probes:
            pending = evidence.points[evidence.pending]
            points = RULES[options.rule](bounds, pending, count - probes, rng)
        purposes: tuple[Purpose, ...] = ("adaptive",) * len(points)
        if count > len(points):
            negligible = options.tolerance(bounds.integral.estimate) or _FAINTEST
            visited = np.vstack([evidence.points, points])
            more = probe(bounds.integral.event, visited, negligible, count - len(points), rng)
            points, purposes = np.vstack([points, more]), purposes + ("probe",) * len(more)  # type: ignore[assignment]
        return points, purposes
