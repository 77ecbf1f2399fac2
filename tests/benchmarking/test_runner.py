"""The benchmark runner, and the truth of the problems that it is given."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks import safeguards
from benchmarks.formulas import model_of
from benchmarks.problem_files import FOLDER, HARD, HIDDEN, KNOWN, VECTORS, read
from benchmarks.suites import SUITES
from models.benchmarks.functions import FUNCTIONS
from pfgp_hpc.job import Job
from pfgp_hpc.reliability.system import failures

ROOT = Path(__file__).parents[2]


def job_of(problem):
    return Job.from_dict(problem.settings | {"inputs": problem.inputs})


def test_a_formula_is_numpy_notation():
    x = np.array([[1.0, -2], [3, 4], [5, 6]])
    found = model_of("np.max(x[1:], axis=0) - 2*(x1 < 0) + -x2**2/np.r_[1, 2]")(x)
    assert found.tolist() == [-4, -4]


@pytest.mark.parametrize("formula", ["open('f')", "np.load", "x.__class__", "'text'", "lambda: 1"])
def test_a_formula_can_do_nothing_else(formula):
    with pytest.raises(ValueError, match="cannot hold"):
        model_of(formula)(np.ones(2))


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_problem_is_the_job_of_its_name(name):
    problem, tables = KNOWN[name], tomllib.loads((ROOT / f"jobs/{name}.toml").read_text("utf-8"))
    ours, bundled = job_of(problem), Job.from_dict(tables)
    scores = np.random.default_rng(0).standard_normal((5, ours.space().dimension))
    points = ours.space().to_physical(scores)
    assert np.array_equal(points, bundled.space().to_physical(scores))
    assert (ours.stop.abs_tol, ours.stop.rel_tol) == (bundled.stop.abs_tol, bundled.stop.rel_tol)
    outputs = np.array([np.ravel(problem.model(point)) for point in points])
    assert np.array_equal(ours.failure.limit_states(outputs), bundled.failure.limit_states(outputs))
    if name in FUNCTIONS:
        assert outputs[:, 0] == pytest.approx(FUNCTIONS[name](points), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    ("problem", "points"),
    [pytest.param(each, 2**17, id=name) for name, each in (HIDDEN | HARD).items()]
    + [
        pytest.param(each, 2**15, id=name, marks=pytest.mark.slow)
        for name, each in read(FOLDER / "unseen-levels.json").items()
    ],
)
def test_a_problem_has_the_probability_that_is_stated(problem, points):
    job = job_of(problem)
    dimension = job.space().dimension
    wide = stats.norm(0, np.sqrt(1 + stats.norm.ppf(problem.truth) ** 2 / dimension))
    scores = wide.rvs((points, dimension), random_state=0)
    weights = np.exp((stats.norm.logpdf(scores) - wide.logpdf(scores)).sum(axis=1))
    outputs = np.atleast_2d(problem.model(job.space().to_physical(scores).T)).T
    terms = weights * failures(job.failure.limit_states(outputs), "any", False)
    assert stats.sem(terms) < 0.1 * problem.truth
    assert terms.mean() == pytest.approx(problem.truth, abs=4 * stats.sem(terms))


def test_the_saturating_members_fail_as_often_as_the_one_that_does_not_level_off():
    def given_x5(x5):  # That member is x4 (0.3 x5 + 0.5).
        return stats.norm.pdf(x5) * stats.norm.sf(3 / abs(0.3 * x5 + 0.5))

    exact, _ = integrate.quad(given_x5, -12, 12, points=[-5 / 3])
    assert VECTORS["saturating_members"].truth == pytest.approx(exact, rel=1e-4)


def test_every_safeguard_can_be_switched_off_and_the_manual_has_it_and_every_suite():
    with safeguards.without(safeguards.SAFEGUARDS):
        pass  # It raises if one names what is no longer there.
    page = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    assert [name for name in (*safeguards.SAFEGUARDS, *SUITES) if f"`{name}`" not in page] == []


@pytest.mark.slow
def test_it_runs_a_file_of_problems_goes_on_where_it_was_and_tells_of_errors(tmp_path):
    plane = {
        "name": "plane",
        "inputs": [{"distribution": "normal", "mean": 0, "std": 1, "count": 2}],
        "formula": "x1",
        "failure": {"above": 0},
        "probability": 0.5,
        "settings": {
            "sampling": {"method": "monte-carlo"},
            "stop": {"abs_tol": 0.1, "confidence": 0.999},
        },
    }
    problems = [plane, plane | {"name": "mistaken", "probability": 0.9}]
    file, results = tmp_path / "problems.json", tmp_path / "results.jsonl"

    def run(seeds):
        file.write_text(json.dumps({"problems": problems}))
        options = ["--seeds", str(seeds), "--results", results, "--processes", "1"]
        command = [sys.executable, "-m", "benchmarks.runner", file, *options]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    first = run(2)
    assert first.returncode == 0
    assert "| plane | 2/2 | 2/2 | 0 |" in first.stdout
    assert "| mistaken | 0/2 | 2/2 | 2 |" in first.stdout

    results.write_text(results.read_text()[:-9])  # as a kill would leave it
    problems.append(plane | {"name": "refused", "failure": {}})
    second = run(3)
    assert "6 of 9 campaigns to run" in second.stderr
    assert "| All | 3/6 | 6/6 | 3 |" in second.stdout
    assert second.returncode == 1 and "refused, seed 2: InputError" in second.stderr
