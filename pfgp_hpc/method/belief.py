"""All the surrogates of a campaign at one moment."""

from dataclasses import dataclass

import numpy as np

from pfgp_hpc.method.breakdown import classify
from pfgp_hpc.method.coordinates import Coordinates
from pfgp_hpc.method.event import Event
from pfgp_hpc.method.protocol import MAX_SURROGATE_RUNS, Evidence, Options, Space, State
from pfgp_hpc.method.readings import readings
from pfgp_hpc.method.surrogate import Memory, Regression, Surrogate


@dataclass(frozen=True, kw_only=True, eq=False)
class Belief:
    conditions: tuple[Surrogate, ...]
    memories: tuple[Memory, ...]
    events: tuple[Event, ...]  # one for each reading of the runs without an answer
    rows: np.ndarray  # the rows of the evidence that the conditions rest on, in their order


class Beliefs:
    """Carries a belief from step to step, through a learner's state."""

    def __init__(self, space: Space, options: Options) -> None:
        self._options, self._coordinates = options, Coordinates(space)
        self._regressions: list[Regression] = []

    def update(self, evidence: Evidence, state: State, *, hurry: bool) -> tuple[Belief, State]:
        """Learn from the runs that have finished since `state`."""
        known = _finished_at(evidence, state)
        usable = _usable(evidence)
        fresh = np.flatnonzero(usable & ~known)
        rows = np.concatenate([np.flatnonzero(usable & known), fresh])
        updates = [
            regression.update(
                evidence.points[rows],
                evidence.margins[rows, index],
                Memory.from_json(state["surrogates"][index]) if "surrogates" in state else None,
                fresh=len(fresh),
                hurry=hurry,
            )
            for index, regression in enumerate(self._for_each_condition(evidence))
        ]
        conditions, memories = zip(*updates, strict=True)
        state = {
            "rows": len(evidence.points),
            "pending": np.flatnonzero(evidence.pending).tolist(),
            "surrogates": [memory.to_json() for memory in memories],
        }
        return self._assemble(evidence, conditions, memories, rows), state

    def restore(self, evidence: Evidence, state: State) -> Belief:
        """The belief of the step that returned `state`; later runs in `evidence` are left out."""
        evidence = Evidence(**vars(evidence) | {"pending": ~_finished_at(evidence, state)})
        rows = np.flatnonzero(_usable(evidence))
        memories = tuple(Memory.from_json(stored) for stored in state["surrogates"])
        conditions = tuple(
            regression.restore(
                evidence.points[rows], evidence.margins[rows, index], memories[index]
            )
            for index, regression in enumerate(self._for_each_condition(evidence))
        )
        return self._assemble(evidence, conditions, memories, rows)

    def _for_each_condition(self, evidence: Evidence) -> list[Regression]:
        self._regressions = self._regressions or [
            Regression(self._coordinates, self._options, index)
            for index in range(evidence.margins.shape[1])
        ]
        return self._regressions

    def _assemble(
        self,
        evidence: Evidence,
        conditions: tuple[Surrogate, ...],
        memories: tuple[Memory, ...],
        rows: np.ndarray,
    ) -> Belief:
        options, finished, breakdown = self._options, ~evidence.pending, None
        if evidence.broken.any():
            breakdown = classify(
                self._coordinates,
                evidence.points[finished],
                evidence.broken[finished],
                options.device,
            )
        events = tuple(
            Event(conditions=conditions, join=options.join, breakdown=breakdown, broken_fails=fails)
            for fails in readings(breakdown is not None, options)
        )
        return Belief(conditions=conditions, memories=memories, events=events, rows=rows)


def _finished_at(evidence: Evidence, state: State) -> np.ndarray:
    """(n,): the rows that had finished when `state` was made."""
    rows = np.arange(len(evidence.points))
    return (
        (rows < state.get("rows", 0)) & ~np.isin(rows, state.get("pending", [])) & ~evidence.pending
    )


def _usable(evidence: Evidence) -> np.ndarray:
    """(n,): the answered rows, up to the limit, which a large audit can take a record past."""
    return evidence.answered & (np.cumsum(evidence.answered) <= MAX_SURROGATE_RUNS)
