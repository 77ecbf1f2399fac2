"""From the job's [correlation], [[copulas]] and fields to the copulas that they state."""

import math
from collections.abc import Sequence
from graphlib import CycleError
from itertools import combinations

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import random_fields
from pfgp_hpc.job.input_schema import CopulaTable, CorrelationTable, InputTable
from pfgp_hpc.problem import correlation
from pfgp_hpc.problem.copula import Copula, Gaussian, Student, Tree
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.pair_copulas import FAMILIES, Pair
from pfgp_hpc.text import abridged, located, quote, suggest

_ROUNDING = 1e-3
_LARGEST_TAU = 0.99
_LEAST_TAU = 1e-12  # With less, a pair is independent.
_KINDS = {"pearson": "Pearson", "spearman": "Spearman rank", "normal": "normal-score"}
_SIGNS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}


def build_copulas(
    inputs: Sequence[Input],
    tables: Sequence[tuple[InputTable, range]],
    correlated: CorrelationTable | None,
    copulas: Sequence[CopulaTable],
) -> list[Copula]:
    """`tables` have the places of their inputs. Those that follow random ones have no marginal."""
    found: dict[str, Copula | None] = {}
    for table, places in tables:
        with located(name := f"the field {quote(inputs[places[0]].group)}"):
            if table.field:
                found[name] = random_fields.copula(table.field, inputs, places)
    # These have a row in the correlation matrix, with a spread or not.
    rows = [k for table, places in tables if table.value is table.options is None for k in places]
    with located("correlation"):
        found["[correlation]"] = _gaussian(correlated, inputs, rows) if correlated else None
    pairs: dict[Pair, str] = {}
    for number, copula in enumerate(copulas):
        with located(name := f"copulas[{number}]"):
            joined = _places(copula, inputs, rows)
            if copula.family == "student":
                found[name] = _student(copula, inputs, joined)
            elif pair := _pair(copula, inputs, joined):
                _check_new(pair, [*pairs], inputs)
                pairs[pair] = _in_words(pair, copula.rotation, inputs)
    found["a pair copula"] = _tree(pairs, inputs) if pairs else None
    _check_apart({name: each for name, each in found.items() if each}, inputs)
    return [each for each in found.values() if each]


def _gaussian(table: CorrelationTable, inputs: Sequence[Input], rows: list[int]) -> Gaussian | None:
    stated = _stated(table, [inputs[k].name for k in rows])
    has_spread = [bool(inputs[k].marginal or inputs[k].formulas) for k in rows]
    stated = np.where(np.outer(has_spread, has_spread), stated, np.eye(len(rows)))
    if not len(among := np.flatnonzero(np.count_nonzero(stated, axis=0) > 1)):
        return None
    stated, places = stated[np.ix_(among, among)], tuple(rows[k] for k in among)
    names = [_without_formula(inputs[k]).name for k in places]
    marginals = [each for k in places if (each := inputs[k].marginal)]
    normal = correlation.of_scores(table.kind, stated, names, marginals)
    pairs = np.argwhere(np.triu(stated, 1)).tolist()
    lines = [
        f"{names[i]} and {names[j]}: {_KINDS[table.kind]} correlation {stated[i, j]:g}"
        + ("" if table.kind == "normal" else f" ({normal[i, j]:.4g} between scores)")
        for i, j in pairs
    ]
    return Gaussian(places, normal, lines, [(places[i], places[j]) for i, j in pairs])


def _without_formula(item: Input) -> Input:
    if item.formulas and not item.marginal:
        raise InputError(
            f"{quote(item.name)} already depends on {quote(item.formulas.parents[0])}, by a "
            "formula. State its dependence in one way."
        )
    return item


def _places(table: CopulaTable, inputs: Sequence[Input], rows: list[int]) -> list[int]:
    """Of its inputs. A group's name stands for all of them."""
    places: list[int] = []
    for name in table.inputs:
        own = [k for k in rows if inputs[k].name == name]
        if not (own := own or [k for k in rows if name and inputs[k].group == name]):
            hint = suggest(name, [inputs[k].name for k in rows])
            raise InputError(f"{quote(name)} is not a random input.{hint}")
        places += own
    for k in places:
        if places.count(k) > 1:
            raise InputError(f"it has {quote(inputs[k].name)} twice.")
        if isinstance(_without_formula(inputs[k]).marginal, Discrete):
            raise InputError(
                f"{quote(inputs[k].name)} is discrete. Let a formula of it give the other input's "
                "parameters."
            )
    if len(places) < 2 or (len(places) > 2 and table.family != "student"):
        raise InputError(
            f"a {table.family} copula joins two inputs, and not {len(places)}. For more, write a "
            'table for each pair of a tree, or use family = "student".'
        )
    return places


def _checked_tau(tau: float) -> float:
    if abs(tau) > _LARGEST_TAU:
        raise InputError(f"tau must lie between -{_LARGEST_TAU} and {_LARGEST_TAU}, not {tau:g}.")
    return tau


