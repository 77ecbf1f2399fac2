"""One step of active learning: fit the posterior, answer the goal, and share out the next batch."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from pfgp_hpc.core import Batch, Evidence, Json, Step, parsed
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.diagnostics import status_of
from pfgp_hpc.learning.estimate import estimate
from pfgp_hpc.learning.goals.protocol import Estimand, Goal, Status
from pfgp_hpc.learning.prediction import Integrator, Prediction
from pfgp_hpc.learning.rules.protocol import Need, Plan, Rule
from pfgp_hpc.learning.state import Memory, State
from pfgp_hpc.learning.training import Model
from pfgp_hpc.numerics.parallel import serial_libraries


@dataclass(frozen=True, kw_only=True, eq=False)
class ActiveLearner:
    """The method, as build.py has put it together."""

    design: Design
    model: Model
    integrator: Integrator
    goal: Goal
    rules: dict[str, Rule]  # in the order in which they fill a batch

    def first_batch(self) -> int:
        return self.design.first

    def read_state(self, stored: Json) -> State:
        return State.read(stored)

    def step(
        self, evidence: Evidence, state: State, count: int, *, hurry: bool = False
    ) -> Step[State]:
        if (batch := self.design.opening(evidence, count)) is not None:
            for rule in self.rules.values() if count else ():
                batch += rule.begin(evidence.expecting(batch), state)
            return Step(assessment=None, batch=batch, state=state)

        with serial_libraries():
            posterior = self.model.fit(evidence, state, hurry=hurry)
            needs: dict[str, Need] = {}

            def assess(estimand: Estimand) -> Status:
                own = self.model.view(posterior, estimand, state, hurry=hurry)
                prediction = self.integrator.predict(own, estimand, state.memory_of(estimand.name))
                needs[estimand.name] = self._review(prediction)
                return status_of(needs[estimand.name], self.integrator)

            answer = self.goal.answer(assess, state.goal)
            kept = [needs[each.name] for each in answer.estimands]
            ids = itertools.count(max(state.last_id, evidence.last_id) + 1)
            batch, memories = self._share_out(count, kept, ids)

        views = {need.prediction.estimand.name: need.prediction.posterior for need in kept}
        self.model.keep_only(views)
        self.integrator.keep_only(views)
        following = State(
            **vars(posterior.state),
            thresholds={k: v.state for k, v in views.items() if v.state is not posterior.state},
            memories=memories,
            goal=answer.state,
            last_id=next(ids) - 1,
        )
        return Step(assessment=answer.assessment, batch=batch, state=following)

    def _review(self, prediction: Prediction) -> Need:
        """The rules read their results, which bear on the interval, and then say what it lacks."""
        checks, states, required = [], {}, {}
        for name, rule in self.rules.items():
            state = parsed(rule.state_type, prediction.memory.rules.get(name))
            check, states[name] = rule.check(prediction, state)
            checks.append(check)
        found = estimate(prediction, checks)
        for name, rule in self.rules.items():
            required[name], states[name] = rule.require(prediction, found, states[name])
        return Need(prediction=prediction, estimate=found, required=required, states=states)

    def _share_out(
        self, count: int, needs: list[Need], ids: Iterator[int]
    ) -> tuple[Batch, dict[str, Memory]]:
        """At most `count` full runs and any cheaper ones, and what each estimand must remember.

        Those that are narrow enough go first, and get what their rules require. The others share
        the rest evenly, and take turns at an odd run.
        """
        runs = needs[0].prediction.runs.points
        unmet = [need for need in needs if not need.estimate.stop]
        met = [need for need in needs if need.estimate.stop]
        met.sort(key=lambda need: -need.required_runs)
        first = len(runs) % max(len(unmet), 1)
        order = [*met, *unmet[first:], *unmet[:first]]
        batch, memories = Batch.of(runs[:0], "probe"), {}
        for done, need in enumerate(order):
            prediction = need.prediction.expecting(batch)
            if batch and need.required_runs:  # The runs for the others may do for this one too.
                need = self._review(prediction)
            if not need.estimate.stop or len(order) == 1:
                share = -(-count // (len(order) - done))
            elif unmet:  # Exploration serves them all, and so waits until all are ready for it.
                share = min(need.required_runs - need.exploration, count)
            else:
                share = min(need.required_runs, count)
            plan = Plan(prediction.runs, prediction.estimand.space, share, ids)
            states = {
                name: rule.propose(need, plan, need.required[name], need.states[name])
                for name, rule in self.rules.items()
            }
            memories[need.prediction.estimand.name] = need.memory_after(plan.batch, states)
            batch, count = batch + plan.batch, count - share
        return batch, memories
