"""The manual is short and up to date, its links lead somewhere, and its examples run.

The examples of the pages on commands, Python, models and job files are run beside the tests of
what they show. Those that need Slurm or podman are left to tests/cluster.
"""

import math
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
from campaign.harness import PATIENCE
from pydantic import BaseModel
from scipy import integrate, optimize, stats

import pfgp_hpc
from docs import generate
from pfgp_hpc.examples import write_example
from pfgp_hpc.job import Job
from pfgp_hpc.learning.acquisition import LEARNING_FUNCTIONS
from pfgp_hpc.store import read_record
from pfgp_hpc.tables import read_runs

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(str(page.relative_to(ROOT)) for page in ROOT.glob("docs/**/*.md"))]
REFERENCE = [page for page in PAGES if page.startswith("docs/reference/")]
GUIDES = [page for page in PAGES if page not in (*REFERENCE, "docs/benchmarks.md")]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, *languages):
    return [code for language, code in FENCE.findall(text(page)) if language in languages]


def run_commands(page, folder):
    """Run the page's pfgp commands in order, and return their subcommands."""
    return run_lines("".join(blocks(page, "sh", "console")), folder)


def run_lines(lines, folder):
    commands = [shlex.split(line, comments=True) for line in lines.splitlines()]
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


def test_the_guides_are_under_8000_words():
    words = {page: len(text(page).split()) for page in GUIDES}
    assert sum(words.values()) < 8000, words


@pytest.mark.parametrize("page", REFERENCE)
def test_the_generated_tables_are_up_to_date(page):
    assert text(page) == generate.regenerated(text(page)), "Run `make docs`."


def test_every_key_and_flag_has_its_generated_table():
    regions = [found[1:3] for page in REFERENCE for found in generate.REGION.findall(text(page))]
    assert ("commands", "pfgp") in regions
    assert sorted(name for kind, name in regions if kind == "keys") == sorted(generate.job_tables())
    listed = ",".join(names for kind, names in regions if kind == "flags").split(",")
    assert sorted(listed) == sorted(
        name for name in generate.COMMANDS if "`--" in generate.flags(name)
    )


class HalfDescribed(BaseModel):
    described: int = 1
    """Its meaning."""
    bare: int = 2


def test_a_key_without_a_description_is_refused(monkeypatch):
    monkeypatch.setattr(generate, "job_tables", lambda: {"Half": HalfDescribed})
    with pytest.raises(ValueError, match="under bare in Half"):
        generate.keys("Half")


@pytest.mark.slow
def test_the_first_answer_is_true_and_has_a_verdict_and_a_report(tmp_path):
    page = "docs/first-answer.md"
    fetch, *steps = blocks(page, "console")
    [template], [job] = blocks(page, "text"), blocks(page, "toml")
    assert run_lines(fetch, tmp_path) == ["example"]
    folder = tmp_path / re.search(r"^cd (.*)", fetch, re.MULTILINE)[1]
    assert (folder / "beam.in.template").read_text() == template
    (folder / "beam.toml").write_text(job)
    assert run_lines("".join(steps), folder) == ["check", "run", "report"]

    # The deflection is a product of powers of lognormal inputs, so it is lognormal too.
    tables, mean, variance = tomllib.loads(job), math.log(4 * 2000**3), 0
    for each, power in zip(tables["inputs"], (1, -4, -1), strict=True):
        spread = math.log1p((each["std"] / each["mean"]) ** 2)
        mean += power * (math.log(each["mean"]) - spread / 2)
        variance += power**2 * spread
    truth = stats.norm(mean, variance**0.5).sf(math.log(tables["failure"]["above"]))
    assert f"the exact probability is {truth:.1e}" in text(page)
    result = pfgp_hpc.load(folder / "beam.h5")
    assert result.lower <= truth <= result.upper < tables["stop"]["target"]
    assert tables["title"] in (folder / "beam.html").read_text(encoding="utf-8")

    assert run_commands("docs/problem.md", folder) == ["run"]
    wider = pfgp_hpc.load(folder / "beam.h5")
    assert wider.estimate > result.estimate
    assert (wider.inputs[: result.evaluations] == result.inputs).all()
    assert (result.verdict, result.stop_reason) == ("meets", "target")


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

    [reading], [simulating] = (
        blocks(f"docs/reference/{n}.md", "python") for n in ("file-format", "tsunami")
    )
    shapes = run_python(reading + "print(*inputs.shape, *outputs.shape)", tmp_path)
    assert shapes.split() == f"{before.evaluations} 2 {before.evaluations} 4".split()
    assert float(run_python(simulating + "print(h18)", tmp_path)) > 0

    assert run_commands("docs/trust.md", tmp_path) == ["report", "report", "audit"]
    assert (tmp_path / "plots/convergence.pdf").read_bytes().startswith(b"%PDF")
    assert run_commands("docs/reference/report.md", tmp_path) == ["run"]
    after = pfgp_hpc.load(tmp_path / "tsunami.h5")
    assert (after.inputs[: before.evaluations] == before.inputs).all()
    assert after.estimate < before.estimate


