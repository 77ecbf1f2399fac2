"""Sort a table's lines into its rows and others, with an account of the others."""

import csv
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import (
    DELIMITERS,
    Row,
    cells_of,
    filled,
    split,
    starts_as_number,
    under_titles,
)
from pfgp_hpc.spreadsheets.header import Header, Wanted
from pfgp_hpc.spreadsheets.numbers import is_gap, is_number, says_no_value
from pfgp_hpc.spreadsheets.summaries import find_summaries
from pfgp_hpc.spreadsheets.units import is_unit
from pfgp_hpc.text import counted, number_ranges, quote

_RULE = re.compile(
    r"```\w*|[-=_+:|*~\s\u2500-\u257f]*[-=_\u2500\u2550]{3}[-=_+:|*~\s\u2500-\u257f]*+"
)
# As pandas and SQL shells end a table.
_ROW_COUNT = re.compile(r"[\[(]\d+ rows?\b.*")
# MATLAB prints this above a matrix whose entries it has all divided by it.
_SCALE_FACTOR = re.compile(r"\s*1\.0+e[-+]\d+\s*\*\s*")
# Such as Fortran's fields where they touch, and not a date.
_DIGITS = re.compile(r"(?=.*\.\d+[-+]\d*\.)[-+\d\s.eEdD]+")
_ROWS_COMPARED = 50
_EXPONENT = re.compile(r"[-+]?[\d.,]+[eEdD][-+]?(\d+)")
_MANTISSA = re.compile(r"[-+]?[1-9](?:[.,]\d*)?")


class Coded(str):
    """A number that stands for a cell of text, so that its row is sorted as any other."""


@dataclass
class Account:
    """Of every line that is no row, other than empty ones."""

    passed: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # by reason
    remarks: list[str] = field(default_factory=list)
    # The refusals that stand in for some remarks, for a caller that can show none.
    doubts: list[str] = field(default_factory=list)

    def sentences(self) -> list[str]:
        if not self.passed:
            return list(self.remarks)
        parts = [f"{number_ranges(numbers)} ({why})" for why, numbers in self.passed.items()]
        total = counted(sum(map(len, self.passed.values())), "line")
        return [f"Passed over {total}: {'; '.join(parts)}.", *self.remarks]


