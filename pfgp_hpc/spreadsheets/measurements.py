"""Read one column of measurements from a text table or a workbook."""

import csv
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import places_of, split, starts_as_number
from pfgp_hpc.spreadsheets.header import (
    LINES_SEARCHED,
    Columns,
    Header,
    Meaning,
    Wanted,
    find_header,
)
from pfgp_hpc.spreadsheets.numbers import is_gap, is_number
from pfgp_hpc.spreadsheets.table_file import Table, open_sheet, read_table
from pfgp_hpc.spreadsheets.units import is_unit, title_and_unit, wrong_unit
from pfgp_hpc.text import encoding_hint, located, quote, suggest

MAX_DATA_BYTES = 10_000_000
# The most that a job takes, and how many numbers more may turn out to be no measurements.
_MOST_VALUES, _MARGIN = 100_000, 1000
_NAME_IT = 'The input needs the title that stands over its column in the file, as column = "TITLE".'
# A cell with a slip in it, or a spreadsheet's error, and no title.
_NO_TITLE = re.compile(r"\W*\d(?!.*[^\W\d]{4}).*|#[A-Z/0]+[!?]|[^#%].* -?\d+[.,]\d+|(?i:run.?out)")


class Measurement(NamedTuple):
    value: float
    text: str  # as its cell has it
    line: int  # from 1


class _Measured(Wanted):
    """The column under a title or, with no title, the only column."""

    noun, has_gaps = "measurement", True

    def __init__(self, title: str, unit: str) -> None:
        self._title, self._unit, self.by_number = title, unit, not title
        if is_number(title):  # Such as a year. Further down, it could be any cell with that value.
            self.lines_searched = 1

    def identify(self, cells: Sequence[str]) -> Columns:
        if not self._title:
            return Columns({0: 0} if cells == ["1"] else {})
        places = places_of(self._title, cells)
        if not places or all(map(is_number, filter(None, cells))):
            return Columns()
        faults = [self.unit_fault(title_and_unit(cells[places[0]])[1], (True, 0))]
        if len(places) > 1:
            faults = [f"several columns are called {quote(self._title)}. Give each its own title."]
        return Columns({0: places[0]}, faults=[*filter(None, faults)])

    def unit_fault(self, unit: str, meaning: Meaning) -> str | None:
        return wrong_unit(self._title or "the column", unit, self._unit)

    def no_header(self, lines: Sequence[str]) -> str:
        texts = [line.strip() for line in lines[:LINES_SEARCHED] if line.strip(' \t,;"')]
        if not any(re.search(r"\d", text) for text in texts):
            return f"it has no numbers in its first {LINES_SEARCHED} lines."
        above = [*takewhile(lambda line: not starts_as_number(line), texts)]
        titles = max(reversed(above), key=lambda line: len(re.findall("[,;|\t]", line)), default="")
        has = f"Its titles seem to be {quote(titles)}" if titles else "Add a line of titles"
        if not self._title:
            return f"it is not one plain column of numbers. {has}. {_NAME_IT}"
        hint = suggest(self._title, re.findall(r"[^\s,;|\"#]+", " ".join(above)[:10_000]))
        if self._title.isdecimal():
            hint = " A column goes by its title in the first line, and not a position."
        return (
            f"no column is called {quote(self._title)}. {has}.{hint} {_NAME_IT}"
            f"{encoding_hint(self._title)}"
        )


def read_column(path: Path, title: str, unit: str = "") -> list[Measurement]:
    """The numbers under `title`, which a table of one column does without. Gaps are passed over."""
    wanted = _Measured(title, unit)
    sheet = open_sheet(path, wanted, what="data file", limit=MAX_DATA_BYTES)
    with located(sheet.place):
        lines = sheet.lines(None)
        header = find_header(lines, wanted)
        _check_size(lines, header)
        if not title:
            _check_lines_above(lines, header, wanted)
        table = read_table(lines, header, wanted)
        if table.account.doubts:  # No summary tells of measurements' lines, as it does of runs'.
            raise InputError(table.account.doubts[0])
        column, found = header.columns.inputs[0], []
        for (line, cells), value in zip(table.rows, table.numbers[column].tolist(), strict=True):
            if math.isfinite(value):
                found.append(Measurement(value, cells[column], line))
            elif not is_gap(cells[column]):
                raise InputError(_no_number(line, cells[column]))
        if len(header.cells) == 1:
            _check_one_column(found, lines, header)
        _check_not_numbering(found, table, title)
        _check_not_count(found)
    return found


