"""The Containerfiles and `image`, with real podman."""

import importlib.metadata
import json
import platform
import shutil
import subprocess

import psutil
import pytest
from cluster.tools import (
    BASE_IMAGE,
    ENDLESS,
    PATIENCE,
    TSUNAMI,
    build,
    containers,
    sh,
    wait_for_results,
    wait_until_no_container_is_left,
    write_job,
)
from workers.faulty_server import read_journal
from workers.support import MPIEXEC, PFGP, SERVER, point, run, running, started

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.spec import ModelSpec

pytestmark = pytest.mark.cluster


def test_a_campaign_runs_on_one_container_per_worker_and_leaves_none(tsunami_image, tmp_path):
    job = write_job(tmp_path, "tsunami", image=tsunami_image, config={"level": 1})
    command = [MPIEXEC, "-n", "3", PFGP, "run", job, "--json"]
    with running(command, tmp_path, stdout=subprocess.PIPE) as campaign:
        wait_for_results(tmp_path / "job.h5")
        ports = [sh("podman", "port", name).split()[-1] for name in containers()]
        result = json.loads(campaign.communicate(timeout=PATIENCE)[0])
    assert len(set(ports)) == 2
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert (result["stop_reason"], result["failed"]) == ("tolerance", 0)
    assert result["lower"] <= TSUNAMI <= result["upper"]
    assert containers() == []


def test_a_cheaper_level_has_containers_of_its_own(tsunami_image, tmp_path):
    coarse = {"image": tsunami_image, "config": {"level": 0}, "cost": 0.15}
    job = write_job(tmp_path, "tsunami", image=tsunami_image, config={"level": 1}, cheaper=[coarse])
    command = [PFGP, "run", job, "--workers", "2", "--json", "--set", "stop.abs_tol=0.03"]
    with running(command, tmp_path, stdout=subprocess.PIPE) as campaign:
        wait_for_results(tmp_path / "job.h5")
        assert len(containers()) == 4
        result = json.loads(campaign.communicate(timeout=PATIENCE)[0])
    assert result["cheaper"][0]["evaluations"] > 0
    assert result["lower"] <= TSUNAMI <= result["upper"]
    assert containers() == []


def test_no_container_outlives_a_killed_driver(tsunami_image, tmp_path):
    job = write_job(tmp_path, "tsunami", image=tsunami_image)
    with running([PFGP, "run", job, "--workers", "2", *ENDLESS], tmp_path):
        wait_for_results(tmp_path / "job.h5")
        assert len(containers()) == 2
    wait_until_no_container_is_left()


@pytest.mark.parametrize("network", [[], ["--network=host"]])
def test_a_container_that_hangs_or_fails_is_replaced(tsunami_image, tmp_path, network):
    entrypoint = json.dumps(["python3", "/server.py", "umbridge"])
    mounts = [f"--volume={SERVER}:/server.py:ro", f"--volume={tmp_path}:/journal"]
    arguments = [*mounts, "--workdir=/journal", "--entrypoint", entrypoint, *network]
    spec = ModelSpec(image=tsunami_image, runtime_args=arguments, timeout=5, retries=0)
    with started(spec, tmp_path) as pool:
        assert "the mesh is tangled" in run(pool, "raise").log
        assert "timeout" in run(pool, "hang").reason
        assert "exited with code 143" in run(pool, "term").reason
        assert run(pool, "none").output == [2.0, 2.0]
        assert len(containers()) == 1
    assert len(read_journal(tmp_path, "start")) == 4
    assert containers() == []


def test_an_image_that_is_rebuilt_with_other_answers_is_refused(tsunami_image, tmp_path):
    def rebuild(line):
        (tmp_path / "Containerfile").write_text(f"FROM {tsunami_image}\n{line}\n")
        sh("podman", "build", "--pull=never", "--network=host", "--tag", "localhost/own", tmp_path)

    def run():
        direct = ["--set", "sampling.method=monte-carlo", "--set", "stop.max_evaluations=8"]
        return subprocess.run([PFGP, "run", job, *direct], cwd=tmp_path, capture_output=True)

    job = write_job(tmp_path, "tsunami", image="localhost/own", env={"NOTE": "two\nlines"})
    rebuild("LABEL first=1")
    assert [b"Repeating" in run().stderr for _ in range(2)] == [False, False]
    rebuild("LABEL second=1")
    assert b"They reproduce" in run().stderr
    rebuild("RUN sed -i 's/\\*\\*config)/level=0)/' /opt/models/tsunami/server.py")
    refused = run()
    assert refused.returncode == 2 and b"the image. It no longer gives" in refused.stderr


