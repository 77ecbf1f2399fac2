"""Tell whether another process has the same function as the one that a campaign is recorded under.

A pool pickles a function by its name. Its processes then run the code, and read the global
variables, that they had when they started.
"""

import os
import socket
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pfgp_hpc.fingerprint.digests import Fingerprint
from pfgp_hpc.fingerprint.objects import Objects
from pfgp_hpc.fingerprint.sources import Sources

# In a pool's process: each part's digest when it was first seen, and the originals that matched.
_first_seen: dict[tuple[str, str], str] = {}
_matched: set[str] = set()


class Original:
    """It is made by the driver, and sent along with the functions."""

    def __init__(self, functions: Sequence[Any]) -> None:
        self._digests, self._place, self._token = _digests(functions), _place(), uuid.uuid4().hex

    def differences(self, copies: Sequence[Any]) -> list[str]:
        """The parts that are otherwise here, but for those that the model itself has written."""
        if self._token in _matched or self._place == _place():
            return []
        name, found = getattr(copies[0], "__name__", ""), []
        for part, digest in _digests(copies).items():
            is_written = _first_seen.setdefault((name, part), digest) != digest
            if self._digests.get(part, digest) != digest and not is_written:
                found.append(part)
        if not found:
            _matched.add(self._token)
        return found


class _NoFiles(Sources):
    def add_file(self, path: Path, *, is_fixed: bool = True, name: str = "") -> None:
        """A copy reads them as they are now."""


def _digests(functions: Sequence[Any]) -> dict[str, str]:
    found = Fingerprint()
    objects = Objects(found, _NoFiles(found, Path.cwd(), {}, ()))
    for number, function in enumerate(functions):
        objects.add(f"function {number}", function)
    # A variable of the environment may well be each worker's own.
    return {part: digest for part, digest in found.digests.items() if not part.startswith("$")}


def _place() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
