"""The adaptive learner: fit, integrate, decide whether to stop, and propose."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from pfgp_hpc.method import diagnostics, guard, readings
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
    Mask,
    Options,
    Purpose,
    Space,
    State,
    Step,
    Stop,
)
from pfgp_hpc.method.rules import RULES
from pfgp_hpc.method.sequences import Sobol, generator

# While no failure is predicted, probes look as far out as this probability.
_FAINTEST = 1e-10


@dataclass(frozen=True)
class Finding:
    """What is known of one event."""

    bounds: Bounds
    interval: Interval
    seen: bool  # whether any run has been in the event
    trail: list[Mark]
    now: Mark


class ActiveLearner:
    """Beside the beliefs' own, its state has a trail of intervals for each reading and, while
    the tolerance is met or nearly so, "met": how, with what reaches, and after how many probes.
    """

    def __init__(self, space: Space, options: Options) -> None:
        check_device(options.device)
        self._space, self._options = space, options
        self._beliefs = Beliefs(space, options)
        self._nodes = Nodes(space.dimension, options)
        self._least_design = max(16, 2 * space.dimension + 4)
        self._guarded = options.interval == "chebyshev"

    def first_batch(self) -> int:
        batch = self._options.batch
        return self._options.initial or batch * math.ceil(self._least_design / batch)

    def step(self, evidence: Evidence, state: State, count: int, *, hurry: bool = False) -> Step:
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
        sobol = Sobol(self._space.dimension, generator(self._options.seed, "design"))
        points = ndtri(sobol.uniforms(0, len(visited) + count + 1)[0])
        if self._guarded:
            points *= guard.design_stretch(self._space)
        return _unvisited(points, visited)[:count]

    def _adapt(self, evidence: Evidence, earlier: State, count: int, hurry: bool) -> Step:
        options, waiting = self._options, bool(evidence.pending.any())
        belief, state = self._beliefs.update(evidence, earlier, hurry=hurry)
        self._nodes.release_all_but(belief.conditions)
        margins = evidence.margins[~evidence.pending]
        findings = self._readings(belief, margins, earlier)
        state["trails"] = [[list(mark) for mark in finding.trail] for finding in findings]
        intervals = [finding.interval for finding in findings]
        allowed = readings.tolerances(intervals, options)
        pairs = list(zip(findings, allowed, strict=True))
        unmet = [pair for pair in pairs if pair[0].interval.reach > pair[1]] or pairs[:1]
        worst, tolerance = unmet[0]
        stop = readings.stop_reason(intervals, options) or self._dead_end(worst, tolerance)

        needed = 0 if stop else diagnostics.runs_needed(worst.trail, worst.now, tolerance)
        owed = 0
        # If the runs under way should meet the tolerance, the final probes can start now.
        if self._guarded and needed is not None and needed <= evidence.pending.sum():
            wanted = guard.final_probes(self._space.dimension, options.batch, allowed[0])
            owed, state["met"] = _probes_owed(evidence, wanted, stop, earlier.get("met", {}))
            state["met"]["reaches"] = [each.reach for each in intervals] if stop else []
        if stop:  # In batch mode, workers that the probes leave free refine the interval.
            needed, count = owed, count if owed and not waiting else min(owed, count)
        slots = np.arange(count) < owed
        if self._guarded and not stop:
            slots |= guard.probe_slots(len(evidence.points), count)
        points, purposes = self._propose(
            [each.bounds for each, _ in unmet], belief, evidence, slots
        )

        interval = readings.span(intervals)
        warnings = [
            *([] if findings[0].seen else [readings.no_failure_warning(interval)]),
            *readings.reading_warnings(intervals),
            *diagnostics.misprediction_warnings(belief.conditions, belief.memories),
            *diagnostics.course_warnings(worst.trail, worst.now, math.inf if stop else tolerance),
        ]
        assessment = Assessment(
            interval=interval,
            stop=None if owed or waiting else stop,
            conditions=self._conditions(belief, margins, interval),
            figures=findings[0].bounds.figures(),
            runs_needed=needed,
            warnings=tuple(warnings),
        )
        return Step(assessment=assessment, points=points, purposes=purposes, state=state)

    def _find(self, event: Event, margins: Array) -> Finding:
        """Bound an event, given the margins (n, c) of its conditions in the finished runs."""
        options, runs = self._options, len(margins)
        bounds = bound(event, self._nodes, options, runs)
        failed = readings.failures(margins, event.join, event.broken_fails)
        interval = readings.if_one_sided(bounds.interval(options.interval), failed, options)
        return Finding(bounds, interval, bool(failed.any()), [], Mark(runs, **vars(interval)))

    def _readings(self, belief: Belief, margins: Array, earlier: State) -> list[Finding]:
        """The event in each reading of the runs without an answer, in the light of its past."""
        trails = iter(earlier.get("trails", []))
        reaches = iter(earlier.get("met", {}).get("reaches", []))
        findings = []
        for event in belief.events:
            finding = self._find(event, margins)
            interval, trail = finding.interval, [Mark(*mark) for mark in next(trails, [])]
            if self._guarded:
                # The interval that the probes put to the test is the one that they vouch for.
                tested = min(next(reaches, 0.0), 0.999 * self._options.tolerance(interval.estimate))
                interval = guard.steadied(interval, trail, len(margins), tested)
            now = Mark(len(margins), **vars(interval))
            trail = diagnostics.extend_trail(trail, now)
            findings.append(replace(finding, interval=interval, trail=trail, now=now))
        return findings

    def _dead_end(self, finding: Finding, tolerance: float) -> Stop | None:
        """Why further runs would not bring `finding` to its tolerance, if that is so."""
        method, bounds = self._options.interval, finding.bounds
        is_upper_reading = (
            bounds.integral.event.broken_fails and self._options.on_error == "unknown"
        )
        # Scattered breakdowns can only be counted, and that would take thousands of runs.
        if is_upper_reading and diagnostics.has_stalled(finding.trail):
            return "failed_region"
        own, whole = bounds.by_method[method][1], bounds.half_width(method)
        is_limited = finding.seen and 0 < tolerance < 0.9 * whole and own < whole / 3
        return "nodes" if is_limited and whole < bounds.integral.estimate else None

    def _conditions(self, belief: Belief, margins: Array, system: Interval) -> tuple[Interval, ...]:
        """Each condition's own probability, among the inputs for which the model answers."""
        if len(belief.conditions) == 1:
            return ()
        intervals = []
        for index, surrogate in enumerate(belief.conditions):
            event = Event(conditions=(surrogate,), breakdown=belief.events[0].breakdown)
            own = self._find(event, margins[:, [index]]).interval
            if self._options.join == "any":  # No part of a union is more probable than the whole.
                own = replace(own, upper=min(own.upper, max(system.upper, own.estimate)))
            intervals.append(own)
        return tuple(intervals)

    def _propose(
        self, unmet: list[Bounds], belief: Belief, evidence: Evidence, slots: Mask
    ) -> tuple[Array, tuple[Purpose, ...]]:
        """A point for each slot: a probe where it is true, and wherever the rule runs dry."""
        options, pending = self._options, evidence.points[evidence.pending]
        rng = generator(options.seed, "propose", len(evidence.points), len(pending))
        aimed = pending[:0]
        # The readings that miss their tolerance share the batch, and take turns at an odd point.
        for turn, bounds in enumerate(unmet, start=len(evidence.points)):
            if share := (int((~slots).sum()) + turn % len(unmet)) // len(unmet):
                more = RULES[options.rule](bounds, np.vstack([pending, aimed]), share, rng)
                # A rule with few doubtful nodes left may name one that is taken.
                aimed = np.vstack([aimed, _unvisited(more, np.vstack([evidence.points, aimed]))])
        slots = slots | (np.cumsum(~slots) > len(aimed))
        points = np.empty((len(slots), self._space.dimension))
        points[~slots] = aimed
        if slots.any():
            integral, first = unmet[0].integral, int((evidence.origins == "probe").sum())
            points[slots] = probe(
                integral.event,
                fitted=evidence.points[belief.rows],
                visited=np.vstack([evidence.points, aimed]),
                negligible=options.tolerance(integral.estimate) or _FAINTEST,
                turns=range(first, first + int(slots.sum())),
                rng=rng,
            )
        return points, tuple("probe" if slot else "adaptive" for slot in slots)


def _unvisited(points: Array, visited: Array) -> Array:
    return points[KDTree(visited).query(points)[0] > 1e-6]


def _probes_owed(
    evidence: Evidence, wanted: int, stop: Stop | None, met: State
) -> tuple[int, State]:
    """How many of the `wanted` final probes are yet to be sent, and the new state of that count."""
    probes = evidence.origins == "probe"
    before = met.get("probes", int((probes & ~evidence.pending).sum()))
    # One unlucky density for the nodes is no reason to give up the tolerance.
    least = int(stop == "nodes" and met.get("stop") != stop)
    return max(wanted - (int(probes.sum()) - before), least), {"stop": stop, "probes": before}
