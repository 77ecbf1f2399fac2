"""Several checks on one set of runs. Each is a goal of its own, and runs go to those still open."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from pfgp_hpc.assessment import Assessment
from pfgp_hpc.cautions import Within
from pfgp_hpc.core import Json, Life, Verification
from pfgp_hpc.learning.goals.protocol import Answer, Assess, Estimand, Goal, Status, combined
from pfgp_hpc.learning.goals.verdict import judged


class ChecksGoal(Goal):
    def __init__(self, goals: Mapping[Verification, Goal], life: Life | None) -> None:
        self._goals, self._life = goals, life
        check, first = next(iter(goals.items()))
        self.own, self.slices = replace(first.own, check=check), first.slices

    def answer(self, assess: Assess, state: Json) -> Answer:
        def assess_for(check: Verification, estimand: Estimand) -> Status | None:
            return assess(replace(estimand, check=check))

        answers = {
            check: goal.answer(partial(assess_for, check), state.get(f"check {check.name}", {}))
            for check, goal in self._goals.items()
        }
        statuses = {check: each.status for check, each in answers.items() if each.status}
        return Answer(
            self._combined(statuses) if len(statuses) == len(answers) else None,
            [replace(e, check=check) for check, each in answers.items() for e in each.estimands],
            {f"check {check.name}": each.state for check, each in answers.items()},
        )

    def _combined(self, statuses: Mapping[Verification, Status]) -> Status:
        parts = [each.assessment for each in statuses.values()]
        governing = _worst(parts, [check.target for check in statuses], self._life)
        own = Assessment(
            interval=parts[governing].interval,
            is_sampled=parts[governing].is_sampled,
            figures=parts[governing].figures,
            levels=tuple(sorted({level for each in parts for level in each.levels})),
            checks=tuple(parts),
            governing=governing,
        )
        cautions = tuple(
            Within("In the check", caution, (f'"{check.name}"',))
            for check, each in statuses.items()
            for caution in each.cautions
        )
        is_narrow = all(each.is_narrow for each in statuses.values())
        return Status(combined(own, parts), is_narrow, cautions)


def _worst(checks: list[Assessment], targets: list[float | None], life: Life | None) -> int:
    """The one that is worst against its target or, if none has one, the most probable."""
    ranks = [
        (judged(each, life).estimate / target if target else -1, each.interval.estimate)
        for each, target in zip(checks, targets, strict=True)
    ]
    return ranks.index(max(ranks))
