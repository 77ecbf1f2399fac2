"""A whole record as plain HDF5, with checksums."""

import io
import json
import zlib
from collections.abc import Iterable
from typing import BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.errors import InputError
from pfgp_hpc.store import manifest
from pfgp_hpc.store.journal import to_json
from pfgp_hpc.store.record import Gradient, Record, gradient_columns
from pfgp_hpc.store.table import COLUMNS, Columns, Entry, RunTable, at_level

FORMAT = "pfgp-hpc campaign"
FORMAT_VERSION = 3
SIGNATURE = b"\x89HDF\r\n\x1a\n"

# Few rows have these, so they are stored apart.
_CRASH_COLUMNS = ("reason", "log")
_SPARSE = ("id", "seed")  # likewise, where they are not 0
# The outputs come last, so that a file which is cut among them keeps its first runs whole.
RUN_COLUMNS = (
    *(name for name in COLUMNS if name not in (*_CRASH_COLUMNS, "shapes", *_SPARSE, "output")),
    "output",
)
_HISTORY = tuple(f"history/{name}" for name in ("evaluations", "seconds", "state", "details"))
_BESIDE_RUNS = ("failures/row", "failures/reason", "failures/log", "asked/row", "asked/input")
_OPTIONAL = ("shapes/row", "shapes/text", "ids/row", "ids/id", "seeds/row", "seeds/seed")
_GRADIENTS = ("row", *Gradient._fields)
_MANIFEST_SPARE_BYTES = 2000
_BLOCK_BYTES = 2**22

# By level: what is left of the columns of its runs, and how many rows they had.
Remains = dict[int, tuple[Columns, int]]


def dump(record: Record) -> memoryview:
    """The bytes of an HDF5 file and its manifest.

    They are made in memory, as HDF5 can crash when a write fails.
    """
    tables, image = record.tables, io.BytesIO()
    levels = {level: table.evaluations for level, table in tables.items()}
    # So that a lack of memory shows here, and not in the middle of HDF5's work.
    sizes = (1.3 * (r.input.nbytes + r.output.nbytes) + 200 * len(r) for r in levels.values())
    np.empty(int(sum(sizes)), np.uint8)
    entries: list[Entry] = [{"start": record.starts[-1]}, {"model": record.model}]
    for level, runs in levels.items():
        crashed = np.flatnonzero(runs.crashed)
        reasons = {"index": crashed.tolist(), "reason": [*map(_storable, runs.reason[crashed])]}
        entries.append(at_level(level, {"changed": reasons}))
    with h5py.File(image, "w") as file:
        spare = _MANIFEST_SPARE_BYTES * len(tables)
        file["manifest"] = np.zeros(len(to_json(entries)) + spare, np.uint8)
        for level, table in tables.items():
            _dump_runs(table, file.require_group(f"/{_prefix(level)}"), len(record.names))
        file["input_names"] = _texts(record.names)
        for name, column in gradient_columns(record.gradients).items() if record.gradients else ():
            file[f"gradients/{name}"] = _texts(column) if column.dtype.kind == "U" else column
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
        _dump_history(record, file.create_group("history"))
        file.attrs["checksum"] = _checksum_of_the_rest(file)
        place = [file["manifest"].id.get_offset(), file["manifest"].size]
        layouts = {
            str(level): {
                name: [data.id.get_offset() or 0, data.dtype.str, list(data.shape)]
                for name, data in file[f"{_prefix(level)}evaluations"].items()
            }
            for level in tables
        }
    end = length(image)
    checksum = manifest.checksum(image, place, end)
    line = manifest.Manifest(
        entries=entries,
        columns=layouts.pop("0"),
        place=place,
        length=end,
        checksum=checksum,
        cheaper=layouts,
    ).line
    for offset in (place[0], end):
        image.seek(offset)
        image.write(line)
    return image.getbuffer()


def _prefix(level: int) -> str:
    """A cheaper level's runs are laid out as the full model's, in a group of their own."""
    return f"cheaper/{level}/" if level else ""


def _levels(file: h5py.File) -> list[int]:
    return [0, *sorted(map(int, file.get("cheaper", ())))]


