"""Starting servers, and the checks that come before any simulation."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from workers.faulty_server import read_journal
from workers.support import (
    NAMES,
    PATIENCE,
    eventually,
    leftovers,
    own_server,
    point,
    remote_server,
    run,
    started,
)

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers import launch
from pfgp_hpc.workers.launch import reserve_port
from pfgp_hpc.workers.outcome import ServerUnavailable
from pfgp_hpc.workers.pool import Interrupted, ModelInfo, local_pool
from pfgp_hpc.workers.spec import ModelSpec


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (own_server(name="froward"), "no model named 'froward'. It offers: 'forward'"),
        (own_server("two-models"), "Set model.name to one of .*'forward', 'other'"),
        (own_server(config={"inputs": [2, 1]}), r"takes 3 inputs \(sizes \[2, 1\]\).*job has 2"),
        (own_server(valid_range=[[0, 1]] * 3), "3 ranges, but the model has 2 outputs"),
        (own_server(known={"input": [0], "output": [1, 2]}), "known has 1 inputs"),
        (own_server("dead"), "(?s)exited with code 1 before it answered.*no licence is free"),
        (own_server("deaf", start_timeout=0.5), r"did not answer within 0.5 s.*\$PORT"),
        (ModelSpec(command=["./missing"]), "(?s)server ended.*missing: No such file"),
        (ModelSpec(), "needs one of command, url and image"),
    ],
)
def test_a_wrong_job_is_refused_before_any_simulation(tmp_path, spec, message):
    with pytest.raises(InputError, match=message), started(spec, tmp_path):
        pass
    assert read_journal(tmp_path, "run") == []
    assert leftovers(tmp_path) == []


def test_a_folder_that_has_gone_is_named(tmp_path):
    with (
        pytest.raises(InputError, match=r"cannot be started in .*moved: No such file"),
        started(own_server(), tmp_path / "moved"),
    ):
        pass


def test_a_server_that_gets_the_known_run_wrong_is_refused(tmp_path):
    spec = own_server(known={"input": point("none", 1.0), "output": [2.0, 2.1]})
    with (
        pytest.raises(InputError, match=r"output 1 is 2\.0 in place of 2\.1"),
        started(spec, tmp_path),
    ):
        pass
    assert len(read_journal(tmp_path, "run")) == 1


def test_vectors_are_split_and_joined_as_the_config_sizes_them(tmp_path):
    sizes = {"inputs": [1, 0, 3], "outputs": [3, 1]}
    spec = own_server("umbridge", "slow", "two-models", name="other", config=sizes)
    values = [0.1, -1e-300, 1e300, 1 / 3]
    with local_pool() as pool:
        assert pool.start(spec, tmp_path, list("abcd")) == ModelInfo("other", 4)
        outcome = pool.submit(17, values).result(PATIENCE)
    assert (outcome.index, outcome.output) == (17, values)
    assert read_journal(tmp_path, "run")[0]["input"] == [values[:1], [], values[1:]]


def test_each_server_has_its_own_port_number_and_scratch(tmp_path):
    folder = tmp_path / "a folder"
    folder.mkdir()
    arguments = ("{port}", "{worker}", "{scratch}", "{{port}} {other} $HOME")
    spec = own_server(*arguments, env={"MODEL_RANKS": "{threads}", "MODEL_LEVEL": 2})
    with started(spec, folder, workers=2):
        starts = sorted(read_journal(folder, "start"), key=lambda start: start["arguments"][1])
    for worker, start in enumerate(starts):
        given = start["environment"]
        assert start["arguments"] == [given["PORT"], str(worker), given["TMPDIR"], arguments[3]]
        assert (given["MODEL_RANKS"], given["MODEL_LEVEL"]) == (given["OMP_NUM_THREADS"], "2")
    for name in ("PORT", "TMPDIR"):
        assert len({start["environment"][name] for start in starts}) == 2


def test_a_server_that_loses_its_port_is_moved_and_the_winner_is_not_used(tmp_path):
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    with ThreadPoolExecutor() as background, local_pool() as pool:
        starting = background.submit(pool.start, own_server("held"), tmp_path, NAMES)
        port = eventually(lambda: read_journal(tmp_path, "start"))[0]["environment"]["PORT"]
        with remote_server(elsewhere, port=int(port)):
            starting.result(PATIENCE)
            assert run(pool, "none").output == [2.0, 2.0]
    assert len(read_journal(tmp_path, "run")) == 1
    assert read_journal(elsewhere, "run") == []


def test_the_port_of_a_server_that_is_still_starting_is_given_to_nobody_else(tmp_path, monkeypatch):
    with ThreadPoolExecutor() as background, local_pool() as pool:
        background.submit(pool.start, own_server("deaf"), tmp_path, NAMES)
        port = int(eventually(lambda: read_journal(tmp_path, "start"))[0]["environment"]["PORT"])
        monkeypatch.setattr(launch, "PORTS", range(port, port + 1))
        with pytest.raises(ServerUnavailable, match="No port is free"):
            launch.reserve_port()


def test_a_signal_ends_the_wait_for_a_slow_server(tmp_path):
    with ThreadPoolExecutor() as background, local_pool() as pool:
        starting = background.submit(pool.start, own_server("deaf"), tmp_path, NAMES)
        eventually(lambda: read_journal(tmp_path, "start"))
        pool.drain()
        assert isinstance(starting.exception(PATIENCE), Interrupted)
    assert leftovers(tmp_path) == []


@pytest.mark.parametrize("shell", [{}, {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}])
def test_a_pool_without_a_launcher_needs_no_mpi_library_and_nothing_heavy(shell):
    script = (
        "import sys; from pfgp_hpc.workers.pool import open_pool\n"
        "with open_pool(2) as pool: assert pool.size == 2\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output(
        [sys.executable, "-c", script], text=True, env=os.environ | shell
    ).split()
    assert not {"mpi4py", "numpy", "scipy", "torch", "h5py", "umbridge"} & set(loaded)


def test_a_server_that_ignores_its_port_is_told_of_the_key_and_then_runs_alone(
    tmp_path, monkeypatch
):
    with reserve_port() as reservation:
        port = reservation.getsockname()[1]
        monkeypatch.setattr("pfgp_hpc.workers.own_server.USUAL_PORTS", (port,))
        monkeypatch.setattr("pfgp_hpc.workers.own_server.LOOK_SECONDS", 0.2)
        fixed = {"env": {"PORT": str(port)}}
        with (
            pytest.raises(InputError, match=f"set model.port = {port}"),
            started(own_server(**fixed), tmp_path),
        ):
            pass
        with started(own_server(**fixed, port=port), tmp_path) as pool:
            assert run(pool, "none").output == [2.0, 2.0]
        for spec in (own_server(**fixed), own_server(**fixed, port=port)):
            with (
                pytest.raises(InputError, match="would need one fixed port"),
                started(spec, tmp_path, 2),
            ):
                pass
