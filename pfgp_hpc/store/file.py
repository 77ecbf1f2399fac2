"""The record on disk, whole at every instant.

Bytes that a reader may be looking at are never changed. A change is appended to the journal at the
end of the file, and from time to time the file is replaced, by renaming, with a new snapshot.
"""

import contextlib
import logging
import os
import shutil
import threading
import time
from pathlib import Path

from pfgp_hpc.errors import PfgpError
from pfgp_hpc.store import journal, snapshot
from pfgp_hpc.store.draft import draft_of, finish_rename
from pfgp_hpc.store.reading import Bookmark
from pfgp_hpc.store.record import Record
from pfgp_hpc.store.table import Entry, parts_of

# Snapshots that serve only to keep plain HDF5 readers up to date may take this share of the time
# and write this many bytes a second. The others come at geometrically growing sizes. So the cost
# of all of them is linear in the size and the duration of a campaign.
_TIME_SHARE = 0.05
_BYTES_PER_SECOND = 2e6
# A snapshot waits this long after a change, so that results that arrive together share one.
_GATHERING_SECONDS = 1.0
_SHORT_JOURNAL_BYTES = 4e6


class CampaignFile:
    """Keeps the file at `path` equal to `record`. Only the holder of the driver's lock has one."""

    def __init__(self, path: Path, record: Record, end: int | None, *, brief: bool = False) -> None:
        """It will go on from byte `end` of the file, or write it anew if that is None.

        Until `confirm`, changes stay in memory. A `brief` visit is one of many, so it rewrites a
        large file only once that has doubled.
        """
        self._path, self._record, self._brief = path, record, brief
        self._guard = threading.Lock()
        self._timer: threading.Timer | None = None
        self._descriptor: int | None = None
        self._unwritten = b""
        self._stale = False  # whether the snapshot lacks anything
        self._journal_bytes = 0  # since the last attempt at a snapshot
        self._due = 0.0
        self._end = self._snapshot_bytes = end or 0
        self.bookmark: Bookmark | None = None  # once it is closed, if all was written
        self.is_confirmed = False

    def confirm(self) -> None:
        """Write what has been committed so far, and from now on each change as it comes."""
        with self._guard:
            if not self._end:
                self._replace()
            else:
                with self._path.open("rb") as source:
                    self._snapshot_bytes = snapshot.length(source)
                self._journal_bytes += self._end - self._snapshot_bytes
                self._descriptor = os.open(self._path, os.O_RDWR)
                os.ftruncate(self._descriptor, self._end)
            self.is_confirmed = True
            if self._unwritten:
                self._save()

    def commit(self, entry: Entry) -> None:
        """Apply `entry` to the record, and return once it is on disk."""
        for level, part in parts_of(entry).items():
            if "added" in part:  # so that later rows keep their numbers if a line is damaged
                part["rows_before"] = len(self._record.runs(level))
        line = journal.encode(entry)
        with self._guard:
            self._record.apply(entry)
            self._unwritten += line
            self._journal_bytes += len(line)
            if not self._stale:
                self._due = max(self._due, time.monotonic() + _GATHERING_SECONDS)
            self._stale = True
            if self.is_confirmed:
                self._save()

    def _save(self) -> None:
        try:
            if self._is_in_place():
                self._append()
            else:
                self._replace()
        except OSError as error:
            raise PfgpError(
                f"Cannot write to {self._path}: {error.strerror}. What was stored before is "
                "safe. Make room, or move the file, and run the same command to resume."
            ) from None
        wait = self._due - time.monotonic()
        is_long = self._journal_bytes > max(self._snapshot_bytes, _SHORT_JOURNAL_BYTES)
        if is_long or (wait <= 0 and not self._brief):
            self._refresh()
        elif self._timer is None and not self._brief:
            self._timer = threading.Timer(wait, self._refresh_when_due)
            self._timer.daemon = True
            self._timer.start()

    def refresh(self) -> None:
        with self._guard:
            self._refresh()

    def close(self) -> None:
        if not self.is_confirmed:
            return
        with self._guard:
            may_lag = self._brief and self._end > _SHORT_JOURNAL_BYTES
            if not may_lag and not self._refresh():
                logging.getLogger(__name__).warning(
                    "%s could not be rewritten. pfgp reads all that is stored in it, but other "
                    "HDF5 programs will miss the latest rows until it is run again.",
                    self._path,
                )
            self._stale = False
            if self._descriptor is not None:
                if not self._unwritten:
                    self.bookmark = Bookmark.of(self._record, self._descriptor, self._end)
                os.close(self._descriptor)
                self._descriptor = None

    def _is_in_place(self) -> bool:
        """False if the file was moved or deleted. Refuses to write over another driver's file."""
        try:
            found = self._path.stat()
        except FileNotFoundError:
            return False
        if self._descriptor is None or not os.path.samestat(found, os.fstat(self._descriptor)):
            self._stale = False
            raise PfgpError(f"Another program has replaced {self._path}, so this run stops.")
        return True

    def _append(self) -> None:
        # After a failed write this starts from the same place, and so covers what that left.
        assert self._descriptor is not None
        _write(self._descriptor, memoryview(self._unwritten), self._end)
        self._end, self._unwritten = self._end + len(self._unwritten), b""

    def _refresh_when_due(self) -> None:
        with self._guard:
            if self._timer is threading.current_thread():
                self._refresh()

    def _refresh(self) -> bool:
        """Try to bring the snapshot up to date. If that fails, the journal still holds all."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._stale:
            with contextlib.suppress(OSError, PfgpError, MemoryError):
                self._is_in_place()
                self._replace()
        return not self._stale

    def _replace(self) -> None:
        began = time.monotonic()
        image = snapshot.dump(self._record)
        try:
            finish_rename(self._path)  # of an attempt that failed, whose draft must not be lost
            descriptor = self._write_draft(image)
            self._rename_draft(descriptor)
            self._end, self._unwritten, self._stale = len(image), b"", False
            _sync_folder(self._path.parent)
        finally:
            now = time.monotonic()
            self._due = now + max((now - began) / _TIME_SHARE, len(image) / _BYTES_PER_SECOND)
            self._snapshot_bytes, self._journal_bytes = len(image), 0

    def _write_draft(self, image: memoryview) -> int:
        """Returns its descriptor."""
        draft = draft_of(self._path)
        draft.unlink(missing_ok=True)
        descriptor = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        try:
            with contextlib.suppress(OSError):
                shutil.copymode(self._path, draft)
            _write(descriptor, image, 0)
        except OSError:
            os.close(descriptor)
            draft.unlink(missing_ok=True)
            raise
        return descriptor

    def _rename_draft(self, descriptor: int) -> None:
        draft, previous = draft_of(self._path), self._descriptor
        # On NFS the rename is then one step, unless a reader on this node has the file open.
        if previous is not None:
            self._descriptor = None
            os.close(previous)
        try:
            draft.replace(self._path)
        except OSError:
            os.close(descriptor)
            if self._path.exists():
                self._descriptor = None if previous is None else os.open(self._path, os.O_RDWR)
                draft.unlink(missing_ok=True)
            raise
        self._descriptor = descriptor


def _write(descriptor: int, data: memoryview, offset: int) -> None:
    written = 0
    while written < len(data):
        written += os.pwrite(descriptor, data[written : written + 2**30], offset + written)
    os.fsync(descriptor)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, on the file systems that allow it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
