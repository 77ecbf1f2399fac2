"""Take the intact runs from a damaged campaign file, and say what is missing."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pfgp_hpc.core import Mask
from pfgp_hpc.errors import InputError
from pfgp_hpc.store import journal, snapshot
from pfgp_hpc.store.isolation import safely
from pfgp_hpc.store.manifest import Manifest
from pfgp_hpc.store.reading import READ_ERRORS, Damaged, conceal_secrets, read_record
from pfgp_hpc.store.record import Columns, Entry, Record
from pfgp_hpc.text import counted, number_ranges

_START_OF_ENTRY = re.compile(rb'(?=[0-9a-f]{8} \{")')


def read_intact_runs(path: Path | str) -> Record:
    """The record or, if its file is damaged, one of its intact runs alone, with `damage` set."""
    try:
        return read_record(path)
    except Damaged as error:
        opening = f"The campaign file {path} is damaged{error.cause}"
    with suppress(*READ_ERRORS, MemoryError), Path(path).open("rb") as source:
        record, end = _from_snapshot(source, Path(path))
        source.seek(end)
        lost_entries = _from_journal(source, record)
        conceal_secrets(record)
        record.damage = [f"{opening}. {_account(record, lost_entries)}"]
        return record
    raise InputError(f"{opening}, and no run can be found in it. Go back to a copy of it.")


def _from_snapshot(source: BinaryIO, path: Path) -> tuple[Record, int]:
    """A record in which each damaged run is pending and has no inputs; and the journal's offset."""
    record, intact = Record(path.absolute()), np.zeros(0, dtype=bool)
    if manifest := Manifest.anywhere(source):
        entries, columns = manifest.entries, manifest.read_columns(source)
        rows, end = manifest.columns["status"][2][0], manifest.length + len(manifest.line)
        intact = _are_intact(columns)
    if not manifest or (rows and not intact.any()):  # A tool may have moved the columns.
        try:
            entries, columns, rows = safely(snapshot.load_runs, source, record)
            intact, end = _are_intact(columns), snapshot.length(source)
        except READ_ERRORS:
            if not manifest:
                raise
    start, model, reasons = entries
    record.apply(start | model)
    _extend(record, rows)
    kept = np.flatnonzero(intact)
    record.apply(reasons)
    record.apply({"changed": {"index": kept} | {k: columns[k][kept] for k in snapshot.RUN_COLUMNS}})
    return record, end


def _are_intact(columns: Columns) -> Mask:
    """(k,), for the k rows that every column still has."""
    rows = min(map(len, columns.values()))
    columns = {name: column[:rows] for name, column in columns.items()}
    if "checksum" not in columns:
        return snapshot.are_plausible(columns)
    return snapshot.run_checksums(columns) == columns["checksum"]


def _from_journal(source: BinaryIO, record: Record) -> int:
    """Apply the sound entries, and return how many are lost."""
    lost = 0
    for entry in _entries(source):
        if entry is None:
            lost += 1
            continue
        if "rows_before" in entry:
            _extend(record, entry["rows_before"])
        elif lost:  # Format 1 numbers its rows only by counting them.
            entry.pop("added", None)
        if "changed" in entry:
            _extend(record, max(entry["changed"]["index"]) + 1)
        record.apply(entry)
    return lost


def _entries(source: BinaryIO) -> Iterator[Entry | None]:
    """None for each that is damaged. A line may be several, if a line end was hit."""
    for line in source:
        if entry := journal.decode(line):
            yield entry
        else:
            parts = filter(None, _START_OF_ENTRY.split(line))
            yield from (journal.decode(part[:-1] + b"\n") for part in parts)


def _extend(record: Record, rows: int) -> None:
    if (more := rows - len(record.evaluations)) > 0:
        record.apply({"added": {"input": np.full((more, len(record.names)), np.nan)}})


def _account(record: Record, lost_entries: int) -> str:
    runs = record.evaluations
    missing = np.flatnonzero(np.isnan(runs.input).any(axis=1))
    record.apply({"changed": {"index": missing, "status": "pending"}})
    finished = counted(int((~runs.pending).sum()), "finished run")
    words = [
        f"It has no checksums, being of format 1, but {finished} could be read."
        if record.version == 1
        else f"It has {finished} intact."
    ]
    if len(missing):
        rows = number_ranges(missing.tolist())
        words.append(f"Missing: {counted(len(missing), 'row')} of {len(runs):,} ({rows}).")
    if lost_entries:
        unfinished = counted(int(runs.pending.sum()) - len(missing), "unfinished point")
        words.append(
            f"Its journal cannot be read in {counted(lost_entries, 'place')}, which may have "
            f"held further runs, or the results of its {unfinished}."
        )
    return " ".join(words if len(words) > 1 else [*words, "No run is known to be missing."])
