"""Sort a table's lines into runs and others, with an account of the others."""

from __future__ import annotations

import csv
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING

from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import Row, is_number, split, starts_as_number, under_titles
from pfgp_hpc.spreadsheets.numbers import says_no_value
from pfgp_hpc.tables.categories import coded
from pfgp_hpc.tables.header import Header
from pfgp_hpc.tables.status import status_columns
from pfgp_hpc.tables.summaries import without_summaries
from pfgp_hpc.tables.titles import unit_fault
from pfgp_hpc.text import counted, number_ranges, quote

if TYPE_CHECKING:
    from pfgp_hpc.job import Job

_RULE = re.compile(r"[-=_+:|*~\s\u2500-\u257f]*[-=_\u2500\u2550]{3}[-=_+:|*~\s\u2500-\u257f]*+")
# As pandas and SQL shells end a table.
_ROW_COUNT = re.compile(r"[\[(]\d+ rows?\b.*")
# MATLAB prints this above a matrix whose entries it has all divided by it.
_SCALE_FACTOR = re.compile(r"\s*1\.0+e[-+]\d+\s*\*\s*")
# Such as Fortran's fields where they touch, and not a date.
_DIGITS = re.compile(r"(?=.*\.\d+[-+]\d*\.)[-+\d\s.eEdD]+")
_ROWS_COMPARED = 50
_EXPONENT = re.compile(r"[-+]?[\d.,]+[eEdD][-+]?(\d+)")
_MANTISSA = re.compile(r"[-+]?[1-9](?:[.,]\d*)?")


