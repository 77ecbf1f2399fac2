"""Read a campaign file, and notice any damage to it."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self

from pfgp_hpc.errors import InputError
from pfgp_hpc.store import journal, snapshot
from pfgp_hpc.store.draft import stored_at
from pfgp_hpc.store.isolation import safely
from pfgp_hpc.store.manifest import Manifest, size_of
from pfgp_hpc.store.record import Record
from pfgp_hpc.store.upgrade import upgrade

# What reading a damaged file can raise, in HDF5, in JSON, or in making sense of either.
READ_ERRORS = (OSError, LookupError, ValueError, TypeError, RuntimeError, ArithmeticError)
_READ_ATTEMPTS = 5
_BOOKMARK_BYTES = 4096

_TORN = (
    "The campaign file ends in the middle of an entry, which was left out. A kill or a full disk "
    "can do that, and then no finished run is lost. If the file is a copy, it may be cut short."
)
_SHORT = (
    "The campaign file has lost its end, or has been written to by another program. What it "
    "holds passes its checksums, but it lacks any runs that only its journal had."
)
_SPOTTED = "The campaign file is damaged, in a part that it has twice. Nothing is lost."


class Damaged(InputError):
    """A campaign file that is not as it was written. Its intact runs can still be read."""

    def __init__(self, path: Path, cause: str, advice: str = "") -> None:
        self.cause = cause
        super().__init__(
            f"The campaign file {path} is damaged{cause}. `pfgp export` writes its intact runs to "
            "a table, and `pfgp run JOB --import FILE --output NEW.h5` goes on from them." + advice
        )


@dataclass(frozen=True)
class Bookmark:
    """A record, and the place in its file up to which it has been read."""

    record: Record
    end: int
    # They hold a checksum or a time, so no other file has them at that place.
    last_bytes: bytes

    @classmethod
    def of(cls, record: Record, descriptor: int, end: int) -> Self:
        size = min(end, _BOOKMARK_BYTES)
        return cls(record, end, os.pread(descriptor, size, end - size))


def read_record(path: Path | str) -> Record:
    """Read a campaign file. This takes no lock, and is safe while a driver writes."""
    return read_to_end(Path(path))[0]


def is_hdf5(path: Path) -> bool:
    """Also true of a campaign file whose first bytes are damaged."""
    try:
        if not stored_at(path).is_file():  # looking into a pipe would use it up
            return False
        with stored_at(path).open("rb") as source:
            if _has_signature(source):
                return True
            return bool((Manifest.anywhere if path.suffix == ".h5" else Manifest.first)(source))
    except OSError:
        return False


def read_to_end(path: Path, bookmark: Bookmark | None = None) -> tuple[Record, int | None]:
    """The record, and how many bytes of the file hold it; None if it should be written anew.

    If the file has only grown since `bookmark`, that one's record is brought up to date.
    """
    for attempts_left in reversed(range(_READ_ATTEMPTS)):
        with _explained(path, may_retry=attempts_left > 0), stored_at(path).open("rb") as source:
            mark, bookmark = bookmark, None
            if mark and mark == Bookmark.of(mark.record, source.fileno(), mark.end):
                return mark.record, _follow_journal(source, mark.end, mark.record, path)
            return _read(source, path)
    raise AssertionError("the last attempt returns or raises")


@contextmanager
def _explained(path: Path, *, may_retry: bool) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        if may_retry:  # A draft may have been renamed meanwhile.
            return
        raise InputError(f"The campaign file {path} does not exist.") from None
    except MemoryError:
        raise InputError(f"There is not enough memory to read the campaign file {path}.") from None
    except READ_ERRORS as error:
        code = getattr(error, "errno", None)
        if code == errno.ESTALE and may_retry:  # NFS: replaced from another node meanwhile
            return
        if code:
            message = f"The campaign file {path} cannot be read: {os.strerror(code)}."
            raise InputError(message) from None
        raise Damaged(path, f" ({error})") from None


def _read(source: BinaryIO, path: Path) -> tuple[Record, int | None]:
    record, end = Record(path.absolute()), snapshot.length(source)
    manifest = Manifest.first(source) or Manifest.at(source, end)
    if not manifest and not is_hdf5(path):
        raise InputError(f"{path} is not a campaign file. Give the .h5 file that `pfgp run` wrote.")
    is_followed = manifest is not None and Manifest.at(source, manifest.length) is not None
    is_sound = manifest is not None and manifest.describes(source)
    if is_sound:
        snapshot.load(source, record, verify=False)
    elif is_followed or not _has_signature(source):
        raise Damaged(path, " (it does not match its checksum)")
    elif size_of(source) < end:
        raise Damaged(path, " (it is cut short)")
    else:
        safely(snapshot.load, source, record)

    if manifest and is_sound:
        end += len(manifest.line)
        if size_of(source) < end:
            record.damage.append(_SHORT)
        elif not (is_followed and manifest.is_at_its_place(source)):
            record.damage.append(_SPOTTED)
    is_as_written = is_sound and not record.damage and record.version == snapshot.FORMAT_VERSION
    end = _follow_journal(source, end, record, path)
    upgrade(record)
    return record, end if is_as_written else None


def _follow_journal(source: BinaryIO, end: int, record: Record, path: Path) -> int:
    """Apply the entries from byte `end` on, and return where they end."""
    source.seek(end)
    for line in source:
        if (entry := journal.decode(line)) is None:
            # Only the last entry can have been cut off, and then it was never acted on. After a
            # power cut, some of its blocks may hold zeros.
            is_whole = line.endswith(b"\n") or journal.decode(line[:-1] + b"\n") is not None
            if is_whole and (b"\0" not in line or any(map(journal.decode, source))):
                advice = (
                    " To keep its history and repeat the later runs, make a copy and cut the file "
                    f"there: truncate -s {end} FILE"
                )
                raise Damaged(path, f" after byte {end}", advice)
            record.damage.append(_TORN)
            break
        record.apply(entry)
        end += len(line)
    return end


def _has_signature(source: BinaryIO) -> bool:
    source.seek(0)
    return source.read(len(snapshot.SIGNATURE)) == snapshot.SIGNATURE
