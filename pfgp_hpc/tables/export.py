"""Write a record's finished runs, or its curve, as CSV."""

import csv
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pfgp_hpc.errors import InputError
from pfgp_hpc.privacy import without_passwords
from pfgp_hpc.store import Record, is_hdf5
from pfgp_hpc.text import as_text
from pfgp_hpc.user_data import check_replaceable, note_written

DETAILS = ("status", "origin", "iteration", "worker", "started", "finished", "attempts", "reason")
# Not "level", which users' tables have for all sorts of things. 0 is the full model.
LEVEL = "cheaper_level"

_WORKBOOKS = (".xlsx", ".xls", ".xlsm", ".xlsb", ".ods")


def export_runs(
    record: Record, path: Path | str, *, with_levels: bool = False, force: bool = False
) -> int:
    """Write every finished run, with all its digits, and return how many there are.

    Pending points are left out: with no output, they would be imported as crashed runs.
    """
    path, levels = Path(path), {0: record.evaluations} | (record.cheaper if with_levels else {})
    width = max(runs.output.shape[1] for runs in levels.values())
    header = [as_text(name) for name in (*record.names, *_output_titles(record, width))]
    taken = {name.casefold() for name in header}
    details = [*DETAILS, *(["seed"] if record.evaluations.seed.any() else [])]
    for name in [LEVEL, *details] if with_levels else details:
        while name in taken:
            name = f"run_{name}"
        header.append(name)
    reasons = [reason for runs in levels.values() for reason in runs.reason[runs.crashed]]
    # The job is slow to load, and so is not asked unless it lists values.
    is_listed = any(
        each.keys() & {"values", "options"} for each in record.starts[-1]["settings"]["inputs"]
    )
    texts = [text for item in record.job.inputs for text in item.texts] if is_listed else []
    with _table(path, header, (*texts, *reasons), force) as writer:
        for level, runs in levels.items():
            rows = np.flatnonzero(~runs.pending)
            columns = [[level] * len(rows)] if with_levels else []
            columns += [getattr(runs, name)[rows].tolist() for name in details]
            for row, detail in zip(rows, zip(*columns, strict=True), strict=True):
                outputs = runs.output[row].tolist()
                outputs += [math.nan] * (max(width, 1) - len(outputs))
                point = runs.input[row]
                given = record.job.space().given(point) if is_listed else point.tolist()
                inputs = (as_text(x) if isinstance(x, str) else x for x in given)
                writer.writerow([*inputs, *map(_cell, (*outputs, *detail))])
    return sum(int((~runs.pending).sum()) for runs in levels.values())


def export_curve(
    name: str,
    columns: list[str],
    points: Sequence[Sequence[float | str | None]],
    path: Path,
    *,
    force: bool = False,
) -> None:
    """Each point's value, under the `name` of what that is of, and then its other `columns`."""
    header = [as_text(f"{name}_value" if name.casefold() in columns else name), *columns]
    rows = [[*map(_cell, each)] for each in points]
    with _table(path, header, [*map(str, rows)], force) as writer:
        writer.writerows(rows)


@contextmanager
def _table(path: Path, header: list[str], texts: Sequence[str], force: bool) -> Iterator[Any]:
    """A CSV writer, for a table that holds these `texts`."""
    if is_hdf5(path):
        raise InputError(
            f"{path} is an HDF5 file, which the table would overwrite. Name a .csv file."
        )
    if path.suffix.lower() in _WORKBOOKS:
        raise InputError(
            f"The table is CSV, not a workbook. Name it {path.with_suffix('.csv')}, which a "
            "spreadsheet opens too."
        )
    # Excel takes a file for UTF-8 only if it is marked so.
    encoding = "ascii" if all(text.isascii() for text in (*header, *texts)) else "utf-8-sig"
    try:
        if not force:
            check_replaceable(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding=encoding, errors="replace", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(header)
            yield writer
        note_written(path)
    except OSError as error:
        raise InputError(f"Cannot write the table {path}: {error.strerror}.") from None


def _output_titles(record: Record, width: int) -> list[str]:
    # The job is slow to load, and so is not asked unless there are names.
    has_names = record.output_names or record.starts[-1]["settings"].get("model", {}).get("outputs")
    if width and has_names:
        titles = record.job.output_names.titles
        if len(titles) == width and not set(titles) & set(record.names):
            return titles
    return [f"output_{index}" for index in range(width)] if width > 1 else ["output"]


def _cell(value: float | str | None) -> float | str:
    if isinstance(value, str):
        return value and as_text(" ".join(without_passwords(value).replace("\0", " ").split()))
    return "" if value is None or math.isnan(value) else value
