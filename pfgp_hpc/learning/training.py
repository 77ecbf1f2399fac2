"""Train all the surrogates of a campaign: one for each condition, and one for crashes."""

from dataclasses import replace
from typing import Any

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import (
    MAX_SURROGATE_RUNS,
    Array,
    Elements,
    Evidence,
    Json,
    Mask,
    Options,
    Rows,
    Space,
)
from pfgp_hpc.learning.state import ActiveState
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.system import Event, SystemPosterior
from pfgp_hpc.surrogates.classifier import classify
from pfgp_hpc.surrogates.reduction.reducer import Reducer
from pfgp_hpc.surrogates.reduction.subspace import Reduced, Subspace
from pfgp_hpc.surrogates.selection import Selection


class SystemTrainer:
    def __init__(self, coordinates: Coordinates, options: Options) -> None:
        self._coordinates, self._options = coordinates, options
        self._selections: list[Selection | Reducer] = []
        self._is_reduced = coordinates.active > (
            tuning.FEW_SLOPES if options.gradient else tuning.FEW_INPUTS
        )

    def train(
        self, evidence: Evidence, state: ActiveState, *, hurry: bool = False
    ) -> tuple[SystemPosterior, ActiveState]:
        """Learn from the runs that have finished since `state`."""
        known = _learnt(evidence, state)
        # A large audit can take a record past the limit.
        fresh = np.setdiff1d(np.flatnonzero(evidence.answered), known)
        fresh = fresh[: MAX_SURROGATE_RUNS - len(known)]
        # A result that comes late goes last, so the surrogates need only be extended.
        rows = np.concatenate([known, fresh])
        points, limit_states = evidence.points[rows], evidence.limit_states[rows].T
        kind = Reducer if self._is_reduced else Selection
        self._selections = self._selections or [
            kind(self._coordinates, self._options, index) for index in range(len(limit_states))
        ]
        earlier: tuple[Json, ...] = state.surrogates or ({},) * len(limit_states)
        trained, parts = [], zip(self._selections, limit_states, earlier, strict=True)
        for k, (selection, g, stored) in enumerate(parts):
            vector = evidence.elements.get(k)
            how: dict[str, Any] = {"fresh": len(fresh), "hurry": hurry}
            how["elements"] = vector and Elements(vector.values[rows], vector.lowest)
            if self._is_reduced:
                how["is_test"] = np.isin(evidence.origins[rows], ["adaptive", "sample"])
            how["gradients"] = evidence.gradients[k][rows] if k in evidence.gradients else None
            trained.append(selection.train(points, g, stored, **how))
        conditions, states = zip(*trained, strict=True)

        options, finished, classifier = self._options, ~evidence.pending, None
        if evidence.crashed.any():
            labelled = evidence.points[finished], evidence.crashed[finished]
            classifier = classify(self._crash_coordinates(*labelled), *labelled, options.device)
        events = tuple(
            Event(conditions=conditions, join=options.join, classifier=classifier, crash_fails=each)
            for each in crashes.policies(classifier is not None, options)
        )
        pending = tuple(np.flatnonzero(evidence.pending).tolist())
        state = replace(
            state,
            rows=len(evidence.points),
            pending=pending,
            order=_ranges(rows),
            surrogates=states,
        )
        return SystemPosterior(events, rows), state

    def _crash_coordinates(self, points: Array, crashed: Mask) -> Coordinates:
        whole, rng = self._coordinates, generator(self._options.seed, "crashes", len(points))
        if whole.active <= tuning.FEW_INPUTS:
            return whole
        return Reduced(whole, Subspace.of_values(whole(points), crashed.astype(float), rng))


def restore(space: Space, options: Options, evidence: Evidence, stored: Json) -> SystemPosterior:
    """The surrogates of the step that left the state `stored`. Later runs are left out."""
    state = ActiveState.read(stored)
    finished = _finished_at(evidence, state) & evidence.crashed
    finished[_learnt(evidence, state)] = True
    evidence = replace(evidence, pending=~finished)
    return SystemTrainer(Coordinates(space), options).train(evidence, state)[0]


def _finished_at(evidence: Evidence, state: ActiveState) -> Mask:
    """(n,): the rows that had finished when `state` was made."""
    rows = np.arange(len(evidence.points))
    return (rows < state.rows) & ~np.isin(rows, state.pending)


def _learnt(evidence: Evidence, state: ActiveState) -> Rows:
    """The rows that the surrogates of `state` were trained on, in their order."""
    if state.order is None:
        answered = _finished_at(evidence, state) & evidence.answered
        return np.flatnonzero(answered)[:MAX_SURROGATE_RUNS]
    return np.concatenate([np.arange(*ends) for ends in state.order])


def _ranges(rows: Rows) -> tuple[tuple[int, int], ...]:
    stretches = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
    return tuple((int(each[0]), int(each[-1]) + 1) for each in stretches)
