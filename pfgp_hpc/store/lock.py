"""One driver to a campaign file.

The driver locks a small file beside the record, and the kernel frees that lock however the driver
dies. Some shared file systems have no locks, or keep each node's to itself, so the driver also
writes a heartbeat into that file.
"""

import contextlib
import errno
import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pfgp_hpc.errors import ANOTHER_FILE, InputError

HEARTBEAT_SECONDS = 1.0
# How long a driver on another node may be silent before it counts as dead.
SILENCE_SECONDS = 8.0
# How far the clocks of two nodes are trusted to agree.
_CLOCK_SLACK_SECONDS = 90.0
_NOTE_BYTES = 512

# A POSIX lock does not exclude its own process, which also loses it by closing any handle on it.
_held: set[Path] = set()


@contextlib.contextmanager
def sole_driver(record: Path) -> Iterator[None]:
    """Be the only driver of `record`, or raise InputError."""
    path = _lock_path(record)
    if path in _held:
        raise _refusal(record, {"pid": os.getpid(), "host": socket.gethostname()})
    _held.add(path)
    with contextlib.ExitStack() as stack:
        stack.callback(_held.discard, path)
        descriptor = _acquire(path, record)
        stack.callback(os.close, descriptor)
        stack.callback(_remove, path, descriptor)
        _beat(descriptor)
        done = threading.Event()
        heart = threading.Thread(target=_keep_beating, args=(descriptor, done), daemon=True)
        heart.start()
        stack.callback(heart.join)
        stack.callback(done.set)
        yield


def driver_alive(record: Path | str) -> bool:
    """Whether a driver seems to be at work on `record` now. Takes no lock."""
    path = _lock_path(Path(record))
    if path in _held:
        return True
    note = _read_note(path)
    is_recent = abs(time.time() - note.get("time", 0)) < SILENCE_SECONDS
    return is_recent and (note["host"] != socket.gethostname() or _exists(note["pid"]))


def _lock_path(record: Path) -> Path:
    record = record.resolve()
    return record.with_name(f".{record.name}.lock")


def _acquire(path: Path, record: Path) -> int:
    while True:
        note = _read_note(path)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            locks_work = _lock(descriptor)
        except BlockingIOError:
            os.close(descriptor)
            raise _refusal(record, _read_note(path)) from None
        if not _is_at(path, descriptor):  # the last driver removed it just now
            os.close(descriptor)
        elif not note or (locks_work and note["host"] == socket.gethostname()):
            return descriptor
        else:
            os.close(descriptor)
            if _is_beating(path, note):
                raise _refusal(record, note)
            # A new file, so that the old driver cannot beat in it should it ever wake.
            path.unlink(missing_ok=True)


def _lock(descriptor: int) -> bool:
    """False where the file system has no locks; BlockingIOError if another process has it."""
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise BlockingIOError from None
        return False
    return True


def _is_beating(path: Path, note: dict[str, Any]) -> bool:
    if time.time() - note["time"] > SILENCE_SECONDS + _CLOCK_SLACK_SECONDS:
        return False
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        if (latest := _read_note(path)) != note:  # opened anew each time, to get past NFS's cache
            return bool(latest)
    return False


def _keep_beating(descriptor: int, done: threading.Event) -> None:
    while not done.wait(HEARTBEAT_SECONDS):
        _beat(descriptor)


def _beat(descriptor: int) -> None:
    note = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
    with contextlib.suppress(OSError):  # a full disk is for the record's own writes to report
        os.pwrite(descriptor, json.dumps(note).encode().ljust(_NOTE_BYTES), 0)
        os.fsync(descriptor)


def _read_note(path: Path) -> dict[str, Any]:
    """The host, pid and time of the last heartbeat; empty if there is none."""
    try:
        note = json.loads(path.read_bytes())
        return {"host": str(note["host"]), "pid": int(note["pid"]), "time": float(note["time"])}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except OSError:
        return False


def _remove(path: Path, descriptor: int) -> None:
    if _is_at(path, descriptor):
        with contextlib.suppress(OSError):
            path.unlink()


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return error.errno == errno.EPERM
    return True


def _refusal(record: Path, note: dict[str, Any]) -> InputError:
    who = f" (process {note['pid']} on {note['host']})" if note else ""
    return InputError(
        f"{record} is in use by another driver{who}. Wait for it, stop it, or choose "
        f"{ANOTHER_FILE}. `pfgp status` shows how far it has got."
    )
