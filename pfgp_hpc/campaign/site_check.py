"""The trials of `pfgp site`: of the campaign's folder, and of every worker."""

import fcntl
import os
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.store.memory import Demand, room_for_runs
from pfgp_hpc.workers.pool import Pool, WorkerReport, describe_launcher, hides_gpus, software


@dataclass(kw_only=True)
class Folder:
    """What the folder of a campaign file supports."""

    path: Path
    fault: str = ""  # the step of the record's that failed there, and why
    flush_seconds: float = 0.0
    has_locks: bool = False
    free_bytes: int = 0


@dataclass(frozen=True, kw_only=True)
class Site:
    job: Job
    launcher: str
    host: str
    software: str
    folder: Folder
    workers: list[WorkerReport]
    mismatch: str  # between the job and the model's outputs
    hides_gpus: bool  # whether the model is in a container that gets none
    capacity: int | None  # the runs of the budget that fit in memory, if the model started


def check_site(job: Job, pool: Pool, output: Path) -> Site:
    folder = Folder(path=Path(os.path.realpath(output)).parent)
    with _tried(folder) as locked:
        workers = pool.check_site(job.model_to_start(), job.folder, job.space().names, locked)
    mismatch, capacity = "", None
    if model := next((each.model for each in workers if each.model), None):
        size = model.output_size or 1
        try:
            job.check_outputs(size, model.output_names)
        except InputError as error:
            mismatch = str(error)
        demand = Demand(job.with_model(size, model.output_names), size, pool.size)
        capacity = min(demand.capacity(room_for_runs(job)), job.budget())
    return Site(
        job=job,
        launcher=describe_launcher(),
        host=socket.gethostname(),
        software=software(),
        folder=folder,
        workers=workers,
        mismatch=mismatch,
        hides_gpus=hides_gpus(job.model),
        capacity=capacity,
    )


@contextmanager
def _tried(folder: Folder) -> Iterator[Path]:
    """Do there what the record does, and yield a file on which this process holds a lock."""
    # The campaign would make its folder, which a test should not leave behind.
    place = next(each for each in (folder.path, *folder.path.parents) if os.access(each, os.F_OK))
    path = place / f".pfgp-site.{os.getpid()}"
    draft, descriptor, step = path.with_name(f"{path.name}.tmp"), None, "create a file"
    try:
        folder.free_bytes = shutil.disk_usage(place).free
        path.write_bytes(b"old")
        descriptor, step = os.open(draft, os.O_RDWR | os.O_CREAT, 0o666), "flush a write to disk"
        began = time.perf_counter()
        os.pwrite(descriptor, b"new", 0)
        os.fsync(descriptor)
        folder.flush_seconds, step = time.perf_counter() - began, "rename a file over another"
        draft.replace(path)
        step = "append to a file that was renamed"
        os.pwrite(descriptor, b"er", 3)
        os.fsync(descriptor)
        if path.read_bytes() != b"newer" or not os.path.samestat(path.stat(), os.fstat(descriptor)):
            raise OSError(0, "it is then another file")
        with suppress(OSError):
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            folder.has_locks = True
    except OSError as error:
        folder.fault = f"{step} ({error.strerror})"
    try:
        yield path
    finally:
        if descriptor is not None:
            os.close(descriptor)
        for each in (path, draft):
            with suppress(OSError):
                each.unlink()
