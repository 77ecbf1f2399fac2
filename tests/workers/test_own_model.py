"""Whole campaigns on a user's function and program, as the manual and the examples show them."""

import json
import math
import re
import shlex
import tomllib
from statistics import NormalDist

import h5py
import numpy as np
import pytest
from workers.support import MPIEXEC, PFGP, ROOT, succeed

from pfgp_hpc.workers.spec import ModelSpec

MANUAL = (ROOT / "docs/own-model.md").read_text()


def exact_probability(job_text, factor, powers):
    """Of a product of powers of lognormal inputs, which is itself lognormal."""
    job = tomllib.loads(job_text)
    mean, variance = math.log(factor), 0.0
    for each, power in zip(job["inputs"], powers, strict=True):
        spread = math.log1p((each["std"] / each["mean"]) ** 2)
        mean += power * (math.log(each["mean"]) - spread / 2)
        variance += power**2 * spread
    return 1 - NormalDist(mean, math.sqrt(variance)).cdf(math.log(job["failure"]["above"]))


@pytest.mark.slow
def test_the_manuals_files_and_commands_give_its_answer(tmp_path, job="spring"):
    for name, text in re.findall(r" as `(\S+)`:\n\n```\w+\n(.*?)```", MANUAL, re.DOTALL):
        (tmp_path / name).write_text(text)
    for block in re.findall(r"```console\n(.*?)```", MANUAL, re.DOTALL):
        for line in block.splitlines():
            if f"{job}.toml" in line:
                succeed(shlex.split(line), tmp_path)

    result = json.loads(succeed([PFGP, "status", f"{job}.h5", "--json"], tmp_path))
    truth = exact_probability((tmp_path / f"{job}.toml").read_text(), 1, [1, -1])
    assert f"The exact answer is {truth:.4f}." in MANUAL
    assert (result["stop_reason"], result["failed"]) == ("tolerance", 0)
    assert result["lower"] <= truth <= result["upper"]


@pytest.mark.parametrize(
    ("name", "factor", "powers"),
    [("function", 4000 / math.pi, [1, -2, -1]), ("executable", 4 * 2000**3, [1, -4, -1])],
)
def test_an_example_runs_under_mpi_and_records_its_formula(tmp_path, name, factor, powers):
    job = ROOT / f"jobs/{name}.toml"
    direct = ["--set", "sampling.method=monte-carlo", "--set", "stop.max_evaluations=40"]
    succeed([MPIEXEC, "-n", "3", PFGP, "run", job, *direct], tmp_path)
    with h5py.File(tmp_path / f"{name}.h5") as file:
        inputs, outputs = file["evaluations/input"][:], file["evaluations/output"][:]
    assert len(inputs) == 40
    np.testing.assert_allclose(outputs[:, 0], factor * np.prod(inputs**powers, axis=1), rtol=1e-9)
    assert f"{exact_probability(job.read_text(), factor, powers):.4g}" in job.read_text()


def test_the_cluster_pages_tables_are_valid_and_every_key_is_in_the_manual():
    page = "".join(
        (ROOT / f"docs/{n}.md").read_text() for n in ("cluster", "levels", "reference/servers")
    )
    for block in re.findall(r"```toml\n(.*?)```", page, re.DOTALL):
        assert ModelSpec.model_validate(tomllib.loads(block)["model"]).has_server
    manual = (ROOT / "docs/reference/job-file.md").read_text()
    assert [key for key in ModelSpec.model_fields if f"`{key}`" not in manual] == []
