import tomllib
from pathlib import Path

import pytest

from pfgp_hpc.errors import InputError
from pfgp_hpc.examples import example_names, write_example
from pfgp_hpc.job import load_job

ROOT = Path(__file__).parents[2]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", example_names())
def test_an_example_is_a_valid_job_with_every_file_that_it_names(name, tmp_path):
    path = write_example(name, tmp_path / "new folder")
    assert path == tmp_path / "new folder/jobs" / f"{name}.toml"
    assert (path.parents[1] / "slurm/campaign.sbatch").is_file()
    for word in load_job(path).model.command or ():
        if word.startswith("../"):
            assert (path.parent / word.partition(":")[0]).exists()
    assert not list(tmp_path.rglob("__pycache__"))


def test_writing_an_example_twice_changes_nothing(tmp_path, caplog):
    write_example("tsunami", tmp_path)
    before = contents(tmp_path)
    write_example("tsunami", tmp_path)
    assert contents(tmp_path) == before
    assert not caplog.text


def test_a_changed_job_is_refused_and_nothing_is_written(tmp_path):
    job = tmp_path / "jobs/tsunami.toml"
    job.parent.mkdir()
    job.write_text("mine")
    with pytest.raises(InputError, match="differs from the example"):
        write_example("tsunami", tmp_path)
    assert contents(tmp_path) == {job: b"mine"}


def test_site_lines_in_the_slurm_script_outlive_a_second_example(tmp_path, caplog):
    write_example("tsunami", tmp_path)
    script = tmp_path / "slurm/campaign.sbatch"
    script.write_text("mine")
    assert write_example("sine", tmp_path).is_file()
    assert script.read_text() == "mine"
    assert f"Kept {script}" in caplog.text


@pytest.mark.parametrize(
    ("name", "message"), [("Tsunami.toml", "Did you mean 'tsunami'"), ("../pyproject", "Choose")]
)
def test_an_unknown_name_is_refused_with_the_choices(name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_example(name, tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_file_in_the_folders_place_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match=r"Cannot write .*taken"):
        write_example("sine", tmp_path / "taken")


def test_the_compose_job_is_the_tsunami_job_on_the_compose_files_ports():
    path = ROOT / "containers/compose-job.toml"
    compose = (ROOT / "containers/compose.yaml").read_text()
    job, tsunami = (tomllib.loads(p.read_text()) for p in (path, ROOT / "jobs/tsunami.toml"))
    assert len(load_job(path).model.url) == compose.count("ports:")
    for url in job["model"].pop("url"):
        assert f'"{url.removeprefix("http://")}:4242"' in compose
    del tsunami["model"]["command"]
    assert job == tsunami


def test_the_exahype_job_takes_its_cheaper_level(tmp_path):
    text = (ROOT / "jobs/tsunami-exahype.toml").read_text()
    (tmp_path / "job.toml").write_text(text.replace("# [[", "[[").replace("# config", "config"))
    level = load_job(tmp_path / "job.toml").model.at_level(1)
    assert (level.config, level.known, level.reject_stale) == ({"level": 0}, None, True)


def test_the_exahype_job_names_its_registry_and_runs_the_model_as_its_authors_do():
    model = load_job(ROOT / "jobs/tsunami-exahype.toml").model
    assert model.image.startswith("docker.io/") and model.env["RANKS"] == "1"
