"""Find a table's header: its line, its delimiter and what each column holds."""

from __future__ import annotations

import csv
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import DELIMITERS, Span, cells_of, filled, spaced_titles, split
from pfgp_hpc.spreadsheets.numbers import is_number

LINES_SEARCHED = 200
_LINES_AHEAD = 20
_CELLS_SEARCHED = 1_000_000
# Up to this many rows of a label and a number may be details above the table, such as "Age,28".
_MOST_DETAILS = 2

# Whether a title names an input or an output, and which.
Meaning = tuple[bool, int]


@dataclass
class Columns:
    """What a line of titles names. A column of measurements is the one input."""

    inputs: dict[int, int] = field(default_factory=dict)  # position in the job -> column
    outputs: dict[int, int] = field(default_factory=dict)  # the output's index -> column
    others: dict[str, int] = field(default_factory=dict)  # title -> column
    statuses: list[int] = field(default_factory=list)  # the others that say how a run ended
    # The columns of text, each with what gives a cell's number or raises ValueError.
    texts: dict[int, Callable[[str], float]] = field(default_factory=dict)
    renamed: set[str] = field(default_factory=set)  # the titles of --column that were found
    faults: list[str] = field(default_factory=list)
    is_export: bool = False  # then every row is a true run

    @property
    def numeric(self) -> list[int]:
        """Those that hold inputs or outputs."""
        return [*self.inputs.values(), *self.outputs.values()]


class Wanted(ABC):
    """The columns that a caller looks for."""

    noun: str  # what a row is
    has_gaps = False  # whether a row may have no number in any of them
    by_number = False  # whether the table may have no header, and "1", "2", ... as its titles
    lines_searched = LINES_SEARCHED

    @abstractmethod
    def identify(self, cells: Sequence[str]) -> Columns: ...

    @abstractmethod
    def unit_fault(self, unit: str, meaning: Meaning) -> str | None:
        """What is wrong, if anything, with a column that is in `unit`."""

    @abstractmethod
    def no_header(self, lines: Sequence[str]) -> str:
        """The message for lines of which none names a wanted column."""

    def lacking(self, header: Header) -> str | None:
        """The message for a header that names only some of them."""
        return None


@dataclass
class Header:
    lines: range  # from 0; empty if the table has no header, and its columns go by number
    delimiter: str
    cells: list[str]
    spans: list[Span] = field(default_factory=list)  # of the cells, if spaces separate them
    columns: Columns = field(default_factory=Columns)


def find_header(lines: Sequence[str], wanted: Wanted) -> Header:
    """Raises InputError unless a line names the wanted columns."""
    best = _best_header(lines, wanted)
    if not best.columns.numeric:
        raise InputError(wanted.no_header(lines))
    if fault := next(iter(best.columns.faults), None) or wanted.lacking(best):
        raise InputError(f"line {best.lines.start + 1}: {fault}")
    return best


def _best_header(lines: Sequence[str], wanted: Wanted) -> Header:
    """Of the lines that name the most wanted columns, the last one above the numbers.

    Those before it are titles that happen to have the same words.
    """
    best, best_rank = Header(range(0), ",", []), (0, 0, False)
    searched, details, is_complete = 0, 0, False
    for number, line in enumerate(lines[: wanted.lines_searched]):
        if is_complete and (cells := _row_under(best, line)):
            details += 1
            if is_number(cells[0]) or details > _MOST_DETAILS:
                break
            continue
        for header in _readings(lines, number, by_number=wanted.by_number):
            if (searched := searched + len(header.cells)) > _CELLS_SEARCHED:
                break
            header.columns = wanted.identify(header.cells)
            count = len(header.columns.numeric)
            if count < max(best_rank[0], 1) or _is_title(header, lines):
                continue
            rank = count, _fit(header, lines), not line.startswith(("#", "%"))
            is_nearer = number > best.lines.start and header.cells != best.cells
            if rank > best_rank or (rank == best_rank and is_nearer):
                best, best_rank = header, rank
                is_complete = not wanted.lacking(best)
        if searched > _CELLS_SEARCHED or (is_complete and not best.lines):
            break
    return best


def _readings(lines: Sequence[str], number: int, *, by_number: bool) -> Iterator[Header]:
    """The ways in which a line could be a header, or the first row of a table that has none."""
    line, below = lines[number], lines[number + 1 : number + _LINES_AHEAD]
    # NumPy, gnuplot and Dakota put the header in a comment.
    bare = line.lstrip("#% ").rjust(len(line))
    for delimiter in DELIMITERS:
        cells = cells_of(line, delimiter)
        if by_number and 2 * sum(map(is_number, cells)) > filled(cells):
            for width in (len(cells), filled(cells)):
                yield Header(range(number, number), delimiter, [str(k + 1) for k in range(width)])
            continue
        for text in dict.fromkeys([bare, line]):
            if delimiter == " ":
                for cells, spans in spaced_titles(text.expandtabs()):
                    yield Header(range(number, number + 1), delimiter, cells, spans)
                continue
            with suppress(csv.Error):  # A quoted title may span lines.
                _, cells = next(split([text, *below], delimiter))
                end = number + 1 + sum(cell.count("\n") for cell in cells)
                yield Header(range(number, end), delimiter, cells)


def _row_under(header: Header, line: str) -> list[str]:
    """The cells of a line, if it has a number in a wanted column."""
    cells = cells_of(line, header.delimiter)
    return cells if any(is_number(cells[k]) for k in header.columns.numeric if cells[k:]) else []


def _is_title(header: Header, lines: Sequence[str]) -> bool:
    """Whether it is a lone cell above a line of several titles."""
    if filled(header.cells) != 1 or not header.lines:
        return False
    below = lines[header.lines.stop : header.lines.stop + _LINES_AHEAD]
    line = next((each for each in below if each.strip(' \t,;"')[:1] not in "#%"), "")
    ways = [cells_of(line, delimiter) for delimiter in DELIMITERS]
    has_numbers = any(is_number(cell) for cells in ways for cell in cells)
    return not has_numbers and any(filled(cells) > 1 for cells in ways[:-1])


def _fit(header: Header, lines: Sequence[str]) -> int:
    """2 if most of the first rows of numbers are as wide as the header; 1 if wider by a name."""
    below = lines[header.lines.stop : header.lines.stop + _LINES_AHEAD]
    with suppress(csv.Error):
        rows = (
            cells for _, cells in split(below, header.delimiter) if any(map(is_number, cells[:9]))
        )
        widths = [len(cells) for cells in islice(rows, 5)]
        for fit, width in ((2, len(header.cells)), (1, len(header.cells) + 1)):
            if 2 * widths.count(width) > len(widths):
                return fit
    return 0
