"""Bad input gives one short message and exit code 2, ends every rank, and spends nothing."""

import socket

import pytest
from campaign.harness import JOB

from pfgp_hpc.core import MAX_SURROGATE_RUNS

THIRD_INPUT = '[[inputs]]\nname = "z"\nvalue = 1\n\n[failure]'
SWAPPED = 'distribution = "uniform"\nlower = 1\nupper = 0'
CASES = {
    "misspelt key": (("abs_tol", "abs_tl"), (), "abs_tol"),
    "wrong type": (("batch = 8", 'batch = "many"'), (), "sampling.batch"),
    "swapped bounds": (('distribution = "normal"\nmean = 0\nstd = 1', SWAPPED), (), "swapped"),
    "missing table": (("", ""), ("--import", "runs.csv"), "runs.csv"),
    "wrong model name": (("", ""), ("--set", "model.name=plain"), "'plane'"),
    "too many inputs": (("[failure]", THIRD_INPUT), (), "inputs"),
    "no such output": (("", ""), ("--set", "failure.output=2"), "2 outputs"),
    "server that exits": (("server.py", "no_server.py"), (), "no_server.py"),
}


def assert_refused(site, *arguments, cause, **options):
    refused = site.pfgp(*arguments, code=2, **options)
    assert cause in refused.stderr
    assert refused.stderr.count("Error: ") == 1
    assert "Traceback" not in refused.stderr
    assert not refused.stdout
    assert not site.calls
    assert not site.file.exists()


@pytest.mark.parametrize(("change", "arguments", "cause"), CASES.values(), ids=CASES)
def test_a_bad_job_under_mpi(site, change, arguments, cause):
    site.job.write_text(JOB.replace(*change))
    assert_refused(site, "run", "job.toml", "--json", *arguments, cause=cause, ranks=2)


def test_more_past_runs_than_the_surrogate_can_learn_from(site):
    rows = (f"{row / 1e4},0,0\n" for row in range(MAX_SURROGATE_RUNS + 1))
    (site.folder / "runs.csv").write_text("x,y,output\n" + "".join(rows))
    assert_refused(site, "run", "job.toml", "--import", "runs.csv", cause="surrogate's limit")


def test_a_dead_server_under_mpi(site):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        lines = [f'url = "{url}"' if "command" in line else line for line in JOB.splitlines()]
        site.job.write_text("\n".join(lines))
        arguments = ("run", "job.toml", "--set", "model.start_timeout=0.5")
        assert_refused(site, *arguments, cause=url, ranks=3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("run", "jib.toml"), "job.toml"),
        (("run", "job.toml", "--workers", "0"), "workers"),
        (("run", "job.toml", "--output", "job.toml"), "job.toml"),
        (("status", "job.toml"), "job.toml"),
        (("audit", "job.h5", "--evaluations", "9"), "does not exist"),
        (("audit", "job.h5"), "about 8/N"),
        (("example", "tsunamy", "here"), "'tsunami'"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, tuple) else "",
)
def test_bad_arguments(site, arguments, cause):
    assert_refused(site, *arguments, cause=cause)
    assert site.job.read_text() == JOB
