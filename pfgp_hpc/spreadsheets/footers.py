"""Rows at the foot of a table that sum up the others, with no label to say so.

A row may equal a statistic by chance. It is refused only if that chance is small, or if the table
sets it off from the rest.
"""

import re
from itertools import pairwise

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import Row
from pfgp_hpc.spreadsheets.numbers import is_number
from pfgp_hpc.text import number_ranges

_FOOTER_ROWS = 12
_ROWS_COMPARED = 50
_COLUMNS_COMPARED = 10
_FEWEST_VALUES, _FEW_ROWS = 5, 15
# The chances below which a match is taken for no accident. One average among many rows does
# little harm, and a row with a label of its own is what it says.
_CHANCE, _CHANCE_AMONG_MANY, _CHANCE_IF_LABELLED = 0.025, 1e-3, 1e-6
# The usual footers. Any other is so many times rarer, for each of its rows.
_USUAL = ({"average"}, {"sum"}, {"average", "standard deviation"}, {"minimum", "maximum", "count"})
_RARER = 10
# These are values of the table itself, which a replicate repeats.
_RANKS = ("minimum", "maximum", "median", "quartile")


def check_footer(rows: list[Row], numbers: dict[int, Array], noun: str) -> None:
    """Refuse the rows near the end whose `numbers`, by column, are statistics of those above."""
    columns = list(numbers)[:_COLUMNS_COMPARED]
    values = np.column_stack([numbers[k] for k in columns])
    values[np.isinf(values)] = np.nan
    places = np.flatnonzero(~np.isnan(values).all(axis=1))
    for start in range(max(len(places) - _FOOTER_ROWS, 2), len(places)):
        above = rows[max(places[start] - _ROWS_COMPARED, 0) : places[start]]
        foot = [rows[k] for k in places[start:]]
        with np.errstate(all="ignore"):
            names = _footer(above, foot, values[places], columns, set(numbers))
        if len(names) == 1:
            raise InputError(
                f"line {foot[0][0]} equals the {names[0]} of the rows above it, so it may be no "
                f"{noun}. Delete it or, if it is a {noun}, move it to the top."
            )
        if names:
            rest = number_ranges(number for number, _ in foot[1 : len(names)])
            raise InputError(
                f"line {foot[0][0]} equals the {names[0]} of the rows above it, and line {rest} "
                f"their {', '.join(names[1:])}. Delete those rows or, if they are {noun}s, move "
                "them to the top."
            )


def _footer(
    above: list[Row], foot: list[Row], values: Array, columns: list[int], numeric: set[int]
) -> list[str]:
    """The statistics that the first rows of the `foot` are, if that is no accident."""
    count = len(values) - len(foot)
    usable = (~np.isnan(values[:count])).sum(axis=0) > 1
    body, given = values[:count, usable], values[count:, usable]
    columns = [k for k, is_usable in zip(columns, usable, strict=True) if is_usable]
    is_labelled, lacks_label = _labels(above, foot[0], numeric)
    steps = [second[0] - first[0] for first, second in pairwise([*above, foot[0]])]
    is_set_off = lacks_label or (steps[-1] > max(steps[:-1], default=1) and not is_labelled)
    if not columns or (body.size < _FEWEST_VALUES and not is_set_off):
        return []

    statistics, names, chance = _Statistics(body), [], 1.0
    is_finer = bool((_steps(given[:1]) < statistics.step / 5).any())
    for (_, cells), row in zip(foot, given, strict=True):
        digits = np.array([_digit(cells[k]) for k in columns])
        if not (match := statistics.take(row, digits, loosely=is_set_off)):
            chance *= _RARER
            break
        names.append(match[0])
        chance *= match[1]
    if is_set_off or not names:
        return names
    if len(names) == 1 and names[0] in _RANKS:
        return []
    if set(names) not in _USUAL:
        chance *= _RARER ** len(names)
    if is_labelled and not is_finer:
        return names if chance < _CHANCE_IF_LABELLED else []
    return (
        names
        if chance < (_CHANCE if count <= _FEW_ROWS or is_finer else _CHANCE_AMONG_MANY)
        else []
    )


class _Statistics:
    """Those of each column of a `body` (n, columns). A footer has each of them once at most."""

    def __init__(self, body: Array) -> None:
        count = (~np.isnan(body)).sum(axis=0).astype(float)
        mean, std = np.nanmean(body, axis=0), np.nanstd(body, axis=0, ddof=1)
        least, most = np.nanmin(body, axis=0), np.nanmax(body, axis=0)
        lower, median, upper = np.quantile(body, [0.25, 0.5, 0.75], axis=0)
        self._body, self._mean, self._std = body, mean, std
        self.step = _steps(body[-_ROWS_COMPARED:])
        self._left = [
            *[("average", mean), ("sum", mean * count), ("count", count)],
            *[("standard deviation", std * factor) for factor in (1, np.sqrt(1 - 1 / count))],
            *[("minimum", least), ("maximum", most), ("median", median)],
            *[("quartile", lower), ("quartile", upper), ("range", most - least)],
            *[("variance", std**2), ("standard error", std / np.sqrt(count))],
            *[("coefficient of variation", factor * std / mean) for factor in (1, 100)],
        ]

    def take(self, row: Array, digits: Array, *, loosely: bool) -> tuple[str, float] | None:
        """The statistic that a row is, to its `digits`, and the chance of a true row there."""
        given, root = ~np.isnan(row), np.sqrt(len(self._body))
        if not (self._std > 0)[given].any() or not row[given].any():
            return None
        for place, (name, value) in enumerate(self._left):
            window = digits + 1e-9 * abs(value)
            # A sheet saves only the digits that it shows, but works with them all.
            if name == "sum":
                window += self.step * root
            elif loosely:
                window += self.step / root
            if (abs(row - value) <= window / 2)[given].all():
                del self._left[place]
                # Columns that are copies of one another count once.
                return name, np.unique(self._chances(row, window)[given]).prod()
        return None

    def _chances(self, row: Array, window: Array) -> Array:
        """By Cauchy's law, as nothing is known of the tails, or by the ties that there are."""
        window = np.maximum(window, np.minimum(self.step, _steps(row[None])))
        near = window / self._std / np.pi / (1 + ((row - self._mean) / self._std) ** 2)
        ties = ((self._body == row).sum(axis=0) - 1) / len(self._body)
        return np.fmin(np.maximum(near, ties), 1)


def _steps(values: Array) -> Array:
    """The place value of the last digit that each column needs: 0.1 for 41.20, and 1 for 300."""
    digits = [[_digit(repr(value).removesuffix(".0")) for value in row] for row in values.tolist()]
    return np.min(digits, axis=0)


def _labels(above: list[Row], row: Row, numeric: set[int]) -> tuple[bool, bool]:
    """Whether a row has a name or the next number as those above do, and whether it lacks one."""
    labels = [
        (cell, above[-1][1][k])
        for k, cell in enumerate(row[1])
        if k not in numeric and all(cells[k] for _, cells in above)
    ]
    is_labelled = any(
        float(own) == float(last) + 1 if (own + last).isdecimal() else not is_number(own)
        for own, last in labels
        if own
    )
    return is_labelled, not is_labelled and not all(own for own, _ in labels)


def _digit(cell: str) -> float:
    """The place value of a number's last digit, or 1 if the cell has no number."""
    match = re.search(r"(?:\d|[.,](\d+))(?:[eEdD]([-+]?\d{1,3}))?$", cell)
    return float(f"1e{int(match[2] or 0) - len(match[1] or '')}") if match else 1.0
