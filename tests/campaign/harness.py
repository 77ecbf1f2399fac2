"""What the tests of the loop share: one small problem, as a function and as a job."""

import json
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import stats

from pfgp_hpc.store import read_record

PATIENCE = 240
INPUTS = {"x": stats.norm(), "y": stats.norm()}
# Of x + y above 1.
TRUTH = stats.norm.sf(1 / np.sqrt(2))
DIRECT = ("--set", "sampling.method=monte-carlo")

JOB = f"""
[model]
command = ["{{python}}", {json.dumps(str(Path(__file__).with_name("server.py")))}]

[[inputs]]
name = "x"
distribution = "normal"
mean = 0
std = 1

[[inputs]]
name = "y"
distribution = "normal"
mean = 0
std = 1

[failure]
output = 0
above = 1

[stop]
abs_tol = 0.1

[sampling]
batch = 8
"""


def with_model(table):
    """The job, with these lines in place of its command."""
    return re.sub("command = .*\n", lambda _: table, JOB)


class Model:
    """A function with a curved boundary, which keeps the points that it is given."""

    def __init__(self, before=lambda point, number: None):
        self.calls, self._before, self._lock = [], before, threading.Lock()

    def __call__(self, point):
        with self._lock:
            self.calls.append(tuple(point))
            number = len(self.calls)
        self._before(point, number)
        return [point[0] + point[1] + np.sin(2 * point[0]), point[0] - point[1]]


def answer(result):
    return result.estimate, result.lower, result.upper, result.evaluations, result.stop_reason


def wait_for(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        assert process is None or process.poll() is None, process.communicate()
        time.sleep(0.02)


class Site:
    """A folder that holds job.toml, in which `pfgp` is run as a user would run it."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.job, self.file = folder, folder / "job.toml", folder / "job.h5"
        self.job.write_text(JOB)

    @property
    def record(self):
        return read_record(self.file)

    @property
    def calls(self):
        log = self.folder / "calls.log"
        return log.read_text().splitlines() if log.exists() else []

    def hold(self, from_call):
        (self.folder / "hold").write_text(str(from_call))

    def release(self):
        (self.folder / "hold").unlink(missing_ok=True)

    @contextmanager
    def start(self, *arguments, ranks=0, python=(), **options):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
        command = [*launcher, sys.executable, *python, "-m", "pfgp_hpc", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        with subprocess.Popen(command, cwd=self.folder, text=True, **pipes | options) as process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    self.release()
                    process.send_signal(signal.SIGTERM if ranks else signal.SIGKILL)

    def pfgp(self, *arguments, code=0, **options):
        with self.start(*arguments, **options) as process:
            return finish(process, code)

    def run(self, *arguments, **options):
        """The JSON that `pfgp run` prints."""
        return json.loads(self.pfgp("run", "job.toml", "--json", *arguments, **options).stdout)


def finish(process, code=0):
    out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == code, err
    return subprocess.CompletedProcess(process.args, code, out, err)
