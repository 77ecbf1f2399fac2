"""One step of active learning: fit the posterior, answer the goal, and share out the next batch.

A goal asks for one or more *estimands*: probabilities, each with a criterion for when it is known
well enough. Rules propose the runs, and their results can bear on an interval or hold up the stop.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from pfgp_hpc.core import Batch, Evidence, Json, Step, parsed
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.estimate import estimate
from pfgp_hpc.learning.goals.protocol import Answer, Estimand, Goal, Status
from pfgp_hpc.learning.prediction import Integrator, Prediction
from pfgp_hpc.learning.review import Assessor, Review
from pfgp_hpc.learning.rules.protocol import Need, Plan, Rule
from pfgp_hpc.learning.state import Memory, State
from pfgp_hpc.learning.training import PosteriorTrainer
from pfgp_hpc.numerics.parallel import serial_libraries


@dataclass(frozen=True, kw_only=True, eq=False)
class ActiveLearner:
    """The method, as build.py has put it together."""

    design: Design  # of the first batch
    trainer: PosteriorTrainer
    integrator: Integrator
    goal: Goal
    assess: Assessor  # of one estimand
    rules: dict[str, Rule]  # in the order in which they fill a batch

    def first_batch(self) -> int:
        return self.design.first

    def read_state(self, stored: Json) -> State:
        return State.read(stored)

    def step(
        self, evidence: Evidence, state: State, count: int, *, hurry: bool = False
    ) -> Step[State]:
        """Propose at most `count` full runs. With `hurry`, workers wait, so refits are put off."""
        # Until there are enough results to learn from, the first batch goes on.
        if (batch := self.design.opening(evidence, count)) is not None:
            if count:
                for rule in self.rules.values():  # Cheaper levels have a first batch too.
                    batch += rule.begin(evidence.expecting(batch), state)
            return Step(assessment=None, batch=batch, state=state)

        with serial_libraries():
            # 1. Learn from the runs.
            posterior = self.trainer.fit(evidence, state, hurry=hurry)

            # 2. Answer the goal. It may try more estimands than its answer comes to rest on.
            def need_of(estimand: Estimand) -> Need:
                view = self.trainer.view(posterior, estimand, state, hurry=hurry)
                memory = state.memory_of(estimand.name)
                return self._review(self.integrator.integrate(view, estimand, memory))

            review = Review(need_of, self.integrator, is_last=not count)
            prepared = self.goal.prepare(posterior, state.goal)
            answer, needs = self._answer(review, prepared)
            while answer.status and answer.status.assessment.stop and review.deepen():
                answer, needs = self._answer(review, prepared)

            # 3. Propose runs, each with an id by which its rule will know it again.
            ids = itertools.count(max(state.last_id, evidence.last_id) + 1)
            batch, memories = self._share_out(count, needs, ids)

        # 4. Store what rebuilds all this from the runs, and free the caches of dropped estimands.
        points = {need.prediction.estimand.point for need in needs}
        self.trainer.keep_only(points)
        self.integrator.keep_only(memories)
        following = State(
            **vars(posterior.state),  # the hyperparameters, and the order of the runs
            thresholds={k: each.state for k, each in posterior.separate.items() if k in points},
            memories=memories,
            goal=answer.state,
            last_id=next(ids) - 1,
        )
        return Step(
            assessment=answer.assessment, is_narrow=answer.is_narrow, batch=batch, state=following
        )

    def _answer(self, review: Review, state: Json) -> tuple[Answer, list[Need]]:
        """With what it rests on."""
        needs: dict[str, list[Need]] = {}

        def assess(estimand: Estimand) -> Status:
            status, needs[estimand.name] = self.assess(estimand, review)
            return status

        answer = self.goal.answer(assess, state)
        return answer, [need for each in answer.estimands for need in needs[each.name]]

    def _review(self, prediction: Prediction) -> Need:
        """From what the surrogates say of an estimand, to its interval and the runs it lacks."""
        checks, states, required = [], {}, {}
        for name, rule in self.rules.items():  # Each reads its own results.
            state = parsed(rule.state_type, prediction.memory.rules.get(name))
            check, states[name] = rule.check(prediction, state)
            checks.append(check)
        found = estimate(prediction, checks)
        for name, rule in self.rules.items():  # Each says how many runs it needs before a stop.
            required[name], states[name] = rule.require(prediction, found, states[name])
        return Need(prediction=prediction, estimate=found, required=required, states=states)

    def _share_out(
        self, count: int, needs: list[Need], ids: Iterator[int]
    ) -> tuple[Batch, dict[str, Memory]]:
        """At most `count` full runs and any cheaper ones, and what each estimand must remember."""
        # Those whose intervals are narrow enough go first. The others take turns at going next.
        narrow = [need for need in needs if need.estimate.stop]
        narrow.sort(key=lambda need: -need.required_runs)
        wide = [need for need in needs if not need.estimate.stop]
        turn = len(needs[0].prediction.runs.points) % max(len(wide), 1)
        order = [*narrow, *wide[turn:], *wide[:turn]]

        batch, memories = Batch.empty(self.design.space.dimension), {}
        for done, need in enumerate(order):
            prediction = need.prediction.expecting(batch)
            if batch and need.required_runs:  # The runs for the others may do for this one too.
                need = self._review(prediction)
            if len(order) == 1:
                share = count
            elif not need.estimate.stop:  # an even share of what is left, rounded up
                share = -(-count // (len(order) - done))
            elif wide:  # Its exploration will serve them all, and so waits for them.
                share = min(need.required_runs - need.exploration, count)
            else:
                share = min(need.required_runs, count)

            # Each rule adds its runs to the plan, in the places that those before it have left.
            plan, states = Plan(prediction.runs, prediction.estimand, share, ids), {}
            for name, rule in self.rules.items():
                states[name] = rule.propose(need, plan, need.required[name], need.states[name])
            memories[prediction.estimand.name] = need.memory_after(plan.batch, states)
            batch += plan.batch
            count -= share  # A place with no full run may have gone to cheaper ones.
        return batch, memories
