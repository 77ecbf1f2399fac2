"""Read past runs from a table or from another campaign's file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.core import MAX_SURROGATE_RUNS, Array, Mask, Rows
from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import Row
from pfgp_hpc.spreadsheets.header import Header, find_header
from pfgp_hpc.spreadsheets.table_file import open_sheet, read_table
from pfgp_hpc.store import Record, Runs, is_hdf5, read_intact_runs
from pfgp_hpc.store.changes import changed_keys, is_same_level, model_differences
from pfgp_hpc.store.opening import as_stored
from pfgp_hpc.store.record import FINGERPRINTS, MODEL_CHANGES
from pfgp_hpc.tables.export import DETAILS
from pfgp_hpc.tables.level_column import is_level, read_levels
from pfgp_hpc.tables.sentinels import find_codes
from pfgp_hpc.tables.status import read_status, status_columns, vouched_for
from pfgp_hpc.tables.titles import Titles, parse_renames
from pfgp_hpc.text import abridged, counted, from_text, located, number_ranges, quote

if TYPE_CHECKING:
    from pfgp_hpc.job import Job
    from pfgp_hpc.problem.input import Input

MAX_TABLE_BYTES = 100_000_000
MAX_NUMBERS = 20_000_000
# So many lines show whether a table has more runs than a surrogate can take.
_SAMPLED_LINES = 2 * MAX_SURROGATE_RUNS
_NO_OUTPUT = "the imported table gives no output"


class _Found(NamedTuple):
    """The finished runs of a source, before the job has had its say."""

    inputs: Array  # (n, D)
    outputs: Array  # (n, m)
    reasons: NDArray[np.object_]  # (n,)
    places: Rows  # (n,): their lines or rows
    levels: Rows  # (n,)

    def take(self, kept: Mask) -> _Found:
        columns: list[Any] = [each[kept] for each in self]
        return _Found(*columns)


def read_runs(
    path: Path | str, job: Job, columns: Sequence[str] = (), *, any_model: bool = False
) -> Runs:
    """The finished runs in a table or a campaign file, with their inputs in the job's order.

    Each of `columns` is TITLE=NAME, and gives a table's column the name that the job knows. With
    `any_model`, a campaign's model may have another name or config.
    """
    path, titles = Path(path), Titles(job, parse_renames(columns))
    if is_hdf5(path):
        return _read_campaign(path, job, any_model)
    sheet = open_sheet(path, titles, what="table", limit=MAX_TABLE_BYTES)
    with located(sheet.place):
        if job.sampling.method == "surrogate":
            _check_start(sheet.lines(_SAMPLED_LINES + 1), job, titles)
        runs = _read_lines(sheet.lines(None), path.name, job, titles)
    return replace(runs, remarks=(*runs.remarks, *sheet.remarks))


def _check_start(lines: list[str], job: Job, titles: Titles) -> None:
    """Refuse too many runs for a surrogate, without reading them all."""
    if len(lines) > _SAMPLED_LINES:
        count = 0
        with suppress(InputError):  # which the whole table will raise again, if it is real
            count = len(_read_lines([*lines[:_SAMPLED_LINES], ""], "", job, titles).input)
        job.check_run_count(f"the number of runs in its first {_SAMPLED_LINES:,} lines", count)


def _check_size(lines: list[str], header: Header, job: Job) -> None:
    width = max(len(header.cells), max(header.columns.outputs) + 1 + len(job.inputs))
    if len(lines) * width > MAX_NUMBERS:
        empty = f'{header.delimiter} \t"'
        rows = sum(line.lstrip(empty)[:1] not in "#" for line in lines[header.lines.stop :])
        if rows * width > MAX_NUMBERS:
            raise InputError(
                f"its {rows:,} rows of {width:,} columns come to more than the limit of "
                f"{MAX_NUMBERS:,} cells."
            )


def _read_lines(lines: list[str], source: str, job: Job, titles: Titles) -> Runs:
    header = find_header(lines, titles)
    _check_size(lines, header, job)
    rows, numbers, account = read_table(lines, header, titles)
    columns, remarks = header.columns, account.sentences()
    inputs = _inputs(rows, numbers, header, job)
    outputs = np.full((len(rows), max(columns.outputs) + 1), np.nan)
    for index, column in columns.outputs.items():
        outputs[:, index] = numbers[column]
    is_code = np.zeros(outputs.shape, dtype=bool)
    if not columns.is_export:
        for index in job.failure.columns(outputs.shape[1]):
            is_code[:, index] = find_codes(outputs[:, index], inputs)
        is_code[vouched_for(rows, columns.others)] = False

    told = columns.others.get("reason")
    reasons = np.array(
        ["" if told is None else from_text(cells[told]) for _, cells in rows], object
    )
    is_finished, statuses = np.ones(len(rows), dtype=bool), status_columns(columns.others)
    for title in list(statuses):
        is_beyond = job.failure.limit_states(outputs, inputs).max(axis=1) >= 0
        status = read_status(rows, title, columns.others[title], is_beyond & ~is_code.any(axis=1))
        if status is None:
            statuses.remove(title)
            continue
        is_finished &= status != "pending"
        for row in np.flatnonzero(status == "failed"):
            outputs[row], word = np.nan, rows[row][1][columns.others[title]]
            reasons[row] = reasons[row] or f"its {title} in the imported table is {quote(word)}"
    places = np.array([number for number, _ in rows])
    _refuse_codes(outputs, is_code & ~np.isnan(outputs) & is_finished[:, None], places)
    if not is_finished.all():
        unfinished = counted(int((~is_finished).sum()), "unfinished run")
        remarks.append(f"Left out {unfinished} (the first in line {places[~is_finished][0]}).")

    levels = read_levels(rows, columns.others, job)
    unused = [
        t
        for t in columns.others
        if t and t not in statuses and t.removeprefix("run_") not in DETAILS and not is_level(t)
    ]
    if unused:
        remarks.append(
            f"Ignored {counted(len(unused), 'column')}: {abridged([*map(quote, unused)], 5)}."
        )
    remarks += [f"It has no column {quote(t)}." for t in titles.renames if t not in columns.renamed]
    found = _Found(inputs, outputs, reasons, places, levels).take(is_finished)
    return _usable(source, job, found, "line", remarks)


def _inputs(rows: list[Row], numbers: Mapping[int, Array], header: Header, job: Job) -> Array:
    """(n, D), with the job's value for a constant that has no column."""
    inputs = np.tile([float(item.value) for item in job.inputs], (len(rows), 1))
    for position, column in header.columns.inputs.items():
        inputs[:, position] = numbers[column]
        for row in np.flatnonzero(~np.isfinite(numbers[column])):
            (line, cells), title = rows[row], quote(header.cells[column])
            raise InputError(f"line {line}: {title} has no value, as it is {quote(cells[column])}.")
    return inputs