def _student(table: CopulaTable, inputs: Sequence[Input], places: list[int]) -> Student | None:
    names = [inputs[k].name for k in places]
    rho = table.rho if table.tau is None else math.sin(math.pi / 2 * _checked_tau(table.tau))
    words = "a matrix for rho" if isinstance(rho, list) else f"rho {rho:.4g}"
    if not isinstance(rho, list):
        rho = np.where(np.eye(len(names)), 1.0, rho or 0.0).tolist()
    matrix = correlation.possible(_checked_matrix(rho, names, "rho"), names)
    if len(kept := [row for row, k in enumerate(places) if inputs[k].marginal]) < 2:
        return None
    own = tuple(places[row] for row in kept)
    line = f"{abridged(names, 6)}: Student copula with {words} and {table.dof:g} degrees of freedom"
    mixing = Gaussian(own, matrix[np.ix_(kept, kept)], [line], [*combinations(own, 2)])
    return Student(mixing, table.dof or 0.0)


def _pair(table: CopulaTable, inputs: Sequence[Input], places: list[int]) -> Pair | None:
    """There is none if its inputs are independent, or one has no spread."""
    family, signs = FAMILIES[table.family], _SIGNS[table.rotation]
    stated = _checked_tau(table.tau) if table.tau is not None else table.theta or 0.0
    if stated < 0 and signs[0] == signs[1]:
        if table.family != "frank":
            raise InputError(
                f"a {table.family} copula has no negative dependence. Rotate it: rotation = 90 "
                "mirrors the first input, and 270 the second."
            )
        signs = signs[0], -signs[1]
    theta, least, most = abs(stated), family.theta(0.0), family.theta(_LARGEST_TAU)
    if table.tau is not None:
        theta = family.theta(theta if theta > _LEAST_TAU else 0.0)
    elif not least <= theta <= most + 1e-9:
        raise InputError(
            f"the size of theta must lie between {least:g} and {most:.4g}, not {stated:g}. "
            "Kendall's tau is given as tau."
        )
    if family.tau(theta) < _LEAST_TAU or not all(inputs[k].marginal for k in places):
        return None
    return Pair(table.family, theta, (places[0], places[1]), signs)


def _in_words(pair: Pair, rotation: int, inputs: Sequence[Input]) -> str:
    first, second = (inputs[k].name for k in pair.places)
    turned = f", rotated by {rotation} degrees," if rotation else ""
    return (
        f"{first} and {second}: {pair.family.title()} copula{turned} with tau {pair.tau:.4g} "
        f"(theta {pair.theta:.4g})"
    )


def _check_new(pair: Pair, earlier: list[Pair], inputs: Sequence[Input]) -> None:
    for other in (each for each in earlier if each.places[1] == pair.places[1]):
        first, second = (quote(inputs[k].name) for k in other.places)
        raise InputError(
            f"{second} already depends on {first}. Pairs must form a tree, with no cycle, in which "
            "an input is second only once. Put it first in one of them, or use a student copula."
        )


def _tree(pairs: dict[Pair, str], inputs: Sequence[Input]) -> Tree:
    try:
        return Tree.of([*pairs], [*pairs.values()])
    except CycleError as error:
        cycle = " -> ".join(quote(inputs[k].name) for k in error.args[1])
        raise InputError(
            f"the copulas form a cycle: {cycle}. Leave one pair out, or use a student copula."
        ) from None


def _check_apart(copulas: dict[str, Copula], inputs: Sequence[Input]) -> None:
    homes: dict[int, str] = {}
    for name, copula in copulas.items():
        for place in copula.places:
            if homes.setdefault(place, name) != name:
                raise InputError(
                    f"{quote(inputs[place].name)} is in both {homes[place]} and {name}. State its "
                    "dependence in one of them."
                )


def _stated(table: CorrelationTable, names: list[str]) -> Array:
    """The correlation matrix (d, d) over the random inputs `names`."""
    if table.matrix is not None:
        return _checked_matrix(table.matrix, names, "matrix")
    return _checked_matrix(_matrix_of_pairs(table.pairs or [], names).tolist(), names, "matrix")


def _checked_matrix(rows: list[list[float]], names: list[str], key: str) -> Array:
    size = len(names)
    if [len(row) for row in rows] != [size] * size:
        raise InputError(f"{key} must have {size} rows of {size}: one for each random input.")
    matrix = np.array(rows)
    if (np.abs(np.diag(matrix) - 1) > _ROUNDING).any():
        raise InputError(f"{key} must have ones on its diagonal. Is it a covariance matrix?")
    for i, j in np.argwhere(np.abs(matrix) > 1 + _ROUNDING):
        raise InputError(
            f"that of {quote(names[i])} and {quote(names[j])} must lie between -1 and 1, "
            f"not {matrix[i, j]:g}."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
        raise InputError(
            f"{key} is not symmetric: {quote(names[i])} and {quote(names[j])} have both "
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
