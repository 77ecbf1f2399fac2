"""Each worker's own cores and GPUs."""

import os
from dataclasses import replace

import pytest
from workers.faulty_server import read_journal
from workers.support import PATIENCE, own_server, point, started

from pfgp_hpc.workers import gpus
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
    environment["CUDA_VISIBLE_DEVICES"] = "4,5,6,7"
    seat = Seat.here()

    def visible(*seats):
        return [share.variables["CUDA_VISIBLE_DEVICES"] for share in divide(seats)]

    assert visible(seat) == ["4,5,6,7"]
    assert (visible(seat, seat), visible(*[seat] * 8)) == (["4,5", "6,7"], [*"44556677"])
    environment["SLURM_GPUS_PER_TASK"] = "4"
    assert visible(seat, seat) == ["4,5", "6,7"]
    assert visible(seat, replace(seat, process=2)) == ["4,5,6,7"] * 2


@pytest.mark.parametrize(
    ("devices", "renumbered"),
    [
        (["nvidiactl"], []),
        (["nvidiactl", "kfd"], []),  # a processor with graphics of its own
        (["kfd"], ["CUDA_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL"]),
    ],
)
def test_slurm_sets_every_vendors_variable_and_the_node_tells_which_counts(
    environment, monkeypatch, tmp_path, devices, renumbered
):
    for name in devices:
        (tmp_path / name).touch()
    monkeypatch.setattr(gpus, "_DEVICES", tmp_path)
    names = "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "ZE_AFFINITY_MASK", "GPU_DEVICE_ORDINAL"
    environment |= dict.fromkeys(names, "0,1,2,3")
    assert [share.variables for share in divide([Seat.here()] * 4)] == [
        dict.fromkeys(names, own) | dict.fromkeys(renumbered, "0") for own in "0123"
    ]


@pytest.mark.parametrize("name", ["CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"])
def test_what_flux_gives_a_task_without_gpus_is_no_device(environment, name):
    environment[name] = "-1"
    shares = divide([Seat.here()] * 2)
    assert [(share.gpus, share.variables) for share in shares] == [((), {name: "-1"})] * 2


@pytest.mark.parametrize(
    ("select", "cpus", "hosts", "threads"),
    [
        ("1:ncpus=5:mpiprocs=5", 5, "aaaaa", [1] * 4),
        ("1:ncpus=20:mpiprocs=5", 20, "aaaaa", [5] * 4),
        ("1:ncpus=20:mem=64gb:host=a:mpiprocs=5:ompthreads=3", 3, "aaaaa", [3] * 4),
        ("4:ncpus=8", 8, "aabb", [16, 8, 8]),
        ("2:ncpus=8:mpiprocs=2", 8, "aabb", [8, 4, 4]),
        (None, 8, "aabb", [8, 4, 4]),
    ],
)
def test_under_pbs_workers_divide_only_the_jobs_cores(
    monkeypatch, tmp_path, select, cpus, hosts, threads
):
    if select:  # qstat folds long lines
        folded = f"    Resource_List.select = {select[:30]}\n\t{select[30:]}\n    queue = a"
        (tmp_path / "qstat").write_text(f"#!/bin/sh\necho '{folded}'\n")
        (tmp_path / "qstat").chmod(0o755)
    (tmp_path / "nodes").write_text("".join(f"{host}.site.example\n" for host in hosts))
    given = {"PBS_JOBID": "7.pbs", "PBS_NODEFILE": tmp_path / "nodes", "PATH": tmp_path}
    for name, value in (given | {"NCPUS": cpus, "OMP_NUM_THREADS": cpus}).items():
        monkeypatch.setenv(name, str(value))
    shares = divide(seats(*((host, rank, range(64)) for rank, host in enumerate(hosts)))[1:])
    assert [share.threads for share in shares] == threads
    assert not any(share.cpus or share.is_crowded for share in shares)


def test_under_lsf_workers_divide_only_the_jobs_slots_unless_it_confines_them(environment):
    environment["LSB_MCPU_HOSTS"] = "a 8 b 1 "
    layout = seats(("a", 1, range(64)), ("a", 2, range(64)), ("b", 1, range(64)))
    assert [(share.threads, share.cpus) for share in divide(layout)] == [(4, ()), (4, ()), (1, ())]
    environment |= {"LSB_MCPU_HOSTS": "a 1", "LSB_BIND_CPU_LIST": "0,1,2,3"}
    assert divide(seats(("a", 1, range(4))))[0].threads == 4


def test_a_server_does_not_inherit_the_threads_of_a_whole_pbs_chunk(tmp_path, monkeypatch):
    for name, value in {"PBS_JOBID": "7.pbs", "NCPUS": "2", "OMP_NUM_THREADS": "2"}.items():
        monkeypatch.setenv(name, value)
    with started(own_server(), tmp_path, workers=2):
        given = [each["environment"]["OMP_NUM_THREADS"] for each in read_journal(tmp_path, "start")]
    assert given == ["1", "1"]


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
