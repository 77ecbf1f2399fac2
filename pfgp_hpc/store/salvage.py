"""Take the intact runs from a damaged campaign file, and say what is missing."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pfgp_hpc.core import Mask, Rows
from pfgp_hpc.errors import InputError
from pfgp_hpc.store import journal, snapshot
from pfgp_hpc.store.draft import stored_at
from pfgp_hpc.store.isolation import safely
from pfgp_hpc.store.manifest import Manifest
from pfgp_hpc.store.reading import READ_ERRORS, Damaged, read_record
from pfgp_hpc.store.record import Record
from pfgp_hpc.store.table import Columns, Entry, at_level, parts_of
from pfgp_hpc.store.upgrade import upgrade
from pfgp_hpc.text import counted, number_ranges

_START_OF_ENTRY = re.compile(rb'(?=[0-9a-f]{8} \{")')


def read_intact_runs(path: Path | str) -> Record:
    """The record or, if its file is damaged, one of its intact runs alone, with `damage` set."""
    try:
        return read_record(path)
    except Damaged as error:
        opening = f"The campaign file {path} is damaged{error.cause}"
    with suppress(*READ_ERRORS, MemoryError), stored_at(Path(path)).open("rb") as source:
        record, end = _from_snapshot(source, Path(path))
        source.seek(end)
        lost_entries = _from_journal(source, record)
        upgrade(record)
        record.damage = [f"{opening}. {_account(record, lost_entries)}"]
        return record
    raise InputError(f"{opening}, and no run can be found in it. Go back to a copy of it.")


def _from_snapshot(source: BinaryIO, path: Path) -> tuple[Record, int]:
    """A record in which each damaged run is pending and has no inputs; and the journal's offset."""
    record, remains = Record(path.absolute()), {}
    if manifest := Manifest.anywhere(source):
        entries, end = manifest.entries, manifest.length + len(manifest.line)
        for level in (0, *map(int, manifest.cheaper)):
            rows = manifest.layout(level)["status"][2][0]
            remains[level] = manifest.read_columns(source, level), rows
    # A tool may have moved the columns.
    if not manifest or (remains[0][1] and not _are_intact(remains[0][0]).any()):
        try:
            entries, remains = safely(snapshot.load_runs, source, record)
            end = snapshot.length(source)
        except READ_ERRORS:
            if not manifest:
                raise
    start, model, *reasons = entries
    record.apply(start | model)
    for level, (columns, rows) in remains.items():
        _extend(record, level, rows)
        kept = np.flatnonzero(_are_intact(columns))
        intact = {"index": kept} | {name: columns[name][kept] for name in snapshot.RUN_COLUMNS}
        record.apply(at_level(level, {"changed": intact}))
    for entry in reasons:
        record.apply(entry)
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
        for level, part in parts_of(entry).items():
            if "rows_before" in part:
                _extend(record, level, part["rows_before"])
            elif lost:  # Format 1 numbers its rows only by counting them.
                part.pop("added", None)
            if "changed" in part:
                _extend(record, level, max(part["changed"]["index"]) + 1)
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


def _extend(record: Record, level: int, rows: int) -> None:
    if (more := rows - len(record.runs(level))) > 0:
        blank = {"input": np.full((more, len(record.names)), np.nan)}
        record.apply(at_level(level, {"added": blank}))


def _missing(record: Record, level: int) -> Rows:
    """The rows that have no inputs, which are made pending."""
    rows = np.flatnonzero(np.isnan(record.runs(level).input).any(axis=1))
    record.apply(at_level(level, {"changed": {"index": rows, "status": "pending"}}))
    return rows


def _account(record: Record, lost_entries: int) -> str:
    runs, missing = record.evaluations, _missing(record, 0)
    finished = counted(int((~runs.pending).sum()), "finished run")
    words = [
        f"It has no checksums, being of format 1, but {finished} could be read."
        if record.version == 1
        else f"It has {finished} intact."
    ]
    if len(missing):
        rows = number_ranges(missing.tolist())
        words.append(f"Missing: {counted(len(missing), 'row')} of {len(runs):,} ({rows}).")
    for level in record.cheaper:
        if lost := len(_missing(record, level)):
            words.append(f"Missing of cheaper level {level}: {counted(lost, 'row')}.")
    if lost_entries:
        unfinished = counted(int(runs.pending.sum()) - len(missing), "unfinished point")
        words.append(
            f"Its journal cannot be read in {counted(lost_entries, 'place')}, which may have "
            f"held further runs, or the results of its {unfinished}."
        )
    return " ".join(words if len(words) > 1 else [*words, "No run is known to be missing."])
