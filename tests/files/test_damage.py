"""Damage to a campaign file is noticed, and the runs that it has spared can be had."""

import random
import re
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from files.samples import outcome, plain_job

from pfgp_hpc.assessment import Assessment, Interval
from pfgp_hpc.errors import InputError
from pfgp_hpc.store import Iteration, Store, file, read_intact_runs, read_record, snapshot
from pfgp_hpc.tables import export_runs, read_runs

JOB = plain_job()
DATA = Path(__file__).parents[1] / "data"
IN_SNAPSHOT, IN_JOURNAL, BATCH = 48, 12, 4


def work(store, count, rng):
    for _ in range(count // BATCH):
        row = Iteration(evaluations=0, assessment=Assessment(interval=Interval(0.1, 0, 1)))
        for index in store.add_batch(rng.uniform(5, 15, (BATCH, 2)), "adaptive", iteration=row)[0]:
            output = rng.normal(size=20).tolist() if index % 7 else None
            store.finish([outcome(index, output, "" if output else f"diverged in run {index}")])


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """The bytes of a campaign after an orderly stop, and of the same one when later killed."""
    path, rng = tmp_path_factory.mktemp("sound") / "a.h5", np.random.default_rng(0)
    with Store.open(path, JOB) as store:
        store.check_model("beam", 20)
        work(store, IN_SNAPSHOT, rng)
    stopped = path.read_bytes()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(file, "_GATHERING_SECONDS", 1e6)
        with Store.open(path, JOB) as store:
            work(store, IN_JOURNAL, rng)
            return {"stopped": stopped, "killed": path.read_bytes()}


def finished(record):
    runs = record.evaluations
    columns = [getattr(runs, name) for name in snapshot.RUN_COLUMNS]
    return {
        row: (*(column[row].tobytes() for column in columns), runs.reason[row])
        for row in np.flatnonzero(~runs.pending).tolist()
    }


def read(path, data):
    path.write_bytes(data)
    return read_intact_runs(path)


def flipped(data, byte, bit=0):
    return data[:byte] + bytes([data[byte] ^ 1 << bit]) + data[byte + 1 :]


@pytest.mark.parametrize("kind", ["stopped", "killed"])
@pytest.mark.parametrize("flips", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_every_flipped_bit_is_noticed_and_costs_one_run_at_most(tmp_path, images, kind, flips):
    path, data, chance = tmp_path / "a.h5", images[kind], random.Random(flips)
    truth = finished(read(path, data))
    line_ends = [each.start() for each in re.finditer(b"}\n", data)][-30:]
    places = [0, 8, 40, 96, *(end + 1 for end in line_ends)]
    for byte in places + chance.choices(range(len(data)), k=flips):
        record = read(path, flipped(data, byte, chance.randrange(8)))
        left = finished(record)
        assert record.damage, byte
        assert left.items() <= truth.items(), byte
        assert len(left) >= len(truth) - 1, byte
        if len(left) < len(truth):
            assert re.search("Missing: 1 row|cannot be read in|middle of an entry", *record.damage)


@pytest.mark.parametrize("kind", ["stopped", "killed"])
@pytest.mark.parametrize("cuts", [8, pytest.param(100, marks=pytest.mark.slow)])
def test_a_file_that_is_cut_short_gives_the_runs_before_the_cut(tmp_path, images, kind, cuts):
    path, data = tmp_path / "a.h5", images[kind]
    truth = finished(read(path, data))
    with h5py.File(path) as plain:
        start = plain["evaluations/output"].id.get_offset()
    for size in random.Random(cuts).sample(range(len(data)), cuts):
        whole_rows = min(max(size - start, 0) // (20 * 8), IN_SNAPSHOT)
        try:
            record = read(path, data[:size])
        except InputError:
            assert not whole_rows
            continue
        # A cut between two entries leaves the file as it once was, which nothing can tell.
        assert record.damage or data[:size].endswith(b"}\n"), size
        assert set(range(whole_rows)) <= finished(record).keys()
        assert finished(record).items() <= truth.items()


@pytest.mark.parametrize(("kind", "runs"), [("stopped", 48), ("killed", 59)])
def test_a_file_that_is_three_bytes_short_exports_and_goes_on(tmp_path, images, kind, runs):
    record = read(tmp_path / "a.h5", images[kind][:-3])
    assert (export_runs(record, tmp_path / "a.csv"), len(record.damage)) == (runs, 1)
    with Store.open(tmp_path / "a.h5", JOB):
        pass
    record = read_record(tmp_path / "a.h5")
    assert (len(finished(record)), record.damage) == (runs, [])


def test_a_file_whose_first_blocks_are_wiped_gives_the_rest(tmp_path, images):
    truth = finished(read(tmp_path / "a.h5", images["killed"]))
    with h5py.File(tmp_path / "a.h5") as plain:
        wiped = plain["evaluations/checksum"].id.get_offset()
    assert finished(read(tmp_path / "a.h5", bytes(wiped) + images["killed"][wiped:])) == truth
    assert len(read_runs(tmp_path / "a.h5", JOB).input) == len(truth)


def test_a_damaged_file_is_not_resumed_but_is_imported(tmp_path, images):
    path, data = tmp_path / "a.h5", images["killed"]
    outputs = read(path, data).evaluations.output
    path.write_bytes(damaged := flipped(data, data.index(outputs[5].tobytes())))
    with pytest.raises(InputError, match=r"is damaged.*pfgp export.*--import"):
        Store.open(path, JOB).__enter__()
    assert path.read_bytes() == damaged
    runs = read_runs(path, JOB)
    np.testing.assert_array_equal(runs.output, np.delete(outputs, 5, axis=0))
    assert "It has 59 finished runs intact. Missing: 1 row of 60 (5)." in runs.remarks[0]


def repacked(source, target):
    """As h5repack does with a filter: nothing stays at its offset."""
    with h5py.File(source) as old, h5py.File(target, "w") as new:

        def copy(name, item):
            if isinstance(item, h5py.Group):
                new.create_group(name)
            else:
                packing = {"compression": "gzip"} if item.shape and item.size else {}
                new.create_dataset(name, data=item[()], dtype=item.dtype, **packing)

        old.visititems(copy)
        new.attrs.update(old.attrs)


def test_a_file_that_a_tool_has_rewritten_opens_unless_its_content_changed(tmp_path, images):
    truth = finished(read(tmp_path / "a.h5", images["stopped"]))
    repacked(tmp_path / "a.h5", tmp_path / "b.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as plain:
        plain["my notes"] = "checked"
    for path in (tmp_path / "a.h5", tmp_path / "b.h5"):
        assert finished(read_record(path)) == truth
        with h5py.File(path, "r+") as plain:
            plain["history/evaluations"][0] = 5
        with pytest.raises(InputError, match="history does not match its checksum"):
            read_record(path)
        with h5py.File(path, "r+") as plain:
            plain["evaluations/output"][3, 1] = 0
        assert finished(read_intact_runs(path)).keys() == truth.keys() - {3}


def test_a_file_does_not_make_pfgp_read_another(tmp_path):
    path = Path(shutil.copy(DATA / "format-1-qmc-finished.h5", tmp_path))
    (tmp_path / "other").write_bytes(bytes(8 * 512))
    with h5py.File(path, "r+") as plain:
        del plain["evaluations/started"]
        outside = [(str(tmp_path / "other"), 0, 8 * 512)]
        plain.create_dataset("evaluations/started", (512,), "f8", external=outside)
    with pytest.raises(InputError, match="does not hold evaluations/started"):
        read_intact_runs(path)


def test_format_1_gives_its_runs_when_three_bytes_short(tmp_path):
    source = DATA / "format-1-system-finished.h5"
    record = read(tmp_path / "a.h5", source.read_bytes()[:-3])
    assert finished(record) == finished(read_record(source))
    assert "no checksums" in record.damage[0]


def test_format_1_does_not_pair_a_result_with_the_wrong_point_after_a_damaged_line(tmp_path):
    data = (DATA / "format-1-monte-carlo-killed.h5").read_bytes()
    truth = finished(read(tmp_path / "a.h5", data))
    left = finished(read(tmp_path / "a.h5", flipped(data, data.index(b'"added"') + 20)))
    assert left.items() < truth.items()


@pytest.mark.slow
def test_format_1_cannot_hang_or_crash_its_reader(tmp_path):
    data = (DATA / "format-1-system-finished.h5").read_bytes()
    heap = data.index(b"GCOL")
    # The size of the heap's first object, and then the fields of the datasets' headers.
    places = [heap + 24, heap + 25, *random.Random(0).sample(range(heap), 6)]
    truth = finished(read(tmp_path / "a.h5", data))
    for byte in places:
        try:
            assert finished(read(tmp_path / "a.h5", flipped(data, byte, 4))) == truth
        except InputError as error:
            assert "damaged" in str(error) or "not a campaign file" in str(error)


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_cheaper_levels_runs_are_checked_and_spared_too(tmp_path, is_killed, monkeypatch):
    path, rng = tmp_path / "a.h5", np.random.default_rng(0)
    monkeypatch.setattr(file, "_GATHERING_SECONDS", 1e6)
    with Store.open(path, JOB) as store:
        for _ in range(6):
            work = store.add_batch(rng.uniform(5, 15, (3, 2)), "initial", [0, 2, 2])
            for level, index in ((k, row) for k, rows in work.items() for row in rows):
                store.finish([replace(outcome(index, rng.normal(size=2).tolist()), level=level)])
        data, whole = path.read_bytes(), store.record.runs(2).output
    data = data if is_killed else path.read_bytes()
    assert np.array_equal(read(path, data).runs(2).output, whole)
    for byte in [data.find(whole[3].tobytes()), *rng.integers(len(data), size=40)]:
        record = read(path, flipped(data, byte % len(data)))
        runs = record.runs(2)
        assert record.damage and runs.ok.sum() + record.evaluations.ok.sum() >= 17
        assert np.array_equal(runs.output[runs.ok], whole[: len(runs)][runs.ok])
