"""From the job's [[inputs]] and [correlation] tables to the distribution that they state."""

import re
from collections.abc import Sequence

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
from pfgp_hpc.problem.space import Input, InputSpace
from pfgp_hpc.text import located, quote, suggest


def build_space(tables: Sequence[InputTable], correlation: CorrelationTable | None) -> InputSpace:
    if (total := sum(table.count or 1 for table in tables)) > MAX_MODEL_INPUTS:
        raise InputError(f"there are {total} inputs, and the limit is {MAX_MODEL_INPUTS}.")
    inputs: list[Input] = []
    for position, table in enumerate(tables):
        with located(f"input {quote(table.name)}" if table.name else f"inputs[{position}]"):
            marginal = marginal_of(table)
        stated = in_words(table) if marginal else "constant"
        measured = (min(table.data), max(table.data)) if isinstance(table.data, list) else None
        inputs += [
            Input(
                name=name,
                unit=table.unit,
                distribution=stated,
                marginal=marginal,
                value=table.value or 0.0,
                measured=measured,
            )
            for name in _names(table, len(inputs))
        ]
    _check_names([item.name for item in inputs])
    space = InputSpace(inputs)
    if not space.random:
        raise InputError("every input is a constant. Give at least one a distribution.")
    if correlation is None:
        return space
    names = [space.names[i] for i in space.random]
    with located("correlation"):
        copula = Copula(correlation.kind, _stated(correlation, names), names, space.marginals)
    return InputSpace(inputs, copula if copula.pairs else None)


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
    if (np.abs(np.diag(matrix) - 1) > 1e-9).any():
        raise InputError("matrix must have ones on its diagonal. Is it a covariance matrix?")
    for i, j in np.argwhere((np.abs(matrix) >= 1) & ~np.eye(size, dtype=bool)):
        raise InputError(
            f"that of {quote(names[i])} and {quote(names[j])} must lie strictly between -1 and 1, "
            f"not {matrix[i, j]:g}."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > 1e-9):
        raise InputError(
            f"matrix is not symmetric: {quote(names[i])} and {quote(names[j])} have both "
            f"{matrix[i, j]:g} and {matrix[j, i]:g}."
        )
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