@pytest.mark.parametrize("network", [[], ["--network=host"]])
def test_the_bundled_image_is_reached_on_loopback_alone(tsunami_image, tmp_path, network):
    spec = ModelSpec(image=tsunami_image, runtime_args=network, env={"TOKEN": "tok-31415"})
    before = set(psutil.net_connections("tcp"))
    with started(spec, tmp_path) as pool:
        assert pool.submit(0, [0.0, 0.0]).result(PATIENCE).output
        new = set(psutil.net_connections("tcp")) - before
        assert sh("podman", "exec", *containers(), "printenv", "TOKEN").strip() == "tok-31415"
        lines = [each.info["cmdline"] for each in psutil.process_iter(["cmdline"])]
    assert {each.laddr.ip for each in new if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert "TOKEN=tok-" not in str(lines)


def test_a_missing_image_is_named(podman, tmp_path):
    spec = ModelSpec(image="localhost/missing", runtime_args=["--pull=never"])
    with pytest.raises(InputError, match="localhost/missing"), started(spec, tmp_path):
        pass


def test_the_benchmark_image_serves_its_models(podman, tmp_path):
    job = write_job(tmp_path, "ishigami", image=build("benchmarks"), name="ishigami")
    assert "ishigami" in sh(PFGP, "check", job)


def test_the_driver_image_runs_a_campaign_under_its_own_mpiexec(podman, tmp_path):
    version = sh("podman", "run", "--rm", BASE_IMAGE, "python3", "--version").split()[1]
    if version.split(".")[:2] != list(platform.python_version_tuple()[:2]):
        pytest.skip("this Python's torch does not fit the base image")
    # Lend the image this environment's torch, in place of a download of several gigabytes.
    torch = importlib.metadata.distribution("torch")
    folders = {file.parts[0] for file in torch.files} - {".."}
    lent = [f"--volume={torch.locate_file(name)}:/lent/{name}:ro" for name in sorted(folders)]
    image = build("driver", *lent, "--env=PYTHONPATH=/lent")

    inside = ["podman", "run", "--rm", *lent, f"--volume={tmp_path}:/campaign", image]
    sh(*inside, "pfgp", "example", "function", ".")
    printed = sh(*inside, "mpiexec", "-n", "3", "pfgp", "run", "jobs/function.toml", "--json")
    assert json.loads(printed)["stop_reason"] == "tolerance"


def with_fixed_port(image, folder, port, *declared):
    """An image of the faulty server that listens on `port`, whatever $PORT says."""
    command = json.dumps(["env", f"PORT={port}", "python3", "/server.py", "umbridge"])
    lines = [f"FROM {image}", "COPY server.py /", *declared, f"ENTRYPOINT {command}", "CMD []"]
    shutil.copy(SERVER, folder / "server.py")
    (folder / "Containerfile").write_text("\n".join([*lines, "WORKDIR /tmp", ""]))
    sh("podman", "build", "--pull=never", "--network=host", "--tag", "localhost/fixed", folder)
    return "localhost/fixed"


@pytest.mark.parametrize(
    ("port", "declared", "key"),
    [(4243, [], None), (4243, ["EXPOSE 4243"], None), (5000, [], 5000)],
    ids=["found", "exposed", "key"],
)
def test_an_image_with_a_fixed_port_runs_with_two_workers(
    tsunami_image, tmp_path, port, declared, key
):
    spec = ModelSpec(image=with_fixed_port(tsunami_image, tmp_path, port, *declared), port=key)
    with started(spec, tmp_path, workers=2) as pool:
        futures = [pool.submit(k, point("none", k)) for k in range(2)]
        outcomes = [future.result(PATIENCE) for future in futures]
        cores = {
            sh("podman", "exec", name, "grep", "Cpus_allowed:", "/proc/1/status")
            for name in containers()
        }
    assert [(each.output, each.worker) for each in outcomes] == [([1, 0], 0), ([2, 2], 1)]
    assert (len(cores), containers()) == (2, [])


def test_a_server_on_a_containers_loopback_is_named_and_a_secret_reaches_it(
    tsunami_image, tmp_path, monkeypatch
):
    monkeypatch.setenv("TOKEN", "tok-31415")
    entrypoint = json.dumps(["sh", "-c", "echo $TOKEN; exec python3 /server.py"])
    arguments = [f"--volume={SERVER}:/server.py:ro", "--workdir=/tmp", "--entrypoint", entrypoint]
    spec = ModelSpec(image=tsunami_image, runtime_args=arguments, secrets=["TOKEN"])
    with (
        pytest.raises(InputError, match=r"listen on 0.0.0.0. Its last output:\s\$TOKEN"),
        started(spec, tmp_path),
    ):
        pass


def test_a_name_that_podman_refuses_comes_with_its_fix(podman, tmp_path, monkeypatch):
    (tmp_path / "registries.conf").touch()  # as on Debian, with no registry to search
    monkeypatch.setenv("CONTAINERS_REGISTRIES_CONF", str(tmp_path / "registries.conf"))
    fix = 'write image = "docker.io/group/model"'
    with pytest.raises(InputError, match=fix), started(ModelSpec(image="group/model"), tmp_path):
        pass


def test_the_site_check_says_if_a_container_gets_no_gpu(tsunami_image, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    job = write_job(tmp_path, "tsunami", image=tsunami_image)
    shown = " ".join(sh(PFGP, "site", job, "--workers", "2").split())
    assert "The workers have GPUs, but their containers get none" in shown