def _refuse_codes(outputs: Array, is_code: Mask, lines: Rows) -> None:
    for row, index in np.argwhere(is_code)[:1]:
        code = outputs[row, index]
        same = lines[is_code[:, index] & (outputs[:, index] == code)]
        raise InputError(
            f"line {number_ranges(same.tolist())}: the output {code:.10g} is far from all others, "
            "and seems to be a code for no answer. If so, empty those cells. If it is an answer, "
            "add a column called status that says ok in those rows."
        )


def _read_campaign(path: Path, job: Job, any_model: bool) -> Runs:
    record = read_intact_runs(path)
    job = as_stored(record, job)
    runs, names = record.evaluations, job.space().names
    with located(str(path)):
        if set(record.names) != set(names):
            odd = next(n for n in (*names, *record.names) if (n in names) != (n in record.names))
            raise InputError(f"its inputs are not the job's: only one of them has {quote(odd)}.")
        own_level = _level_of(record.job, job) or 0
        for difference in () if own_level or any_model else model_differences(record.job, job):
            raise InputError(
                f"its runs are another model's: {difference}. If the answers are the same all the "
                "same, give --force."
            )
        if runs.ok.any():
            job.check_outputs(runs.output.shape[1])
            was, now = record.job.output_names, job.output_names
            if any(was.columns.get(name, own) != own for name, own in now.columns.items()):
                raise InputError(
                    f"its outputs are {was}, and the job's {now}. Write its runs to a table with "
                    "`pfgp export`, name the columns as the job does, and import that."
                )
        parts, remarks = [_finished(record, 0, job, own_level)], list(record.damage)
        fingerprints = {own_level: _fingerprint(record, 0, record.job, job.at_level(own_level))}
        for level, own in record.cheaper.items():
            old = record.last_job_at(level)
            if old and (number := _level_of(old, job)) is not None:
                parts.append(_finished(record, level, job, number))
                fingerprints[number] = _fingerprint(record, level, old, job.at_level(number))
            else:
                count = counted(int((~own.pending).sum()), "run")
                remarks.append(
                    f"Left out {count} of its cheaper level {level}, which the job lacks."
                )
        found = _Found(*map(np.concatenate, zip(*parts, strict=True)))
        return replace(_usable(path.name, job, found, "row", remarks), fingerprints=fingerprints)


