"""A campaign file may come from anyone, so say what it would start, and ask if nothing vouches."""

import json
import os
import signal
import sys
from contextlib import suppress
from itertools import islice

from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job, read_model

# The keys of [model] that decide what is run or contacted.
_DECISIVE = ("command", "url", "image", "runtime", "runtime_args", "env", "secrets")
_FILES_TRIED = 200


def describe_start(job: Job) -> str:
    """In JSON, where no character can pass for another or move the cursor."""
    lines = [
        f"The audit runs the model that the campaign file names, in {json.dumps(str(job.folder))}:"
    ]
    for key in _DECISIVE:
        if value := getattr(job.model, key):
            shown = json.dumps([*value] if key == "env" else value)
            lines.append(f"  {key} = {shown}" + " (with the file's values)" * (key == "env"))
    return "\n".join(lines)


def is_borne_out(job: Job) -> bool:
    """Whether a job file in the folder where the model would start has this very model."""
    with suppress(OSError):
        files = (path for path in job.folder.iterdir() if path.suffix.lower() == ".toml")
        for path in islice(files, _FILES_TRIED):
            with suppress(InputError):
                if path.is_file():
                    model = read_model(path)
                    if all(getattr(model, key) == getattr(job.model, key) for key in _DECISIVE):
                        return True
    return False


def require_consent(job: Job) -> None:
    """Ask at a terminal. A script, or a job under a launcher, has nobody to ask."""
    if not _has_terminal() or is_borne_out(job):
        return
    print("No job file in that folder has this model. Run it? [y/N] ", end="", file=sys.stderr)
    sys.stderr.flush()
    listening, answer = signal.signal(signal.SIGINT, signal.default_int_handler), ""
    with suppress(KeyboardInterrupt):
        answer = sys.stdin.readline()
    signal.signal(signal.SIGINT, listening)
    if answer.strip().lower() not in ("y", "yes"):
        raise InputError("Nothing was run. If you trust the file, answer y, or give --yes.")


def _has_terminal() -> bool:
    try:  # In the background, reading would stop the process.
        return sys.stderr.isatty() and os.tcgetpgrp(0) == os.getpgrp()
    except OSError:  # Standard input is no terminal, or is not this process's own.
        return sys.stderr.isatty() and os.isatty(0)
