"""Find a table's header: its line, its delimiter and what each column holds."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING

from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import DELIMITERS, TITLES, Span, is_number, split, unquoted
from pfgp_hpc.tables.titles import Columns, Titles
from pfgp_hpc.text import abridged, quote, suggest

if TYPE_CHECKING:
    from pfgp_hpc.job import Job

LINES_SEARCHED = 200
_LINES_AHEAD = 20
_TITLES_SHOWN = 30
_CELLS_SEARCHED = 1_000_000


@dataclass
class Header:
    lines: range  # from 0; empty if the table has no header, and its columns go by number
    delimiter: str
    cells: list[str]
    spans: list[Span] = field(default_factory=list)  # of the cells, if spaces separate them
    columns: Columns = field(default_factory=Columns)
    titles: Titles | None = None

    def read_as_header(self, cells: list[str]) -> Columns | None:
        """The columns that a comment names, if it is the header of a table that was joined on."""
        words = [cells[0].lstrip("#% "), *cells[1:]]
        words = words[1:] if self.delimiter == " " and not words[0] else words
        if not self.titles or not len(self.columns.inputs) < len(words) <= 2 * len(self.cells):
            return None
        found = self.titles.identify(words)
        is_header = bool(found.outputs) or len(words) == len(self.cells)
        return found if is_header and found.inputs.keys() == self.columns.inputs.keys() else None


def find_header(lines: Sequence[str], job: Job, renames: Mapping[str, str]) -> Header:
    """The line near the top that names the most columns that the job needs."""
    titles = Titles(job, renames)
    best, best_rank, searched = Header(range(0), ",", []), (0, False), 0
    are_numbered = bool(renames) and all(map(str.isdecimal, renames))
    for number in range(min(len(lines), LINES_SEARCHED)):
        for header in _readings(lines, number, numbered=are_numbered):
            searched += len(header.cells)
            if searched <= _CELLS_SEARCHED:
                header.columns, header.titles = titles.identify(header.cells), titles
                count = len(header.columns.numeric)
                rank = count, count >= max(best_rank[0], 1) and _fits_the_rows(header, lines)
                if rank > best_rank:
                    best, best_rank = header, rank
        if searched > _CELLS_SEARCHED or not _lacking(best, job):
            break
    if not best.columns.numeric:
        raise InputError(
            f"no header was found in its first {LINES_SEARCHED} lines. A line must name the "
            f"columns: the job's inputs ({abridged(job.space().names, 5)}), and output or "
            "output_0, output_1, ... Or name them by their titles or numbers, as in "
            f"--column {quote(f'1={job.inputs[0].name}')}."
        )
    if fault := next(iter(best.columns.faults), None) or _lacking(best, job):
        raise InputError(f"line {best.lines.start + 1}: {fault}")
    return best


def _readings(lines: Sequence[str], number: int, *, numbered: bool) -> Iterator[Header]:
    """The ways in which a line could be a header, or the first row of a table that has none."""
    line, below = lines[number], lines[number + 1 : number + _LINES_AHEAD]
    # NumPy, gnuplot and Dakota put the header in a comment.
    bare = line.lstrip("#% ").rjust(len(line))
    for delimiter in DELIMITERS:
        with suppress(csv.Error):
            _, cells = next(split([line], delimiter))
            if numbered and 2 * sum(map(is_number, cells)) > len(cells):
                yield Header(
                    range(number, number), delimiter, [str(k + 1) for k in range(len(cells))]
                )
                continue
            for text in dict.fromkeys([bare, line]):
                if delimiter == " ":
                    for pattern in TITLES:
                        found = [*pattern.finditer(text.expandtabs())]
                        cells, spans = [unquoted(t[0]) for t in found], [t.span() for t in found]
                        yield Header(range(number, number + 1), delimiter, cells, spans)
                else:  # A quoted title may span lines.
                    _, cells = next(split([text, *below], delimiter))
                    end = number + 1 + sum(cell.count("\n") for cell in cells)
                    yield Header(range(number, end), delimiter, cells)


def _fits_the_rows(header: Header, lines: Sequence[str]) -> bool:
    """Whether most of the first rows of numbers are as wide as the header."""
    below = lines[header.lines.stop : header.lines.stop + _LINES_AHEAD]
    with suppress(csv.Error):
        rows = (
            cells for _, cells in split(below, header.delimiter) if any(map(is_number, cells[:9]))
        )
        fits = [len(cells) == len(header.cells) for cells in islice(rows, 5)]
        return 2 * sum(fits) > len(fits)
    return False


def _lacking(header: Header, job: Job) -> str | None:
    columns = header.columns
    for position in job.space().random:
        if position not in columns.inputs:
            name = job.inputs[position].name
            hint = suggest(name, list(columns.others)[:100]).replace("Did you mean", "Is it")
            return f"there is no column for the input {quote(name)}.{hint} {_found(header, name)}"
    if not columns.outputs and not job.output_names:
        return f"there is no column called output, or output_0, output_1, ... {_found(header)}"
    for index in job.failure.columns(job.output_size or max(columns.outputs, default=0) + 1):
        if index not in columns.outputs:
            title = job.output_names.title(index).replace("output ", "output_")
            return (
                f"the job's failure condition uses output {index}, so there must be a column "
                f"called {title}. Outputs are numbered from 0. {_found(header, title)}"
            )
    return None if columns.outputs else f"there is no column for an output. {_found(header)}"


def _found(header: Header, wanted: str = "output") -> str:
    titles = abridged([quote(cell) for cell in header.cells if cell], _TITLES_SHOWN)
    return (
        f"The columns are {titles}. To use one of them, give --column {quote(f'TITLE={wanted}')}."
    )
