"""What each title in a table's header means to a job."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from pfgp_hpc.errors import InputError
from pfgp_hpc.outputs import MAX_OUTPUTS
from pfgp_hpc.spreadsheets.header import LINES_SEARCHED, Columns, Header, Meaning, Wanted
from pfgp_hpc.spreadsheets.units import is_same_unit, title_and_unit, wrong_unit
from pfgp_hpc.tables.export import LEVEL
from pfgp_hpc.tables.status import status_columns
from pfgp_hpc.text import abridged, as_text, encoding_hint, fold, from_text, quote, suggest

if TYPE_CHECKING:
    from pfgp_hpc.job import Job
    from pfgp_hpc.problem.input import Input

_OUTPUT = re.compile(r"output(?:_?([0-9]{1,9})|_?\[([0-9]{1,9})\])?")
# What Dakota calls responses that have no descriptors.
_DAKOTA = re.compile(r"(?:response_fn|obj_fn|least_sq_term|nln_(?:in)?eq_con)(?:_[0-9]+)?")
_OWN_COLUMNS = ("status", "reason", LEVEL)
_TITLES_SHOWN = 30


def parse_renames(arguments: Sequence[str]) -> dict[str, str]:
    """The names by their titles, from the arguments of --column."""
    renames = {}
    for argument in arguments:
        title, _, name = (part.strip() for part in argument.rpartition("="))
        if not title:
            raise InputError(
                f"--column {quote(argument)}: expected TITLE=NAME, such as 'Force=load', with the "
                "table's title first."
            )
        renames[title] = name
    return renames


class Titles(Wanted):
    """The titles by which a job's inputs and outputs may go."""

    noun = "run"

    def __init__(self, job: Job, renames: Mapping[str, str]) -> None:
        self._job, self.renames = job, renames
        self.by_number = bool(renames) and all(map(str.isdecimal, renames))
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
            for c in job.failure.read
            if c.name and c.scale == 1 and len(c.quantity.columns(MAX_OUTPUTS)) == 1
        }
        uses = Counter(name for name, _ in named)
        self._conditions = {name: output for name, output in named if uses[name] == 1}
        for title, name in renames.items():
            if name and not self._is_known(name) and fold(name) not in _OWN_COLUMNS:
                known = [*job.space().names, *titles[:1000], "output", *_OWN_COLUMNS]
                hint = " The table's title comes first." if self._is_known(title) else ""
                raise InputError(
                    f"--column {quote(f'{title}={name}')}: the job has no input or output called "
                    f"{quote(name)}.{hint or suggest(name, known)}"
                )

    def identify(self, cells: Sequence[str]) -> Columns:
        found = Columns()
        titles = [self._title_and_unit(cell, found) for cell in cells]
        meanings = self._meanings([title for title, _ in titles])
        for column, (cell, (title, unit)) in enumerate(zip(cells, titles, strict=True)):
            if not (meaning := meanings[column]):
                is_renamed = title == "" or fold(title) in _OWN_COLUMNS
                found.others.setdefault(title if is_renamed else cell, column)
                continue
            is_input, index = meaning
            columns = found.inputs if is_input else found.outputs
            if index in columns:
                first = cells[columns[index]]
                found.faults.append(f"the columns {quote(first)} and {quote(cell)} are the same.")
            elif index >= MAX_OUTPUTS:
                found.faults.append(f"{quote(cell)} is past the limit of {MAX_OUTPUTS} outputs.")
            elif fault := self.unit_fault(unit, meaning):
                found.faults.append(fault)
            columns[index] = column
            if is_input and self._job.inputs[index].texts:
                found.texts[column] = partial(_number_of, self._job.inputs[index])
        found.statuses = [found.others[title] for title in status_columns(found.others)]
        found.is_export = bool({"origin", "run_origin"} & found.others.keys())
        return found

    def unit_fault(self, unit: str, meaning: Meaning) -> str | None:
        is_input, index = meaning
        if is_input:
            return wrong_unit(self._job.inputs[index].name, unit, self._job.inputs[index].unit)
        return _output_unit_fault(unit, index, self._job) if unit else None

    def no_header(self, lines: Sequence[str]) -> str:
        names = self._job.space().names
        return (
            f"no header was found in its first {LINES_SEARCHED} lines. A line must name the "
            f"columns: the job's inputs ({abridged(names, 5)}), and output or output_0, output_1, "
            f"... Or name them by their titles or numbers, as in --column {quote(f'1={names[0]}')}."
            f"{encoding_hint(''.join(names))}"
        )

    def lacking(self, header: Header) -> str | None:
        columns, job = header.columns, self._job
        for position in job.varied:
            if position not in columns.inputs:
                name = job.inputs[position].name
                hint = suggest(name, list(columns.others)[:100]).replace("Did you mean", "Is it")
                hint += f" {_found(header, name)}"
                return f"there is no column for the input {quote(name)}.{hint}"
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

    def _meanings(self, titles: list[str]) -> list[Meaning | None]:
        meanings = [*map(self._meaning, titles)]
        taken = set(meanings)
        for column, title in enumerate(titles):
            output = self._conditions.get(fold(title))
            # A condition's name stands in for an output that has no column of its own.
            if not meanings[column] and output is not None and (False, output) not in taken:
                meanings[column] = False, output
        # R calls its index X, which is not the input x if that has a column too.
        if titles[:1] == ["X"] and "X" not in self._exact and meanings[0] in meanings[1:]:
            meanings[0] = None
        if all(is_input for is_input, _ in filter(None, meanings)):
            spare = (k for k, meaning in enumerate(meanings) if not meaning)
            for index, column in enumerate([k for k in spare if _DAKOTA.fullmatch(titles[k])]):
                meanings[column] = False, index
        return meanings

    def _title_and_unit(self, cell: str, found: Columns) -> tuple[str, str]:
        whole = " ".join(cell.split())
        title, unit = (whole, "") if self._is_known(whole) else title_and_unit(whole)
        for typed in (whole, title):
            if typed in self.renames:
                found.renamed.add(typed)
                return self.renames[typed], unit
        return title, unit

    def _is_known(self, title: str) -> bool:
        return bool(self._meaning(title)) or fold(title) in self._conditions

    def _meaning(self, title: str) -> Meaning | None:
        if title in self._exact:
            return True, self._exact[title]
        if title in self._exact_outputs:
            return False, self._exact_outputs[title]
        if (folded := fold(title)) in self._folded:
            return True, self._folded[folded]
        if folded in self._outputs:
            return False, self._outputs[folded]
        if match := _OUTPUT.fullmatch(folded):
            return False, int(match[1] or match[2] or 0)
        return None


def _found(header: Header, wanted: str = "output") -> str:
    titles = abridged([quote(cell) for cell in header.cells if cell], _TITLES_SHOWN)
    return (
        f"The columns are {titles}. To use one of them, give --column {quote(f'TITLE={wanted}')}."
        f"{encoding_hint(wanted)}"
    )


def _number_of(item: Input, cell: str) -> float:
    return item.number_of(cell if cell in item.texts else from_text(cell))


def _output_unit_fault(unit: str, index: int, job: Job) -> str | None:
    for condition in job.failure.read:
        if not condition.unit or index not in condition.quantity.columns(index + 1):
            continue
        if abs(condition.scale) == 1:
            if fault := wrong_unit(condition.subject, unit, condition.unit):
                return fault
        elif is_same_unit(unit, condition.unit):
            return (
                f"output {index} is given in {quote(unit)}, which is its unit after the job's "
                f"scale of {condition.scale:g}. Give it unscaled, as the model returns it."
            )
    return None
