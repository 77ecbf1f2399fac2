"""Small jobs and results for the tests of this folder."""

import math
import tomllib

from pfgp_hpc.job import Job, load_job
from pfgp_hpc.workers.pool import Outcome

JOB = """\
title = "Brücke"

[model]
name = "beam"
command = ["{python}", "../models/beam.py"]
config = { Level = 1 }

[[inputs]]
name = "load"
unit = "kN"
distribution = "normal"
mean = 10.5
std = 0.002e3

[[inputs]]
name = "Höhe"
distribution = "uniform"
lower = -1.5
upper = 2500.0

[failure]
output = 0
above = 3.25

[stop]
abs_tol = 0.01
"""


def job_with(folder, *overrides, text=JOB):
    path = folder / "job.toml"
    path.write_text(text, encoding="utf-8")
    return load_job(path, overrides)


def plain_job():
    return Job.from_dict(tomllib.loads(JOB))


def job_of(inputs, **tables):
    return Job.from_dict({"inputs": inputs, "failure": {"above": 0}, **tables})


def outcome(index, output, reason="", log=""):
    return Outcome(
        index=int(index),
        output=output,
        reason=reason,
        log=log,
        worker=1,
        started=math.pi,
        finished=4.0,
        attempts=1,
    )


def add_results(store, inputs, outputs):
    rows = store.propose(inputs, "initial")
    pairs = zip(rows, outputs, strict=True)
    store.finish(outcome(row, output, "" if output else "it crashed") for row, output in pairs)
