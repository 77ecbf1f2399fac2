"""Each worker's own cores and GPUs."""

import os
from dataclasses import replace

import pytest
from workers.faulty_server import read_journal
from workers.support import PATIENCE, own_server, point, started

from pfgp_hpc.workers.shares import Seat, cores_of, divide


def seats(*layout):
    return [Seat(host, process, tuple((k,) for k in cores)) for host, process, cores in layout]


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(os, "environ", variables := {})
    return variables


@pytest.mark.parametrize(
    ("layout", "variables", "threads"),
    [
        (seats(*[("a", 1, range(16))] * 4), {}, [4] * 4),
        (seats(*[("a", 1, range(2))] * 4), {}, [1] * 4),
        (seats(("a", 1, range(8)), ("a", 2, range(8, 16))), {}, [8, 8]),
        (seats(("a", 1, range(8)), ("a", 2, range(8)), ("b", 1, range(8))), {}, [4, 4, 8]),
        (seats(("a", 1, range(64)), ("a", 2, range(64))), {"SLURM_CPUS_PER_TASK": "4"}, [4, 4]),
        (seats(*[("a", 1, range(64))] * 2), {"SLURM_CPUS_PER_TASK": "4"}, [2, 2]),
        (seats(("a", 1, range(64))), {"OMP_NUM_THREADS": "3"}, [3]),
    ],
)
def test_threads(environment, layout, variables, threads):
    environment |= variables
    assert [share.threads for share in divide(layout)] == threads


def test_workers_get_whole_cores_socket_by_socket_and_threads_count_cores(tmp_path, environment):
    # Two sockets of two cores, numbered alternately, with two hardware threads each.
    for cpu in range(8):
        (topology := tmp_path / f"cpu{cpu}/topology").mkdir(parents=True)
        (topology / "physical_package_id").write_text(f"{cpu % 2}\n")
        (topology / "thread_siblings_list").write_text(f"{cpu % 4},{cpu % 4 + 4}\n")
    seat = Seat("a", 1, cores_of(set(range(8)), tmp_path))
    assert [(s.cpus, s.threads) for s in divide([seat] * 2)] == [
        ((0, 2, 4, 6), 2),
        ((1, 3, 5, 7), 2),
    ]
    assert [share.cpus for share in divide([seat] * 5)] == [()] * 5
    environment["OMP_NUM_THREADS"] = "4"
    assert [share.cpus for share in divide([seat] * 2)] == [()] * 2


def test_gpus_are_dealt_out_unless_each_task_has_its_own(environment):
    seat = Seat("a", 1, ((0,),), gpus=("4", "5", "6", "7"))

    def visible(workers):
        return [share.variables.get("CUDA_VISIBLE_DEVICES") for share in divide([seat] * workers)]

    assert (visible(1), visible(2), visible(8)) == ([None], ["4,5", "6,7"], [*"44556677"])
    environment["SLURM_GPUS_PER_TASK"] = "4"
    assert visible(2) == ["4,5", "6,7"]
    assert [share.variables for share in divide([seat, replace(seat, process=2)])] == [{}, {}]


@pytest.mark.skipif(len(Seat.here().cores) < 2, reason="needs two cores")
def test_two_mpi_models_on_a_node_run_on_different_cores_and_gpus(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-a,GPU-b")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with started(own_server(), tmp_path, workers=2) as pool:
        futures = [pool.submit(k, point("cores", k)) for k in range(2)]
        first, second = (int(future.result(PATIENCE).output[0]) for future in futures)
    assert first & second == 0
    given = {
        each["environment"]["CUDA_VISIBLE_DEVICES"] for each in read_journal(tmp_path, "start")
    }
    assert given == {"GPU-a", "GPU-b"}
