"""Find a table's header: its line, its delimiter and what each column holds."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pfgp_hpc.errors import InputError
from pfgp_hpc.outputs import MAX_OUTPUTS, fold
from pfgp_hpc.tables.export import as_text
from pfgp_hpc.text import quote, suggest

if TYPE_CHECKING:
    from pfgp_hpc.job import Job
    from pfgp_hpc.problem.space import Input

_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_SEARCHED = 200
_TITLES_SHOWN = 30
_CELLS_SEARCHED = 500_000
_OUTPUT = re.compile(r"output(?:_?([0-9]{1,9})|_?\[([0-9]{1,9})\])?")
_UNIT = re.compile(r"(.{1,200}?) ?(?:\[(.*)\]|\((.*)\))")


@dataclass
class Header:
    line: int  # from 0
    delimiter: str
    cells: list[str]
    inputs: dict[int, int] = field(default_factory=dict)  # position in the job -> column
    outputs: dict[int, int] = field(default_factory=dict)  # the output's index -> column
    others: dict[str, int] = field(default_factory=dict)  # title -> column
    faults: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[int]:
        """Those that hold inputs or outputs."""
        return [*self.inputs.values(), *self.outputs.values()]


def split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line, from 0, and its trimmed cells. A space stands for any white space."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = 0
    for cells in reader:
        yield number, [cell.strip() for cell in cells]
        number = reader.line_num


def find_header(lines: Sequence[str], job: Job) -> Header:
    """The line near the top that names the most columns that the job needs."""
    names = _Names(job)
    best, searched = Header(0, ",", []), 0
    for number, line in enumerate(lines[:_LINES_SEARCHED]):
        for delimiter in _DELIMITERS:
            # NumPy and gnuplot put the header in a comment. A quoted title may span lines.
            for first in dict.fromkeys([line.lstrip("#% "), line]):
                try:
                    _, cells = next(split([first, *lines[number + 1 : number + 20]], delimiter))
                except csv.Error:
                    continue
                searched += len(cells)
                if searched <= _CELLS_SEARCHED:
                    header = names.identify(Header(number, delimiter, cells))
                    best = max(best, header, key=_rank)
        if searched > _CELLS_SEARCHED or not _lacking(best, job):
            break
    if not _rank(best):
        wanted = ", ".join([*job.space().names[:5], "..."][: len(job.inputs)])
        raise InputError(
            f"no header was found in its first {_LINES_SEARCHED} lines. A line must name the "
            f"columns: the job's inputs ({wanted}), and output or output_0, output_1, ..."
        )
    if fault := next(iter(best.faults), None) or _lacking(best, job):
        raise InputError(f"line {best.line + 1}: {fault}")
    return best


def _rank(header: Header) -> int:
    return len(header.columns)


def _lacking(header: Header, job: Job) -> str | None:
    for position in job.space().random:
        if position not in header.inputs:
            name = job.inputs[position].name
            hint = suggest(name, list(header.others)[:100]).replace("Did you mean", "Is it")
            return f"there is no column for the input {quote(name)}.{hint}"
    if not header.outputs and not job.output_names:
        return f"there is no column called output, or output_0, output_1, ... {_found(header)}"
    for index in job.failure.columns(job.output_size or max(header.outputs, default=0) + 1):
        if index not in header.outputs:
            title = job.output_names.title(index).replace("output ", "output_")
            return (
                f"the job's failure condition uses output {index}, so there must be a column "
                f"called {title}. Outputs are numbered from 0. {_found(header)}"
            )
    return None if header.outputs else f"there is no column for an output. {_found(header)}"


def _found(header: Header) -> str:
    titles = [quote(cell) for cell in header.cells if cell]
    return f"The columns are {', '.join([*titles[:_TITLES_SHOWN], '...'][: len(titles)])}."


def output_unit_fault(unit: str, index: int, job: Job) -> str | None:
    """What is wrong, if anything, with a column that gives the output `index` in `unit`."""
    for condition in job.failure.conditions:
        if not unit or not condition.unit or index not in condition.quantity.columns(index + 1):
            continue
        is_same, is_scaled = fold(unit) == fold(condition.unit), abs(condition.scale) != 1
        if not is_same and not is_scaled:
            return (
                f"{quote(condition.subject)} is given in {quote(unit)}, not in the job's unit, "
                f"{quote(condition.unit)}. Units are not converted."
            )
        if is_same and is_scaled:
            return (
                f"output {index} is given in {quote(unit)}, which is its unit after the job's "
                f"scale of {condition.scale:g}. Give it unscaled, as the model returns it."
            )
    return None


def unit_fault(unit: str, item: Input) -> str | None:
    """What is wrong, if anything, with a column that gives `item` in `unit`."""
    if unit and item.unit and fold(unit) != fold(item.unit):
        return (
            f"{quote(item.name)} is given in {quote(unit)}, not in the job's unit, "
            f"{quote(item.unit)}. Units are not converted."
        )
    return None


class _Names:
    """The titles by which a job's inputs and outputs may go."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._exact = {item.name: i for i, item in enumerate(job.inputs)}
        self._exact |= {as_text(item.name): i for i, item in enumerate(job.inputs)}
        folded = [fold(item.name) for item in job.inputs]
        # Where a job has both "E" and "e", letter case matters for those two.
        self._folded = {name: i for i, name in enumerate(folded) if folded.count(name) == 1}
        titles = job.output_names.titles
        counts = Counter(map(fold, titles))
        self._outputs = {
            fold(title): k for k, title in enumerate(titles) if counts[fold(title)] == 1
        }
        self._exact_outputs = {as_text(title): k for k, title in enumerate(titles)}
        named = {
            (fold(c.name), c.quantity.start)
            for c in job.failure.conditions
            if c.name and c.scale == 1 and len(c.quantity.columns(MAX_OUTPUTS)) == 1
        }
        uses = Counter(name for name, _ in named)
        self._conditions = {name: output for name, output in named if uses[name] == 1}

    def identify(self, header: Header) -> Header:
        titles = [self._title_and_unit(cell) for cell in header.cells]
        meanings = [self._meaning(title) for title, _ in titles]
        for column, (cell, (title, unit)) in enumerate(zip(header.cells, titles, strict=True)):
            meaning, output = meanings[column], self._conditions.get(fold(title))
            # A condition's name stands in for an output that has no column of its own.
            if not meaning and output is not None and (False, output) not in meanings:
                meaning = False, output
            if not meaning:
                header.others.setdefault(cell, column)
                continue
            is_input, index = meaning
            columns = header.inputs if is_input else header.outputs
            if index in columns:
                first = header.cells[columns[index]]
                header.faults.append(f"the columns {quote(first)} and {quote(cell)} are the same.")
            elif index >= MAX_OUTPUTS:
                header.faults.append(f"{quote(cell)} is past the limit of {MAX_OUTPUTS} outputs.")
            elif fault := self._unit_fault(unit, is_input, index):
                header.faults.append(fault)
            columns[index] = column
        return header

    def _unit_fault(self, unit: str, is_input: bool, index: int) -> str | None:
        if is_input:
            return unit_fault(unit, self._job.inputs[index])
        return output_unit_fault(unit, index, self._job)

    def _title_and_unit(self, cell: str) -> tuple[str, str]:
        title = " ".join(cell.split())
        is_known = self._meaning(title) or fold(title) in self._conditions
        if not is_known and (match := _UNIT.fullmatch(title)):
            return match[1], (match[2] or match[3] or "").strip()
        return title, ""

    def _meaning(self, title: str) -> tuple[bool, int] | None:
        """Whether `title` names an input or an output, and which."""
        if title in self._exact:
            return True, self._exact[title]
        if title in self._exact_outputs and self._job.uses_names:
            return False, self._exact_outputs[title]
        if (folded := fold(title)) in self._folded:
            return True, self._folded[folded]
        if folded in self._outputs:
            return False, self._outputs[folded]
        if match := _OUTPUT.fullmatch(folded):
            return False, int(match[1] or match[2] or 0)
        return None
