"""From the job's [[inputs]] to the space that they state."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.job.dependence import build_copulas
from pfgp_hpc.job.distributions import formulas_of, in_words, marginal_of
from pfgp_hpc.job.input_schema import MAX_MODEL_INPUTS, CopulaTable, CorrelationTable, InputTable
from pfgp_hpc.job.random_fields import points_of
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.few_data import DataRange
from pfgp_hpc.problem.followers import with_constants
from pfgp_hpc.problem.formula import NO_CONSTANTS, Constants
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.space import InputSpace
from pfgp_hpc.text import abridged, located, quote

_OPTIONS_SHOWN = 8


def build_space(
    tables: Sequence[InputTable],
    correlation: CorrelationTable | None = None,
    copulas: Sequence[CopulaTable] = (),
    design: Constants = NO_CONSTANTS,
) -> InputSpace:
    """With the values of any `design` variables."""
    inputs, places = build_inputs(tables, design=design)
    if all(
        not (item.marginal or (item.formulas and item.formulas.distribution)) for item in inputs
    ):
        raise InputError("every input is a constant. Give at least one a distribution.")
    stated = [*zip(tables, places, strict=True)]
    return InputSpace(inputs, build_copulas(with_constants(inputs), stated, correlation, copulas))


def build_inputs(
    tables: Sequence[InputTable], variables: Collection[str] = (), design: Constants = NO_CONSTANTS
) -> tuple[list[Input], list[range]]:
    """With the places of each table's. Their formulas may also name the `variables`."""
    if (total := sum(table.count or 1 for table in tables)) > MAX_MODEL_INPUTS:
        raise InputError(f"there are {total} inputs, and the limit is {MAX_MODEL_INPUTS}.")
    names: list[str] = []
    for table in tables:
        names += _names(table, len(names))
    _check_names(names)
    inputs: list[Input] = []
    places = []
    for position, table in enumerate(tables):
        with located(f"input {quote(table.name)}" if table.name else f"inputs[{position}]"):
            item, points = _input(table, [*names, *variables], design), points_of(table)
        places.append(range(len(inputs), len(inputs) + (table.count or 1)))
        own = [names[k] for k in places[-1]]
        notes: dict[str, Any] = {"characteristic": table.characteristic, "source": table.source}
        notes["group"] = (table.name or f"{own[0]} to {own[-1]}") if table.count else ""
        inputs += [replace(item, name=name, points=points, **notes) for name in own]
    return inputs, places


def _input(table: InputTable, names: Collection[str], design: Constants) -> Input:
    if formulas := formulas_of(table, names, design):
        if formulas.parents:
            return Input(name="", unit=table.unit, distribution=in_words(table), formulas=formulas)
        table = table.model_copy(update=formulas.numbers({}))
    found = marginal_of(table)
    is_text = isinstance(found, Discrete) and found.texts
    if table.characteristic and (is_text or table.value is not None):
        raise InputError("characteristic is a fractile, which only a random number has.")
    if table.options and isinstance(found, Discrete):
        first = 0.0 if found.texts else float(table.options[0])
        words = f"options: {abridged([*map(str, table.options)], _OPTIONS_SHOWN)}"
        return Input(name="", unit=table.unit, distribution=words, value=first, options=found)
    if not isinstance(found, Marginal | Discrete):
        return Input(name="", unit=table.unit, value=found)
    data = table.data if isinstance(table.data, list) else None
    return Input(
        name="",
        unit=table.unit,
        distribution=in_words(table),
        marginal=found,
        data=DataRange(len(data), min(data), max(data)) if data else None,
    )


def _names(table: InputTable, before: int) -> list[str]:
    numbers = range(1, (table.count or 1) + 1)
    if not table.name:
        return [f"x{before + number}" for number in numbers]
    return [f"{table.name}{number}" for number in numbers] if table.count else [table.name]


def _check_names(names: list[str]) -> None:
    for position, name in enumerate(names):
        if name in names[:position]:
            raise InputError(f"two inputs are called {quote(name)}. Each needs its own name.")
        if re.fullmatch(r"output(_\d+)?", name.lower()):
            raise InputError(f"an input cannot be called {quote(name)}: tables of runs use that.")


def input_columns(tables: Sequence[InputTable]) -> dict[str, range]:
    """Where each input lies among them all, and each named group of `count` inputs."""
    groups: dict[str, range] = {}
    singles: dict[str, range] = {}
    start = 0
    for table in tables:
        names = _names(table, start)
        singles |= {name: range(k, k + 1) for k, name in enumerate(names, start)}
        groups[table.name or names[0]] = range(start, start := start + len(names))
    return groups | singles
