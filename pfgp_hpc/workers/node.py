"""What a worker finds on its node, for `pfgp site`."""

import errno
import fcntl
import os
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pfgp_hpc
from pfgp_hpc.workers.outcome import ModelInfo
from pfgp_hpc.workers.shares import Seat, Share


@dataclass(frozen=True, kw_only=True)
class Node:
    software: str
    sees_folder: bool  # the job's
    # Whether the driver's lock holds here too; None on a node that cannot open the file.
    is_locked_out: bool | None
    scratch: str
    scratch_bytes: int
    clock: float


@dataclass(frozen=True, kw_only=True)
class WorkerReport:
    seat: Seat
    share: Share
    node: Node
    clock_error: float  # in seconds, at the least, against the driver's
    model: ModelInfo | None
    error: str  # why the model did not start


def software() -> str:
    return f"pfgp {pfgp_hpc.__version__} on Python {sys.version.split()[0]}"


def inspect_node(folder: Path, locked: Path) -> Node:
    scratch = tempfile.gettempdir()
    return Node(
        software=software(),
        sees_folder=os.access(folder, os.R_OK | os.X_OK),
        is_locked_out=_is_locked_out(locked),
        scratch=scratch,
        scratch_bytes=shutil.disk_usage(scratch).free,
        clock=time.time(),
    )


def _is_locked_out(locked: Path) -> bool | None:
    with suppress(OSError):
        # In the driver's own process, even reading the file would let go of the lock.
        if locked.suffix == f".{os.getpid()}":
            return None
        with locked.open("r+b") as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno in (errno.EACCES, errno.EAGAIN)
            return False
    return None
