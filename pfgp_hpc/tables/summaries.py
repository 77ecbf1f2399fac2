"""Rows of a table that sum up the others, and so are no runs."""

import re
from decimal import Decimal
from itertools import groupby

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.tables.cells import Row
from pfgp_hpc.text import counted, quote

_TOTAL = re.compile(
    r"(?:average|avg|(?:sub|grand )?total|sum|summe|mittelwert|durchschnitt|moyenne|promedio)s?\b",
    re.IGNORECASE,
)
# These could also name a load case, so they count only at the foot of a table, or in a block.
_STATISTIC = re.compile(
    r"(?:mean|median?|min(?:imum)?|max(?:imum)?|count|range|var(?:iance)?|cov|cv|sd|std|sem"
    r"|skew(?:ness)?|kurt(?:osis)?|st(?:d|andard)?[. ]*(?:dev|abw|err)[\w.]*)(?: values?)?\W*",
    re.IGNORECASE,
)
# These count only beside one of those above.
_QUANTILE = re.compile(
    r"[\d.,]+ ?%|(?:\w+ )?(?:qu\.|quartile|quantile|percentile).*|q[13]|p\d\d|unique|top|freq|n",
    re.IGNORECASE,
)
_SPREAD = re.compile("sd|st|var|count", re.IGNORECASE)
_FOOTER_ROWS = 3


def without_summaries(rows: list[Row], numeric: list[int]) -> tuple[list[Row], list[str]]:
    """Drop those that are labelled so, and say so. The `numeric` columns are the job's."""
    labels = {number: _label(cells, min(numeric)) for number, cells in rows}
    dropped, kept = [], []
    for is_labelled, group in groupby(labels, key=lambda number: bool(labels[number])):
        if not is_labelled:
            continue
        block = list(group)
        named = [n for n in block if not _QUANTILE.fullmatch(labels[n])]
        is_summary = block[-1] == rows[-1][0] or (
            len(named) > 1 and any(_SPREAD.match(labels[n]) for n in named)
        )
        if is_summary and named:
            dropped += [n for n in block if named[0] <= n <= named[-1] or len(named) > 1]
        else:
            dropped += [n for n in named if _TOTAL.match(labels[n])]
        kept += [n for n in block if named and n not in dropped[-len(block) :]]
    remarks = []
    for numbers, words in ((dropped, "Left out {} of statistics"), (kept, "Took {} for runs")):
        if numbers:
            example = f"line {numbers[0]} is {quote(labels[numbers[0]])}"
            remarks.append(f"{words.format(counted(len(numbers), 'row'))} ({example}).")
    left_out = set(dropped)
    return [row for row in rows if row[0] not in left_out], remarks


def _label(cells: list[str], first_numeric: int) -> str:
    """The name of a statistic, if the row has one before its numbers; or nothing."""
    for cell in (next(filter(None, cells), ""), *cells[1:first_numeric]):
        is_word = not cell[-1:].isdigit() or cell[0].isalpha()
        if is_word and (
            _TOTAL.match(cell) or _STATISTIC.fullmatch(cell) or _QUANTILE.fullmatch(cell)
        ):
            return cell
    return ""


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
            for name, found, rounding in (
                ("average", above.mean(axis=0), slack),
                ("sum", above.sum(axis=0), slack * np.sqrt(row)),
            ):
                if spread.any() and (abs(cells - found) <= rounding).all():
                    raise InputError(
                        f"line {rows[row][0]} equals the {name} of the rows above it, so it may "
                        "be no run. Delete it or, if it is a run, move it to the top."
                    )
