"""The draft of a snapshot, which for an instant can be the only copy of a campaign.

NFS renames over a file that is open in two steps, of which the first takes the old file away.
"""

import os
from contextlib import suppress
from pathlib import Path

from pfgp_hpc.store import snapshot
from pfgp_hpc.store.manifest import size_of


def draft_of(path: Path) -> Path:
    path = Path(os.path.realpath(path))
    return path.with_name(f".{path.name}.tmp")


def stored_at(path: Path) -> Path:
    """Where the campaign is: at `path` or, if a rename stopped halfway, in its draft."""
    return path if path.exists() or not _is_whole(draft_of(path)) else draft_of(path)


def finish_rename(path: Path) -> None:
    """Only for the holder of the driver's lock."""
    if (found := stored_at(path)) != path:
        found.replace(path)


def _is_whole(draft: Path) -> bool:
    with suppress(FileNotFoundError, NotADirectoryError), draft.open("rb") as source:
        return size_of(source) >= snapshot.length(source)
    return False
