"""Notice when the files that the model's command names are edited between sessions.

`record.values["model_versions"]` has an entry for each state of those files: their hashes, which of
them were "edited" since the entry before, and how many "answers" the record held by then.
"""

import hashlib
import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from pfgp_hpc.core import Rows
from pfgp_hpc.errors import ANOTHER_FILE
from pfgp_hpc.store import Record, Store
from pfgp_hpc.text import counted

MAX_FILE_BYTES = 20_000_000
# Whether the crashed runs are from before an edit, and have yet to be run again.
RETRY_DUE = "retry_after_edit"

_READER_FILE = re.compile(r"""\spython=(?:(["'])(.+?):\w+\1|(\S+):)""")
_NO_PART_OF_MODEL = re.compile(r"python[0-9.]*|.*\.log")


def notice_edits(store: Store) -> str | None:
    """Record the files as they are now. If they have been edited, return a sentence on that."""
    record = store.record
    files = _hashes(record.job.model.command or [], record.job.folder)
    versions = record.values.get("model_versions", [])
    if not files or (versions and versions[-1]["files"] == files):
        return None
    runs = record.evaluations
    answers = int((runs.ok & (runs.origin != "import")).sum())
    edited = _edited(versions[-1]["files"], files) if versions else []
    if edited and runs.crashed.any():
        store.set(RETRY_DUE, True)
    # A version that answered nothing has left no trace, so an edit can be undone.
    if versions and versions[-1]["answers"] == answers:
        versions = versions[:-1]
    mixed = _edited(versions[-1]["files"], files) if versions else []
    store.set("model_versions", [*versions, {"files": files, "edited": mixed, "answers": answers}])
    if not edited:
        return None
    return f"The model has been edited since the last run: {', '.join(edited)}." + bool(mixed) * (
        f" This campaign keeps {counted(answers, 'answer')} from before. If the edit changes "
        f"them, stop and choose {ANOTHER_FILE}."
    )


def crashes_before_edit(record: Record) -> Rows:
    """The runs to repeat because whoever edited the model has probably mended it."""
    runs = record.evaluations
    crashed = np.flatnonzero(runs.crashed & (runs.origin != "import"))
    return crashed if record.values.get(RETRY_DUE) else crashed[:0]


def _edited(before: dict[str, str], after: dict[str, str]) -> list[str]:
    return [name for name in after if before.get(name, after[name]) != after[name]]


def _hashes(command: list[str], folder: Path) -> dict[str, str]:
    """By the file's name alone, as it may move. Namesakes share a hash."""
    hashes: dict[str, str] = {}
    for previous, word in pairwise(["", *command]):
        if previous == "--result" or word.startswith("--result="):
            continue
        # A word may also be --flag=FILE or FILE.py:FUNCTION, or hold the latter as --read does.
        inside = [quoted or bare for _, quoted, bare in _READER_FILE.findall(word)]
        for name in dict.fromkeys([word, word.partition("=")[2], word.rpartition(":")[0], *inside]):
            path = folder / name
            with suppress(OSError):
                is_small = path.is_file() and path.stat().st_size <= MAX_FILE_BYTES
                if is_small and not _NO_PART_OF_MODEL.fullmatch(path.name):
                    content = hashes.get(path.name, "").encode() + path.read_bytes()
                    hashes[path.name] = hashlib.sha256(content).hexdigest()
    return hashes
