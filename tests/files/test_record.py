import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from files.samples import JOB, add_results, job_with, outcome

from pfgp_hpc.assessment import Assessment, Interval
from pfgp_hpc.errors import InputError
from pfgp_hpc.store import Iteration, Store, file, read_record
from pfgp_hpc.store.changes import differences

ROW = Iteration(
    evaluations=2,
    assessment=Assessment(
        interval=Interval(0.2, 0.1, 0.3),
        conditions=(Interval(0.1, 0, 1),),
        figures={"nodes": 1024.0},
        warnings=("Ça va mal.",),
    ),
    seconds=0.5,
    state={"scales": [0.1, 2.0]},
    notes={"closing": True},
)


def fill(store):
    store.check_model("beam", 2)
    rows = store.propose([[10.5, 1], [12.5, 2]], ["initial", "initial"])
    store.finish([outcome(rows[1], None, "HTTP 500", "Größe?"), outcome(rows[0], [4.25, 1])])
    store.add_batch([[8.5, 3]], ["adaptive"], iteration=ROW)
    store.set("summary", {"estimate": np.float64(0.2)})


@pytest.fixture
def path(tmp_path):
    with Store.open(tmp_path / "out" / "a.h5", job_with(tmp_path)) as store:
        fill(store)
    return tmp_path / "out" / "a.h5"


def test_memory_journal_and_snapshot_agree(tmp_path, monkeypatch):
    monkeypatch.setattr(file, "_BYTES_PER_SECOND", 1)
    with Store.open(None, job_with(tmp_path)) as memory:
        fill(memory)
    with Store.open(tmp_path / "a.h5", job_with(tmp_path)) as store:
        fill(store)
        journalled = read_record(tmp_path / "a.h5")
    for record in (memory.record, journalled, read_record(tmp_path / "a.h5")):
        runs = record.evaluations
        np.testing.assert_equal(
            dataclasses.asdict(runs), dataclasses.asdict(store.record.evaluations)
        )
        assert runs.status.tolist() == ["ok", "failed", "pending"]
        assert (runs.reason[1], runs.log[1], runs.iteration.tolist()) == (
            "HTTP 500",
            "Größe?",
            [0, 0, 1],
        )
        assert (record.history, record.values) == ([ROW], {"summary": {"estimate": 0.2}})
        assert (record.model_name, record.job.text) == ("beam", JOB)
        evidence = record.evidence()
        assert evidence.points[:, 0].tolist() == [0, 1, -1]
        np.testing.assert_array_equal(evidence.limit_states, [[1], [np.nan], [np.nan]])
        assert evidence.crashed.tolist() == [False, True, False]


def test_plain_h5py_reads_the_documented_layout(path):
    page = (Path(__file__).parents[2] / "docs/reference/file-format.md").read_text(encoding="utf-8")
    with h5py.File(path) as plain:
        assert plain.attrs["format_version"] == 3
        assert np.__version__ in plain.attrs["versions"]
        assert plain["job"].asstr()[()] == JOB
        assert plain["input_names"].asstr()[()].tolist() == ["load", "Höhe"]
        assert plain["evaluations/input"][()].tolist() == [[10.5, 1], [12.5, 2], [8.5, 3]]
        assert plain["evaluations/output"].shape == (3, 2)
        assert plain["evaluations/status"][()].tolist() == [b"ok", b"failed", b"pending"]
        columns = ("evaluations", "estimate", "lower", "upper", "nodes")
        assert [plain["history"][name][0] for name in columns] == [2, 0.2, 0.1, 0.3, 1024]
        names = list(plain.attrs)
        plain.visit(names.append)
    free = ("history/nodes", "values/summary")
    assert [name for name in names if name not in page and name not in free] == []


def test_a_log_of_any_bytes_can_be_stored(path):
    with Store.open(path, None) as store:
        store.finish([outcome(2, None, "a\0b", "c\udcffd")])
    runs = read_record(path).evaluations
    assert (runs.reason[2], runs.log[2]) == ("a\ufffdb", "c?d")


def test_crashed_runs_can_be_made_pending_again(path):
    with Store.open(path, None) as store:
        store.reopen([1])
    runs = read_record(path).evaluations
    assert (runs.status.tolist(), runs.reason[1]) == (["ok", "pending", "pending"], "")


