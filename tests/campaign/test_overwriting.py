"""`report` and `export` replace only what they wrote, and nobody has changed since."""

import shutil

import pytest
from campaign.harness import INPUTS
from typer.testing import CliRunner

import pfgp_hpc
from pfgp_hpc import InputError
from pfgp_hpc.cli import app


@pytest.fixture(autouse=True)
def campaign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    direct = {"sampling": {"method": "monte-carlo"}}
    pfgp_hpc.estimate(sum, INPUTS, above=1, max_evaluations=9, path="job.h5", settings=direct)


def pfgp(*words):
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (["report", "job.h5"], "job.html"),
        (["report", "job.h5", "--figures", "."], "convergence.png"),
        (["export", "job.h5", "runs.csv"], "runs.csv"),
    ],
)
def test_a_file_of_the_users_is_kept_unless_forced(tmp_path, words, name):
    file = tmp_path / name
    file.write_bytes(b"mine")
    with pytest.raises(InputError, match=rf"{name} is left as it is.*--force"):
        pfgp(*words)
    assert file.read_bytes() == b"mine"
    assert {each.name for each in tmp_path.iterdir()} == {"job.h5", name}

    pfgp(*words, "--force")
    pfgp(*words)
    file.write_bytes(annotated := file.read_bytes() + b"checked and approved")
    with pytest.raises(InputError, match="changed since"):
        pfgp(*words)
    assert file.read_bytes() == annotated


def test_an_export_is_known_again_after_a_move_but_not_by_another_user(tmp_path, monkeypatch):
    pfgp("export", "job.h5", "runs.csv")
    shutil.move("runs.csv", "moved.csv")
    pfgp("export", "job.h5", "moved.csv")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "another"))
    with pytest.raises(InputError, match="did not write it for you"):
        pfgp("export", "job.h5", "moved.csv")


def test_a_home_folder_that_cannot_be_written_stops_no_export(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "job.h5"))
    pfgp("export", "job.h5", "runs.csv")
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 10
