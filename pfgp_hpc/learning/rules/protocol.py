"""What a rule is told, and how it fills its part of a batch."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.cautions import Caution
from pfgp_hpc.core import Array, Batch, Evidence, Options, Purpose, Space
from pfgp_hpc.learning import convergence
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.estimate import FEWEST_SAMPLED, Check, Estimate
from pfgp_hpc.learning.goals.protocol import Estimand
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.state import Memory, ModelState
from pfgp_hpc.reliability import control_variate

# While sampling would take so many times the runs so far, chosen runs do more for it than draws.
# So it does not begin, unless the surrogate still explains little of the output.
SAMPLING_REACH = 4


@dataclass(frozen=True)
class Required:
    """The runs that a rule must yet propose, before the campaign may stop."""

    count: int = 0
    explores: bool = False  # whether they serve every estimand
    cautions: tuple[Caution, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Need:
    """Where one estimand stands, and what it lacks."""

    prediction: Prediction
    estimate: Estimate
    required: dict[str, Required]  # by the rule's name
    states: dict[str, Any]  # likewise

    @property
    def required_runs(self) -> int:
        return sum(each.count for each in self.required.values())

    @property
    def exploration(self) -> int:
        """How many of the required runs explore."""
        return sum(each.count for each in self.required.values() if each.explores)

    @property
    def is_learning(self) -> bool:
        """Whether runs beyond the required ones are wanted.

        In batch mode, workers that the final exploration leaves free refine the interval.
        """
        if not self.estimate.stop:
            return True
        is_quiet = not self.prediction.runs.pending.any()
        return bool(self.exploration) and is_quiet and self.estimate.stop != "target"

    @cached_property
    def is_sampling(self) -> bool:
        """Whether learning would take longer than sampling, or than it has taken already."""
        found, worst, runs = self.estimate, self.estimate.worst, self.estimate.worst.credible.runs
        if found.check.tallies is None or found.stop or self.required_runs:
            return False
        if self.prediction.estimand.is_aim:
            return False
        if not worst.has_failure or found.check.open_traces or runs < tuning.SAMPLING_AFTER_RUNS:
            return False
        # Among many inputs all runs are far apart, and a drawn one teaches as much as a chosen one.
        if self.prediction.estimand.space.width > tuning.FEW_INPUTS:
            return True
        tolerance = found.tolerance or self.prediction.options.tolerance(worst.interval.estimate)
        if not tolerance:
            return False
        if worst.sampled:
            draws = worst.further_draws(worst.sampled, tolerance)
        else:
            afresh = control_variate.runs_needed(worst.bounds.integral, tolerance, worst.alpha)
            draws = max(afresh, FEWEST_SAMPLED) - worst.tally.runs
        learning = convergence.runs_needed(worst.history, worst.credible, tolerance) or 0
        is_hopeless = worst.bounds.roughness == 1 and runs >= 2 * tuning.SAMPLING_AFTER_RUNS
        is_in_reach = is_hopeless or bool(worst.sampled) or draws < SAMPLING_REACH * runs
        return worst.is_contradicted or (is_in_reach and learning > min(draws, runs))

    def memory_after(self, batch: Batch, states: dict[str, Any]) -> Memory:
        """For the next step, once `batch` has been proposed and the rules have these `states`."""
        is_aimed = np.isin(batch.purposes, ["adaptive", "sample"]) & np.equal(batch.levels, 0)
        aimed, most = self.prediction.aimed, tuning.BOUNDARY_CHECKS
        if len(aimed) < most:
            # In async mode, the last step's proposals may be sent while this one runs.
            unsent = [each for each in self.prediction.memory.aimed if each not in aimed]
            aimed = (*aimed, *unsent[-most:], *batch[is_aimed].ids[:most])
        return Memory(
            histories=tuple(each.history for each in self.estimate.by_policy),
            densities=self.prediction.densities,
            aimed=aimed,
            rules={name: state for name, state in states.items() if state is not None},
        )


class Plan:
    """One estimand's part of a batch, while the rules fill it. Each full run takes one place."""

    def __init__(self, runs: Evidence, estimand: Estimand, size: int, ids: Iterator[int]) -> None:
        self.runs = runs  # with all that has been proposed so far as pending
        self.size = size
        self._estimand, self._ids, self._free = estimand, ids, list(range(size))
        self._batch, self._places = Batch.empty(runs.points.shape[1]), list[int]()

    @property
    def free(self) -> int:
        return len(self._free)

    @property
    def batch(self) -> Batch:
        """Best first, as in async mode only the first few may be sent."""
        return self._batch[np.argsort(self._places, kind="stable")]

    @property
    def visited(self) -> Array:
        """(n, d): the runs that lie in the estimand's space, as its points."""
        return self._estimand.frame.own(self.runs.points)

    @property
    def places(self) -> list[int]:
        """Of each run of `batch`."""
        return sorted(self._places)

    def add(
        self,
        points: Array,
        purpose: Purpose,
        among: Sequence[int] | None = None,
        space: Space | None = None,
    ) -> tuple[int, ...]:
        """Put full runs at points (k, d) in the first free places, or in those `among` them.

        They are of the estimand's space, unless that of the runs is given. Returns their ids, which
        they keep when they come back.
        """
        ids = tuple(next(self._ids) for _ in points)
        places = [self._free[k] for k in (range(len(ids)) if among is None else among)]
        self._free = [place for place in self._free if place not in places]
        points = space.snap(points) if space else self._estimand.place(points)
        self.insert(replace(Batch.of(points, purpose), ids=ids), places)
        return ids

    def insert(self, batch: Batch, places: Sequence[int]) -> None:
        """Put runs that need no place of their own, as cheaper ones, behind those at `places`."""
        self.runs = self.runs.expecting(batch)
        self._batch, self._places = self._batch + batch, [*self._places, *places]

    def keep(self, count: int) -> None:
        """Leave all but `count` of the free places empty."""
        self._free = self._free[:count]


