"""The Ishigami function over UM-Bridge, slowed down, with each run logged by the server's clock.

The config gives the `median` and `sigma` of a lognormal sleep, and a `log` folder. Run as a script
it serves on $PORT; the benchmarks of the loop import it to write the job and to read the log.
"""

import json
import math
import os
import random
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import umbridge
from aiohttp import web

PFGP = [sys.executable, "-m", "pfgp_hpc"]
# The mpich wheel puts its launcher beside the interpreter, which need not be on the PATH.
_BESIDE = Path(sys.executable).with_name("mpiexec")
MPIEXEC = str(_BESIDE) if _BESIDE.exists() else "mpiexec"

_JOB = """
[model]
command = ["{{python}}", {server}]
config = {{ median = {median}, sigma = {sigma}, log = "log" }}

[[inputs]]
name = "x"
count = 3
distribution = "uniform"
lower = -3.141592653589793
upper = 3.141592653589793

[failure]
below = 0

[stop]
abs_tol = 0
max_evaluations = {budget}
"""


class Run(NamedTuple):
    started: float
    finished: float
    server: int
    point: list[float]


def ishigami(x: float, y: float, z: float) -> float:
    return math.sin(x) * (1 + 0.1 * z**4) + 7 * math.sin(y) ** 2


class Ishigami(umbridge.Model):
    def get_input_sizes(self, config: dict[str, Any]) -> list[int]:
        return [3]

    def get_output_sizes(self, config: dict[str, Any]) -> list[int]:
        return [1]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: dict[str, Any]) -> list[list[float]]:
        started, (x, y, z) = time.time(), parameters[0]
        spread = random.Random(repr(parameters)).lognormvariate(0, config["sigma"])
        time.sleep(config["median"] * spread)
        with Path(config["log"], f"{os.getpid()}.log").open("a") as log:
            log.write(json.dumps(Run(started, time.time(), os.getpid(), [x, y, z])) + "\n")
        return [[ishigami(x, y, z)]]


def write_job(folder: Path, *, budget: int, median: float = 0.0, sigma: float = 0.0) -> Path:
    """A job whose tolerance is out of reach, so that it spends exactly `budget` simulations."""
    (folder / "log").mkdir(parents=True)
    server = json.dumps(str(Path(__file__).resolve()))
    job = folder / "job.toml"
    job.write_text(_JOB.format(server=server, median=median, sigma=sigma, budget=budget))
    return job


def read_runs(folder: Path) -> list[Run]:
    """Every run that the servers of the job in `folder` have finished, in order of starting."""
    texts = (log.read_text() for log in (folder / "log").glob("*.log"))
    return sorted(Run(*json.loads(line)) for text in texts for line in text.split("\n")[:-1])


def pfgp_run(job: Path, workers: int, *, mpi: bool, settings: tuple[str, ...] = ()) -> list[str]:
    """The command line that runs `job` into the file beside it."""
    launcher = [MPIEXEC, "-n", str(workers + 1)] if mpi else []
    command = [*launcher, *PFGP, "run", str(job), "--output", str(job.with_suffix(".h5")), "--json"]
    command += [] if mpi else ["--workers", str(workers)]
    return command + [word for setting in settings for word in ("--set", setting)]


if __name__ == "__main__":
    web.run_app = partial(web.run_app, host="127.0.0.1")  # `serve_models` takes no address
    umbridge.serve_models([Ishigami("ishigami")], int(os.environ["PORT"]))
