"""One step for a stochastic model: tally the drawn runs, answer the goal, and draw some more."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfgp_hpc.cautions import NO_STOCHASTIC_DESIGN, NO_STOCHASTIC_LIFE, NO_STOCHASTIC_UPDATE
from pfgp_hpc.core import Batch, Evidence, Json, Options, Space, Step, parsed
from pfgp_hpc.errors import InputError
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.goals import build_goal
from pfgp_hpc.learning.goals.protocol import Estimand, Goal, Status
from pfgp_hpc.learning.rules.protocol import Ticket, results_of
from pfgp_hpc.learning.state import State
from pfgp_hpc.learning.stochastic import sampling
from pfgp_hpc.learning.stochastic.detection import differences
from pfgp_hpc.learning.stochastic.forecast import Forecast, Forecaster
from pfgp_hpc.learning.stochastic.status import FEWEST_WIDE, OWN_SHARE, status_of
from pfgp_hpc.learning.stochastic.tally import Tally, Term
from pfgp_hpc.numerics.parallel import serial_libraries
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability.system import failures
from pfgp_hpc.reliability.weighted_runs import is_surprising

# The model is fitted again once the runs have grown by this factor. A fit takes time in proportion
# to the runs, so the time for each run does not grow.
REFIT_GROWTH = 1.15
# The share of the runs that come from the wide density: until it has had enough, and then.
EXPLORING_SHARE, WIDE_SHARE = 0.25, 0.04
# The share that repeats earlier runs, until one of those has given another output.
REPEATED_SHARE = 1 / 8


@dataclass(frozen=True, kw_only=True)
class Draw(Ticket):
    terms: dict[str, Term]  # by the estimand's name


@dataclass(frozen=True, kw_only=True)
class Course:
    """What it carries from step to step."""

    rows: int = 0  # how many the evidence had at the last fit
    pending: tuple[int, ...] = ()  # those of them that had not finished
    tallies: dict[str, Tally] = field(default_factory=dict)  # by the estimand's name
    draws: tuple[Draw, ...] = ()  # that are not yet tallied


class StochasticLearner:
    def __init__(self, design: Design, goal: Goal) -> None:
        if design.options.life:
            raise InputError(NO_STOCHASTIC_LIFE)
        if design.options.observations:
            raise InputError(NO_STOCHASTIC_UPDATE)
        if design.options.design:
            raise InputError(NO_STOCHASTIC_DESIGN)
        self._design, self._goal = design, goal
        self._fitted: tuple[Any, Forecaster] | None = None

    def first_batch(self) -> int:
        return self._design.first

    def read_state(self, stored: Json) -> State:
        return State.read(stored)

    def step(
        self, evidence: Evidence, state: State, count: int, *, hurry: bool = False
    ) -> Step[State]:
        if (batch := self._design.opening(evidence, count)) is not None:
            return Step(assessment=None, batch=batch, state=state)
        earlier = parsed(Course, state.stochastic) or Course()
        with serial_libraries():
            course = _with_fit_due(self._after_audits(earlier, evidence), evidence)
        forecast = self._forecaster(evidence, course)
        is_shown = bool(differences(evidence).any())
        done, waiting = results_of(course.draws, evidence)
        tallies, statuses, dropped = dict[str, Tally](), dict[str, Status](), set[str]()

        def assess(estimand: Estimand) -> Status:
            name, runs = estimand.name, runs_of(estimand, evidence)
            tally = course.tallies.get(name, Tally())
            if evidence.row_of(tally.last_id) is None:  # They were for an earlier curve.
                tally = Tally()
            for each, row in done:
                if term := each.terms.get(name):
                    join = estimand.criterion.options.join
                    tally = tally.add(term, runs.limit_states[row], join, each.id)
            if tally.is_outdated(forecast(estimand)):
                tally = tally.afresh()
                dropped.add(name)
            tallies[name] = tally
            statuses[name] = status_of(estimand, forecast(estimand), tally, runs, is_shown=is_shown)
            return statuses[name]

        with serial_libraries():
            answer = self._goal.answer(assess, state.goal)
            unmet = [each for each in answer.estimands if not statuses[each.name].is_narrow]
            ids = itertools.count(max(state.last_id, evidence.last_id) + 1)
            repeats = _repeats(evidence, count if unmet and not is_shown else 0)
            aims = {each: forecast(each) for each in unmet}
            batch, draws = self._draw(aims, tallies, count - len(repeats), ids)

        waiting = tuple(
            replace(each, terms={k: term for k, term in each.terms.items() if k not in dropped})
            for each in waiting
        )
        kept = {each.name: tallies[each.name] for each in answer.estimands}
        course = replace(course, tallies=kept, draws=(*waiting, *draws))
        return Step(
            assessment=answer.assessment and replace(answer.assessment, is_stochastic=True),
            is_narrow=answer.is_narrow,
            batch=repeats + batch,
            state=State(stochastic=course, goal=answer.state, last_id=next(ids) - 1),
        )

    def restore(self, evidence: Evidence, stored: Json) -> list[Forecast]:
        """Those of each check, or else of the job's own event, as a stored state has them."""
        forecast = self._forecaster(evidence, parsed(Course, stored["stochastic"]))
        return [*map(forecast, self._own)]

    @property
    def _own(self) -> list[Estimand]:
        space, options = self._design.space, self._design.options
        goals = {check: build_goal(space, options.for_check(check)) for check in options.checks}
        return [replace(goal.own, check=check) for check, goal in goals.items()] or [self._goal.own]

    def _after_audits(self, course: Course, evidence: Evidence) -> Course:
        """If one has met failures that the model ruled out, so did the runs that are tallied."""
        rows = (evidence.origins == "audit") & (np.arange(len(evidence.points)) >= course.rows)
        if not (course.rows and rows.any()):
            return course
        forecast, tallies = self._forecaster(evidence, course), course.tallies
        for each in self._own:
            runs = runs_of(each, evidence).take(rows)
            failed = failures(runs.limit_states, each.criterion.options.join, False)
            if is_surprising(forecast(each).chances_at(runs.points), failed):
                tallies = {}
        return Course(tallies=tallies, draws=course.draws if tallies else ())

    def _forecaster(self, evidence: Evidence, course: Course) -> Forecaster:
        """From the runs that had finished at the last fit."""
        rows = (np.arange(len(evidence.points)) < course.rows) & ~evidence.pending
        rows[[row for row in course.pending if row < len(rows)]] = False
        key = course.rows, course.pending, int(evidence.answered[rows].sum())
        if not self._fitted or self._fitted[0] != key:
            runs = replace(evidence, elements={}).take(rows)
            self._fitted = key, Forecaster(self._design.coordinates, self._design.options, runs)
        return self._fitted[1]

    def _draw(
        self,
        unmet: dict[Estimand, Forecast],
        tallies: dict[str, Tally],
        count: int,
        ids: Iterator[int],
    ) -> tuple[Batch, list[Draw]]:
        """Those that have the same space share their runs, and the spaces take turns."""
        groups: dict[str, list[Estimand]] = {}
        for each in unmet:
            groups.setdefault("" if each.space is self._design.space else each.point, []).append(
                each
            )
        batch, draws = Batch.empty(self._design.space.dimension), list[Draw]()
        own_ids = np.array([*itertools.islice(ids, count if groups else 0)])
        for turn, group in enumerate(groups.values()):
            if not len(mine := own_ids[own_ids % len(groups) == turn].tolist()):
                continue
            own = [tallies[each.name] for each in group]
            is_exploring = any(
                each.wide_runs < FEWEST_WIDE or not each.by_policy[1].failures for each in own
            )
            sample = sampling.draw(
                [unmet[each] for each in group],
                len(mine),
                OWN_SHARE,
                EXPLORING_SHARE if is_exploring else WIDE_SHARE,
                generator(self._design.options.seed, "stochastic runs", mine[0]),
            )
            controls = {each.name: tallies[each.name].control(unmet[each]) for each in group}
            columns = (
                mine,
                sample.weights.tolist(),
                sample.chances.T.tolist(),
                sample.parts.tolist(),
            )
            for id_, weight, chances, part in zip(*columns, strict=True):
                terms = {
                    name: Term(control=control, weight=weight, chance=chance, part=part)
                    for (name, control), chance in zip(controls.items(), chances, strict=True)
                }
                draws.append(Draw(id=id_, terms=terms))
            batch += replace(Batch.of(sample.points, "sample"), ids=tuple(mine))
        return batch[np.argsort(batch.ids)], sorted(draws, key=lambda each: each.id)