class Rule(ABC):
    """It must keep nothing but its state, and seed any randomness from the runs."""

    # What it carries from step to step, for each estimand: a dataclass of JSON's types, or None.
    state_type: ClassVar[Any] = None

    def __init__(self, design: Design) -> None:
        self.design = design

    @staticmethod
    def applies(options: Options) -> bool:
        return True

    def begin(self, runs: Evidence, state: ModelState) -> Batch:
        """What goes with the first batch, before there is a posterior."""
        return Batch.empty(runs.points.shape[1])

    def check(self, prediction: Prediction, state: Any) -> tuple[Check, Any]:
        """What its results say about the interval, and its next state. That is None at first."""
        return Check(), state

    def require(self, prediction: Prediction, found: Estimate, state: Any) -> tuple[Required, Any]:
        return Required(), state

    @abstractmethod
    def propose(self, need: Need, plan: Plan, required: Required, state: Any) -> Any:
        """Add its runs to the `plan`, and return its next state."""


@dataclass(frozen=True, kw_only=True)
class Ticket:
    """For a rule's notes on a run whose result it waits for."""

    id: int
    is_overdue: bool = False  # whether a step has looked for it in vain


Note = TypeVar("Note", bound=Ticket)


def results_of(
    tickets: Sequence[Note], runs: Evidence
) -> tuple[list[tuple[Note, int]], tuple[Note, ...]]:
    """The tickets up to the first that is still running, each with its row; and those to wait for.

    Failures may be the slow runs, so counting out of turn would be biased.
    """
    done, waiting, is_blocked = [], [], False
    for ticket in tickets:
        if (row := runs.row_of(ticket.id)) is None:
            # In async mode a proposal can be sent during the next step, and otherwise never is.
            if not ticket.is_overdue:
                waiting.append(replace(ticket, is_overdue=True))
        elif is_blocked := is_blocked or bool(runs.pending[row]):
            waiting.append(ticket)
        else:
            done.append((ticket, row))
    return done, tuple(waiting)
