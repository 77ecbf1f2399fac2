"""Shared by the tests of the workers."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
from workers.faulty_server import FAULTS, read_journal

from pfgp_hpc.workers.launch import reserve_port
from pfgp_hpc.workers.pool import local_pool
from pfgp_hpc.workers.spec import ModelSpec

ROOT = Path(__file__).parents[2]
SERVER = str(Path(__file__).with_name("faulty_server.py"))
BIN = Path(sys.executable).parent
PFGP = str(BIN / "pfgp")
MPIEXEC = str(BIN / "mpiexec")
NAMES = ["fault", "x"]
PATIENCE = 120


def point(fault, x=1.0):
    return [float(FAULTS.index(fault)), x]


def own_server(*quirks, **settings):
    return ModelSpec(command=["{python}", SERVER, *quirks], **settings)


@contextmanager
def started(spec, folder, workers=1):
    with local_pool(workers) as pool:
        pool.start(spec, folder, NAMES)
        yield pool


def run(pool, fault, x=1.0):
    return pool.submit(0, point(fault, x)).result(PATIENCE)


def eventually(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def leftovers(folder):
    """The processes and scratch folders that remain of the faulty servers started in `folder`."""
    starts = read_journal(folder, "start")
    pids = [pid for start in starts for pid in (start["pid"], start["helper"]) if pid]
    scratches = [Path(start["environment"]["TMPDIR"]) for start in starts]
    return [*filter(alive, pids), *filter(Path.exists, scratches)]


@contextmanager
def running(command, folder, **options):
    """A process that is killed afterwards if it has not ended."""
    with subprocess.Popen(command, cwd=folder, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def listening(command, folder, port=None):
    """A server that the test runs itself, as (url, process)."""
    with reserve_port() as reservation:
        port = port or reservation.getsockname()[1]
        with running(command, folder, env=os.environ | {"PORT": str(port)}) as process:
            eventually(lambda: process.poll() is not None or listens(process))
            assert process.poll() is None
            yield f"http://127.0.0.1:{port}", process


def listens(process):
    sockets = psutil.Process(process.pid).net_connections("tcp4")
    return any(each.status == psutil.CONN_LISTEN for each in sockets)


def remote_server(folder, *quirks, port=None):
    return listening([sys.executable, SERVER, *quirks], folder, port)


def succeed(command, folder):
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout
