"""Read one column of measurements from a text table or a workbook."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import (
    DELIMITERS,
    TITLES,
    Row,
    is_number,
    split,
    starts_as_number,
    title_and_unit,
    unquoted,
)
from pfgp_hpc.spreadsheets.labels import statistic_in
from pfgp_hpc.spreadsheets.numbers import decimal_marks, read_number, says_no_value
from pfgp_hpc.spreadsheets.workbook import Workbook, is_workbook
from pfgp_hpc.text import fold, located, quote, read_text

MAX_DATA_BYTES = 10_000_000
_LINES_SEARCHED = 50
# No line holds this, so it leaves each as one cell.
_WHOLE_LINE = "\0"
# How a gap is written. Any other word, such as an error, may stand for an extreme measurement.
_GAP = re.compile(r"[-\u2013\u2014]?|nan?|#?n/a|<na>|null|none", re.IGNORECASE)


class Measurement(NamedTuple):
    value: float
    text: str  # as its cell has it
    line: int  # from 1


class _Heading(NamedTuple):
    below: int  # the number of lines down to the first that may hold a value
    delimiter: str
    cells: list[str]
    column: int


def read_column(path: Path, title: str, unit: str = "") -> list[Measurement]:
    """The numbers under `title`, which a table of one column does without. Gaps are passed over."""
    if path.is_file() and is_workbook(path):
        with located(str(path)):
            book = Workbook(path)
            tables = [book.lines(sheet) for sheet in book.sheets]
    else:
        text = read_text(path, what="data file", limit=MAX_DATA_BYTES)
        tables = [text.split("\n")]
    with located(str(path)):
        try:
            found = [(lines, each) for lines in tables if (each := _heading(lines, title))]
            if len(found) > 1:
                raise InputError("several sheets fit. Save the one that is meant as CSV.")
            if found:
                return _values(*found[0], unit)
        except csv.Error:
            raise InputError("a cell is too long. Is a quote left open?") from None
        first = next(_filled(next(iter(tables), [])), (0, ""))[1]
        fault = f"no column is called {quote(title)}" if title else "it is not one plain column"
        aside = ", and not a position" * title.isdecimal()
        raise InputError(
            f"{fault}. It begins with {quote(first)}. The input needs the title that stands over "
            f'its column in the file{aside}, as column = "TITLE".'
        )


def _filled(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;"'))


def _heading(lines: Sequence[str], title: str) -> _Heading | None:
    # A title that is a number, such as a year, could be taken for any cell that has that value.
    for number, line in islice(_filled(lines), 1 if is_number(title) else _LINES_SEARCHED):
        readings = [*_readings(line.lstrip("#% "))]
        if not title and not line.startswith(("#", "%")):
            if starts_as_number(unquoted(line.strip())):  # With no title, 1,25 may be two columns.
                is_plain = not any("," in each for each in lines[number - 1 :])
                return _Heading(number - 1, _WHOLE_LINE, [""], 0) if is_plain else None
            is_one = all(len(cells) == 1 for delimiter, cells in readings if delimiter != " ")
            return _Heading(number, _WHOLE_LINE, readings[0][1], 0) if is_one else None
        for delimiter, cells in readings if title else ():
            columns = [k for k, cell in enumerate(cells) if cell == title] or [
                k for k, cell in enumerate(cells) if fold(title) in (fold(cell), fold(_bare(cell)))
            ]
            if len(columns) > 1:
                raise InputError(f"line {number} has {quote(title)} twice.")
            if columns and not all(map(is_number, filter(None, cells))):
                return _Heading(number, delimiter if cells[1:] else _WHOLE_LINE, cells, columns[0])
    return None


def _readings(line: str) -> Iterator[tuple[str, list[str]]]:
    """Each way to split a line of titles, with its delimiter."""
    ways = [(each, next(split([line], each))[1]) for each in DELIMITERS if each != " "]
    yield from sorted(ways, key=lambda way: -len(way[1]))
    for pattern in TITLES:
        yield " ", [*map(unquoted, pattern.findall(line.expandtabs()))]


def _bare(cell: str) -> str:
    return title_and_unit(cell)[0]


def _values(lines: Sequence[str], heading: _Heading, unit: str) -> list[Measurement]:
    below, delimiter, titles, column = heading
    rows = [
        row
        for row in split(lines[below:], delimiter, below + 1)
        if any(row[1]) and not lines[row[0] - 1].startswith(("# ", "% "))
    ]
    _, stated = title_and_unit(titles[column])
    if rows and titles[column] and not any(map(starts_as_number, rows[0][1])):
        units = rows.pop(0)[1]
        own = units[column] if len(units) == len(titles) else ""
        stated = stated if says_no_value(own) else own.strip("[]() ")
    if unit and stated and fold(unit) != fold(stated):
        raise InputError(
            f"the column is in {quote(stated)}, not in the input's unit, {quote(unit)}. Units are "
            "not converted."
        )
    cells = [(row[0], _cell(row, heading)) for row in rows]
    marks, found = decimal_marks(cell for _, cell in cells), []
    for number, cell in cells:
        try:
            if not _GAP.fullmatch(cell):
                found.append(Measurement(value := read_number(cell, marks, marks), cell, number))
                last = number
                if math.isnan(value):
                    raise ValueError(f"{quote(cell)} is not a number. For a gap, leave it empty.")
        except ValueError as error:
            raise InputError(f"line {number}: {error}") from None
    values = [each.value for each in found]
    above = values[:-1]  # With zeros or both signs, they could add up to the last by chance.
    if len(above) > 2 and min(above) > 0 and math.isclose(sum(above), values[-1], rel_tol=1e-3):
        raise InputError(
            f"line {last} is the sum of the values above it. Delete it or, if it is a measurement, "
            "move it to the top."
        )
    return found


def _cell(row: Row, heading: _Heading) -> str:
    (number, cells), width = row, len(heading.cells)
    if label := statistic_in(cells, [k for k in range(width) if k != heading.column]):
        raise InputError(f"line {number}, {quote(label)}, seems to be no measurement. Delete it.")
    if any(cells[width:]) or (heading.delimiter == " " and len(cells) != width):
        raise InputError(
            f"line {number} has {len(cells)} cells, but there are {width} titles. Save the table "
            "as CSV with decimal points, and a title over each column."
        )
    return cells[heading.column] if heading.column < len(cells) else ""
