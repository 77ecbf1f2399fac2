"""A campaign file is data, and may come from anyone. Its model is started only with consent."""

import json
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job, read_model
from pfgp_hpc.privacy import DIGEST, HIDDEN, private_values
from pfgp_hpc.store import Record
from pfgp_hpc.store.redaction import restored
from pfgp_hpc.store.signature import is_own

# The keys of [model] that decide what is run or contacted.
_DECISIVE = ("command", "url", "image", "runtime", "runtime_args", "config", "env", "secrets")
# An audit has no use for these.
_UNUSED = ("gradient", "cheaper")
_FILES_TRIED = 200


def job_with_model(record: Record, table: dict[str, Any]) -> Job:
    """The record's job, with what an audit needs of this [model] table."""
    return record.job.with_server({key: x for key, x in table.items() if key not in _UNUSED})


def job_with_given_model(record: Record, job_file: Path) -> Job:
    """The record's job, with the model of a job file."""
    given = read_model(job_file)
    if not given.keys() & {"command", "url", "image"}:
        raise InputError(f"{job_file} needs a [model] table with a command, a url or an image.")
    job = job_with_model(record, given)
    job.folder, job.file = job_file.resolve().parent, job_file.resolve().name
    return job


def job_with_stored_model(record: Record, *, yes: bool) -> Job:
    """The record's job with its secrets, if it is the user's own or the user agrees to run it."""
    job = record.job
    if not job.model.has_server:
        raise InputError(
            f"{record.path} was made from Python with no server. Give --job, with a job file "
            "whose [model] serves the function."
        )
    if not (yes or is_own(record.starts[-1])):
        _ask(record)
    table = {key: value for key, value in job.settings["model"].items() if key not in _UNUSED}
    if private_values(table):
        table = restored(table, record.salt, _candidates(job))
    # The model may do without a variable. Repeated runs will tell.
    table["env"] = {k: x for k, x in table.get("env", {}).items() if not DIGEST.fullmatch(x)}
    if DIGEST.search(json.dumps(table)):
        raise InputError(
            f"{record.path} does not hold its model's password or key, and no job file in "
            f"{job.folder} has it. Give --job, with a job file that does."
        )
    return job.with_server(table)


def _describe(job: Job) -> str:
    """In JSON, where no character can pass for another or move the cursor."""
    lines = [f"in {json.dumps(str(job.folder))}:"]
    for key in _DECISIVE:
        if value := getattr(job.model, key):
            lines.append(f"  {key} = {json.dumps([*value] if key == 'env' else value)}")
    return DIGEST.sub(HIDDEN, "\n".join(lines))


def _candidates(job: Job) -> Iterator[str]:
    """What the file's digests may be of. A value from --set can be exported under its name."""
    yield from filter(None, map(os.environ.get, job.model.env))
    with suppress(OSError):
        files = [job.folder / job.file] if job.file else []
        if not any(map(Path.is_file, files)):
            files = [*islice(job.folder.glob("*.toml"), _FILES_TRIED)]
        for path in filter(Path.is_file, files):
            with suppress(InputError):
                yield from private_values(read_model(path))


def _ask(record: Record) -> None:
    warning = (
        f"{record.path} was not written by your own `pfgp run`, or was by an earlier release. "
        f"An audit would start this, {_describe(record.job)}\n"
    )
    advice = "Nothing was run. Name your own job file with --job or, if you trust this, give --yes."
    if not _has_terminal():
        raise InputError(warning + advice)
    print(f"{warning}Run it? [y/N] ", end="", file=sys.stderr, flush=True)
    listening, answer = signal.signal(signal.SIGINT, signal.default_int_handler), ""
    with suppress(KeyboardInterrupt):
        answer = sys.stdin.readline()
    signal.signal(signal.SIGINT, listening)
    if answer.strip().lower() not in ("y", "yes"):
        raise InputError(advice)


def _has_terminal() -> bool:
    try:  # In the background, reading would stop the process.
        return sys.stderr.isatty() and os.tcgetpgrp(0) == os.getpgrp()
    except OSError:  # Standard input is no terminal, or is not this process's own.
        return sys.stderr.isatty() and os.isatty(0)
