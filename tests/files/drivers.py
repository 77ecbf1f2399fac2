"""Drivers that tests run in processes of their own, to kill them or starve them of disk."""

import fcntl
import resource
import socket
import time

from files.samples import outcome, plain_job

from pfgp_hpc.core import Assessment, Interval
from pfgp_hpc.errors import PfgpError
from pfgp_hpc.store import Iteration, Store, file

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