def _dump_runs(table: RunTable, group: h5py.Group, inputs: int) -> None:
    runs = table.evaluations
    columns = {
        name: getattr(runs, name).astype(COLUMNS[name][0].replace("U", "S"), copy=False)
        for name in RUN_COLUMNS
    }
    for name, column in ({"checksum": run_checksums(columns)} | columns).items():
        group[f"evaluations/{name}"] = column
    group["failures/row"] = rows = np.flatnonzero(runs.crashed)
    for name in _CRASH_COLUMNS:
        group[f"failures/{name}"] = _texts(getattr(runs, name)[rows])
    if len(rows := np.flatnonzero(runs.shapes != "")):
        group["shapes/row"], group["shapes/text"] = rows, _texts(runs.shapes[rows])
    for name in _SPARSE:
        if len(rows := np.flatnonzero(column := getattr(runs, name))):
            group[f"{name}s/row"], group[f"{name}s/{name}"] = rows, column[rows]
    group["asked/row"] = np.array([*table.asked], dtype=int)
    group["asked/input"] = np.reshape([*table.asked.values()], (-1, inputs))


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


def run_checksums(columns: Columns) -> NDArray[np.uint32]:
    """(n,): the CRC-32 of each row of the `RUN_COLUMNS`, begun from the row's number."""
    parts = [columns[name] for name in RUN_COLUMNS]
    sums = np.empty(len(parts[0]), np.uint32)
    step = 1 + _BLOCK_BYTES * len(sums) // (1 + sum(part.nbytes for part in parts))
    for first in range(0, len(sums), step):
        rows = range(first, min(first + step, len(sums)))
        blocks = (np.ascontiguousarray(part[first : rows.stop]) for part in parts)
        data = np.hstack([np.frombuffer(b.tobytes(), "u1").reshape(len(b), -1) for b in blocks])
        sums[first : rows.stop] = [*map(zlib.crc32, data, rows)]
    return sums


def _checksum_of_the_rest(file: h5py.File) -> int:
    """Of all that `load` reads beside the runs. It holds however a tool has repacked the file."""
    value = zlib.crc32(file.attrs["model"].encode())
    gradients = [f"gradients/{name}" for name in _GRADIENTS] if "gradients" in file else []
    beside = [_prefix(level) + name for level in _levels(file) for name in _BESIDE_RUNS]
    optional = [_prefix(level) + name for level in _levels(file) for name in _OPTIONAL]
    beside += [name for name in optional if name in file]
    values = [f"values/{key}" for key in file["values"]]
    for name in ("starts", *beside, *_HISTORY, *gradients, *values):
        data = _dataset(file, name)[()]
        is_text = isinstance(data, bytes) or data.dtype == object
        content = b"\0".join([data] if isinstance(data, bytes) else data) if is_text else data
        value = zlib.crc32(content, zlib.crc32(name.encode(), value))
    return value


def load(source: BinaryIO, record: Record, *, verify: bool = True) -> None:
    """Fill an empty record. Given an open file rather than a name, HDF5 takes no lock."""
    with h5py.File(source, "r") as file:
        record.version = _version(file, record)
        for start in _dataset(file, "starts")[()]:
            record.apply({"start": json.loads(start)})
        record.apply({"model": json.loads(file.attrs["model"])})
        values = {key: json.loads(_dataset(file, f"values/{key}")[()]) for key in file["values"]}
        record.apply({"values": values})
        verify &= record.version > 1
        if verify and _checksum_of_the_rest(file) != file.attrs["checksum"]:
            raise ValueError("its job or history does not match its checksum")
        for level in _levels(file):
            _load_runs_of(level, file, record, verify)
        if "gradients" in file:
            stored = {name: _dataset(file, f"gradients/{name}") for name in _GRADIENTS}
            read = {k: (d.asstr() if d.dtype == object else d)[()] for k, d in stored.items()}
            record.apply({"gradients": read})
        history = (_dataset(file, name)[()] for name in _HISTORY)
        for evaluations, seconds, state, details in zip(*history, strict=True):
            row = {"evaluations": int(evaluations), "seconds": float(seconds)}
            record.apply({"iteration": row | {"state": json.loads(state)} | json.loads(details)})