@pytest.mark.parametrize(
    ("override", "is_new_question"),
    [
        ("failure.above=5", True),
        ("failure.output=1", True),
        ("model.on_error=failure", True),
        ("failure.name=sag", False),
        ("stop.abs_tol=0.001", False),
        ("stop.max_evaluations=2000", False),
        ("sampling.batch=64", False),
        ("sampling.method=qmc", False),
        ("model.url=http://localhost:4242", False),
        ("model.command=['/opt/bin/python3', '/moved/beam.py']", False),
        ("model.name=", False),
        ("model.timeout=5", False),
        ("inputs.load.unit=MN", False),
        ("inputs.0={name='load', distribution='norm', loc=10.5, scale=2}", False),
    ],
)
def test_a_harmless_change_resumes(tmp_path, path, override, is_new_question):
    job = job_with(tmp_path, override)
    with Store.open(path, job):
        pass
    record = read_record(path)
    assert len(record.evaluations) == 3
    assert record.job.settings == job.settings
    assert (record.history, record.current_history) == ([ROW], [] if is_new_question else [ROW])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.name=plate", "model.name was 'beam' and is now 'plate'"),
        ("model.config.Level=2", "model.config.Level was 1 and is now 2"),
        ("model.config.Level=", "model.config.Level was 1 and is now left out"),
        (
            "model.command.1=plate.py",
            "model.command had '../models/beam.py' and now has 'plate.py'",
        ),
        ("model.env.MESH=fine", "model.env.MESH has been added"),
        ("inputs.load={name='load', value=3}", "std=2) and is now the constant 3.0"),
        ("inputs.load.name=force", "the name of inputs[0] was 'load' and is now 'force'"),
        ("inputs.1=", "the number of inputs was 2 and is now 1"),
        ("failure.output=2", "the model has 2 outputs"),
    ],
)
def test_a_different_problem_is_refused_by_name(tmp_path, path, override, message):
    before = path.read_bytes()
    with pytest.raises(InputError, match=re.escape(message)):
        Store.open(path, job_with(tmp_path, override)).__enter__()
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("was", "now", "is_same"),
    [
        ("coarse/mesh", "fine/mesh", False),
        ("--mesh=coarse/mesh", "--mesh=fine/mesh", False),
        ("--ratio=1/3", "--ratio=2/3", False),
        ("--mesh=coarse/mesh", "--mesh=copy/mesh", True),
        ("gone/mesh", "fine/mesh", True),
    ],
)
def test_a_namesake_in_another_folder_is_not_taken_for_a_moved_file(tmp_path, was, now, is_same):
    for folder, cells in (("coarse", "10"), ("copy", "10"), ("fine", "99")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "mesh").write_text(cells)
    old, new = (job_with(tmp_path, f"model.command.1={word}") for word in (was, now))
    refusal = [f"model.command had {was!r} and now has {now!r}"]
    assert differences(old, new) == ([] if is_same else refusal)


def test_a_different_server_is_refused(path):
    with Store.open(path, None) as store:
        with pytest.raises(InputError, match="the model was 'beam' and is now 'plate'"):
            store.check_model("plate", 2)
        with pytest.raises(InputError, match="had 2 outputs and now has 1"):
            store.check_model("beam", 1)


def test_a_first_attempt_without_results_blocks_nothing(tmp_path):
    with Store.open(tmp_path / "a.h5", job_with(tmp_path)) as store:
        store.check_model("beam", 5)
        add_results(store, [[1, 1]], [None])
        store.check_model("mended", 1)
        assert store.record.evaluations.output.shape == (1, 1)
    with Store.open(tmp_path / "a.h5", job_with(tmp_path, "model.config.Level=2")) as store:
        assert len(store.record.evaluations) == 0


def test_the_jobs_folder_is_found_after_moving_both(tmp_path):
    (tmp_path / "here/jobs").mkdir(parents=True)
    with Store.open(tmp_path / "here/a.h5", job_with(tmp_path / "here/jobs")):
        pass
    (tmp_path / "here").rename(tmp_path / "there")
    assert read_record(tmp_path / "there/a.h5").job.folder == tmp_path / "there/jobs"


def test_a_private_file_stays_private(path):
    path.chmod(0o600)
    with Store.open(path, None) as store:
        store.set("note", 1)
    assert path.stat().st_mode & 0o777 == 0o600


def newer(path):
    with h5py.File(path, "r+") as plain:
        plain.attrs["format_version"] = 4


def foreign(path):
    with h5py.File(path, "w") as plain:
        plain["mesh"] = [1, 2]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "format version 4.*Upgrade"),
        (foreign, "an HDF5 file, but not a campaign file"),
        (lambda path: path.write_text("my thesis"), "not a campaign file"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "is damaged"),
    ],
)
def test_other_files_are_refused_and_left_as_they_are(tmp_path, path, spoil, message):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        read_record(path)
    with pytest.raises(InputError, match=message):
        Store.open(path, job_with(tmp_path)).__enter__()
    assert path.read_bytes() == before


def test_reading_and_exporting_load_no_scipy(tmp_path, path):
    script = (
        "import sys; from pfgp_hpc import store, tables;"
        "tables.export_runs(store.read_record(sys.argv[1]), sys.argv[2]);"
        "sys.exit('scipy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, path, tmp_path / "a.csv"], check=True)
