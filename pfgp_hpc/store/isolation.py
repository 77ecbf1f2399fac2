"""Try HDF5 on a file in a process of its own, as damage can make it crash or loop for ever.

Only a file with no sound manifest needs this: one of format 1, or one that a tool has rewritten.
"""

import math
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from pfgp_hpc.store import snapshot
from pfgp_hpc.store.manifest import size_of
from pfgp_hpc.store.record import Record

Loaded = TypeVar("Loaded")

# Of the processor, which a slow file system does not use up.
_SECONDS, _BYTES_PER_SECOND = 3, 1e7
_CHILD = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as m; m.attempt(sys.argv[1])"


def safely(load: Callable[[BinaryIO, Record], Loaded], source: BinaryIO, record: Record) -> Loaded:
    """Call this function of `snapshot`, once another process has survived doing so."""
    paths = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
    # It gets the open file, as a driver may replace the one of that name at any time.
    command = [sys.executable, "-P", "-c", _CHILD, load.__name__, *paths]
    position = os.lseek(source.fileno(), 0, os.SEEK_CUR)
    code = subprocess.run(command, stdin=source, capture_output=True, check=False).returncode
    os.lseek(source.fileno(), position, os.SEEK_SET)
    if code < 0:
        raise ValueError("HDF5 cannot make sense of it")
    return load(source, record)


def attempt(function: str) -> None:
    source = sys.stdin.buffer
    seconds = math.ceil(time.process_time() + _SECONDS + size_of(source) / _BYTES_PER_SECOND)
    with suppress(ValueError):  # if the limit is lower already
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    getattr(snapshot, function)(source, Record())  # The caller will meet any exception itself.
