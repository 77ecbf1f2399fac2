"""Start a record, or resume it if the job and the model are still its own."""

from __future__ import annotations

import contextlib
import functools
import os
import platform
import socket
import time
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfgp_hpc.errors import ANOTHER_FILE, InputError
from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.store.changes import (
    differences,
    input_differences,
    is_same_level,
    level_differences,
    same_distribution,
    same_question,
)
from pfgp_hpc.store.draft import finish_rename, stored_at
from pfgp_hpc.store.file import CampaignFile
from pfgp_hpc.store.lock import sole_driver
from pfgp_hpc.store.reading import Bookmark, read_to_end
from pfgp_hpc.store.record import DRAWN_BEFORE, Record
from pfgp_hpc.store.redaction import new_salt, stored_settings, stored_text
from pfgp_hpc.store.signature import is_own, signed
from pfgp_hpc.store.table import Entry
from pfgp_hpc.text import counted, quote

if TYPE_CHECKING:
    from pfgp_hpc.job import Job

_PACKAGES = (
    "pfgp-hpc",
    "numpy",
    "scipy",
    "torch",
    "gpytorch",
    "qmcpy",
    "h5py",
    "mpi4py",
    "umbridge",
)
_DIFFERENCES_SHOWN = 4


def open_file(
    path: Path,
    job: Job | None,
    stack: contextlib.ExitStack,
    *,
    brief: bool,
    bookmark: Bookmark | None,
    any_model: bool,
) -> tuple[Record, CampaignFile]:
    """As `Store.open` describes, with the file as yet unchanged. `stack` holds it and the lock."""
    path = Path(os.path.realpath(path))  # or a snapshot would replace a link, not its target
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Give a name such as campaign.h5.")
    if job is None and not stored_at(path).exists():
        raise InputError(f"The campaign file {path} does not exist.")
    path.parent.mkdir(parents=True, exist_ok=True)
    stack.enter_context(sole_driver(path))
    finish_rename(path)

    if job is None or (path.exists() and path.stat().st_size):
        record, end = read_to_end(path, bookmark)
        is_trusted = job is not None or is_own(record.starts[-1])
        given = record.fitted(job) if job else record.job
        job = as_stored(record, given)
        is_checked = bookmark and bookmark.record is record and record.job.settings == job.settings
        compare = input_differences if any_model else differences
        found = [] if is_checked else compare(record.job, job)
        # With no result to lose, a first attempt that went wrong must not block the second.
        if not found or record.has_answers:
            _refuse(record, found, may_force=bool(found) and not input_differences(record.job, job))
            if not is_checked and not any_model:
                _check_levels(record, job)
            if not is_checked:
                check_outputs(record, job)
            file = CampaignFile(path, record, end, brief=brief)
            stack.callback(file.close)
            is_same = (record.job.settings, record.versions) == (job.settings, _versions())
            if not brief or not is_same or record.is_outdated:
                file.commit(start_entry(record, given, sign=is_trusted))
            return record, file
        job = given
    record = Record(path)
    record.apply(start_entry(record, job, sign=True))
    return record, stack.enter_context(contextlib.closing(CampaignFile(path, record, None)))


def as_stored(record: Record, job: Job) -> Job:
    """With the digests that `record` would have in place of its secrets."""
    stored = stored_settings(job.settings, record.salt)
    return job.with_server(stored["model"]) if "model" in stored else job


def start_entry(record: Record, job: Job, *, sign: bool, anew: bool = False) -> Entry:
    """The journal entry for a start of `job`: what was asked, where, and with what software.

    To `sign` it is to vouch that the job is the user's own, and did not come with the file.
    `anew` sets the history aside, as for another question.
    """
    salt = record.salt if record.starts else new_salt()
    question = record.question if record.starts else 0
    if record.starts and (anew or record.is_outdated or not same_question(record.job, job)):
        question += 1
    start = {
        "time": time.time(),
        "host": socket.gethostname(),
        "folder": str(job.folder),
        "relative_folder": os.path.relpath(job.folder, record.path.parent) if record.path else ".",
        "job_file": job.file,
        "text": stored_text(job.text, job.settings),
        "settings": stored_settings(job.settings, salt),
        "salt": salt,
        "names": list(job.space().names),
        "question": question,
        "iterations": len(record.history),
        "versions": _versions(),
    }
    if record.starts and not same_distribution(record.job, job):
        start[DRAWN_BEFORE] = {str(level): len(record.runs(level)) for level in record.tables}
    return {"start": signed(start) if sign and record.path and job.model.has_server else start}


def require_same_model(
    record: Record, name: str | None, output_size: int | None, names: OutputNames | None
) -> None:
    """Refuse a server that says it is another model than the one that gave the results."""
    size = record.output_size or max(record.evaluations.output.shape[1], output_size or 0)
    found = []
    is_renamed = name and record.model_name and name != record.model_name
    if is_renamed and not _is_function_now_served(record):
        found.append(f"the model was {quote(record.model_name)} and is now {quote(name)}")
    if output_size and output_size != size:
        found.append(f"the model had {counted(size, 'output')} and now has {output_size}")
    if names and record.output_names and names != record.output_names:
        found.append(f"its outputs were {record.output_names} and are now {names}")
    _refuse(record, found)


def _is_function_now_served(record: Record) -> bool:
    """Whether the recorded name is a Python function's, which says nothing about a server's."""
    models = (start["settings"].get("model", {}) for start in record.starts)
    return record.job.model.has_server and any(
        model.get("name") == record.model_name
        and not any(map(model.get, ("command", "url", "image")))
        for model in models
    )


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _refuse(record: Record, found: list[str], *, may_force: bool = False) -> None:
    if len(found) > _DIFFERENCES_SHOWN:
        found = [*found[:_DIFFERENCES_SHOWN], f"and {len(found) - _DIFFERENCES_SHOWN} more"]
    if found:
        raise InputError(
            f"{record.path or 'The record'} holds a different problem: {'; '.join(found)}. Change "
            f"that back, or choose {ANOTHER_FILE}. If the model's answers are still the same, "
            "--import brings the old simulations into the new campaign"
            + (", and --force goes on with them in this one." if may_force else ".")
        )


def _check_levels(record: Record, job: Job) -> None:
    for level, runs in record.cheaper.items():
        if runs.ok.any() and level <= len(job.model.cheaper) and (old := record.last_job_at(level)):
            new = job.at_level(level)
            # A server may move, but not to where another level's was.
            others = filter(None, (record.last_job_at(k) for k in record.cheaper if k != level))
            is_swapped = new.model.url != old.model.url and any(
                is_same_level(k, new) for k in others
            )
            differences = list(level_differences(old, new))
            if is_swapped:
                differences.append("url was another")
            for found in differences:
                raise InputError(
                    f"{record.path} has runs of cheaper level {level}, which was another model: "
                    f"its {found}. Levels are numbered in the order of their tables, so change "
                    "that back, and put a new one last."
                )


def check_outputs(record: Record, job: Job) -> None:
    """A new failure condition can only reuse the runs if they have its outputs."""
    runs = record.evaluations
    if not runs.ok.any():
        return
    size = runs.output.shape[1]
    job.check_outputs(size)
    lacking = np.isnan(runs.output)[runs.ok].sum(axis=0)
    for column in job.failure.columns(size):
        if lacking[column]:
            raise InputError(
                f"In {record.path}, {job.output_names.title(column)} is missing from "
                f"{counted(lacking[column], 'run')}. Choose {ANOTHER_FILE} for this failure "
                "condition or observation."
            )