def test_the_proof_load_of_the_guide_holds_its_exact_answers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("".join(blocks("docs/problem.md", "python")))
    found = runpy.run_path("page.py")
    resistance, load = found["inputs"].values()
    before, after = (resistance.expect(load.sf, lb=each, conditional=True) for each in (-5, 8))
    assert f"the exact answers are {before:.2g} and {after:.2g}" in text("docs/problem.md")
    assert found["before"].lower <= before <= found["before"].upper
    assert found["after"].lower <= after <= found["after"].upper


@pytest.mark.slow
def test_the_design_of_the_guide_holds_its_exact_cost(tmp_path):
    (tmp_path / "page.py").write_text("".join(blocks("docs/design.md", "python")))
    design = runpy.run_path(str(tmp_path / "page.py"))["result"].design
    depth, moment = math.log1p(0.02**2), math.log1p(0.2**2)
    scatter = depth - moment / 2 + stats.norm.isf(1e-4) * (moment + 4 * depth) ** 0.5
    least = 4 * (6 * 3e6 / 24 * math.exp(scatter) / 16) ** (2 / 3)
    assert f"the exact least cost is {least:.0f}" in text("docs/design.md")
    assert design.least_cost <= least <= design.cost


def test_the_table_of_past_runs_is_read(tmp_path):
    (tmp_path / "runs.csv").write_text("".join(blocks("docs/reference/tables.md", "csv")))
    inputs = [{"name": name, "distribution": stats.expon()} for name in ("load", "stiffness")]
    job = Job.from_dict({"inputs": inputs, "failure": {"above": 0}})
    assert read_runs(tmp_path / "runs.csv", job).crashed.tolist() == [False, False, True]


def test_every_learning_function_is_in_the_manual():
    for page in ("docs/reference/job-file.md", "docs/reference/method.md"):
        assert [name for name in LEARNING_FUNCTIONS if f'`"{name}"`' not in text(page)] == []


def follow_recipe(title, folder, then):
    """In a copy of the package, add the file and the entry, run the trial, and print `then`."""
    shutil.copytree(ROOT / "pfgp_hpc", folder / "pfgp_hpc", ignore=lambda *_: ["__pycache__"])
    recipe = (
        text("docs/reference/architecture.md").partition(f"## {title}")[2].partition("\n## ")[0]
    )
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
def test_the_recipe_for_a_goal_works(tmp_path):
    width = follow_recipe("Adding a goal", tmp_path, "result.upper / result.estimate - 1")
    assert 0.01 < float(width) < 0.01 * stats.norm.pdf(2) / stats.norm.sf(2) * 1.02


@pytest.mark.slow
def test_the_recipe_for_a_rule_works_and_it_gets_its_result_back(tmp_path):
    follow_recipe("Adding a rule", tmp_path, "0")
    record = read_record(tmp_path / "trial.h5")
    trial = record.history[-1].state["memories"][""]["rules"]["design-point"]
    (row,) = np.flatnonzero(record.evaluations.id == trial["id"])
    assert trial["failed"] == (record.evaluations.output[row, 0] > 4)
    assert np.linalg.norm(record.evaluations.input[row]) < 2.3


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
    page = "docs/reference/levels.md"
    (tmp_path / "page.py").write_text("".join(blocks(page, "python")), encoding="utf-8")
    names = runpy.run_path(str(tmp_path / "page.py"))
    normal = stats.norm()
    truth = integrate.quad(lambda x: normal.pdf(x) * normal.sf(2.5 - names["fine"]([x, 0])), -9, 9)[
        0
    ]
    assert f"the exact answer is {truth:.4f}" in text(page)
    for result in (names["result"], names["campaign"].result()):
        assert result.lower <= truth <= result.upper and result.cheaper[0].used


@pytest.mark.slow
def test_the_further_questions_hold_their_exact_answers(tmp_path):
    (tmp_path / "page.py").write_text("".join(blocks("docs/questions.md", "python")))
    result = runpy.run_path(str(tmp_path / "page.py"))["result"]

    def index(area):
        return (20 * area - 100) / math.hypot(15, 2 * area)

    crossing = optimize.brentq(lambda area: index(area) - stats.norm.isf(1e-3), 6, 10)
    assert f"the crossing is at {crossing:.2f}" in text("docs/questions.md")
    assert result.crossing.lower < crossing < result.crossing.upper
    assert result.verdict == "meets"
    assert all(p.lower <= stats.norm.sf(index(p.value)) <= p.upper for p in result.curve)
    assert result.sensitivities["load"].by_mean == pytest.approx(-1 / math.hypot(15, 16), rel=0.05)


@pytest.mark.slow
def test_the_assessment_from_python_holds_its_exact_answer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("".join(blocks("docs/assessment.md", "python")))
    found = runpy.run_path("page.py")
    spread = math.log(1.01) ** 0.5
    strength = stats.lognorm(spread, scale=30 * math.exp(-(spread**2) / 2))

    def failure(r):
        return -np.expm1(stats.gumbel_r(12, 1).logcdf(r * (1 - 0.005 * np.arange(1, 51))).sum())

    result, truth = found["result"], strength.expect(failure, lb=10, ub=70)
    assert result.lower <= truth <= result.upper and result.audit.agrees
    assert found["sample"].weights @ found["loss"] > 0 and (tmp_path / "yield.html").exists()