def _fingerprint(record: Record, level: int, old: Job, new: Job) -> dict[str, str | None]:
    """That of a record's `level`, if it accounts for all the runs, and for all that has changed."""
    is_mixed = any(not each["repeated"] for each in record.values.get(MODEL_CHANGES, []))
    if is_mixed or changed_keys(old, new):
        return {}
    return record.values.get(FINGERPRINTS, {}).get(str(level), {})


def _level_of(old: Job, job: Job) -> int | None:
    """The job's level whose model is that of `old`."""
    levels = range(1 + len(job.model.cheaper))
    return next((level for level in levels if is_same_level(old, job.at_level(level))), None)


def _finished(record: Record, level: int, job: Job, number: int) -> _Found:
    """The runs of a record's `level`, which is the job's level `number`."""
    runs = record.runs(level)
    rows = np.flatnonzero(~runs.pending)
    columns = [record.names.index(name) for name in job.space().names]
    inputs = runs.input[rows][:, columns]
    for position, (item, column) in enumerate(zip(job.inputs, columns, strict=True)):
        inputs[:, position] = _recoded(inputs[:, position], record.job.inputs[column], item)
    widths = (each.output.shape[1] for each in map(record.runs, record.tables) if each.ok.any())
    outputs = np.full((len(rows), max(widths, default=0)), np.nan)
    if runs.ok.any():
        outputs[:, : runs.output.shape[1]] = runs.output[rows]
    return _Found(inputs, outputs, runs.reason[rows], rows, np.full(len(rows), number))


def _recoded(values: Array, before: Input, now: Input) -> Array:
    """Text may have another place in the job's list than it had, or none."""
    if bool(before.texts) != bool(now.texts):
        raise InputError(f"{quote(now.name)} is text in only one of it and the job.")
    places = [now.texts.index(text) if text in now.texts else -1 for text in before.texts]
    return np.array(places, dtype=float)[values.astype(int)] if places else values


def _usable(source: str, job: Job, found: _Found, kind_of_place: str, remarks: list[str]) -> Runs:
    """Leave out the runs that the job rules out, and tell the crashed from the rest."""
    if (is_foreign := found.levels > len(job.model.cheaper)).any():
        count = counted(int(is_foreign.sum()), "run")
        remarks = [f"Left out {count} of cheaper levels that the job lacks.", *remarks]
    inputs, outputs, reasons, places, levels = found.take(~is_foreign)
    impossible = job.joint_space().impossible(inputs)
    kept = ~impossible.any(axis=1)
    if not kept.all():
        row, position = np.argwhere(impossible)[0]
        item = job.inputs[position]
        value = "of another class" if item.texts else f"= {inputs[row, position]:.10g}"
        example = (
            f"{kind_of_place} {places[row]} has {item.name} {value}, but the job has "
            f"{item.distribution if item.marginal or item.options else format(item.value, '.10g')}"
        )
        if not kept.any():
            raise InputError(f"none of its runs lies in the job's range of inputs: {example}.")
        left_out = counted(int((~kept).sum()), "run")
        remarks = [f"Left out {left_out} outside the range of the inputs ({example}).", *remarks]
    outputs = outputs[kept]
    g = job.failure.limit_states(job.without_invalid_infinities(outputs), inputs[kept])
    crashed = np.isnan(g.max(axis=1))
    outputs[crashed] = np.nan
    told = np.array([reason or _NO_OUTPUT for reason in reasons], dtype=object)[kept]
    return Runs(
        source=source,
        input=job.joint_space().exact(inputs[kept]),
        output=outputs,
        crashed=crashed,
        reason=np.where(crashed, told, ""),
        remarks=tuple(remarks),
    ).by_level(levels[kept])
