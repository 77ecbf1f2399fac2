"""Read the wanted columns of a text table or a workbook."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import Row
from pfgp_hpc.spreadsheets.footers import check_footer
from pfgp_hpc.spreadsheets.header import LINES_SEARCHED, Header, Wanted, find_header
from pfgp_hpc.spreadsheets.numbers import decimal_marks, read_number
from pfgp_hpc.spreadsheets.rows import Account, Coded, Sorter
from pfgp_hpc.spreadsheets.workbook import Workbook, is_workbook
from pfgp_hpc.text import abridged, counted, located, quote, read_text

MAX_LINES = 2_000_000


class Sheet(NamedTuple):
    place: str  # for messages
    lines: Callable[[int | None], list[str]]  # the first so many, or all
    remarks: list[str]


class Table(NamedTuple):
    rows: list[Row]  # each as wide as the header
    numbers: dict[int, Array]  # (n,) for each wanted column; NaN where a cell says there is none
    account: Account


def open_sheet(path: Path, wanted: Wanted, *, what: str, limit: int) -> Sheet:
    """A text file of at most `limit` bytes, or the one sheet that has the wanted columns."""
    if path.is_file() and is_workbook(path):
        with located(str(path)):
            return _fitting_sheet(path, wanted)
    text = read_text(path, what=what, limit=limit)
    if not text.strip():
        raise InputError(f"The {what} {path} is empty.")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: it has more than the limit of {MAX_LINES:,} lines.")
    lines = text.split("\n")
    return Sheet(str(path), lambda most: lines[:most], [])


def _fitting_sheet(path: Path, wanted: Wanted) -> Sheet:
    book, faults, blank = Workbook(path), {}, set()
    for sheet in book.sheets:
        lines = book.lines(sheet, LINES_SEARCHED)
        try:
            find_header(lines, wanted)
        except InputError as error:
            faults[sheet] = str(error)
            if faults[sheet] == wanted.no_header(lines):
                blank.add(sheet)
    fitting = [sheet for sheet in book.sheets if sheet not in faults]
    if len(fitting) > 1:
        raise InputError(
            f"the sheets {abridged([*map(quote, fitting)], 5)} all have the job's columns. Save "
            "the one that is meant as CSV."
        )
    if not fitting:
        # The nearest miss is one that has a header.
        sheet = min(faults, key=lambda name: name in blank, default="")
        raise InputError(f"sheet {quote(sheet)}: {faults.get(sheet, 'it has no cells.')}")
    others = f"Ignored {counted(len(faults), 'sheet')}: {abridged([*map(quote, faults)], 5)}."
    place = f"{path}: sheet {quote(fitting[0])}"
    return Sheet(place, partial(book.lines, fitting[0]), [others] if faults else [])


def read_table(lines: Sequence[str], header: Header, wanted: Wanted) -> Table:
    """The last of `lines` is empty if the file ends with a line end."""
    sorter = Sorter(lines, header, wanted)
    rows = sorter.rows()
    numbers = _numbers(rows, header)
    if not header.columns.is_export:
        check_footer(rows, numbers, wanted.noun)
    return Table(rows, numbers, sorter.account)


def _numbers(rows: list[Row], header: Header) -> dict[int, Array]:
    texts = header.columns.texts
    marks = {
        k: decimal_marks(cells[k] for _, cells in rows if k not in texts)
        for k in header.columns.numeric
    }
    in_table = set().union(*marks.values())
    numbers = {column: np.empty(len(rows)) for column in marks}
    for column, values in numbers.items():
        for row, (line, cells) in enumerate(rows):
            cell = cells[column]
            try:
                if column in texts:
                    values[row] = float(cell) if isinstance(cell, Coded) else texts[column](cell)
                else:
                    values[row] = read_number(cell, marks[column], in_table)
            except ValueError as error:
                title = quote(header.cells[column]) if header.lines else column + 1
                raise InputError(f"line {line}, column {title}: {error}") from None
    return numbers
