"""What Docker and Apptainer are asked to do. tests/cluster runs real containers, with podman."""

from pathlib import Path

import pytest

from pfgp_hpc.workers.launch import Assignment, plan_launch
from pfgp_hpc.workers.outcome import ServerUnavailable
from pfgp_hpc.workers.spec import ModelSpec


def plan(**table):
    spec = ModelSpec(env={"RANKS": "{threads}", "SHARED_DIR": "{scratch}/comm"}, **table)
    assignment = Assignment(spec, Path("/nowhere"), ["x"], worker=3, threads=4, urls=[])
    return plan_launch(assignment, 20_000)


def test_docker_publishes_on_loopback_and_removes_by_name():
    launch = plan(image="model:1", runtime="docker", runtime_args=["--gpus", "device={worker}"])
    line = " ".join(launch.command)
    assert line.startswith(f"docker run --rm --name {launch.remove[-1]} ")
    assert line.endswith(" --gpus device=3 model:1")
    assert f"--publish 127.0.0.1:{launch.port}:4242 --env PORT=4242" in line
    assert "--env RANKS=4 --env SHARED_DIR=/tmp/comm" in line
    assert launch.remove[:3] == ["docker", "rm", "--force"]
    assert plan(image="model:1", runtime="docker").remove != launch.remove


@pytest.mark.parametrize(
    ("table", "image"),
    [
        ({"image": "model.sif"}, "model.sif"),
        ({"image": "group/model", "runtime": "apptainer"}, "docker://group/model"),
        ({"image": "oras://group/model", "runtime": "apptainer"}, "oras://group/model"),
    ],
)
def test_apptainer_is_isolated_and_given_its_own_port(table, image):
    launch = plan(**table)
    isolation = ["--cleanenv", "--contain", "--writable-tmpfs", "--workdir", launch.scratch]
    assert launch.command == ["apptainer", "run", *isolation, image]
    assert launch.environment["APPTAINERENV_PORT"] == str(launch.port)
    assert launch.environment["APPTAINERENV_SHARED_DIR"] == "/tmp/comm"


def test_a_missing_runtime_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ServerUnavailable, match="podman, docker, apptainer; none is on PATH"):
        plan(image="model")
