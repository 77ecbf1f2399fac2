"""A new folder for each run, which is kept for a look if the run crashes."""

import hashlib
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from pfgp_hpc.workers.outcome import RunCrashed

Keep = Literal["crashed", "all", "none"]

KEPT = "pfgp-runs"
MOST_CRASHED, MOST_CRASHED_BYTES = 20, 200_000_000
_NOTE = "pfgp-run.json"


@contextmanager
def run_folder(home: Path, keep: Keep, fields: Mapping[str, Any]) -> Iterator[Path]:
    """A kept folder is in `home`, and is named after the `fields` that were filled in."""
    name = hashlib.sha256(json.dumps(fields).encode()).hexdigest()[:10]
    if keep == "all":  # It is run in place, so that it is there after a timeout too.
        (home / KEPT).mkdir(exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"run-{name}-", dir=home / KEPT))
        _note(folder, fields)
        print(f"This run's folder is {folder}", file=sys.stderr)
        try:
            yield folder
        except RunCrashed as crash:
            _note(folder, fields, crash=str(crash))
            raise
        return
    with tempfile.TemporaryDirectory(prefix="run-", ignore_cleanup_errors=True) as scratch:
        try:
            yield Path(scratch)
        except RunCrashed as crash:
            if keep == "crashed":
                _note(Path(scratch), fields, crash=str(crash))
                print(_keep(Path(scratch), home / KEPT / f"crashed-{name}"), file=sys.stderr)
            raise


def _note(folder: Path, fields: Mapping[str, Any], **facts: str) -> None:
    with suppress(OSError):
        (folder / _NOTE).write_text(json.dumps({"inputs": fields, **facts}, indent=2) + "\n")


def _keep(folder: Path, target: Path) -> str:
    """Returns a sentence for the log. A repeat of a run replaces its earlier folder."""
    lost = "This run's folder was not kept"
    try:
        if not target.exists() and len([*target.parent.glob("crashed-*")]) >= MOST_CRASHED:
            return f"{lost}: {target.parent} has {MOST_CRASHED} already. Delete some."
        if sum(file.lstat().st_size for file in folder.rglob("*")) > MOST_CRASHED_BYTES:
            return f"{lost}: it is over {MOST_CRASHED_BYTES // 10**6} MB. --keep all keeps any."
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(folder, target, symlinks=True)
    except OSError as error:
        return f"{lost}: {error}"
    return f"This run's folder is kept as {target}"
