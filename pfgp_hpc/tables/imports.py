"""Read past runs from a table or from another campaign's file."""

from __future__ import annotations

import csv
import re
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.store import Runs, is_hdf5, read_intact_runs
from pfgp_hpc.store.changes import model_differences
from pfgp_hpc.tables.export import DETAILS, from_text
from pfgp_hpc.tables.header import Header, find_header, output_unit_fault, split, unit_fault
from pfgp_hpc.tables.numbers import decimal_marks, read_number
from pfgp_hpc.text import counted, located, quote, read_text

if TYPE_CHECKING:
    from pfgp_hpc.job import Job

MAX_TABLE_BYTES = 100_000_000
MAX_ROWS = 2_000_000
MAX_NUMBERS = 20_000_000
_STARTS_AS_NUMBER = re.compile(r"\W*\d")
_TOTAL = re.compile(
    r"(?:average|avg|(?:sub|grand )?total|sum|summe|mittelwert|durchschnitt|moyenne|promedio)s?\b",
    re.IGNORECASE,
)
# These could also name a load case, so they count only at the foot of a table.
_STATISTIC = re.compile(
    r"(?:mean|median?|min(?:imum)?|max(?:imum)?|count|range|var(?:iance)?|cov|cv|sd|std"
    r"|st(?:d|andard)?[. ]*(?:dev|abw)[\w.]*)(?: values?)?\W*",
    re.IGNORECASE,
)
_FOOTER_ROWS = 3
_NO_OUTPUT = "the imported table gives no output"

# A line's number, from 1, and its cells.
Row = tuple[int, list[str]]


def read_runs(path: Path | str, job: Job) -> Runs:
    """The finished runs in a CSV table or a campaign file, with their inputs in the job's order."""
    path = Path(path)
    if is_hdf5(path):
        return _read_campaign(path, job)
    text = read_text(path, what="table", limit=MAX_TABLE_BYTES, expected=job.space().names)
    with located(str(path)):
        if text.count("\n") > MAX_ROWS:
            raise InputError(f"it has more than the limit of {MAX_ROWS:,} lines.")
        return _read_table(text.split("\n"), path.name, job)


def _read_table(lines: list[str], source: str, job: Job) -> Runs:
    header = find_header(lines, job)
    rows, remarks = _without_statistics(_without_units(_rows(lines, header), header, job))
    width = max(header.outputs) + 1
    if len(rows) * (width + len(job.inputs)) > MAX_NUMBERS:
        raise InputError(f"its inputs and outputs come to more than {MAX_NUMBERS:,} numbers.")
    numbers = _numbers(rows, header)
    inputs = np.tile([item.value for item in job.inputs], (len(rows), 1))
    for position, column in header.inputs.items():
        inputs[:, position] = numbers[column]
        for row in np.flatnonzero(~np.isfinite(numbers[column])):
            raise InputError(f"line {rows[row][0]}: {quote(header.cells[column])} has no value.")
    outputs = np.full((len(rows), width), np.nan)
    for index, column in header.outputs.items():
        outputs[:, index] = numbers[column]

    if "status" not in header.others:  # an export has runs only
        _check_footer(rows, np.column_stack(list(numbers.values())))

    told = header.others.get("reason")
    reasons = ["" if told is None else from_text(cells[told]) for _, cells in rows]
    unused = [
        title for title in header.others if title and title.removeprefix("run_") not in DETAILS
    ]
    listed = ", ".join([*map(quote, unused[:5]), "..."][: len(unused)])
    remarks += [f"Ignored {counted(len(unused), 'column')}: {listed}."] if unused else []
    places = [f"line {number}" for number, _ in rows]
    return _usable(source, job, inputs, outputs, reasons, places, remarks)


def _rows(lines: list[str], header: Header) -> list[Row]:
    """The rows under the header, each as wide as it is."""
    rows: list[Row] = []
    size, number = len(header.cells), header.line + 1
    try:
        for offset, cells in split(lines[header.line :], header.delimiter):
            number = header.line + offset + 1
            if offset == 0 or not _holds_data(cells, header):
                continue
            if any("\n" in cell for cell in cells):
                _check_quotes(cells, header, number)
            lost_count = (
                header.delimiter == " " and min(header.outputs.values()) < len(cells) < size
            )
            if any(cells[size:]) or lost_count:
                raise InputError(
                    f"line {number} has {counted(len(cells), 'cell')}, but the header has {size}."
                    + " Does it use decimal commas? Save it with semicolons or decimal points."
                    * (header.delimiter == ",")
                )
            rows.append((number, cells + [""] * (size - len(cells))))
            if len(rows) * size > MAX_NUMBERS:
                raise InputError(f"it has more than the limit of {MAX_NUMBERS:,} cells.")
    except csv.Error:
        raise InputError(f"a cell after line {number} is too long. Is a quote left open?") from None
    return rows


def _without_units(rows: list[Row], header: Header, job: Job) -> list[Row]:
    """Check and drop a row of units right under the header."""
    for number, cells in rows[:1]:
        if not any(_STARTS_AS_NUMBER.match(cells[column]) for column in header.columns):
            for position, column in header.inputs.items():
                if fault := unit_fault(cells[column].strip("[]()-"), job.inputs[position]):
                    raise InputError(f"line {number}: {fault}")
            for index, column in header.outputs.items():
                if fault := output_unit_fault(cells[column].strip("[]()-"), index, job):
                    raise InputError(f"line {number}: {fault}")
            return rows[1:]
    return rows


