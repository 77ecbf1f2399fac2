"""A whole record as plain HDF5."""

import io
import json
from collections.abc import Iterable
from typing import BinaryIO

import h5py
import numpy as np

from pfgp_hpc.errors import InputError
from pfgp_hpc.store.journal import to_json
from pfgp_hpc.store.record import COLUMNS, Record

FORMAT = "pfgp-hpc campaign"
FORMAT_VERSION = 2
SIGNATURE = b"\x89HDF\r\n\x1a\n"

# Few rows have these, so they are stored apart.
_CRASH_COLUMNS = ("reason", "log")


def dump(record: Record) -> memoryview:
    """The bytes of an HDF5 file. They are made in memory, as HDF5 can crash when a write fails."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs["format"] = FORMAT
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["versions"] = to_json(record.versions)
        file.attrs["model"] = to_json(record.model)
        file["job"] = _storable(record.starts[-1]["text"])
        file["settings"] = to_json(record.starts[-1]["settings"])
        file["starts"] = _texts(map(to_json, record.starts))
        values = file.create_group("values")
        for key, value in record.values.items():
            values[key] = to_json(value)
        _dump_evaluations(record, file)
        _dump_history(record, file.create_group("history"))
    return image.getbuffer()


def _dump_evaluations(record: Record, file: h5py.File) -> None:
    runs = record.evaluations
    for name, (kind, _) in COLUMNS.items():
        if name not in _CRASH_COLUMNS:
            file[f"evaluations/{name}"] = getattr(runs, name).astype(
                kind.replace("U", "S"), copy=False
            )
    file["input_names"] = _texts(record.names)
    file["failures/row"] = rows = np.flatnonzero(runs.crashed)
    for name in _CRASH_COLUMNS:
        file[f"failures/{name}"] = _texts(getattr(runs, name)[rows])


def _dump_history(record: Record, group: h5py.Group) -> None:
    rows = record.history
    group["evaluations"] = np.array([row.evaluations for row in rows], dtype=int)
    for name in ("estimate", "lower", "upper"):
        group[name] = np.array([getattr(row.assessment.interval, name) for row in rows], float)
    group["seconds"] = np.array([row.seconds for row in rows], dtype=float)
    group["question"] = np.zeros(len(rows), dtype=int)
    for start in record.starts:
        if start["question"] and start["iterations"] < len(rows):
            group["question"][start["iterations"] :] = start["question"]
    group["state"] = _texts(to_json(row.state) for row in rows)
    group["details"] = _texts(to_json({"assessment": r.assessment, "notes": r.notes}) for r in rows)
    for name in {name for row in rows for name in row.assessment.figures} - set(group):
        group[name] = np.array([row.assessment.figures.get(name, np.nan) for row in rows], float)


def _storable(text: str) -> str:
    """HDF5 strings are UTF-8 and end at the first NUL."""
    return text.replace("\0", "\N{REPLACEMENT CHARACTER}").encode(errors="replace").decode()


def _texts(texts: Iterable[str]) -> np.ndarray:
    return np.array([_storable(text) for text in texts], dtype=h5py.string_dtype())


def load(source: BinaryIO, record: Record) -> None:
    """Fill an empty record. Given an open file rather than a name, HDF5 takes no lock."""
    with h5py.File(source, "r") as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError(f"{record.path} is an HDF5 file, but not a campaign file of pfgp.")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{record.path} has format version {version}, and this pfgp reads only up to "
                f"{FORMAT_VERSION}. Upgrade pfgp-hpc to open it."
            )
        for start in file["starts"][()]:
            record.apply({"start": json.loads(start)})
        record.apply({"model": json.loads(file.attrs["model"])})
        record.apply({"values": {key: json.loads(x[()]) for key, x in file["values"].items()}})
        kept = (name for name in COLUMNS if name not in _CRASH_COLUMNS)
        record.apply({"added": {name: file[f"evaluations/{name}"][()] for name in kept}})
        crashes = {name: file[f"failures/{name}"].asstr()[()] for name in _CRASH_COLUMNS}
        record.apply({"changed": {"index": file["failures/row"][()], **crashes}})
        history = (file[f"history/{k}"][()] for k in ("evaluations", "seconds", "state", "details"))
        for evaluations, seconds, state, details in zip(*history, strict=True):
            row = {"evaluations": int(evaluations), "seconds": float(seconds)}
            record.apply({"iteration": row | {"state": json.loads(state)} | json.loads(details)})


def length(source: BinaryIO) -> int:
    """Where the HDF5 part of a file ends: the end-of-file address in its superblock."""
    source.seek(0)
    superblock = source.read(64)
    offset = {0: 40, 1: 44}.get(superblock[len(SIGNATURE)], 28)  # by the superblock's version
    return int.from_bytes(superblock[offset : offset + 8], "little")