def restore(space: Space, options: Options, evidence: Evidence, stored: Json) -> list[Forecast]:
    goal = build_goal(space, options)
    return StochasticLearner(Design(space, options, goal.slices), goal).restore(evidence, stored)


def runs_of(estimand: Estimand, evidence: Evidence) -> Evidence:
    """All of them, with its conditions and its threshold."""
    runs = replace(evidence, elements={})
    runs = runs.of_conditions(estimand.check.conditions) if estimand.check else runs
    return runs.shifted(estimand.shift) if estimand.shift else runs


def _repeats(evidence: Evidence, count: int) -> Batch:
    """The latest runs again, as their part of a batch of `count`."""
    is_repeat = evidence.origins == "repeat"
    due = int(REPEATED_SHARE * (len(is_repeat) + count)) - int(is_repeat.sum())
    rows = np.flatnonzero(evidence.answered & ~is_repeat)[::-1]
    return Batch.of(
        evidence.points[rows[: np.clip(due, 0, math.ceil(REPEATED_SHARE * count))]], "repeat"
    )


def _with_fit_due(course: Course, evidence: Evidence) -> Course:
    fitted, rows = course.rows - len(course.pending), len(evidence.points)
    if course.rows <= rows and (~evidence.pending).sum() < REFIT_GROWTH * fitted:
        return course
    return replace(course, rows=rows, pending=tuple(np.flatnonzero(evidence.pending).tolist()))