def _check_size(lines: Sequence[str], header: Header) -> None:
    """Refuse too many measurements without reading them all."""
    if len(lines) <= _MOST_VALUES + _MARGIN:
        return
    column = header.columns.inputs[0]
    rows = (cells for _, cells in split(lines, header.delimiter) if cells[column:])
    values = (row for row in rows if row[0][:1] != "#" and starts_as_number(row[column]))
    with suppress(csv.Error):  # which reading the table will explain
        if any(islice(values, _MOST_VALUES + _MARGIN, None)):
            raise InputError(f"it has more than the limit of {_MOST_VALUES:,} measurements.")


def _no_number(line: int, cell: str) -> str:
    return f"line {line}: {quote(cell)} is not a number. For a gap, leave the cell empty."


def _lines_above(lines: Sequence[str], header: Header) -> list[str]:
    """Those with text, the nearest first."""
    texts = (line.strip(' \t,;"') for line in reversed(lines[: header.lines.start]))
    return [text for text in texts if not is_gap(text)]


def _check_lines_above(lines: Sequence[str], header: Header, wanted: Wanted) -> None:
    """Above the first number of a lone column may be its title and unit, or a spoilt number."""
    start = header.lines.start
    title, cell = (lines[k].strip(' \t,;"') if k >= 0 else "" for k in (start - 2, start - 1))
    if _NO_TITLE.fullmatch(cell) or (title and re.fullmatch(r"[^\W\d]+\.? -?\d+", cell)):
        raise InputError(f"{_no_number(start, cell)} If it is a title, start it with #.")
    for text in _lines_above(lines, header)[:1]:
        text = text.lstrip("#% ")
        # A lone letter is more often a name than a unit.
        is_bare = is_unit(text) and len(text) > 1
        unit = text.strip("[]()- ") if is_bare else title_and_unit(text)[1]
        if fault := wanted.unit_fault(unit, (True, 0)):
            raise InputError(fault)


def _check_one_column(found: list[Measurement], lines: Sequence[str], header: Header) -> None:
    """1 412 and 1,25 may each be one number, or two."""
    pairs = [each for each in found if re.search(r"\d[ \t,]\d", each.text)]
    pairs = [each for each in pairs if '"' not in lines[each.line - 1]]
    if not pairs:
        return
    is_one = not _counts_up([float(re.split("[ \t,]", each.text)[0][-1]) for each in pairs], 10)
    if not header.lines:  # A title with no comma in it shows a comma to be a decimal one.
        above = next(iter(_lines_above(lines, header)), ",")
        is_one &= "," not in above and not any(re.search("[ \t]", each.text) for each in pairs)
    if not is_one:
        raise InputError(
            f"line {pairs[0].line}, {quote(pairs[0].text)}, may be two numbers, so it is not one "
            f"plain column. Put a title over each column. {_NAME_IT} If it is one number, write "
            "it with a decimal point and no thousands separators."
        )


def _check_not_numbering(found: list[Measurement], table: Table, title: str) -> None:
    """A heading may have the column's name, and the true titles under it pass for units."""
    if (units := table.account.passed.get("units")) and _counts_up([m.value for m in found]):
        raise InputError(
            f"the numbers under {quote(title)} only count the rows. If the titles are in line "
            f"{units[0]}, name one of those. {_NAME_IT}"
        )


def _check_not_count(found: list[Measurement]) -> None:
    """Files for Fortran programs begin with the number of values."""
    rest = [each.value for each in found[1:]]
    if rest and found[0].text == str(len(rest)) and not min(rest) <= len(rest) <= max(rest):
        raise InputError(
            f"line {found[0].line} is the number of the values below it, so it may be no "
            "measurement. Delete it or, if it is one, move it down."
        )


def _counts_up(values: list[float], base: float = math.inf) -> bool:
    return len(values) > 2 and all(
        value == (values[0] + k) % base for k, value in enumerate(values)
    )
