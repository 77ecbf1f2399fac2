import contextlib
import errno
import fcntl
import itertools
import multiprocessing
import random
import shutil
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
from files import drivers
from files.samples import add_results, plain_job

from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.store import Store, driver_alive, file, lock, read_record, snapshot

JOB = plain_job()
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(
    ["pfgp_hpc.job", "pfgp_hpc.store", "pfgp_hpc.workers.pool", "pytest"]
)


@contextlib.contextmanager
def driver(function, path, **options):
    """Runs `function`, yields its messages, and ends it with SIGKILL."""
    ours, theirs = PROCESSES.Pipe(duplex=False)
    process = PROCESSES.Process(target=function, args=(path, theirs), kwargs=options)
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()


def remaining(pipe):
    messages = []
    with contextlib.suppress(EOFError, OSError):
        while True:
            messages.append(pipe.recv())
    return messages


def assert_sound(path, confirmed):
    """Plain h5py sees a true earlier state, and pfgp sees all up to the row `confirmed`."""
    with h5py.File(path) as plain:
        inputs, outputs, status = (
            plain[f"evaluations/{k}"][()] for k in ("input", "output", "status")
        )
        assert len(inputs) == len(outputs) == len(status) == 2 * len(plain["history/estimate"])
    assert inputs[:, 0].tolist() == list(range(len(inputs)))
    assert (outputs[status == b"ok"] == inputs[status == b"ok", :1]).all()
    record = read_record(path)
    runs = record.evaluations
    assert len(runs) == 2 * len(record.history) > confirmed
    assert runs.ok[: confirmed + 1].all()
    np.testing.assert_array_equal(
        runs.output[runs.ok], [*map(drivers.result, runs.ok.nonzero()[0])]
    )


@pytest.mark.parametrize("snapshots_only", [False, True])
def test_sigkill_at_any_instant_loses_nothing(tmp_path, snapshots_only):
    path, chance, stored = tmp_path / "0.h5", random.Random(1), []
    for kill in range(1, 13):
        with driver(drivers.write_for_ever, path, snapshots_only=snapshots_only) as pipe:
            stored.append(pipe.recv())
            time.sleep(chance.uniform(0, 0.03))
        stored += remaining(pipe)
        if kill % 2:
            path = path.rename(tmp_path / f"{kill}.h5")
        assert_sound(path, stored[-1])
    assert len(stored) == len(set(stored))


@pytest.mark.parametrize("snapshots_only", [False, True])
def test_a_write_that_finds_no_room_loses_nothing(tmp_path, snapshots_only):
    path = tmp_path / "a.h5"
    with driver(
        drivers.write_for_ever, path, snapshots_only=snapshots_only, size_limit=60_000
    ) as pipe:
        *stored, message = remaining(pipe)
    assert "File too large. What was stored before is safe" in message
    assert_sound(path, stored[-1])
    assert list(tmp_path.iterdir()) == [path]
    with driver(drivers.write_for_ever, path) as pipe:
        row = pipe.recv()
    assert row > stored[-1]
    assert_sound(path, row)


def kill_at_each_step(path):
    """Yields a copy of the campaign as each kill leaves it, having checked that nothing is lost."""
    stored = answers(path)
    for step in itertools.count():
        folder = shutil.copytree(path.parent, f"{path.parent}-{step}")
        with driver(drivers.save_on_nfs, (copy := Path(folder, path.name)), killed_at=step) as pipe:
            messages = remaining(pipe)
        found = answers(copy)
        assert found == [*range(len(found))] and len(found) >= len(stored) + bool(messages)
        if "closed" in messages:
            return
        yield copy


def answers(path):
    runs = read_record(path).evaluations
    return runs.output[runs.ok, 0].tolist()


def test_no_order_of_kills_loses_a_run_where_a_rename_takes_two_steps(tmp_path):
    path = tmp_path / "first/a.h5"
    with Store.open(path, JOB) as store:
        add_results(store, [[0, 0], [1, 0]], [[0], [1]])
    killed = [*kill_at_each_step(path)]
    halfway = next(each for each in killed if not each.exists())
    for each in [*killed, *kill_at_each_step(halfway)]:
        before = answers(each)
        with Store.open(each, JOB):
            pass
        assert each.exists() and answers(each) == before


def test_a_rename_that_fails_halfway_loses_nothing(tmp_path, monkeypatch):
    def fail():
        raise OSError(errno.EIO, "Input/output error")

    path = tmp_path / "a.h5"
    with Store.open(path, JOB) as store:
        add_results(store, [[0, 0]], [[0]])
        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", lambda *names: drivers.rename_as_nfs_does(*names, fail))
            store.refresh()
        assert not path.exists() and answers(path) == [0]
        add_results(store, [[1, 0]], [[1]])
    assert path.exists() and answers(path) == [0, 1]


def test_the_driver_has_closed_the_file_that_it_renames_over(tmp_path, monkeypatch):
    path, replace, were_open = tmp_path / "a.h5", Path.replace, []

    def watched(source, target):
        were_open.append(str(target) in [each.path for each in psutil.Process().open_files()])
        replace(source, target)

    monkeypatch.setattr(Path, "replace", watched)
    with Store.open(path, JOB) as store:
        add_results(store, [[0, 0]], [[0]])
    assert set(were_open) == {False}


def test_half_a_first_draft_is_no_campaign(tmp_path):
    with Store.open(tmp_path / "a.h5", JOB) as store:
        add_results(store, [[0, 0]], [[0]])
    (tmp_path / ".b.h5.tmp").write_bytes((tmp_path / "a.h5").read_bytes()[:5000])
    with Store.open(tmp_path / "b.h5", JOB) as store:
        assert len(store.record.evaluations) == 0


