"""From the job's [design] table to the designs that it allows."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

from pfgp_hpc.cautions import NO_STOCHASTIC_DESIGN
from pfgp_hpc.errors import InputError
from pfgp_hpc.job.building import build_inputs, build_space
from pfgp_hpc.job.input_schema import InputTable
from pfgp_hpc.job.question_schema import CatalogueTable
from pfgp_hpc.job.schema import JobFile
from pfgp_hpc.problem.conditional import Formulas
from pfgp_hpc.problem.designs import Designs
from pfgp_hpc.problem.formula import UNKNOWN_NAME_HINT, Constants, Formula
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.lookups import without_jumps
from pfgp_hpc.problem.variables import Constraint, Variable, Variables
from pfgp_hpc.text import located, quote

_TOKEN = re.compile(r"`[^`]*`|[()]|[<>=!]+")


def designs_of(tables: JobFile) -> Designs | None:
    if not (table := tables.design):
        return None
    names = [*table.variables]
    stated = [_taking_its_variable(each, names) for each in tables.inputs]
    inputs, _ = build_inputs(stated, names)
    constants = {
        each.name: each.value
        for each in inputs
        if not (each.marginal or each.formulas or each.texts or each.name in names)
    }
    own = [_variable(*each) for each in table.variables.items()]
    with located("design"):
        _check_beside_design(tables)
        _check_uses(names, inputs)
        formula = partial(_formula, variables=own, inputs=inputs, constants=constants)
        with located("cost"):
            cost = formula(table.cost)
            if not cost.names:
                raise InputError('it must be a formula of the variables, such as "width * depth".')
        constraints = []
        for place, text in enumerate(table.constraints):
            with located(f"constraints[{place}]"):
                constraints += [Constraint(whole, *map(formula, s)) for whole, *s in _sides(text)]
        variables = Variables(own, cost, constraints)
    build = partial(build_space, stated, tables.correlation, tables.copulas)
    return Designs(variables, _without_jumps(inputs, own), build, table.cost_tol)


def _variable(name: str, given: tuple[float, float] | CatalogueTable) -> Variable:
    if isinstance(given, tuple):
        return Variable(name, *given)
    return Variable(name, given.values[0], given.values[-1], tuple(given.values))


def _taking_its_variable(table: InputTable, names: list[str]) -> InputTable:
    """A constant that has a variable's name is that variable."""
    if table.name in names and isinstance(table.value, float):
        return table.model_copy(update={"value": _as_named(table.name)})
    return table


def _as_named(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _formula(
    text: str, variables: list[Variable], inputs: list[Input], constants: Constants
) -> Formula:
    names = [each.name for each in variables]
    try:
        formula = Formula(text, [*names, *(each.name for each in inputs)], constants)
    except InputError as error:
        hint = " It is no variable either. A limit on an output belongs in [failure] or a check."
        raise InputError(str(error).replace(UNKNOWN_NAME_HINT, hint)) from None
    for name in (each for each in formula.names if each not in names):
        raise InputError(
            f"{quote(name)} is neither a variable nor a plain constant, so this is not one number "
            f"for each design. The variables are {', '.join(names)}."
        )
    return without_jumps(formula, variables)


def _without_jumps(inputs: list[Input], variables: list[Variable]) -> list[Input]:
    found: dict[Formulas | None, Formulas] = {}  # Inputs that are alike share theirs.
    for item in inputs:
        if item.formulas and item.formulas not in found:
            with located(f"input {quote(item.name)}"):
                parameters = {
                    key: without_jumps(each, variables) if isinstance(each, Formula) else each
                    for key, each in item.formulas.parameters.items()
                }
            found[item.formulas] = replace(item.formulas, parameters=parameters)
    return [replace(item, formulas=found.get(item.formulas)) for item in inputs]


def _sides(text: str) -> Iterator[tuple[str, str, str]]:
    """For each comparison of a chain: its text, its greater side and its lesser side."""
    text = text.replace("\N{GREATER-THAN OR EQUAL TO}", ">=")
    text = text.replace("\N{LESS-THAN OR EQUAL TO}", "<=")
    depth, signs = 0, []
    for token in _TOKEN.finditer(text):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if not depth and token[0][0] in "<>=!":
            signs.append(token)
    if not signs or any(each[0] not in ("<", "<=", ">", ">=") for each in signs):
        raise InputError(
            f'{quote(text)} must compare with <= or >=, as in "depth >= width". For two sizes '
            "that are equal, give both inputs one variable."
        )
    if {"and", "or"} & set(text.split()):
        raise InputError('list each constraint by itself, as in ["a >= b", "b >= c"].')
    edges = [0, *(place for each in signs for place in each.span()), len(text)]
    sides = [" ".join(text[a:b].split()) for a, b in zip(edges[::2], edges[1::2], strict=True)]
    for sign, (left, right) in zip(signs, pairwise(sides), strict=True):
        own = f"{left} {sign[0]} {right}"
        yield (own, left, right) if ">" in sign[0] else (own, right, left)


def _check_uses(names: list[str], inputs: list[Input]) -> None:
    for name in names:
        users = [each for each in inputs if each.formulas and name in each.formulas.parents]
        if not users:
            raise InputError(
                f"no input uses the variable {quote(name)}, so it cannot change the model's "
                f'answer. Give an input value = "{_as_named(name)}" or mean = "{_as_named(name)}", '
                "or leave the variable out."
            )
        twin = next((each for each in inputs if each.name == name), None)
        other = next((each for each in users if each is not twin), None)
        if twin and other and twin.distribution != _as_named(name):
            raise InputError(
                f"{quote(name)} is both a variable and an input that differs from it, so the "
                f"formula of {quote(other.name)} is ambiguous. Rename one of them."
            )


def _check_beside_design(tables: JobFile) -> None:
    own = [each.target_probability for each in tables.checks or ()]
    if not (tables.stop.target_probability or (own and all(own))):
        raise InputError(
            "it needs a target to meet. Give [stop] or each check one, such as target = 1e-3."
        )
    if tables.is_stochastic:
        raise InputError(NO_STOCHASTIC_DESIGN)
    if tables.sampling.method != "surrogate":
        raise InputError("it is found with a surrogate. Leave sampling.method out.")
    if tables.curve:
        raise InputError("it does not go with [curve]. Its report shows the cost of other targets.")
    if tables.life:
        raise InputError(
            "it does not go with [life]. Design for the last period, or for the greatest load of "
            "the life, and then ask for the life of that design."
        )
    if tables.observations:
        raise InputError(
            "it does not go with [[observations]], which do not say what design they were made on."
        )
