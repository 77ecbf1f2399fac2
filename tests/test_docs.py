"""The manual's links lead somewhere, and its examples run.

The examples of commands.md, python.md, own-model.md and job-file.md are run beside the tests of
what they show. Those that need Slurm or podman are left to tests/cluster.
"""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from campaign.harness import PATIENCE
from scipy import integrate, stats

import pfgp_hpc
from pfgp_hpc.examples import write_example
from pfgp_hpc.job import Job
from pfgp_hpc.learning.acquisition import LEARNING_FUNCTIONS
from pfgp_hpc.tables import read_runs

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, *languages):
    return [code for language, code in FENCE.findall(text(page)) if language in languages]


def run_commands(page, folder):
    """Run the page's pfgp commands in order, and return their subcommands."""
    lines = "".join(blocks(page, "sh", "console")).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    commands = [words for words in commands if words[:1] in (["pfgp"], ["mpiexec"])]
    for words in commands:
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, done.stderr
    return [words[words.index("pfgp") + 1] for words in commands]


def run_python(code, folder):
    (folder / "page.py").write_text(code, encoding="utf-8")
    command = [sys.executable, "page.py"]
    return subprocess.check_output(command, cwd=folder, text=True, timeout=PATIENCE)


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_every_relative_link_resolves(page):
    broken, prose = [], re.sub(r"`[^`\n]*`", "", FENCE.sub("", text(page)))
    for link in map(urlsplit, re.findall(r"\]\(([^)\s]+)\)", prose)):
        if link.scheme:
            continue
        target = (ROOT / page).parent / unquote(link.path) if link.path else ROOT / page
        if not target.exists() or (link.fragment and link.fragment not in anchors(target)):
            broken.append(link.geturl())
    assert broken == []


def test_the_readme_links_to_every_page():
    assert [page for page in PAGES[1:] if f"]({page})" not in text("README.md")] == []


@pytest.mark.slow
def test_the_readmes_commands_give_an_answer_and_a_report(tmp_path):
    assert run_commands("README.md", tmp_path)[:4] == ["example", "check", "run", "report"]
    result = pfgp_hpc.load(tmp_path / "function.h5")
    assert "the answer is known: 0.0224" in text("jobs/function.toml")
    assert result.stop_reason == "tolerance"
    assert result.lower <= 0.0224 <= result.upper
    assert "Yielding of a steel rod" in (tmp_path / "function.html").read_text(encoding="utf-8")


def test_the_readmes_python_holds_the_exact_answer(tmp_path, capsys):
    (tmp_path / "page.py").write_text("".join(blocks("README.md", "python")), encoding="utf-8")
    strength, load = runpy.run_path(str(tmp_path / "page.py"))["inputs"].values()
    truth = integrate.quad(lambda x: strength.pdf(x) * load.sf(x), *strength.interval(1 - 1e-15))[0]
    printed = " ".join(capsys.readouterr().out.split())
    lower, upper = map(float, re.search(r"interval (\S+) to (\S+)\)", printed).groups())
    assert lower <= truth <= upper


@pytest.mark.slow
def test_the_examples_on_the_tsunami_job_run(tmp_path):
    job = write_example("tsunami", tmp_path)
    quick = job.read_text().replace("abs_tol = 0.01", "abs_tol = 0.1")
    job.write_text(quick.replace("level = 1", "level = 0"))
    assert run_commands("docs/cluster.md", tmp_path) == ["run", "run", "site"]
    before = pfgp_hpc.load(tmp_path / "tsunami.h5")

    [reading], [simulating] = (blocks(f"docs/{n}.md", "python") for n in ("file-format", "tsunami"))
    shapes = run_python(reading + "print(*inputs.shape, *outputs.shape)", tmp_path)
    assert shapes.split() == f"{before.evaluations} 2 {before.evaluations} 4".split()
    assert float(run_python(simulating + "print(h18)", tmp_path)) > 0

    assert run_commands("docs/report.md", tmp_path) == ["report", "report", "run"]
    assert (tmp_path / "plots/convergence.pdf").read_bytes().startswith(b"%PDF")
    after = pfgp_hpc.load(tmp_path / "tsunami.h5")
    assert (after.inputs[: before.evaluations] == before.inputs).all()
    assert after.estimate < before.estimate


