"""What Docker and Apptainer are asked to do. tests/cluster runs real containers, with podman."""

import sys
from pathlib import Path

import pytest
from workers.support import SERVER, run, started

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.launch import Assignment, plan_launch
from pfgp_hpc.workers.outcome import ServerUnavailable
from pfgp_hpc.workers.pool import local_pool
from pfgp_hpc.workers.shares import Share
from pfgp_hpc.workers.spec import ModelSpec


@pytest.fixture(autouse=True)
def no_runtime_is_asked(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))


def stand_in(folder, name, script):
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)


def plan(neighbours=1, gpus=("2", "3"), variable="CUDA_VISIBLE_DEVICES", **table):
    share = Share(4, (4, 5, 6, 7), gpus, {variable: ",".join(gpus) or "-1"}, neighbours)
    spec = ModelSpec(**{"env": {"RANKS": "{threads}", "SHARED_DIR": "{scratch}/comm"}} | table)
    assignment = Assignment(spec, Path("/nowhere"), ["x"], worker=3, share=share, urls=[])
    return plan_launch(assignment, 20_000, spec.port)


def test_docker_publishes_on_loopback_and_removes_by_name():
    launch = plan(image="model:1", runtime="docker", runtime_args=["--gpus", "device={gpus}"])
    line = " ".join(launch.command)
    assert line.startswith(f"docker run --rm --name {launch.remove[-1]} ")
    assert line.endswith(" --cpuset-cpus 4,5,6,7 --gpus device=2,3 model:1")
    assert f"--publish 127.0.0.1:{launch.port}:4242 --env PORT=4242" in line
    assert "--env RANKS --env SHARED_DIR " in line
    assert (launch.environment["RANKS"], launch.environment["SHARED_DIR"]) == ("4", "/tmp/comm")
    assert launch.remove[:3] == ["docker", "rm", "--force"]
    assert plan(image="model:1", runtime="docker").remove != launch.remove


@pytest.mark.parametrize("runtime", ["apptainer", "singularity"])
def test_apptainer_is_isolated_and_given_its_own_port(tmp_path, runtime):
    for each in (runtime, "podman"):
        stand_in(tmp_path, each, "")
    launch = plan(image="model.sif", gpus=())
    isolation = ["--cleanenv", "--no-eval", "--contain", "--workdir", f"{launch.scratch}/work"]
    isolation += ["--userns", "--overlay", f"{launch.scratch}/overlay"]
    assert launch.command == [runtime, "run", *isolation, "model.sif"]
    assert launch.environment[f"{runtime.upper()}ENV_PORT"] == str(launch.port)
    assert launch.environment[f"{runtime.upper()}ENV_SHARED_DIR"] == "/tmp/comm"


@pytest.mark.parametrize(
    ("variable", "option"), [("CUDA_VISIBLE_DEVICES", "--nv"), ("ROCR_VISIBLE_DEVICES", "--rocm")]
)
def test_apptainer_gets_the_workers_gpus(variable, option):
    for given in ([], [option]):
        launch = plan(image="a.sif", runtime="apptainer", variable=variable, runtime_args=given)
        assert launch.command.count(option) == 1
        assert launch.environment[f"APPTAINERENV_{variable}"] == "2,3"


def test_docker_hides_the_other_gpus_unless_it_gets_only_its_own(monkeypatch):
    monkeypatch.setenv("CUDA_DEVICE_ORDER", "PCI_BUS_ID")
    whole = plan(image="a", runtime="docker", runtime_args=["--gpus=all"]).command
    assert {"CUDA_VISIBLE_DEVICES=2,3", "CUDA_DEVICE_ORDER=PCI_BUS_ID"} <= {*whole}
    own = plan(image="a", runtime="docker", runtime_args=["--gpus", "device={gpus}"]).command
    assert "CUDA_VISIBLE_DEVICES" not in " ".join(own)


def test_an_image_is_pulled_once_for_all_workers_and_later_starts(tmp_path):
    stand_in(
        tmp_path,
        "singularity",
        'echo "$*" >> "${0%/*}/asked"\n[ "$1" = pull ] && echo "$3" > "$2" && exit\n'
        f"PORT=$SINGULARITYENV_PORT exec {sys.executable} {SERVER}",
    )
    for _ in range(2):
        with started(ModelSpec(image="group/model:1"), tmp_path, workers=2) as pool:
            assert run(pool, "none").output == [2.0, 2.0]
    (pulled,) = (tmp_path / "pfgp-images").iterdir()
    assert pulled.read_text() == "docker://group/model:1\n"
    asked = [line.split() for line in (tmp_path / "asked").read_text().splitlines()]
    assert [words[0] for words in asked] == ["pull", *["run"] * 4]
    assert {tmp_path / words[-1] for words in asked[1:]} == {pulled}


