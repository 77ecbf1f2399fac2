"""The events of a curve under surrogates: train for each, and share a batch among them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Assessment, Batch, Curve, Evidence, Options, Space
from pfgp_hpc.learning.active import opening
from pfgp_hpc.learning.appraisal import Appraiser
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.events import Turns, Value, evidence_at, space_at
from pfgp_hpc.learning.slicing import Conditional
from pfgp_hpc.learning.state import ActiveState, Confirmation, CurveState
from pfgp_hpc.learning.training import Fit, SystemTrainer, placed
from pfgp_hpc.learning.turn import Turn
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import check_device, serial_libraries


def checks_for_a_point(points: int, is_guided: bool) -> int:
    """The boundary checks of each of a curve's points. Neighbours check each other too."""
    return tuning.BOUNDARY_CHECKS if is_guided else -(-tuning.BOUNDARY_CHECKS // min(points, 3))


class ActiveEvents:
    def __init__(self, space: Space, options: Options, curve: Curve) -> None:
        check_device(options.device)
        self._space, self._options, self.curve = space, options, curve
        self.listed = tuple(dict.fromkeys((curve.nominal, *curve.values)))
        spaces = [space_at(space, curve, value) for value in self.listed]
        self.design = Design(space, options, () if curve.column is None else spaces)
        self._trainers: dict[Value, SystemTrainer] = {}
        self._appraisers: dict[Value, Appraiser] = {}

    def first_batch(self) -> int:
        return self.design.first

    def begin(self, evidence: Evidence, state: CurveState, count: int) -> Batch | None:
        return opening(self.design, evidence, state, count)

    @contextmanager
    def taken(self, evidence: Evidence, state: CurveState, hurry: bool) -> Iterator[Turns]:
        with serial_libraries():
            yield (turns := _ActiveTurns(self, evidence, state, hurry))
        for held in (self._trainers, self._appraisers):
            for value in held.keys() - turns.assessments.keys():
                del held[value]

    def trainer(self, value: Value) -> SystemTrainer:
        if value not in self._trainers:
            self._trainers[value] = SystemTrainer(self.design.coordinates, self._options)
        return self._trainers[value]

    def appraiser(self, value: Value, options: Options) -> Appraiser:
        if value not in self._appraisers:
            space = space_at(self._space, self.curve, value)
            coordinates = self.design.coordinates if space is self._space else Coordinates(space)
            searches = len(self._searched) if value in self._searched else 0
            self._appraisers[value] = Appraiser(
                space, coordinates, options, events=len(self.listed), searches=searches
            )
        return self._appraisers[value]

    @cached_property
    def _searched(self) -> set[Value]:
        """The events that explore widely. Over an input that has an order, only its ends do.

        To first order, a missed region and the known ones both have an index that is linear in
        that input. So one that matters between the ends matters at one of them.
        """
        column, values = self.curve.column, [each for each in self.listed if each is not None]
        classes = self._space.discrete.get(-1 if column is None else column)
        if column is None or (classes and not classes.is_ordered):
            return set(self.listed)
        return {min(values), max(values)} | ({None} & set(self.listed))


@dataclass(eq=False)
class _ActiveTurns:
    events: ActiveEvents
    evidence: Evidence
    state: CurveState
    hurry: bool
    assessments: dict[Value, Assessment | None] = field(default_factory=dict)
    turns: dict[Value, Turn] = field(default_factory=dict)

    @property
    def are_narrow(self) -> bool:
        return all(turn.decision.stop for turn in self.turns.values())

    def add(self, value: Value, options: Options) -> None:
        events, curve = self.events, self.events.curve
        appraiser, state = events.appraiser(value, options), self._state_at(value)
        evidence = evidence_at(self.evidence, curve, value)
        if curve.column is None and value != curve.nominal:
            fit = events.trainer(value).train(evidence, state, hurry=self.hurry)
        elif isinstance(appraiser.space, Conditional):
            fit = self._fit._replace(posterior=placed(self._fit.posterior, appraiser.space.hold))
        else:
            fit = self._fit
        wanted = checks_for_a_point(len(events.listed), bool(fit.posterior.events[0].levels))
        unchecked = max(wanted - len(self._checks(value)), 0)
        turn = Turn(appraiser.appraise(evidence, fit, state), events.design, unchecked)
        self.turns[value] = turn
        self.assessments[value] = turn.assess(with_conditions=value == curve.nominal)

    def keep_only(self, values: Iterable[Value]) -> None:
        self.turns = {value: self.turns[value] for value in values}
        self.assessments = {value: self.assessments[value] for value in self.turns}

    def propose(self, count: int) -> tuple[Batch, CurveState]:
        """The final exploration serves all the events, and so waits until all are ready for it."""
        unmet = [value for value, turn in self.turns.items() if not turn.decision.stop]
        met = sorted(self.turns.keys() - unmet, key=self._urgency)
        first = len(self.evidence.points) % max(len(unmet), 1)  # They take turns at an odd point.
        order = [*met, *unmet[first:], *unmet[:first]]
        batch, states, aimed = Batch.of(self.evidence.points[:0], "probe"), {}, {}
        for done, value in enumerate(order):
            turn = self.turns[value].after(batch)
            if value in unmet:
                share = -(-count // (len(order) - done))
            else:
                share = min(len(turn.decision.checks) if unmet else turn.decision.owed, count)
            own, states[value] = turn.propose(share)
            batch, count = batch + own, count - share
            is_aimed = np.isin(own.purposes, ["adaptive", "sample"]) & np.equal(own.levels, 0)
            points = [*self._checks(value), *own.points[is_aimed]][: tuning.BOUNDARY_CHECKS]
            aimed[self._key(value)] = tuple(tuple(point.tolist()) for point in points)
        own_state = states.pop(self.events.curve.nominal)
        assert isinstance(own_state, CurveState)
        others = {self._key(value): self._stored(state) for value, state in states.items()}
        return batch, replace(own_state, events=others, aimed=aimed)

    @cached_property
    def _fit(self) -> Fit:
        trainer = self.events.trainer(self.events.curve.nominal)
        return trainer.train(self.evidence, self.state, hurry=self.hurry)

    def _urgency(self, value: Value) -> tuple[int, str]:
        return -self.turns[value].decision.owed, self._key(value)

    def _key(self, value: Value) -> str:
        return f"{self.events.curve.column} {value!r}"

    def _state_at(self, value: Value) -> ActiveState:
        if value == self.events.curve.nominal:
            return self.state
        # A value near the crossing lies between others, whose exploration counts for it.
        credit = None if value in self.events.listed else Confirmation(stop=None, explored=0)
        return self.state.events.get(self._key(value), ActiveState(confirmation=credit))

    def _stored(self, state: ActiveState) -> ActiveState:
        """Of a slice, without the training that all of them share."""
        if self.events.curve.column is None:
            return state
        names = "histories", "densities", "confirmation", "sampling"
        return ActiveState(**{name: getattr(state, name) for name in names})

    def _checks(self, value: Value) -> Array:
        """(k, d): the points that were aimed at this event's boundary, and have been sent."""
        points = np.reshape(
            self.state.aimed.get(self._key(value), ()), (-1, self.evidence.points.shape[1])
        )
        distances, _ = self._runs.query(points, p=np.inf)
        return points[distances < tuning.SAME_SAMPLE_POINT]

    @cached_property
    def _runs(self) -> KDTree:
        return KDTree(self.evidence.points)