class Sorter:
    """`lines` are the file's, of which the last is empty if it ends with a line end."""

    def __init__(self, lines: Sequence[str], header: Header, job: Job) -> None:
        self._lines, self._header, self._job = lines, header, job
        self._numeric, self._size = header.columns.numeric, len(header.cells)
        others = header.columns.others
        self._statuses = [others[title] for title in status_columns(others)]
        self._passed: dict[str, list[int]] = defaultdict(list)  # line numbers, by the reason
        self._remarks: list[str] = []

    @property
    def remarks(self) -> list[str]:
        """Sentences on every line that `runs` did not give, other than empty ones."""
        parts = [f"{number_ranges(numbers)} ({why})" for why, numbers in self._passed.items()]
        total = counted(sum(map(len, self._passed.values())), "line")
        return [f"Passed over {total}: {'; '.join(parts)}."] * bool(parts) + self._remarks

    def runs(self) -> list[Row]:
        """Each as wide as the header."""
        for number, line in enumerate(self._lines[: self._header.lines.start], 1):
            if _SCALE_FACTOR.fullmatch(line) or (
                not self._header.lines and _DIGITS.fullmatch(line)
            ):
                raise InputError(
                    f"line {number}, {quote(line.strip())}, has numbers that are no run. Write "
                    "each value in full, with a space or a comma before the next."
                )
            if line.strip(f'{self._header.delimiter} \t"'):
                self._passed["above the header"].append(number)
        rows = self._without_notes(self._without_units(self._split()))
        rows, remarks = without_summaries(rows, self._header)
        self._remarks += remarks
        rows = self._without_cut_line(self._without_names(rows))
        is_full = any(len(cells) > min(self._header.columns.outputs.values()) for _, cells in rows)
        is_aligned = self._is_aligned(rows)
        return [(row[0], self._widened(*row, is_aligned, is_full)) for row in rows]

    def _split(self) -> list[Row]:
        header, rows, marked = self._header, [], []
        start = number = header.lines.stop
        titles = [self._lines[k] for k in header.lines[:1]]
        try:
            for number, cells in split(
                islice(self._lines, start, None), header.delimiter, start + 1
            ):
                line = self._lines[number - 1]
                if not any(cells):
                    continue
                if '"' in line and any("\n" in cell for cell in cells):
                    self._check_quotes(number, cells)
                is_header = cells == header.cells * bool(titles) or line in titles
                if header.columns.texts and len(cells) == self._size:
                    cells = coded(cells, header.columns.texts)
                if is_header:
                    self._passed["the header again"].append(number)
                elif len(line) < 5000 and not line[-1].isdigit() and _RULE.fullmatch(line):
                    self._passed["ruled"].append(number)
                elif cells[0].startswith(("#", "%")) and not self._is_run(cells):
                    self._check_comment(number, cells)
                    self._passed["comment"].append(number)
                else:
                    rows.append((number, cells))
                    marked += [number] * (cells[0].startswith("#") and 0 not in self._numeric)
        except csv.Error:
            raise InputError(
                f"a cell after line {number} is too long. Is a quote left open?"
            ) from None
        if marked:
            self._remarks.append(
                f"Took a # for part of a run's label, in line {number_ranges(marked)}."
            )
        return rows

    def _check_comment(self, number: int, cells: list[str]) -> None:
        own, other = self._header.columns, self._header.read_as_header(cells)
        if other and (other.faults or (other.inputs, other.outputs) != (own.inputs, own.outputs)):
            raise InputError(
                f"line {number} is a header with other columns or units than the first. Put the "
                "rows below it in a file of their own."
            )

    def _is_run(self, cells: list[str]) -> bool:
        """Of a row that starts as a comment does: with a label such as #12, or with #N/A."""
        first, inputs = cells[0], self._header.columns.inputs.values()
        if 0 in self._numeric and not (
            first.isupper() and " " not in first and not first[1].isdigit()
        ):
            return False
        is_as_wide = len(cells) > max(inputs) and not any(cells[self._size :])
        is_as_wide &= self._header.delimiter != " " or len(cells) == self._size
        return (
            first[0] == "#" and is_as_wide and all(starts_as_number(cells[k]) for k in inputs if k)
        )

    def _check_quotes(self, number: int, cells: list[str]) -> None:
        """A remark may span lines, but an open quote must not swallow the runs that follow it."""
        columns = self._header.columns.inputs.values()
        for line in (line for cell in cells for line in cell.split("\n")[1:]):
            parts = line.split(self._header.delimiter)
            if len(parts) > 1 and all(
                k < len(parts) and starts_as_number(parts[k]) for k in columns
            ):
                raise InputError(f"line {number} opens a quote that runs on into the rows below.")

    def _has_numbers(self, cells: list[str]) -> bool:
        if self._header.delimiter == " " and len(cells) != self._size:
            return sum(map(is_number, cells)) >= len(self._header.columns.inputs)
        # 1/s is a unit.
        return any(
            k < len(cells) and starts_as_number(cells[k]) and "/" not in cells[k]
            for k in self._numeric
        )

    def _without_units(self, rows: list[Row]) -> list[Row]:
        """Check and drop a row of units right under the header, and wherever that comes again."""
        if not rows or self._has_numbers(units := rows[0][1]) or _DIGITS.fullmatch("".join(units)):
            return rows
        number, columns = rows[0][0], self._header.columns
        placed = self._by_position(number) if len(units) != self._size else None
        cells = (placed or units) + [""] * self._size
        spans, line = self._header.spans, self._lines[number - 1].rstrip()
        # pandas puts the name of its index there, and R the type of each column.
        if (spans and len(line) < spans[0][0]) or all(cell[:1] in "<" for cell in units):
            cells = [""] * self._size
        for is_input, found in ((True, columns.inputs), (False, columns.outputs)):
            for index, column in found.items():
                if fault := unit_fault(cells[column].strip("[]()- "), (is_input, index), self._job):
                    raise InputError(f"line {number}: {fault}")
        self._passed["units"] += [number for number, cells in rows if cells == units]
        return [row for row in rows if row[1] != units]

    def _without_notes(self, rows: list[Row]) -> list[Row]:
        """Drop the text at the foot. Between runs, it might say that those below are different."""
        while rows and not _DIGITS.fullmatch(line := self._lines[rows[-1][0] - 1]):
            if self._has_numbers(rows[-1][1]) and not _ROW_COUNT.fullmatch(line):
                break
            self._passed["below the runs"].insert(0, rows.pop()[0])
        return rows

    def _without_names(self, rows: list[Row]) -> list[Row]:
        """R and pandas write a name before each row, with no title above it."""
        named = [row for row in rows if len(row[1]) == self._size + 1]
        # One row of another width is itself to blame, or is cut short.
        if not named or len(named) < len(rows) - (len(rows) > 2) or not self._are_named(named):
            return rows
        self._remarks.append("Took the first cell of each row, which has no title, for its name.")
        return [(number, cells[1:]) for number, cells in rows]

    def _are_named(self, rows: list[Row]) -> bool:
        """The cell too many might also be an untitled last column, or half of a decimal comma."""
        names, spans = [cells[0] for _, cells in rows], self._header.spans
        is_text = not any(map(is_number, names))
        are_labels = len(set(names)) == len(names) and (is_text or all(map(str.isdecimal, names)))
        if not are_labels or not any(cells[-1] for _, cells in rows):
            return False
        pairs = [(self._lines[number - 1].rstrip(), cells[0]) for number, cells in rows]
        counts = ([str(first + k) for k in range(len(names))] for first in (0, 1))
        are_quoted = all(line.startswith(f'"{name}"') for line, name in pairs)
        if 0 in self._numeric and (is_text or are_quoted or (len(names) > 2 and names in counts)):
            return True
        if are_quoted and not (is_text and is_number(rows[0][1][1])):
            return True
        # Aligned, they stand to the left of the first title, and nothing stands past the last.
        return bool(spans) and all(
            line.index(name) + len(name) < spans[0][0] and len(line) <= spans[-1][1]
            for line, name in pairs
        )

    def _without_cut_line(self, rows: list[Row]) -> list[Row]:
        """A last line with no line end is ordinary, but is also what a cut leaves."""
        if not rows or rows[-1][0] != len(self._lines):
            return rows
        (number, cells), above = rows[-1], [cells for _, cells in rows[-_ROWS_COMPARED:-1]]
        column, last = len(cells) - 1, cells[-1]
        others = [each[column] for each in above if column < len(each)]
        is_short = bool(above) and all(_filled(each) > _filled(cells) for each in above)
        if column in self._numeric and not is_short and (not last or says_no_value(last)):
            return rows
        if (is_short and column <= max(self._numeric + self._statuses)) or (
            column in self._numeric and _is_cut(last, others)
        ):
            self._remarks.append(f"Left out line {number}, which seems to be cut short.")
            return rows[:-1]
        if column in self._numeric:
            self._remarks.append(
                f"Line {number} has no line end: check that its last number, {quote(last)}, "
                "is whole."
            )
        return rows

    def _by_position(self, number: int) -> list[str] | None:
        """The cells of a line, if spaces separate them and each stands under its title."""
        spans = self._header.spans
        cells = under_titles(self._lines[number - 1], spans) if spans else None
        return cells if cells and not any(" " in cells[k] for k in self._numeric) else None

    def _is_aligned(self, rows: list[Row]) -> bool:
        return all(
            (placed := self._by_position(number)) and (len(cells) != self._size or placed == cells)
            for number, cells in rows[:_ROWS_COMPARED]
        )

    def _widened(
        self, number: int, cells: list[str], is_aligned: bool, is_any_full: bool
    ) -> list[str]:
        header, first_output = self._header, min(self._header.columns.outputs.values())
        if not self._has_numbers(cells):
            raise InputError(
                f"line {number}, {quote(self._lines[number - 1].strip())}, is no run. Delete it, "
                "or start it with #. If other columns or units follow, put them in another file."
            )
        if len(cells) == self._size:
            return cells
        if is_aligned and (placed := self._by_position(number)):
            return placed
        # Where spaces separate the cells, nothing shows which one is missing.
        is_clear = header.delimiter != " " or len(cells) == first_output
        if any(cells[self._size :]) or not is_clear or not is_any_full:
            is_long = len(cells) > self._size
            raise InputError(
                f"line {number} has {counted(len(cells), 'cell')}, but the header has {self._size}."
                + " Does it use decimal commas? Save it with semicolons or decimal points."
                * (header.delimiter == "," and is_long)
            )
        return cells + [""] * (self._size - len(cells))


def _filled(cells: list[str]) -> int:
    """The width of a row without its empty cells at the end."""
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _is_cut(last: str, above: list[str]) -> bool:
    """Whether a number lacks the end of an exponent that those `above` it all have."""
    if re.fullmatch(r"[-+]?(?:[\d.,]+[eEdD][-+]?)?", last):
        return True
    exponents = [_EXPONENT.fullmatch(cell) for cell in above if not says_no_value(cell)]
    if len(exponents) < 2 or not all(exponents):
        return False
    if own := _EXPONENT.fullmatch(last):
        return len(own[1]) < min(2, *(len(each[1]) for each in exponents if each))
    return _MANTISSA.fullmatch(last) is not None