def _load_runs_of(level: int, file: h5py.File, record: Record, verify: bool) -> None:
    def read(name: str) -> np.ndarray:
        return _dataset(file, _prefix(level) + name)[()]

    columns = {name: read(f"evaluations/{name}") for name in RUN_COLUMNS}
    if verify and not np.array_equal(run_checksums(columns), read("evaluations/checksum")):
        raise ValueError("a run does not match its checksum")
    if record.version == 1 and not are_plausible(columns).all():
        raise ValueError("a run has no inputs or no status")
    record.apply(at_level(level, {"added": columns}))
    record.apply(at_level(level, {"changed": _crashes(file, level)}))
    if f"{_prefix(level)}shapes" in file:
        shapes = {"index": read("shapes/row"), "shapes": [t.decode() for t in read("shapes/text")]}
        record.apply(at_level(level, {"changed": shapes}))
    for name in _SPARSE:
        if f"{_prefix(level)}{name}s" in file:
            changed = {"index": read(f"{name}s/row"), name: read(f"{name}s/{name}")}
            record.apply(at_level(level, {"changed": changed}))
    if record.version != 1:
        rows = read("asked/row").tolist()
        record.tables[level].asked = dict(zip(rows, read("asked/input"), strict=True))


def load_runs(source: BinaryIO, record: Record) -> tuple[list[Entry], Remains]:
    """The entries and the runs, as a manifest would give them."""
    size = manifest.size_of(source)
    source.seek(0)
    # HDF5 refuses a file that is short of its stated length, which damage may have made huge.
    padded = io.BytesIO(source.read().ljust(min(length(source), 4 * size), b"\0"))
    with h5py.File(padded, "r") as file:
        record.version, remains = _version(file, record), {}
        start = json.loads(_dataset(file, "starts")[-1])
        entries = [{"start": start}, {"model": json.loads(file.attrs["model"])}]
        for level in _levels(file):
            columns = {}
            for name in (*RUN_COLUMNS, "checksum") if record.version > 1 else RUN_COLUMNS:
                data = _dataset(file, f"{_prefix(level)}evaluations/{name}")
                left = max(size - (data.id.get_offset() or 0), 0)
                is_cut = data.chunks is None and left < data.nbytes
                columns[name] = data[: len(data) * left // data.nbytes if is_cut else None]
            remains[level] = columns, len(data)
            entries.append(at_level(level, {"changed": _crashes(file, level)}))
        return entries, remains


def are_plausible(columns: Columns) -> NDArray[np.bool_]:
    """(n,): all that can be checked of runs that have no checksums."""
    has_status = np.isin(columns["status"], [b"ok", b"failed", b"pending"])
    return has_status & np.isfinite(columns["input"]).all(axis=1)


def _version(file: h5py.File, record: Record) -> int:
    if str(file.attrs.get("format")) != FORMAT:
        raise InputError(f"{record.path} is an HDF5 file, but not a campaign file of pfgp.")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{record.path} has format version {version}, and this pfgp reads only up to "
            f"{FORMAT_VERSION}. Upgrade pfgp-hpc to open it."
        )
    return version


def _crashes(file: h5py.File, level: int) -> Columns:
    group = f"{_prefix(level)}failures"
    texts = {name: _dataset(file, f"{group}/{name}").asstr()[()] for name in _CRASH_COLUMNS}
    return {"index": _dataset(file, f"{group}/row")[()], **texts}


def _dataset(file: h5py.File, name: str) -> h5py.Dataset:
    """HDF5 can take a dataset from other files, which a campaign file must not make it read."""
    found = file
    for part in name.split("/"):
        if not isinstance(found.get(part, getlink=True), h5py.HardLink):
            raise ValueError(f"it does not hold {name}")
        found = found[part]
    if not isinstance(found, h5py.Dataset) or found.is_virtual or found.external:
        raise ValueError(f"it does not hold {name}")
    return found


def length(source: BinaryIO) -> int:
    """Where the HDF5 part of a file ends: the end-of-file address in its superblock."""
    source.seek(0)
    superblock = source.read(64).ljust(64, b"\xff")
    offset = {0: 40, 1: 44}.get(superblock[len(SIGNATURE)], 28)  # by the superblock's version
    return int.from_bytes(superblock[offset : offset + 8], "little")
