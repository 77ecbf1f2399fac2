"""A digest for each part of a model, under a name that its user knows."""

import hashlib
import math
from collections.abc import Collection

# As a campaign file has it. A part that the model itself was seen to change has None.
Stored = dict[str, str | None]
# It ends the digest of a file that is only mentioned. Lock files and old results come and go.
_MAY_GO = "?"


class Fingerprint:
    """Parts that have one name share a digest, so that a file may move."""

    def __init__(self) -> None:
        self.is_complete = True  # False if the model is out of sight, as behind a url
        self.digests: dict[str, str] = {}
        self.modified: dict[str, float] = {}  # when each part last changed; inf if that is unknown
        self.texts: dict[str, bytes] = {}  # of the small files
        # The code and the files that the job names. The others may also be the model's own logs,
        # counters and caches.
        self.fixed: set[str] = set()

    def add(self, name: str, content: bytes, is_fixed: bool, modified: float = math.inf) -> None:
        so_far = self.digests.get(name, "").encode()
        self.digests[name] = hashlib.sha256(so_far + content).hexdigest()[:16]
        self.modified[name] = max(modified, self.modified.get(name, 0.0))
        if is_fixed:
            self.fixed.add(name)

    def changes_from(self, stored: Stored) -> list[str]:
        """The parts that have been edited or are gone, and the fixed ones that are new."""
        now = self.stored(())
        edited = [name for name, was in stored.items() if was and was != now.get(name)]
        edited = [name for name in edited if name in now or not _may_go(name, stored)]
        edited = [name for name in edited if stored.get(name.partition("[")[0], "") is not None]
        return edited + sorted(self.fixed - stored.keys())

    def written_by_model(self, after: "Fingerprint") -> set[str]:
        """The parts that are otherwise `after` the model has run, and are not fixed."""
        names = (self.digests.keys() | after.digests.keys()) - self.fixed
        changed = {name for name in names if self.digests.get(name) != after.digests.get(name)}
        # If a list has another length, all its items may have moved.
        return changed | {name for name in names if name.partition("[")[0] in changed}

    def rewritten(self, after: "Fingerprint") -> set[str]:
        """Of those, the files that are no mere logs, and so may hold settings too."""
        names = self.written_by_model(after) & self.texts.keys() & after.texts.keys()
        return {name for name in names if not after.texts[name].startswith(self.texts[name])}

    def stored(self, written: Collection[str]) -> Stored:
        may_go = {name for name, time in self.modified.items() if time < math.inf} - self.fixed
        digests = {k: each + _MAY_GO if k in may_go else each for k, each in self.digests.items()}
        return {**digests, **dict.fromkeys(written)}


def _may_go(name: str, stored: Stored) -> bool:
    """True also of an entry in a table to which the model adds, such as a cache."""
    return str(stored[name]).endswith(_MAY_GO) or stored.get(name.rpartition(".")[0], "") is None
