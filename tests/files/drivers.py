"""Drivers that tests run in processes of their own, to kill them or starve them of disk."""

import fcntl
import itertools
import os
import resource
import signal
import socket
import time
from pathlib import Path

from files.samples import add_results, outcome, plain_job

from pfgp_hpc.assessment import Assessment, Interval
from pfgp_hpc.errors import PfgpError
from pfgp_hpc.store import Iteration, Store, file, lock

WIDTH = 50


def result(row):
    return [float(row)] * WIDTH


def write_for_ever(path, pipe, *, snapshots_only=False, size_limit=None):
    """Sends the row of each result once it is stored, and the message of an error."""
    if snapshots_only:
        file._TIME_SHARE = file._BYTES_PER_SECOND = 1e30
        file._GATHERING_SECONDS = 0
    if size_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit, size_limit))
    try:
        with Store.open(path, plain_job()) as store:
            while True:
                runs = store.record.evaluations
                for row in runs.pending.nonzero()[0]:
                    store.finish([outcome(row, result(row))])
                    pipe.send(int(row))
                size = len(runs)
                step = Iteration(
                    evaluations=size, assessment=Assessment(interval=Interval(0, 0, 1))
                )
                store.add_batch([[size, 0], [size + 1, 0]], "adaptive", iteration=step)
    except PfgpError as error:
        pipe.send(str(error))


def hold(path, pipe, *, elsewhere=False):
    """With `elsewhere`, act as from another node whose locks this one cannot see."""
    if elsewhere:
        socket.gethostname = lambda: "node17"
        fcntl.lockf = lambda *_: None
    with Store.open(path, plain_job()):
        pipe.send("holding")
        time.sleep(600)


def rename_as_nfs_does(source, target, between):
    """Over a file that is open, as any reader may have it: that file is first moved aside."""
    if target.exists():
        target.rename(target.with_name(".nfs0001"))
        between()
    source.rename(target)


def save_on_nfs(path, pipe, *, killed_at):
    """Store one more result and send its number, unless killed at that step of the file system."""
    steps = itertools.count()

    def step():
        if next(steps) == killed_at:
            os.kill(os.getpid(), signal.SIGKILL)

    def after_a_step(function):
        return lambda *arguments, **keywords: step() or function(*arguments, **keywords)

    def write_half(descriptor, data, offset):
        return write(descriptor, data[: max(len(data) // 2, 20_000)], offset)

    write, os.pwrite = os.pwrite, write_half
    file._GATHERING_SECONDS = 1e9
    lock._beat = lambda descriptor: None  # whose thread would make the steps' numbers vary
    Path.replace = lambda source, target: rename_as_nfs_does(source, target, step)
    for name in ("open", "close", "pwrite", "fsync", "ftruncate", "unlink", "rename"):
        setattr(os, name, after_a_step(getattr(os, name)))
    with Store.open(path, plain_job()) as store:
        number = int(store.record.evaluations.ok.sum())
        add_results(store, [[number, 0]], [[float(number)]])
        pipe.send(number)
    pipe.send("closed")