def test_a_node_that_cannot_pull_is_told_what_to_run_elsewhere(tmp_path):
    stand_in(tmp_path, "apptainer", 'echo half > "$2"; echo "FATAL: no route to host"; exit 255')
    spec = ModelSpec(image="oras://group/model")
    fix = r"login node, run `apptainer pull /\S+/pfgp-images/model-\w+.sif oras://group/model`"
    with pytest.raises(InputError, match=fix), started(spec, tmp_path):
        pass
    with local_pool(2) as pool:
        reports = pool.check_site(spec, tmp_path, ["x"], tmp_path / "lock")
    assert all("no route to host" in each.error for each in reports)
    assert not any((tmp_path / "pfgp-images").iterdir())


def test_apptainer_writes_to_memory_only_where_it_has_no_other_way(tmp_path):
    stand_in(
        tmp_path,
        "apptainer",
        'echo "$*" >> tried\n'
        'case "$*" in *--overlay*) echo "FATAL:   no user namespace" >&2; exit 255 ;; esac\n'
        f"PORT=$APPTAINERENV_PORT exec {sys.executable} {SERVER}",
    )
    with started(ModelSpec(image="model.sif"), tmp_path) as pool:
        assert run(pool, "none").output == [2.0, 2.0]
    first, second = (tmp_path / "tried").read_text().splitlines()
    assert "--overlay" in first and "--writable-tmpfs" in second
    own = plan(image="model.sif", runtime_args=["--overlay", "a.img"]).command
    assert (own.count("--overlay"), own.count("--writable-tmpfs")) == (1, 0)


@pytest.mark.parametrize(
    "table",
    [
        {"image": "a.sif", "runtime": "apptainer"},
        {"image": "a", "runtime": "docker", "runtime_args": ["--network=host"]},
    ],
)
def test_a_fixed_port_on_the_hosts_network_is_for_one_worker_on_a_node(table):
    assert plan(neighbours=0, port=4243, **table).port == 4243
    with pytest.raises(ServerUnavailable, match="Two servers on a node would need one fixed port"):
        plan(port=4243, **table)


def test_a_secret_is_on_no_command_line(monkeypatch):
    monkeypatch.setenv("TOKEN", "tok-31415")
    docker, apptainer = (
        plan(image="a", runtime=r, secrets=["TOKEN"]) for r in ("docker", "apptainer")
    )
    assert "--env TOKEN " in " ".join(docker.command) and docker.environment["TOKEN"] == "tok-31415"
    assert apptainer.environment["APPTAINERENV_TOKEN"] == "tok-31415"
    assert "tok-" not in " ".join(docker.command + apptainer.command)


def test_a_variable_that_would_mislead_the_runtime_goes_only_to_the_container():
    launch = plan(image="a", runtime="docker", env={"HOME": "/in", "LD_LIBRARY_PATH": "/in"})
    assert "--env HOME=/in --env LD_LIBRARY_PATH=/in" in " ".join(launch.command)
    assert "/in" not in launch.environment.values()


def test_a_missing_runtime_is_named():
    with pytest.raises(
        ServerUnavailable, match="podman, docker, apptainer, singularity; none is on PATH"
    ):
        plan(image="model")


def test_only_a_server_behind_a_published_port_is_told_to_leave_loopback(monkeypatch):
    monkeypatch.setenv("PFGP_HOST", "0.0.0.0")
    assert "PFGP_HOST=0.0.0.0" in plan(image="a", runtime="docker").command
    on_host = plan(image="a", runtime="docker", runtime_args=["--network=host"])
    assert "PFGP_HOST=127.0.0.1" in on_host.command
    assert (
        plan(image="a.sif", runtime="apptainer").environment["APPTAINERENV_PFGP_HOST"]
        == "127.0.0.1"
    )
    assert plan(command=["server"]).environment["PFGP_HOST"] == "127.0.0.1"