def _without_statistics(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """Drop the rows that sum up the others, and say so."""
    dropped, in_footer = {}, True
    for number, cells in reversed(rows):
        label = next(filter(None, cells))
        in_footer = in_footer and bool(_TOTAL.match(label) or _STATISTIC.fullmatch(label))
        if in_footer or _TOTAL.match(label):
            dropped[number] = label
    if not dropped:
        return rows, []
    first = min(dropped)
    remark = (
        f"Left out {counted(len(dropped), 'row')} of statistics "
        f"(line {first} is {quote(dropped[first])})."
    )
    return [row for row in rows if row[0] not in dropped], [remark]


def _check_footer(rows: list[Row], values: Array) -> None:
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


def _holds_data(cells: list[str], header: Header) -> bool:
    """False for an empty row, a comment, or the header again where files were joined."""
    if not any(cells) or cells == header.cells:
        return False
    # A row may also start with a spreadsheet's #N/A, or with a label such as #12.
    first = cells[0]
    is_value = len(cells) > 1 and (first[1:].isdigit() or (first.isupper() and " " not in first))
    return not first.startswith("#") or (is_value and len(cells) >= len(header.cells))


def _check_quotes(cells: list[str], header: Header, number: int) -> None:
    """A remark may span lines, but an open quote must not swallow the runs that follow it."""
    columns = header.inputs.values()
    for line in (line for cell in cells for line in cell.split("\n")[1:]):
        parts = line.split(None if header.delimiter == " " else header.delimiter)
        is_run = all(i < len(parts) and _STARTS_AS_NUMBER.match(parts[i]) for i in columns)
        if is_run and len(parts) > 1:
            raise InputError(f"line {number} opens a quote that runs on into the rows below.")


def _numbers(rows: list[Row], header: Header) -> dict[int, list[float]]:
    """The values (n,) of each column of inputs or outputs."""
    columns = {column: [cells[column] for _, cells in rows] for column in header.columns}
    marks = {column: decimal_marks(cells) for column, cells in columns.items()}
    in_table = set().union(*marks.values())
    numbers: dict[int, list[float]] = {column: [] for column in columns}
    for column, cells in columns.items():
        try:
            for cell in cells:
                numbers[column].append(read_number(cell, marks[column], in_table))
        except ValueError as error:
            line, title = rows[len(numbers[column])][0], quote(header.cells[column])
            raise InputError(f"line {line}, column {title}: {error}") from None
    return numbers


def _read_campaign(path: Path, job: Job) -> Runs:
    record = read_intact_runs(path)
    runs, names = record.evaluations, job.space().names
    with located(str(path)):
        if set(record.names) != set(names):
            odd = next(n for n in (*names, *record.names) if (n in names) != (n in record.names))
            raise InputError(f"its inputs are not the job's: only one of them has {quote(odd)}.")
        for difference in model_differences(record.job, job):
            raise InputError(
                f"its runs are another model's: {difference}. If the answers are the same all the "
                "same, write them to a table with `pfgp export`, and import that."
            )
        if runs.ok.any():
            job.check_outputs(runs.output.shape[1])
            was, now = record.job.output_names, job.output_names
            if any(was.columns.get(name, own) != own for name, own in now.columns.items()):
                raise InputError(
                    f"its outputs are {was}, and the job's {now}. Write its runs to a table with "
                    "`pfgp export`, name the columns as the job does, and import that."
                )
        rows = np.flatnonzero(~runs.pending)
        inputs = runs.input[rows][:, [record.names.index(name) for name in names]]
        places = [f"row {row}" for row in rows]
        reasons = runs.reason[rows].tolist()
        outputs = runs.output[rows] if runs.ok.any() else np.empty((len(rows), 0))
        return _usable(path.name, job, inputs, outputs, reasons, places, record.damage)


def _usable(
    source: str,
    job: Job,
    inputs: Array,
    outputs: Array,
    reasons: list[str],
    places: list[str],
    remarks: list[str],
) -> Runs:
    """Leave out the runs at inputs that the job rules out, and tell the crashed from the rest."""
    impossible = job.space().impossible(inputs)
    kept = ~impossible.any(axis=1)
    if not kept.all():
        row, position = np.argwhere(impossible)[0]
        item = job.inputs[position]
        example = (
            f"{places[row]} has {item.name} = {inputs[row, position]:.10g}, but the job has "
            f"{item.distribution if item.marginal else format(item.value, '.10g')}"
        )
        if not kept.any():
            raise InputError(f"none of its runs lies in the job's range of inputs: {example}.")
        left_out = counted(int((~kept).sum()), "run")
        remarks = [f"Left out {left_out} outside the range of the inputs ({example}).", *remarks]
    outputs = outputs[kept]
    g = job.failure.limit_states(np.where(np.isinf(outputs), np.nan, outputs), inputs[kept])
    crashed = np.isnan(g.max(axis=1))
    outputs[crashed] = np.nan
    told = np.array([reason or _NO_OUTPUT for reason in reasons], dtype=object)[kept]
    return Runs(
        source=source,
        input=inputs[kept],
        output=outputs,
        crashed=crashed,
        reason=np.where(crashed, told, ""),
        remarks=tuple(remarks),
    )
