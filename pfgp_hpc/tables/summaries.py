"""Rows of a table that sum up the others, and so are no runs."""

import re
from decimal import Decimal
from itertools import groupby, takewhile

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import Row
from pfgp_hpc.spreadsheets.labels import QUANTILE, TOTAL, statistic_in
from pfgp_hpc.tables.header import Header
from pfgp_hpc.text import counted, quote

_SPREAD = re.compile("sd|st|var|count", re.IGNORECASE)
# As many as pandas' describe has, and those of them in which a lone sum or average is sought.
_FOOTER_ROWS, _LAST_ROWS = 8, 3


def without_summaries(rows: list[Row], header: Header) -> tuple[list[Row], list[str]]:
    """Drop those that are labelled so, and say so."""
    numeric = set(header.columns.numeric)
    if (
        len(rows) > 1
        and all(cells[0] in filter(None, header.cells) for _, cells in rows)
        and 0 not in numeric
    ):
        raise InputError("its rows are named as its columns are, so it is a matrix and not runs.")
    others = [k for k in range(len(header.cells)) if k not in numeric]
    labels = {number: statistic_in(cells, others) for number, cells in rows}
    dropped, kept = [], []
    for is_labelled, group in groupby(labels, key=lambda number: bool(labels[number])):
        if not is_labelled:
            continue
        block = list(group)
        named = [n for n in block if not QUANTILE.fullmatch(labels[n])]
        is_summary = block[-1] == rows[-1][0] or (
            len(named) > 1 and any(_SPREAD.match(labels[n]) for n in named)
        )
        if is_summary and named:
            dropped += [n for n in block if named[0] <= n <= named[-1] or len(named) > 1]
        else:
            dropped += [n for n in named if TOTAL.match(labels[n])]
        kept += [n for n in block if named and n not in dropped[-len(block) :]]
    # Whatever it is called, a row that follows numbered runs may be a limit or a quantile.
    numbered = [*takewhile(lambda row: row[1][0].isdecimal(), rows)] if 0 in others else []
    if len(numbered) > 2 and len(rows) - len(numbered) <= _FOOTER_ROWS:
        for number, cells in rows[len(numbered) :]:
            if cells[0] and not cells[0].isdecimal() and number not in (*dropped, *kept):
                labels[number] = cells[0]
                kept.append(number)
    remarks = []
    for numbers, words in (
        (dropped, "Left out {} of statistics"),
        (kept, "Took {} with an odd label for runs"),
    ):
        if numbers:
            example = f"line {numbers[0]} is {quote(labels[numbers[0]])}"
            remarks.append(f"{words.format(counted(len(numbers), 'row'))} ({example}).")
    left_out = set(dropped)
    return [row for row in rows if row[0] not in left_out], remarks


def check_footer(rows: list[Row], values: Array) -> None:
    """Refuse a row near the end whose `values` (n, columns) all sum up the rows above it."""
    for row in range(max(len(rows) - _FOOTER_ROWS, 2), len(rows)):
        given = np.isfinite(values[row]) & np.isfinite(values[:row]).any(axis=0)
        cells, above = values[row, given], np.ma.masked_invalid(values[:row, given])
        # A sheet saves only the digits that it shows.
        shown = (Decimal(str(cell).removesuffix(".0")) for cell in cells)
        digit = np.array([float(f"1e{each.as_tuple().exponent}") for each in shown])
        with np.errstate(all="ignore"):
            spread = above.max(axis=0) - above.min(axis=0)
            slack = np.minimum(digit, spread / 20) + 1e-9 * abs(above).max(axis=0)
            is_maximum = abs(values[row:, given] - above.max(axis=0)) <= slack
            is_suspect = row >= len(rows) - _LAST_ROWS or is_maximum.all(axis=1).any()
            for name, found, rounding in (
                ("count", row if row < len(rows) - _LAST_ROWS else np.nan, 0),
                ("average", above.mean(axis=0), slack),
                ("sum", above.sum(axis=0), slack * np.sqrt(row)),
            ):
                if (
                    (is_suspect or name == "count")
                    and spread.any()
                    and (abs(cells - found) <= rounding).all()
                ):
                    raise InputError(
                        f"line {rows[row][0]} equals the {name} of the rows above it, so it may "
                        "be no run. Delete it or, if it is a run, move it to the top."
                    )
