"""The changes since the last snapshot: a line of JSON each, after its checksum."""

import base64
import dataclasses
import json
import zlib
from typing import Any

import numpy as np

from pfgp_hpc.store.table import Entry, parts_of

_TABLES = ("added", "changed", "gradients")
_MATRICES = ("input", "output", "slopes")
CHECKSUM_BYTES = 8


def to_json(value: Any) -> str:
    """JSON text of `value`, which may hold dataclasses and NumPy values."""
    return json.dumps(value, default=_simplify, separators=(",", ":"))


def _simplify(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    raise TypeError(f"{type(value).__name__} cannot be stored as JSON")


def encode(entry: Entry) -> bytes:
    text = to_json(_packed(entry)).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def decode(line: bytes) -> Entry | None:
    """The entry on a line, or None if the line is incomplete or damaged."""
    text = line[CHECKSUM_BYTES + 1 : -1]
    if not line.endswith(b"\n") or not line.startswith(b"%08x " % zlib.crc32(text)):
        return None
    entry = json.loads(text)
    for part in parts_of(entry).values():
        for columns in (part[table] for table in part.keys() & _TABLES):
            columns |= {name: _unpack(columns[name]) for name in columns.keys() & _MATRICES}
    return entry


def _packed(entry: Entry) -> Entry:
    entry = dict(entry)
    for table in entry.keys() & _TABLES:
        columns = entry[table]
        entry[table] = columns | {name: _pack(columns[name]) for name in columns.keys() & _MATRICES}
    if "cheaper" in entry:
        entry["cheaper"] = {level: _packed(part) for level, part in entry["cheaper"].items()}
    return entry


def _pack(matrix: np.ndarray) -> dict[str, Any]:
    """Decimal digits would take twenty times as long to write."""
    data = base64.b64encode(matrix.astype("<f8", copy=False).tobytes()).decode()
    return {"shape": matrix.shape, "data": data}


def _unpack(packed: dict[str, Any]) -> np.ndarray:
    return np.frombuffer(base64.b64decode(packed["data"]), "<f8").reshape(packed["shape"])
