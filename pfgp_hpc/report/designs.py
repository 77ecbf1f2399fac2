"""The cheapest design, in figures and in words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pfgp_hpc.assessment import Assessment, Choice
from pfgp_hpc.job import Job
from pfgp_hpc.problem.variables import Variables
from pfgp_hpc.report.answers import Note, describe_verdict
from pfgp_hpc.report.results import Answer, verdict_of
from pfgp_hpc.report.wording import percent

# A bound or a side constraint is active within the first share of its range, a check from the
# second share of its target, and a condition from the third share of its system's probability.
_AT_BOUND, _ACTIVE_CHECK, _ACTIVE_PART = 1e-3, 0.5, 0.1


@dataclass(frozen=True, kw_only=True)
class DesignSummary:
    """If no design meets the targets, this is the safest, and there is no `least_cost`."""

    values: dict[str, float]
    cost: float
    least_cost: float | None
    active: list[str]  # the checks, conditions, side constraints and bounds that it lies against


def summarise_design(
    job: Job, whole: Assessment | None, answers: list[Answer]
) -> DesignSummary | None:
    if not (job.designs and whole and (choice := whole.design)):
        return None
    variables = job.designs.variables
    return DesignSummary(
        values=variables.named(choice.values),
        cost=choice.cost,
        least_cost=choice.least_cost,
        active=[
            *_active_checks(answers, choice),
            *_active_constraints(variables, choice),
            *_active_bounds(variables, choice),
        ],
    )


def _active_checks(answers: list[Answer], choice: Choice) -> Iterator[str]:
    for number, answer in enumerate(answers):
        estimate = answer.judged.estimate
        if estimate >= _ACTIVE_CHECK * (answer.target or 1) or number in choice.relaxed_checks:
            own = [
                each.name for each in answer.conditions if each.estimate > _ACTIVE_PART * estimate
            ]
            yield from [answer.name] if answer.name else own or [answer.failure.describe()]


def _active_constraints(variables: Variables, choice: Choice) -> Iterator[str]:
    slacks = variables.slack(np.array([choice.values, choice.relaxed or choice.values]))
    pairs = zip(variables.constraints, slacks.min(axis=0), strict=True)
    return (each.text for each, slack in pairs if slack < _AT_BOUND)


def _active_bounds(variables: Variables, choice: Choice) -> Iterator[str]:
    ends = zip(variables.names, choice.values, variables.lower, variables.upper, strict=True)
    for name, value, lower, upper in ends:
        near = _AT_BOUND * min(upper - lower, abs(value) or np.inf)
        if value - lower < near:
            yield f"{name} >= {lower:.12g}"
        elif upper - value < near:
            yield f"{name} <= {upper:.12g}"


def cost_in_words(cost: float, *, is_bound: bool = False) -> str:
    """To five digits. A lower bound is rounded down."""
    if is_bound and cost:
        unit = 10.0 ** (math.floor(math.log10(abs(cost))) - 4)
        cost = math.floor(round(cost / unit, 6)) * unit
    return f"{float(f'{cost:.5g}'):.12g}"


def costs(choice: Choice | DesignSummary) -> str:
    """The two that close, briefly."""
    if choice.least_cost is None:
        return "no design seems to meet the target"
    least = cost_in_words(choice.least_cost, is_bound=True)
    return f"cost {cost_in_words(choice.cost)}, and none below {least}"


def describe_choice(job: Job, design: DesignSummary, answers: list[Answer], level: str) -> str:
    """What opens the summary, with the verdict if there is one."""
    assert job.designs
    values = job.designs.variables.in_words([*design.values.values()])
    aim = "every target" if len(answers) > 1 else "the target"
    own, verdict = f"{values}, at a cost of {cost_in_words(design.cost)}", verdict_of(answers)
    if design.least_cost is None and verdict:
        opening = f"NO design within the bounds meets {aim}. The safest is {own}."
        return f"{opening} {describe_verdict(answers)}"
    if design.least_cost is None:
        return f"So far no design seems to meet {aim}. The safest is {own}."
    least = cost_in_words(design.least_cost, is_bound=True)
    bound = f"No design that meets {aim} costs less than {least} ({level} bound)"
    if design.cost and (saving := 1 - design.least_cost / design.cost):
        bound += f", which is {math.ceil(1e3 * abs(saving)) / 10:g}% less"
    if verdict == "meets":
        return f"The cheapest design found is {own}. {bound}. {describe_verdict(answers)}"
    return (
        f"The best design so far, which is NOT yet confirmed, is {own}. {bound}. A design gets its "
        "verdict once those costs are close, and it has been explored for missed regions."
    )


def describe_design(design: DesignSummary | None) -> Iterator[Note]:
    if design:
        yield "Active", "; ".join(design.active) or "Nothing: no target or bound holds the cost up."


def describe_question(job: Job) -> Iterator[Note]:
    """What the job asks."""
    if not job.designs:
        return
    variables = job.designs.variables
    for j, name in enumerate(variables.names):
        own = f"from {variables.lower[j]:.12g} to {variables.upper[j]:.12g}"
        if j in variables.catalogues:
            own = f"one of {len(variables.catalogues[j]):,} sizes {own}"
        yield "Variable", f"{name}, {own}"
    yield (
        "Cost",
        f"{variables.cost_formula.text}, to within {percent(job.designs.cost_tol)} of the least",
    )
    yield from (("Constraint", each.text) for each in variables.constraints)