class Sorter:
    """`lines` are the file's, of which the last is empty if it ends with a line end."""

    def __init__(self, lines: Sequence[str], header: Header, wanted: Wanted) -> None:
        self._lines, self._header, self._wanted = lines, header, wanted
        self._numeric, self._size = header.columns.numeric, len(header.cells)
        self._first_output = min(header.columns.outputs.values(), default=-1)
        self.account = Account()

    def rows(self) -> list[Row]:
        """Each as wide as the header."""
        for number, line in enumerate(self._lines[: self._header.lines.start], 1):
            if _SCALE_FACTOR.fullmatch(line) or (
                not self._header.lines and _DIGITS.fullmatch(line)
            ):
                raise InputError(
                    f"line {number}, {quote(line.strip())}, has numbers that are no "
                    f"{self._wanted.noun}. Write each value in full, with a space or a comma "
                    "before the next."
                )
            if line.strip(f'{self._header.delimiter} \t"'):
                self.account.passed["above the header"].append(number)
        rows = self._without_notes(self._without_units(self._split()))
        rows = self._without_cut_line(self._without_names(self._without_summaries(rows)))
        is_full = any(len(cells) > self._first_output for _, cells in rows)
        is_aligned = self._is_aligned(rows)
        return [(row[0], self._widened(*row, is_aligned, is_full)) for row in rows]

    def _split(self) -> list[Row]:
        header, rows = self._header, []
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
                is_header = bool(titles) and (cells == header.cells or line in titles)
                if header.columns.texts and len(cells) == self._size:
                    cells = self._coded(cells)
                if is_header:
                    self.account.passed["the header again"].append(number)
                elif len(line) < 5000 and not line[-1].isdigit() and _RULE.fullmatch(line):
                    self.account.passed["ruled"].append(number)
                elif cells[0].startswith(("#", "%")) and not self._is_row(cells):
                    self._check_comment(number, cells)
                    self.account.passed["comment"].append(number)
                else:
                    rows.append((number, cells))
        except csv.Error:
            raise InputError(
                f"a cell after line {number} is too long. Is a quote left open?"
            ) from None
        self._note_marked(rows)
        return rows

    def _note_marked(self, rows: list[Row]) -> None:
        """Rows whose label starts with # may have been meant as comments."""
        if 0 in self._numeric:
            return
        marked = [number for number, cells in rows if cells[0].startswith("#")]
        if marked:
            self.account.remarks.append(
                f"Took a # for part of a run's label, in line {number_ranges(marked)}."
            )
        if 0 < len(marked) < len(rows):
            self.account.doubts.append(
                f"line {marked[0]} starts with #, but may be a {self._wanted.noun}. Take the # "
                "away or, if it is a comment, put a space after it."
            )

    def _coded(self, cells: list[str]) -> list[str]:
        cells = list(cells)
        for column, number_of in self._header.columns.texts.items():
            with suppress(ValueError):
                cells[column] = Coded(round(number_of(cells[column])))
        return cells

    def _check_comment(self, number: int, cells: list[str]) -> None:
        """It may give the units, or be the header of a table that was joined on."""
        header, own = self._header, self._header.columns
        words = [cells[0].lstrip("#% "), *cells[1:]]
        words = words[1:] if header.delimiter == " " and not words[0] else words
        if header.lines and number == header.lines.stop + 1 and len(words) == self._size:
            self._check_units(number, [word if is_unit(word) else "" for word in words])
        if not len(own.inputs) < len(words) <= 2 * self._size:
            return
        other = self._wanted.identify(words)
        is_header = bool(other.outputs) or len(words) == self._size
        is_same = not other.faults and (other.inputs, other.outputs) == (own.inputs, own.outputs)
        if is_header and other.inputs.keys() == own.inputs.keys() and not is_same:
            raise InputError(
                f"line {number} is a header with other columns or units than the first. Put the "
                "rows below it in a file of their own."
            )

    def _is_row(self, cells: list[str]) -> bool:
        """Of a row that starts as a comment does: with a label such as #12, or with #N/A."""
        first, inputs = cells[0], self._header.columns.inputs.values()
        if self._wanted.has_gaps and first.startswith("# "):  # a specimen that was struck out
            return False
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
        has_number = any(map(is_number, " ".join(units).split()))
        if self._wanted.has_gaps and (has_number or self._is_spoilt(units)):
            return rows
        number = rows[0][0]
        placed = self._by_position(number) if len(units) != self._size else None
        cells = (placed or units) + [""] * self._size
        spans, line = self._header.spans, self._lines[number - 1].rstrip()
        # pandas puts the name of its index there, and R the type of each column.
        if (spans and len(line) < spans[0][0]) or all(cell[:1] in "<" for cell in units):
            cells = [""] * self._size
        self._check_units(number, cells)
        self.account.passed["units"] += [number for number, cells in rows if cells == units]
        return [row for row in rows if row[1] != units]

    def _check_units(self, number: int, cells: list[str]) -> None:
        columns = self._header.columns
        for is_input, found in ((True, columns.inputs), (False, columns.outputs)):
            for index, column in found.items():
                if fault := self._wanted.unit_fault(
                    cells[column].strip("[]()- "), (is_input, index)
                ):
                    raise InputError(f"line {number}: {fault}")

    def _is_spoilt(self, cells: list[str]) -> bool:
        """Whether a wanted cell says that it has no value, as NA and #DIV/0! do."""
        return any(
            cells[k].strip("-") and says_no_value(cells[k]) for k in self._numeric if cells[k:]
        )

    def _without_notes(self, rows: list[Row]) -> list[Row]:
        """Drop the text at the foot. Between rows, it might say that those below are different."""
        end = len(rows)
        while end and not _DIGITS.fullmatch(line := self._lines[rows[end - 1][0] - 1]):
            if self._has_numbers(rows[end - 1][1]) and not _ROW_COUNT.fullmatch(line):
                break
            end -= 1
        while (
            self._wanted.has_gaps
            and 0 < end < len(rows)
            and self._goes_on(*rows[end - 1 : end + 1])
        ):
            end += 1
        for number, _ in rows[end:]:
            self.account.passed[f"below the {self._wanted.noun}s"].append(number)
        return rows[:end]

    def _goes_on(self, above: Row, row: Row) -> bool:
        """Whether a row with no number may yet be a specimen's, as one that says "runout" is."""
        (number, cells), line = row, self._lines[row[0] - 1]
        is_alike = number == above[0] + 1 and filled(above[1]) <= filled(cells) <= self._size
        return is_number(cells[0]) or self._is_spoilt(cells) or (is_alike and ": " not in line)

    def _without_summaries(self, rows: list[Row]) -> list[Row]:
        dropped, kept = find_summaries(rows, self._header)
        for labels, words in (
            (dropped, "Left out {} of statistics"),
            (kept, f"Took {{}} with an odd label for {self._wanted.noun}s"),
        ):
            for number, label in islice(labels.items(), 1):
                count = counted(len(labels), "row")
                self.account.remarks.append(
                    f"{words.format(count)} (line {number} is {quote(label)})."
                )
        for number, cells in rows:
            # A label that is not first in its row may be a remark on a specimen, such as "max".
            is_remark = number in dropped and dropped[number] != next(filter(None, cells))
            if is_remark or (number in kept and self._has_numbers(cells)):
                label = quote(dropped.get(number) or kept[number])
                self.account.doubts.append(
                    f"line {number}, {label}, may be no {self._wanted.noun}. Delete it or, if it "
                    "is one, label it as the others are."
                )
        return [row for row in rows if row[0] not in dropped]

    def _without_names(self, rows: list[Row]) -> list[Row]:
        """R and pandas write a name before each row, with no title above it."""
        named = [row for row in rows if len(row[1]) == self._size + 1]
        # One row of another width is itself to blame, or is cut short.
        fewest = len(rows) - 1 if len(rows) > 2 else len(rows)
        if not named or len(named) < fewest or not self._are_named(named):
            return rows
        self.account.remarks.append(
            "Took the first cell of each row, which has no title, for its name."
        )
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
        is_short = bool(above) and all(filled(each) > filled(cells) for each in above)
        if column in self._numeric and not is_short and (not last or says_no_value(last)):
            return rows
        if (is_short and column <= max(self._numeric + self._header.columns.statuses)) or (
            column in self._numeric and _is_cut(last, others)
        ):
            self.account.remarks.append(f"Left out line {number}, which seems to be cut short.")
            if self._has_numbers(cells):
                self.account.doubts.append(
                    f"line {number} seems to be cut short. Delete it or, if it is whole, put a "
                    "line end after it."
                )
            return rows[:-1]
        if column in self._numeric:
            self.account.remarks.append(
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

    def _check_text(self, number: int, cells: list[str]) -> None:
        """Of a line between the rows that has no wanted number."""
        line, wanted = self._lines[number - 1], self._wanted
        if not wanted.has_gaps:
            raise InputError(
                f"line {number}, {quote(line.strip())}, is no {wanted.noun}. Delete it, or start "
                "it with #. If other columns or units follow, put them in another file."
            )
        if all(is_gap(cells[k]) for k in self._numeric if cells[k:]):
            return
        if any(wanted.identify(cells_of(line, each)).inputs for each in DELIMITERS):
            raise InputError(
                f"lines {self._header.lines.start + 1} and {number} both have the column's title. "
                "Keep one table in the file, and delete what stands above its titles."
            )

    def _widened(
        self, number: int, cells: list[str], is_aligned: bool, is_any_full: bool
    ) -> list[str]:
        header = self._header
        if not self._has_numbers(cells):
            self._check_text(number, cells)
        if len(cells) == self._size:
            return cells
        if is_aligned and (placed := self._by_position(number)):
            return placed
        # Where spaces separate the cells, nothing shows which one is missing.
        is_clear = header.delimiter != " " or len(cells) == self._first_output
        if any(cells[self._size :]) or not is_clear or not is_any_full:
            advice = "Give each row a cell, and the header a title, for each column."
            if header.delimiter == "," and len(cells) > self._size:
                advice = "Does it use decimal commas? Save it with semicolons or decimal points."
            raise InputError(
                f"line {number} has {counted(len(cells), 'cell')}, but the "
                f"{'header' if header.lines else 'first row'} has {self._size}. {advice}"
            )
        return cells + [""] * (self._size - len(cells))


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
