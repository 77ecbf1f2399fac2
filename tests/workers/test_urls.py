"""Servers that are already running."""

import socket
from collections import Counter

import pytest
from workers.faulty_server import read_journal
from workers.support import PATIENCE, eventually, point, remote_server, run, started

from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.workers.spec import ModelSpec


@pytest.fixture
def two(tmp_path):
    with remote_server(tmp_path) as first, remote_server(tmp_path) as second:
        yield [first[0], second[0]], [first[1], second[1]]


def test_workers_are_dealt_out_and_each_url_is_checked_once(tmp_path, two):
    urls, servers = two
    spec = ModelSpec(url=urls, known={"input": point("none"), "output": [2.0, 2.0]})
    with started(spec, tmp_path, workers=4) as pool:
        assert len(read_journal(tmp_path, "run")) == 2
        futures = [pool.submit(index, point("slow", index)) for index in range(4)]
        (tmp_path / "go").touch()
        assert {future.result(PATIENCE).worker for future in futures} == {0, 1, 2, 3}
    runs = Counter(entry["pid"] for entry in read_journal(tmp_path, "run"))
    assert runs == {server.pid: 3 for server in servers}
    assert all(server.poll() is None for server in servers)


@pytest.mark.parametrize("workers", [1, 2])
def test_work_moves_to_the_servers_that_are_left_and_then_stays_pending(tmp_path, two, workers):
    urls, servers = two
    with started(ModelSpec(url=urls, start_timeout=1, retries=0), tmp_path, workers) as pool:
        future = pool.submit(0, point("slow"))
        eventually(lambda: read_journal(tmp_path, "run"))
        servers[0].kill()
        servers[0].wait()
        (tmp_path / "go").touch()
        assert future.result(PATIENCE).output == [2.0, 2.0]
        assert run(pool, "none").output == [2.0, 2.0]
        servers[1].kill()
        servers[1].wait()
        with pytest.raises(PfgpError, match=r"No worker is left\. No UM-Bridge server answers"):
            run(pool, "none")


def test_a_server_that_comes_back_is_used_again(tmp_path):
    with (
        remote_server(tmp_path) as (url, server),
        started(ModelSpec(url=url, config={"times": 1}), tmp_path) as pool,
    ):
        future = pool.submit(0, point("crash"))
        server.wait()
        with remote_server(tmp_path, port=int(url.rpartition(":")[2])):
            assert future.result(PATIENCE).output == [2.0, 2.0]


def test_points_behind_a_hung_solve_are_not_blamed_for_it(tmp_path):
    with remote_server(tmp_path) as (url, _):
        spec = ModelSpec(url=url, timeout=1, start_timeout=1, retries=0)
        with started(spec, tmp_path) as pool:
            run(pool, "none")
            assert "timeout" in run(pool, "hang").reason
            with pytest.raises(PfgpError, match="crashes on an input that it had solved"):
                run(pool, "none", 2.0)


def test_stale_replies_are_not_sought_where_a_copy_could_overtake_its_original(tmp_path, two):
    with (
        pytest.raises(InputError, match=r"a server for each worker, .* 3 workers .* lists 2"),
        started(ModelSpec(url=two[0], reject_stale=True), tmp_path, workers=3),
    ):
        pass


def test_a_reply_may_be_the_stale_copy_of_any_earlier_one(tmp_path):
    with remote_server(tmp_path) as (url, _):
        spec = ModelSpec(url=[url, url], reject_stale=True, retries=0)
        with started(spec, tmp_path, workers=2) as pool:
            assert run(pool, "none", 3.0).output == [4.0, 6.0]
            assert run(pool, "none", 4.0).output == [5.0, 8.0]
            (tmp_path / "go").touch()
            assert "repeats the outputs of another input" in run(pool, "slow", 3.0).reason


def test_servers_of_different_models_are_refused(tmp_path):
    with (
        remote_server(tmp_path) as (first, _),
        remote_server(tmp_path, "three-outputs") as (second, _),
        pytest.raises(InputError, match=r"2 outputs to worker 0, but .* 3 outputs to worker 1"),
        started(ModelSpec(url=[first, second]), tmp_path, workers=2),
    ):
        pass


@pytest.mark.parametrize(("listens", "cause"), [(False, "refused"), (True, "no reply within")])
def test_a_dead_url_is_named(tmp_path, listens, cause):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if listens:
            reserved.listen()
        url = f"http://127.0.0.1:{reserved.getsockname()[1]}"
        with (
            pytest.raises(InputError, match=f"No UM-Bridge server answers at {url}: .*{cause}"),
            started(ModelSpec(url=url, start_timeout=0.3), tmp_path),
        ):
            pass
