"""Install the package outside the checkout, and use it as a newcomer would."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of the source distribution, so that one is shown to be complete too."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture
def git_url():
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    return f"git+{ROOT.as_uri()}"


def install(source, folder):
    """A new environment that holds `source` and borrows this one's dependencies: its bin folder."""
    venv.create(folder, symlinks=True)
    python = folder / "bin/python"
    (site,) = folder.glob("lib/python*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    run(python, "-m", "pip", "install", *offline, source, cwd=folder)
    found = run(python, "-c", "import pfgp_hpc; print(pfgp_hpc.__file__)", cwd=folder)
    assert Path(found.strip()).is_relative_to(site)
    return python.parent


def test_the_wheel_holds_the_whole_package_under_one_name_and_no_leftovers(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = [Path(name) for name in archive.namelist() if ".dist-info/" not in name]
    assert {name.parts[0] for name in names} == {"pfgp_hpc"}
    assert not {".pyc", ".h5"} & {suffix for name in names for suffix in name.suffixes}
    files = (path for path in ROOT.glob("pfgp_hpc/**/[!.]*") if path.is_file())
    sources = {path.relative_to(ROOT) for path in files if path.parent.name != "__pycache__"}
    assert sources <= set(names)


@pytest.mark.parametrize(("source", "method"), [("wheel", "surrogate"), ("git_url", "monte-carlo")])
@pytest.mark.slow
def test_the_tsunami_example_runs_from_an_installed_package(source, method, request, tmp_path):
    pfgp = install(request.getfixturevalue(source), tmp_path / "environment") / "pfgp"
    run(pfgp, "example", "tsunami", "my study", cwd=tmp_path)
    assert (tmp_path / "my study/slurm/campaign.sbatch").is_file()

    short = ["--set", "stop.max_evaluations=24", "--set", f"sampling.method={method}", "--json"]
    result = json.loads(run(pfgp, "run", "my study/jobs/tsunami.toml", *short, cwd=tmp_path))

    assert (result["evaluations"], result["failed"]) == (24, 0)
    assert 0 <= result["lower"] < result["estimate"] < result["upper"] <= 1


def test_make_says_so_if_there_is_no_c_compiler(tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/pip").touch()
    (tmp_path / "bin/python").symlink_to(sys.executable)
    command = ["make", f"VENV={tmp_path}", "CC=no-such-compiler", f"{tmp_path}/.installed"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode != 0 and "takes a C compiler" in done.stderr
    assert "pip install" not in done.stdout
