"""Shared by the tests that use Slurm and podman."""

import json
import re
import subprocess
import time
import tomllib

import tomli_w
from workers.support import PFGP, ROOT, SERVER, eventually, point

from benchmarks.problem_files import KNOWN
from pfgp_hpc.store import read_record

BASE_IMAGE = "localhost/python-base:latest"
PATIENCE = 600
TSUNAMI = KNOWN["tsunami"].truth
# Never finishes by itself, and loads no surrogate.
ENDLESS = ("--set", "sampling.method=monte-carlo", "--set", "stop.abs_tol=1e-6")
# As root, on more ranks than cores, and on loopback.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}


def sh(*command, **options):
    finished = subprocess.run(command, capture_output=True, text=True, timeout=1800, **options)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


def status(file):
    return json.loads(sh(PFGP, "status", file, "--json"))


def wait_for_results(file, more_than=0):
    eventually(file.exists, PATIENCE)
    eventually(lambda: read_record(file).evaluations.ok.sum() > more_than, PATIENCE)


def write_job(folder, example, **model):
    """A bundled job with another [model] table."""
    job = tomllib.loads((ROOT / f"jobs/{example}.toml").read_text()) | {"model": model}
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    return folder / "job.toml"


def faulty_job(folder, fault, **model):
    """A job all of whose runs have that fault."""
    job = {
        "model": {"command": ["{python}", SERVER], "retries": 0, **model},
        "inputs": [
            {"name": "fault", "value": point(fault)[0]},
            {"name": "x", "distribution": "uniform", "lower": 0, "upper": 1},
        ],
        "failure": {"output": 0, "above": 1.5},
        "sampling": {"method": "monte-carlo"},
    }
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    return "job.toml"


def build(name, *options):
    tag = f"localhost/pfgp-{name}"
    offline = ("--pull=never", "--network=host", "--build-arg", f"BASE={BASE_IMAGE}")
    recipe = f"containers/{name}.Containerfile"
    sh("podman", "build", *offline, *options, "--file", recipe, "--tag", tag, ".", cwd=ROOT)
    return tag


def containers():
    return sh("podman", "ps", "--all", "--format", "{{.Names}}").split()


def wait_until_no_container_is_left():
    def none_is_listed():  # podman may stumble over one that is being removed
        listing = subprocess.run(["podman", "ps", "--all", "--quiet"], capture_output=True)
        return listing.returncode == 0 and not listing.stdout

    eventually(none_is_listed)


class Slurm:
    """One job of slurm/campaign.sbatch, on two nodes."""

    def __init__(self, folder):
        self.folder = folder

    def submit(self, *arguments, options=(), script=ROOT / "slurm/campaign.sbatch"):
        shape = ("--nodes=2", "--ntasks=3", "--output=job.log", *options)
        self.job = sh("sbatch", "--parsable", *shape, script, *arguments, cwd=self.folder).strip()

    def __getitem__(self, field):
        return re.search(rf"\b{field}=(\S*)", sh("scontrol", "show", "job", self.job))[1]

    def log(self):
        file = self.folder / "job.log"
        return file.read_text() if file.exists() else ""

    def wait_until_it_stops(self):
        """The state in which the running job ends; PENDING if it was requeued."""
        eventually(lambda: self["JobState"] != "PENDING" or self["Restarts"] != "0", PATIENCE)
        ends = ("PENDING", "COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")
        return eventually(lambda: (state := self["JobState"]) in ends and state, PATIENCE)

    def restart(self):
        """Skip the two minutes that a requeued job waits."""
        # Nodes refuse a launch in the same second as the end of the job's last run.
        time.sleep(1)
        sh("scontrol", "update", f"JobId={self.job}", "StartTime=now")
        eventually(lambda: self["JobState"] != "PENDING", PATIENCE)
