"""A curve of probabilities from one set of runs. Each of its points is an event of its own.

Over thresholds, each has its own surrogates, since ties, modes and the elements that matter all
depend on where the threshold is. Over an input, all are slices of the same surrogates.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

from pfgp_hpc.core import (
    Assessment,
    Curve,
    CurvePoint,
    Evidence,
    Interval,
    Json,
    Options,
    Space,
    Step,
    Stop,
)
from pfgp_hpc.learning import crossing, verdict
from pfgp_hpc.learning.events import Events, Value, direct_events
from pfgp_hpc.learning.state import CurveState

# At a jump no aim succeeds, so only so many values are tried.
MOST_CROSSING_TRIES = 10


# An audit is of the job's own event alone.
_AUDIT_ADVICE = re.compile(r" `pfgp audit` gives [^.]*\.")


class CurveLearner:
    def __init__(self, space: Space, options: Options, curve: Curve) -> None:
        self._options, self._curve = options, curve
        # Every point goes on to the tolerance, unless it proves all but impossible.
        self._own = own = replace(options, curve=None, target=verdict.floor(options), is_floor=True)
        if not (events := direct_events(space, own, curve)):
            from pfgp_hpc.learning.active_events import ActiveEvents  # loads torch

            events = ActiveEvents(space, own, curve)
        self._events: Events = events

    def first_batch(self) -> int:
        return self._events.first_batch()

    def read_state(self, stored: Json) -> CurveState:
        return CurveState.read(stored)

    def step(
        self, evidence: Evidence, state: CurveState, count: int, *, hurry: bool = False
    ) -> Step[CurveState]:
        curve, events = self._curve, self._events
        if (batch := events.begin(evidence, state, count)) is not None:
            return Step(assessment=None, batch=batch, state=state)
        if state.aim != (aim := (curve.column, curve.probability, *curve.values)):
            state = replace(state, aim=aim, bracket=(), tried=0)
        with events.taken(evidence, state, hurry) as turns:
            for value in dict.fromkeys((curve.nominal, *curve.values)):
                turns.add(value, self._own)
            for value in state.bracket:
                turns.add(value, self._bracketing)
            while turns.are_narrow and (values := self._next_values(turns.assessments, state)):
                state = replace(state, tried=state.tried + len(values))
                for value in values:
                    turns.add(value, self._bracketing)
            bracket = self._bracket(turns.assessments)
            turns.keep_only((curve.nominal, *curve.values, *bracket))
            batch, following = turns.propose(count)
            state = replace(following, aim=aim, bracket=bracket, tried=state.tried)
            return Step(assessment=self._assess(turns.assessments), batch=batch, state=state)

    @property
    def _bracketing(self) -> Options:
        probability = self._curve.probability or 1.0
        tolerance = crossing.tolerance(probability, self._options)
        return replace(self._own, abs_tol=tolerance, rel_tol=tolerance / probability)

    def _next_values(
        self, assessments: Mapping[Value, Assessment | None], state: CurveState
    ) -> list[float]:
        if not self._curve.probability or state.tried >= MOST_CROSSING_TRIES:
            return []
        return crossing.next_values(
            self._known(assessments), self._curve.probability, self._options
        )

    def _bracket(self, assessments: Mapping[Value, Assessment | None]) -> tuple[float, ...]:
        """The further values that still bear on the crossing: the latest, and those around it."""
        curve, known = self._curve, self._known(assessments)
        found = crossing.brackets(known, curve.probability) if curve.probability else []
        further = [
            v for v in assessments if v is not None and v not in (curve.nominal, *curve.values)
        ]
        return tuple(
            value
            for value in further
            if value in further[-2:] or any(low <= value <= high for low, high in found)
        )

    def _known(self, assessments: Mapping[Value, Assessment | None]) -> dict[float, Interval]:
        """The intervals within the range of the curve."""
        low, high = min(self._curve.values), max(self._curve.values)
        return {
            value: each.interval
            for value, each in assessments.items()
            if each and value is not None and low <= value <= high
        }

    def _assess(self, assessments: Mapping[Value, Assessment | None]) -> Assessment | None:
        curve, known = self._curve, {v: each for v, each in assessments.items() if each}
        if not known.keys() >= {curve.nominal, *curve.values}:
            return None
        own, intervals = known[curve.nominal], self._known(assessments)
        stops = {each and each.stop for each in assessments.values()}
        reasons: tuple[Stop | None, ...] = (None, "failed_region", "nodes")
        stop: Stop | None = next((each for each in reasons if each in stops), "tolerance")
        if stop and verdict.of([own.interval], self._options, is_final=True):
            stop = "target"
        forecasts = [each.runs_needed for each in known.values() if not each.stop]
        # Between the ends of a curve over an input, exploration is left to those.
        searched = [each.detectable for each in known.values() if each.detectable is not None]
        return replace(
            own,
            detectable=own.detectable or max(searched, default=None),
            stop=stop,
            runs_needed=None if None in forecasts else sum(filter(None, forecasts)),
            curve=tuple(CurvePoint(v, **vars(known[v].interval)) for v in curve.values),
            crossing=crossing.find(intervals, curve.probability) if curve.probability else None,
            warnings=own.warnings + self._warnings(known),
        )

    def _warnings(self, known: Mapping[Value, Assessment]) -> tuple[str, ...]:
        """Of the other points. One that recurs with other figures is given once."""

        def kind(warning: str) -> str:
            return " ".join(word for word in warning.split()[:6] if word.isalpha())

        curve, found = self._curve, dict[str, list[tuple[str, str]]]()
        said = set(map(kind, known[curve.nominal].warnings))
        for value, label in zip(curve.values, curve.labels, strict=True):
            for warning in known[value].warnings:
                found.setdefault(kind(warning), []).append((label, _AUDIT_ADVICE.sub("", warning)))
        return tuple(
            f"On the curve, at {label}"
            + f" (and likewise at {', '.join(other for other, _ in others)})" * bool(others)
            + f": {warning}"
            for name, ((label, warning), *others) in found.items()
            if name not in said
        )
