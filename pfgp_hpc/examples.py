"""Copy a bundled job, with its model and the batch scripts, into a folder of the user's."""

import logging
import os
import re
from pathlib import Path

from pfgp_hpc.errors import InputError
from pfgp_hpc.text import quote, suggest

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries the jobs, models and scripts inside the package; a checkout has them beside it.
_SOURCE = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent


def example_names() -> list[str]:
    return sorted(job.stem for job in (_SOURCE / "jobs").glob("*.toml"))


def write_example(name: str, folder: str | Path) -> Path:
    """Write `folder`/jobs/`name`.toml and the files that it needs, and return the job's path.

    Nothing is overwritten. A changed job file is refused. A changed model or batch script, which
    the folder's other jobs may share, is kept with a warning.
    """
    names = example_names()
    if name not in names:
        hint = f"{suggest(name, names)} Choose from: {', '.join(names)}."
        raise InputError(f"There is no example {quote(name)}.{hint}")

    folder, job = Path(folder), Path("jobs", f"{name}.toml")
    try:
        if not _copy(job, folder):
            raise InputError(
                f"{folder / job} is already there and differs from the example, so nothing was "
                "written. Move that file away, or choose another folder."
            )
        for file in _files_needed_by(job):
            if not _copy(file, folder):
                logging.getLogger(__name__).warning(
                    "Kept %s, which differs from the example's.", folder / file
                )
    except OSError as error:
        raise InputError(
            f"Cannot write the example to {error.filename or folder}: {error.strerror}. "
            "Choose a folder that you can write in."
        ) from error
    return folder / job


def _files_needed_by(job: Path) -> list[Path]:
    """The batch scripts and all of each model folder that the job names, as relative paths."""
    models = set(re.findall(r"\.\./(models/\w+)", (_SOURCE / job).read_text(encoding="utf-8")))
    return sorted(
        file.relative_to(_SOURCE)
        for folder in ("slurm", "schedulers", *models)
        for file in (_SOURCE / folder).rglob("*")
        if file.is_file() and file.parent.name != "__pycache__"
    )


def _copy(file: Path, folder: Path) -> bool:
    """Copy `file` unless it is there, and say whether the folder now has the bundled content."""
    source, target = _SOURCE / file, folder / file
    content = source.read_bytes()
    if target.exists():
        return target.stat().st_size == len(content) and target.read_bytes() == content
    target.parent.mkdir(parents=True, exist_ok=True)
    # Not the source's own mode: a site-wide installation is often read-only.
    mode = 0o777 if source.stat().st_mode & 0o100 else 0o666
    with open(target, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as copy:
        copy.write(content)
    return True