def test_readers_need_no_lock_and_disturb_no_driver(tmp_path):
    path = tmp_path / "a.h5"
    with driver(drivers.write_for_ever, path, snapshots_only=True) as pipe:
        for _ in range(10):
            row = pipe.recv()
            with h5py.File(path):
                assert_sound(path, row)
    with path.open("rb") as locked:
        fcntl.flock(locked, fcntl.LOCK_EX)
        assert read_record(path).evaluations.ok[row]


@pytest.fixture
def journalled(tmp_path, monkeypatch):
    """The bytes of a file that has three results in its journal only."""
    monkeypatch.setattr(file, "_BYTES_PER_SECOND", 1)
    with Store.open(tmp_path / "a.h5", JOB) as store:
        for row in range(3):
            add_results(store, [[row, 0]], [[row]])
        return (tmp_path / "a.h5").read_bytes()


@pytest.mark.parametrize("tail", [b"", b"\0" * 300, b"\0\n"])
@pytest.mark.parametrize("cut", [1, 40])
def test_a_torn_last_entry_is_dropped_and_written_over(tmp_path, journalled, cut, tail):
    path = tmp_path / "torn.h5"
    path.write_bytes(journalled[:-cut] + tail)
    with Store.open(path, JOB) as store:
        assert store.record.evaluations.status.tolist() == ["ok", "ok", "pending"]
        add_results(store, [[3, 0]], [[3]])
        assert read_record(path).evaluations.ok.sum() == 3


def test_damage_before_the_end_is_reported_not_skipped(tmp_path, journalled):
    (tmp_path / "b.h5").write_bytes(journalled.replace(b'"ok"', b'"no"', 1))
    with pytest.raises(InputError, match="damaged after byte"):
        read_record(tmp_path / "b.h5")


def test_plain_hdf5_catches_up_while_the_driver_waits(tmp_path, monkeypatch):
    path, replace, caught_up = tmp_path / "a.h5", file.CampaignFile._replace, threading.Event()

    def watched(self):
        replace(self)
        if self._record.evaluations.ok.any():
            caught_up.set()

    monkeypatch.setattr(file.CampaignFile, "_replace", watched)
    with Store.open(path, JOB) as store:
        add_results(store, [[1, 2]], [[3]])
        assert caught_up.wait(120)
        with h5py.File(path) as plain:
            assert plain["evaluations/output"][()].tolist() == [[3]]


def test_results_that_arrive_together_share_a_snapshot(tmp_path, monkeypatch):
    seen, dump = [], snapshot.dump
    monkeypatch.setattr(snapshot, "dump", lambda r: seen.append(len(r.evaluations)) or dump(r))
    for name in ("_TIME_SHARE", "_BYTES_PER_SECOND", "_GATHERING_SECONDS"):
        monkeypatch.setattr(file, name, 1e9)
    with Store.open(tmp_path / "a.h5", JOB) as store:
        for row in range(20):
            add_results(store, [[row, 0]], [[1.0]])
    assert set(seen) == {0, 20}


def test_bytes_written_grow_in_proportion_to_the_record(tmp_path, monkeypatch):
    sizes, dump = [], snapshot.dump
    monkeypatch.setattr(snapshot, "dump", lambda r: sizes.append(len(image := dump(r))) or image)
    monkeypatch.setattr(file, "_BYTES_PER_SECOND", 1)  # leaves out the snapshots paid for by time
    with Store.open(tmp_path / "a.h5", JOB) as store:
        for row in range(300):
            add_results(store, [[row, 0]], [[1.0] * 10_000])
    assert sizes[-1] > 300 * 10_000 * 8
    assert sum(sizes) < 4 * sizes[-1]


def test_a_second_driver_is_refused_but_a_dead_one_blocks_nobody(tmp_path):
    path = tmp_path / "a.h5"
    (tmp_path / "link.h5").symlink_to(path)
    with driver(drivers.hold, path) as pipe:
        pipe.recv()
        assert driver_alive(path)
        with pytest.raises(InputError, match=r"in use by another driver \(process \d+ on "):
            Store.open(tmp_path / "link.h5", JOB).__enter__()
    assert not driver_alive(path)
    with Store.open(path, JOB), pytest.raises(InputError, match="in use"):
        Store.open(path, JOB).__enter__()
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.h5", "link.h5"]


def test_a_driver_on_another_node_is_known_by_its_heartbeat(tmp_path, monkeypatch):
    path = tmp_path / "a.h5"
    with driver(drivers.hold, path, elsewhere=True) as pipe:
        pipe.recv()
        with pytest.raises(InputError, match="on node17"):
            Store.open(path, JOB).__enter__()
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.3)
    with Store.open(path, JOB) as store:
        assert len(store.record.starts) == 2


def test_a_driver_that_was_taken_for_dead_leaves_its_successors_file_alone(tmp_path):
    path = tmp_path / "a.h5"
    with Store.open(tmp_path / "successor.h5", JOB) as store:
        add_results(store, [[7, 7]], [[7]])
    with pytest.raises(PfgpError, match="has replaced"), Store.open(path, JOB) as store:
        (tmp_path / "successor.h5").replace(path)
        store.propose([[1, 1]], "initial")
    assert read_record(path).evaluations.input.tolist() == [[7, 7]]


def test_a_file_deleted_during_a_run_is_written_again(tmp_path):
    with Store.open(tmp_path / "a.h5", JOB) as store:
        add_results(store, [[1, 1]], [[1]])
        (tmp_path / "a.h5").unlink()
        add_results(store, [[2, 2]], [[2]])
        assert read_record(tmp_path / "a.h5").evaluations.output.tolist() == [[1], [2]]
