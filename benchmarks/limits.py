"""Try each stated limit under a cap of 4 GB on the address space: at the limit, and beyond it.

python -m benchmarks.limits [NAME ...]

Each try is a real `pfgp run`, with `pfgp serve` and two workers.
"""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.timed_server import PFGP

CAP_BYTES = 4 * 10**9
DIRECT = ["sampling.method=monte-carlo", "stop.abs_tol=0"]
MODEL = """
import numpy as np

SHAPE = np.linspace(0.5, 1, {outputs})

def f(x):
    return SHAPE * (sum(x) / len(x) ** 0.5) + (1 - SHAPE) * np.sin(x[0])
"""

# Writes its files into a folder, and returns the arguments that follow the job's name.
Case = Callable[[Path, int], list[str]]


def job(
    folder: Path, *settings: str, inputs: int = 2, outputs: int = 1, failure: str = "above = 2"
) -> list[str]:
    (folder / "model.py").write_text(MODEL.format(outputs=outputs))
    command = [*PFGP, "serve", "model.py:f", "--outputs", str(outputs)]
    (folder / "job.toml").write_text(
        f"[model]\ncommand = {json.dumps(command)}\n"
        f'[[inputs]]\nname = "x"\ncount = {inputs}\ndistribution = "normal"\nmean = 0\nstd = 1\n'
        f"[failure]\n{failure}\n"
    )
    return [word for setting in settings for word in ("--set", setting)]


def table(folder: Path, rows: int, inputs: int, digits: int = 6) -> list[str]:
    points = np.random.default_rng(0).normal(size=(rows, inputs)).round(digits)
    values = np.column_stack([points, points.sum(axis=1) / inputs**0.5])
    titles = ",".join([*(f"x{k + 1}" for k in range(inputs)), "output"])
    np.savetxt(folder / "runs.csv", values, f"%.{digits}f", ",", header=titles, comments="")
    return ["--import", "runs.csv"]


def padded_job(folder: Path, size: int) -> list[str]:
    arguments = job(folder, *DIRECT, "stop.max_evaluations=64")
    text = (folder / "job.toml").read_text()
    (folder / "job.toml").write_text(text.ljust(size, "#"))
    return arguments


def padded_table(folder: Path, size: int) -> list[str]:
    arguments = table(folder, 1_000_000, 4, digits=15)
    with (folder / "runs.csv").open("a") as file:
        spare = size - file.tell()
        file.write("\n".rjust(1000) * (spare // 1000) + "\n" * (spare % 1000))
    return arguments + job(folder, *DIRECT, "stop.max_evaluations=64", inputs=4)


def conditions(folder: Path, count: int) -> list[str]:
    parts = ", ".join(f"{{ output = {k}, above = 2 }}" for k in range(count))
    return job(folder, "stop.max_evaluations=16", outputs=count, failure=f"any = [{parts}]")


def first_batch(outputs: int, output: str, *settings: str) -> Case:
    """With so many runs that memory is the limit."""
    return lambda folder, runs: job(
        folder,
        *settings,
        "stop.abs_tol=0",
        f"sampling.initial={runs - 4}",  # The record doubles its room for the next four.
        f"stop.max_evaluations={runs}",
        outputs=outputs,
        failure=f"output = {output}\nabove = 2",
    )


# Each limit, and how to try it. A limit of None is what memory allows, as a refusal states it.
CASES: dict[str, tuple[int | None, Case]] = {
    "job-bytes": (1_000_000, padded_job),
    "inputs": (1000, lambda f, n: job(f, *DIRECT, "stop.max_evaluations=256", inputs=n)),
    "surrogate-inputs": (1000, lambda f, n: job(f, "sampling.batch=256", inputs=n)),
    "conditions": (1000, conditions),
    "named-outputs": (
        100_000,
        lambda f, n: job(f, f"model.outputs=s[{n}]", outputs=n, failure='output = "s"\nabove = 2'),
    ),
    # What fits in memory is less than the limit of 2^24, which is tried as beyond it.
    "nodes": (
        2**22,
        lambda f, n: job(
            f, f"interval.nodes={n if n == 2**22 else 2**24}", "stop.max_evaluations=16"
        ),
    ),
    "surrogate-runs": (
        6000,
        lambda f, n: (
            table(f, 5992, 4) + job(f, f"stop.max_evaluations={n}", "stop.abs_tol=0", inputs=4)
        ),
    ),
    "direct-budget": (
        10_000_000,
        lambda f, n: job(f, *DIRECT, "stop.abs_tol=0.01", f"stop.max_evaluations={n}"),
    ),
    "table-bytes": (100_000_000, padded_table),
    "table-lines": (
        2_000_000,
        lambda f, n: table(f, n - 1, 2) + job(f, *DIRECT, "stop.max_evaluations=64"),
    ),
    "table-cells": (
        20_000_000,
        lambda f, n: (
            table(f, -(-n // 40), 39, 1) + job(f, *DIRECT, "stop.max_evaluations=64", inputs=39)
        ),
    ),
    "table-runs": (
        6000,
        lambda f, n: table(f, n if n <= 6000 else 1_900_000, 4) + job(f, inputs=4),
    ),
    "memory-2M-outputs": (None, first_batch(2_000_000, "0")),
    "memory-vector": (None, first_batch(100_000, '":"')),
    "memory-direct": (None, first_batch(20_000, "0", *DIRECT)),
}


def attempt(case: Case, size: int) -> tuple[int, float, float, str]:
    """The exit code, the seconds, the largest process's peak in GB, and the messages."""
    with tempfile.TemporaryDirectory() as name, Path(name, "log").open("w+") as log:
        command = [*PFGP, "run", "job.toml", "--workers", "2", *case(Path(name), size)]
        began = time.monotonic()
        process = subprocess.Popen(
            command,
            cwd=name,
            stdout=log,
            stderr=log,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES)),
        )
        _, status, usage = os.wait4(process.pid, 0)
        log.seek(0)
        seconds = time.monotonic() - began
        return os.waitstatus_to_exitcode(status), seconds, usage.ru_maxrss * 1024e-9, log.read()


def main() -> None:
    print("| Limit | Tried at | Exit code | Seconds | Peak GB | Beyond: exit code | Seconds |")
    print("| --- " * 7 + "|")
    for name in sys.argv[1:] or CASES:
        limit, case = CASES[name]
        refusal, wait, _, words = attempt(case, limit + 1 if limit else 6000)
        if limit is None:  # Just below, as the memory in use differs a little from start to start.
            (stated,) = re.findall(r"enough for ([\d,]+)", words)
            limit = int(0.98 * int(stated.replace(",", "")))
        code, seconds, peak, log = attempt(case, limit)
        cells = name, f"{limit:,}", code, f"{seconds:.0f}", f"{peak:.1f}", refusal, f"{wait:.1f}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        for text in [log] * (code != 0) + [words] * (refusal != 2):
            print(text[-1500:], file=sys.stderr)


if __name__ == "__main__":
    main()
