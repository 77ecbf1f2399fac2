"""A campaign across two hosts, made of network namespaces that a veth pair joins."""

import os
import subprocess
from collections import Counter

import pytest
from cluster.tools import ENDLESS, PATIENCE, faulty_job, sh, status, wait_for_results
from workers.faulty_server import read_journal
from workers.support import MPIEXEC, PFGP, eventually, running

from benchmarks.kills import kill_all
from pfgp_hpc.store import read_record

pytestmark = pytest.mark.cluster

ADDRESSES = {"near": "10.77.0.1", "far": "10.77.0.2"}


class Hosts:
    """Neither has a route to anything but the other."""

    def __init__(self, folder):
        self.spaces = {host: f"pfgp-{host}-{os.getpid()}" for host in ADDRESSES}
        # Stands in for ssh, which gets its options, the host and a command line.
        self.ssh = folder / "ssh"
        enter = " ".join(self.on("far"))
        self.ssh.write_text(
            "#!/bin/bash\nwhile [[ $1 == -* ]]; do shift; done\nshift\n"
            f'exec {enter} sh -c "hostname far; exec $*"\n'
        )
        self.ssh.chmod(0o755)

    def on(self, host):
        return ["ip", "netns", "exec", self.spaces[host], "unshare", "--uts"]

    def ip(self, host, *words):
        return sh("ip", "-n", self.spaces[host], *words)

    def connect(self):
        for host in ADDRESSES:
            for device in ("lo", "wire"):
                self.ip(host, "link", "set", device, "up")
        # MPI passes over a link that is not yet running.
        eventually(
            lambda: all("state UP" in self.ip(host, "link", "show", "wire") for host in ADDRESSES)
        )

    def launch(self, *arguments):
        near, far = ADDRESSES.values()
        options = [
            "-launcher",
            "ssh",
            "-launcher-exec",
            self.ssh,
            "-localhost",
            near,
            "-iface",
            "wire",
        ]
        return [
            *self.on("near"),
            MPIEXEC,
            *options,
            "-hosts",
            f"{near}:2,{far}:1",
            PFGP,
            *arguments,
        ]


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    for name, value in {
        "MPIR_CVAR_NOLOCAL": "1",
        "UCX_TLS": "tcp",
        "UCX_NET_DEVICES": "wire",
    }.items():
        monkeypatch.setenv(name, value)
    both = Hosts(tmp_path)
    try:
        for space in both.spaces.values():
            sh("ip", "netns", "add", space)
        both.ip(
            "near",
            "link",
            "add",
            "wire",
            "type",
            "veth",
            "peer",
            "wire",
            "netns",
            both.spaces["far"],
        )
        for host, address in ADDRESSES.items():
            both.ip(host, "address", "add", f"{address}/24", "dev", "wire")
        both.connect()
        yield both
    finally:
        for space in both.spaces.values():
            subprocess.run(["ip", "netns", "delete", space], check=False)


def test_a_campaign_goes_on_without_a_host_that_is_cut_off_and_resumes_with_it(hosts, tmp_path):
    job, file, log = faulty_job(tmp_path, "none"), tmp_path / "job.h5", tmp_path / "log"
    assert "2, on 2 hosts" in sh(*hosts.launch("site", job), cwd=tmp_path)

    def finished_by(worker):
        runs = read_record(file).evaluations
        return (runs.ok & (runs.worker == worker)).sum()

    with (
        log.open("w") as errors,
        running(hosts.launch("run", job, *ENDLESS), tmp_path, stderr=errors) as campaign,
    ):
        try:
            wait_for_results(file, 100)
            hosts.ip("far", "link", "set", "wire", "down")
            eventually(lambda: "Worker 1 was given up" in log.read_text(), PATIENCE)
            wait_for_results(file, status(file)["evaluations"] + 20)
        finally:
            kill_all(campaign)
    before = read_record(file).evaluations
    stored, by_far = {tuple(each) for each in before.input[before.ok].tolist()}, finished_by(1)
    counts = Counter(tuple(run["input"][0]) for run in read_journal(tmp_path, "run"))

    hosts.connect()
    budget = f"stop.max_evaluations={len(before) + 100}"
    sh(*hosts.launch("run", job, *ENDLESS, "--set", budget), cwd=tmp_path)
    again = Counter(tuple(run["input"][0]) for run in read_journal(tmp_path, "run")) - counts
    assert not stored & again.keys()
    assert finished_by(1) > by_far > 0
    assert [status(file)[key] for key in ("evaluations", "failed")] == [len(before) + 100, 0]
