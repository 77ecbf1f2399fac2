"""What it takes to check a snapshot, and to find its runs, without the HDF5 library.

That library can crash or hang on a damaged file, and gives nothing of one that is cut short. The
manifest is a line like the journal's. One copy is near the start of the snapshot, and the
other follows it.
"""

import mmap
import os
import zlib
from dataclasses import asdict, dataclass, field
from typing import Any, BinaryIO, Self

import numpy as np

from pfgp_hpc.store import journal
from pfgp_hpc.store.table import Columns, Entry

_MARK = b' {"manifest":'
_HEAD_BYTES = 2**16
_BLOCK_BYTES = 2**22


@dataclass(frozen=True, kw_only=True)
class Manifest:
    entries: list[Entry]  # the job, the model and the reasons for crashes
    columns: dict[str, list[Any]]  # of the runs: each one's offset, type and shape
    place: list[int]  # the offset and size of the first copy
    length: int  # of the snapshot
    checksum: int  # of the snapshot but for the first copy
    cheaper: dict[str, dict[str, list[Any]]] = field(default_factory=dict)  # `columns`, by level

    @classmethod
    def at(cls, source: BinaryIO, offset: int) -> Self | None:
        """The copy whose line starts at `offset`, if there is a sound one."""
        if not 0 <= offset < size_of(source):
            return None
        source.seek(offset)
        if source.read(journal.CHECKSUM_BYTES + len(_MARK)).endswith(_MARK):
            source.seek(offset)
            if entry := journal.decode(source.readline()):
                return cls(**entry["manifest"])
        return None

    @classmethod
    def first(cls, source: BinaryIO) -> Self | None:
        source.seek(0)
        return cls.at(source, source.read(_HEAD_BYTES).find(_MARK) - journal.CHECKSUM_BYTES)

    @classmethod
    def anywhere(cls, source: BinaryIO) -> Self | None:
        if (found := cls.first(source)) or not size_of(source):
            return found
        with mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ) as whole:
            return cls.at(source, whole.rfind(_MARK) - journal.CHECKSUM_BYTES)

    @property
    def line(self) -> bytes:
        stated = {key: value for key, value in asdict(self).items() if key != "cheaper" or value}
        return journal.encode({"manifest": stated})

    def describes(self, source: BinaryIO) -> bool:
        """Whether every byte of the snapshot is as it was written."""
        return checksum(source, self.place, self.length) == self.checksum

    def is_at_its_place(self, source: BinaryIO) -> bool:
        source.seek(self.place[0])
        return source.read(self.place[1]).rstrip(b"\0") == self.line

    def layout(self, level: int) -> dict[str, list[Any]]:
        return self.cheaper[str(level)] if level else self.columns

    def read_columns(self, source: BinaryIO, level: int) -> Columns:
        """As many rows of each as the file still has."""
        columns = {}
        for name, (offset, kind, (rows, *width)) in self.layout(level).items():
            row_bytes = np.dtype(kind).itemsize * int(np.prod(width))
            source.seek(offset)
            data = source.read(rows * row_bytes)
            rows = len(data) // row_bytes if row_bytes else rows
            data_of_rows = memoryview(data)[: rows * row_bytes]
            columns[name] = np.frombuffer(data_of_rows, kind).reshape(rows, *width)
        return columns


def checksum(source: BinaryIO, place: list[int], length: int) -> int:
    """The CRC-32 of the first `length` bytes, without the manifest's own `place`."""
    value = 0
    for start, end in ((0, place[0]), (sum(place), length)):
        source.seek(start)
        while start < end and (block := source.read(min(end - start, _BLOCK_BYTES))):
            value, start = zlib.crc32(block, value), start + len(block)
    return value


def size_of(source: BinaryIO) -> int:
    return source.seek(0, os.SEEK_END)