def test_the_table_of_past_runs_is_read(tmp_path):
    (tmp_path / "runs.csv").write_text("".join(blocks("docs/file-format.md", "csv")))
    inputs = [{"name": name, "distribution": stats.expon()} for name in ("load", "stiffness")]
    job = Job.from_dict({"inputs": inputs, "failure": {"above": 0}})
    assert read_runs(tmp_path / "runs.csv", job).crashed.tolist() == [False, False, True]


def test_every_learning_function_is_in_the_manual():
    for page in ("docs/job-file.md", "docs/method.md"):
        assert [name for name in LEARNING_FUNCTIONS if f'`"{name}"`' not in text(page)] == []


def follow_recipe(title, folder, then):
    """In a copy of the package, add the file and the entry, run the trial, and print `then`."""
    shutil.copytree(ROOT / "pfgp_hpc", folder / "pfgp_hpc", ignore=lambda *_: ["__pycache__"])
    recipe = text("docs/architecture.md").partition(f"## {title}")[2].partition("\n## ")[0]
    new, entry, trial = (code for _, code in FENCE.findall(recipe))
    file, listing = (folder / name for name in re.findall(r"`(pfgp_hpc/\S+\.py)`:", recipe))
    file.write_text(new, encoding="utf-8")
    listing.write_text(listing.read_text(encoding="utf-8") + entry, encoding="utf-8")
    printed = run_python(
        f"{trial}print(result.stop_reason, result.lower, result.upper, {then})", folder
    )
    stop_reason, lower, upper, extra = printed.split()[-4:]
    assert stop_reason == "tolerance"
    assert float(lower) <= stats.norm.sf(2) <= float(upper)
    return extra


@pytest.mark.slow
def test_the_recipe_for_a_learning_function_works(tmp_path):
    assert int(follow_recipe("Adding a learning function", tmp_path, "result.evaluations")) < 64


@pytest.mark.slow
def test_the_recipe_for_a_surrogate_works_and_it_is_chosen_where_it_is_better(tmp_path):
    follow_recipe("Adding a surrogate", tmp_path, "0")
    script = """
import numpy as np
from pfgp_hpc.core import Options
from pfgp_hpc.job import Job
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.selection import Selection

inputs = [{"distribution": "normal", "mean": 0, "std": 1, "count": 12}]
space = Job.from_dict({"inputs": inputs, "failure": {"above": 0}}).space()
z = np.random.default_rng(0).standard_normal((80, 12))
for points, g in ((z[:15], z[:15].sum(axis=1)), (z, z[:, 0] ** 2 - 1)):
    selection = Selection(Coordinates(space), Options(), 0)
    print(type(selection.train(points, g, {}, fresh=len(g), hurry=False)[0]).__name__)
"""
    assert run_python(script, tmp_path).split() == ["Plane", "GaussianProcess"]


@pytest.mark.slow
def test_the_examples_with_a_cheaper_level_hold_the_exact_answer(tmp_path):
    (tmp_path / "page.py").write_text("".join(blocks("docs/levels.md", "python")), encoding="utf-8")
    names = runpy.run_path(str(tmp_path / "page.py"))
    normal = stats.norm()
    truth = integrate.quad(lambda x: normal.pdf(x) * normal.sf(2.5 - names["fine"]([x, 0])), -9, 9)[
        0
    ]
    assert f"the exact answer is {truth:.4f}" in text("docs/levels.md")
    for result in (names["result"], names["campaign"].result()):
        assert result.lower <= truth <= result.upper and result.cheaper[0].used
