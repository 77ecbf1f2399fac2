"""From the job's [[inputs]] and [correlation] tables to the distribution that they state."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.job.distributions import in_words, marginal_of
from pfgp_hpc.job.schema import (
    MAX_MODEL_INPUTS,
    CorrelationTable,
    InputTable,
)
from pfgp_hpc.problem.copula import Copula
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.few_data import DataRange
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.space import Input, InputSpace
from pfgp_hpc.text import abridged, located, quote, suggest

_ROUNDING = 1e-3
_OPTIONS_SHOWN = 8


def build_space(tables: Sequence[InputTable], correlation: CorrelationTable | None) -> InputSpace:
    if (total := sum(table.count or 1 for table in tables)) > MAX_MODEL_INPUTS:
        raise InputError(f"there are {total} inputs, and the limit is {MAX_MODEL_INPUTS}.")
    inputs: list[Input] = []
    distributed = []  # the names that have a row in the correlation matrix, with a spread or not
    for position, table in enumerate(tables):
        with located(f"input {quote(table.name)}" if table.name else f"inputs[{position}]"):
            item = _input(table)
        own = _names(table, len(inputs))
        notes: dict[str, Any] = {"characteristic": table.characteristic, "source": table.source}
        notes["group"] = (table.name or f"{own[0]} to {own[-1]}") if table.count else ""
        inputs += [replace(item, name=name, **notes) for name in own]
        distributed += own if table.value is table.options is None else []
    _check_names([item.name for item in inputs])
    space = InputSpace(inputs)
    if not space.random:
        raise InputError("every input is a constant. Give at least one a distribution.")
    if correlation is None:
        return space
    names = [space.names[i] for i in space.random]
    with located("correlation"):
        rows = [distributed.index(name) for name in names]
        stated = _stated(correlation, distributed)[np.ix_(rows, rows)]
        copula = Copula(correlation.kind, stated, names, space.marginals)
    return InputSpace(inputs, copula if copula.pairs else None)


def _input(table: InputTable) -> Input:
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


def _stated(table: CorrelationTable, names: list[str]) -> Array:
    """The correlation matrix (d, d) over the random inputs `names`."""
    size = len(names)
    if table.matrix is None:
        matrix = _matrix_of_pairs(table.pairs or [], names)
    elif [len(row) for row in table.matrix] == [size] * size:
        matrix = np.array(table.matrix)
    else:
        raise InputError(f"matrix must have {size} rows of {size}: one for each random input.")
    if (np.abs(np.diag(matrix) - 1) > _ROUNDING).any():
        raise InputError("matrix must have ones on its diagonal. Is it a covariance matrix?")
    for i, j in np.argwhere(np.abs(matrix) > 1 + _ROUNDING):
        raise InputError(
            f"that of {quote(names[i])} and {quote(names[j])} must lie between -1 and 1, "
            f"not {matrix[i, j]:g}."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
        raise InputError(
            f"matrix is not symmetric: {quote(names[i])} and {quote(names[j])} have both "
            f"{matrix[i, j]:g} and {matrix[j, i]:g}."
        )
    matrix = (matrix / 2 + matrix.T / 2).clip(-1, 1)
    np.fill_diagonal(matrix, 1)
    return matrix


def _matrix_of_pairs(pairs: list[tuple[str, str, float]], names: list[str]) -> Array:
    matrix = np.eye(len(names))
    seen = set()
    for first, second, value in pairs:
        for name in (first, second):
            if name not in names:
                raise InputError(f"{quote(name)} is not a random input.{suggest(name, names)}")
        if first == second:
            raise InputError(f"{quote(first)} is paired with itself.")
        if (pair := frozenset((first, second))) in seen:
            raise InputError(f"{quote(first)} and {quote(second)} are paired twice.")
        seen.add(pair)
        i, j = names.index(first), names.index(second)
        matrix[i, j] = matrix[j, i] = value
    return matrix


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
