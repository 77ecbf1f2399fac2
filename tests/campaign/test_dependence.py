"""Whole campaigns with copulas, formulas and fields, and campaigns whose inputs change."""

import pickle

import numpy as np
import pytest
from campaign.harness import answer
from campaign.test_observations import holds
from scipy import integrate, stats

import pfgp_hpc
from benchmarks.campaigns import campaign
from benchmarks.suites import suite
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.report.check import describe_job

BATCHES = {"sampling": {"batch": 16}}
NORMALS = {"x": stats.norm(), "y": stats.norm()}


def total(x):
    return x.sum()


@pytest.mark.parametrize("name", ["lebrun_frank", "student_storm", "torre_truss"])
def test_a_known_problem_holds_its_truth(name):
    problem = suite("evidence")[name]()
    result = campaign(problem, 0)
    assert result.stop_reason == "tolerance" and holds(result, problem.truth)


@pytest.mark.slow
def test_the_weakest_section_is_learnt_from_one_output_and_resumes_to_the_same_answer(tmp_path):
    problem = suite("evidence")["weakest_section"]()

    def run(path, **stop):
        settings = problem.settings | {"stop": stop}
        return pfgp_hpc.estimate(problem.model, problem.inputs, path=path, settings=settings)

    run(tmp_path / "c.h5", max_evaluations=96)
    result = run(tmp_path / "c.h5")
    assert answer(result) == answer(run(None))
    assert result.stop_reason == "tolerance" and result.evaluations <= 640
    assert holds(result, problem.truth)
    assert 'id="figure-field-1"' in result.report(tmp_path / "c.html").read_text(encoding="utf-8")


def test_a_curve_given_the_second_of_a_pair_and_the_slopes_under_its_copula():
    settings = BATCHES | {"copulas": [{"family": "clayton", "inputs": ["x", "y"], "theta": 2}]}

    def below(x, y):
        """The chance of that, given y."""
        u, v = stats.norm.cdf([x, y])
        return v**-3 * (u**-2 + v**-2 - 1) ** -1.5

    def index(shift):
        chance = integrate.quad(lambda y: stats.norm.pdf(y) * below(-5 - shift - y, y), -8, 2)[0]
        return stats.norm.isf(chance)

    result = pfgp_hpc.estimate(total, NORMALS, below=-5, settings=settings)
    assert holds(result, stats.norm.sf(index(0)))
    slope = (index(0.01) - index(-0.01)) / 0.02
    assert result.sensitivities["x"].by_mean == pytest.approx(slope, rel=0.1)
    curve = {"curve": {"over": "y", "values": [-2, -2.5]}}
    points = pfgp_hpc.estimate(total, NORMALS, below=-5, settings=settings | curve).curve
    assert all(holds(each, below(-5 - each.value, each.value)) for each in points)


@pytest.mark.slow
def test_a_life_may_age_an_input_by_a_formula():
    inputs = {
        "strength": {"distribution": "normal", "mean": "10 - 0.2 * year", "std": 1},
        "load": stats.norm(4, 1),
        "year": 1,
    }
    life = {"life": {"time": "year", "periods": 10, "renewed": ["load"]}}
    result = pfgp_hpc.estimate(lambda x: x[0] - x[1], inputs, below=0, settings=BATCHES | life)
    margins = 6 - 0.2 * np.arange(1, 11)
    assert holds(result, stats.norm.expect(lambda u: 1 - stats.norm.cdf(margins + u).prod()))


@pytest.mark.parametrize(
    ("inputs", "tables", "truth"),
    [
        ({"x": stats.norm(0.5)}, {}, stats.norm.sf(3.5 / 2**0.5)),
        ({"x": stats.norm(30), "y": stats.norm(-30)}, {}, stats.norm.sf(4 / 2**0.5)),
        (
            {"x": stats.uniform(0, 2)},
            {},
            stats.uniform(0, 2).expect(lambda x: stats.norm.sf(4 - x)),
        ),
        ({}, {"correlation": {"kind": "normal", "pairs": [["x", "y", 1]]}}, stats.norm.sf(2)),
        (
            {"y": {"distribution": "normal", "mean": "x", "std": 1}},
            {},
            stats.norm.sf(4 / 5**0.5),
        ),
    ],
    ids=["near", "far", "bounded", "correlated", "formula"],
)
def test_other_distributions_keep_the_runs_and_get_their_own_answer(
    tmp_path, inputs, tables, truth
):
    def run(inputs, **tables):
        path, settings = tmp_path / "c.h5", BATCHES | tables
        return pfgp_hpc.estimate(total, NORMALS | inputs, above=4, path=path, settings=settings)

    before, after = run({}), run(inputs, **tables)
    assert (after.inputs[: before.evaluations] == before.inputs).all()
    assert after.stop_reason == "tolerance" and holds(after, truth)
    assert f"reuses the {before.evaluations} simulations made for earlier" in str(after)
    assert answer(run(inputs, **tables)) == answer(after)
    assert holds(run({}), stats.norm.sf(4 / 2**0.5))


def test_points_that_were_asked_for_and_are_now_impossible_are_not_asked_again(tmp_path):
    def ask(x):
        return pfgp_hpc.Campaign({"x": x, "y": stats.norm()}, above=4, path=tmp_path / "c.h5")

    first = ask(stats.norm())
    first.tell(points := first.ask(), points.sum(axis=1))
    assert len(first.ask())
    later = ask(stats.uniform(10, 1)).ask()
    assert len(later) and (later[:, 0] >= 10).all()
    with pytest.raises(InputError, match="is now the constant"):
        ask(3.0)


def test_check_sketches_pairs_fields_and_observed_inputs():
    normal = {"distribution": "normal", "mean": 0, "std": 1}
    field = {"name": "k", "count": 9, "field": {"correlation": "gaussian", "length": 0.3}}
    job = {
        "inputs": [normal | {"name": "wind"}, normal | {"name": "surge"}, normal | field],
        "copulas": [{"family": "gumbel", "inputs": ["wind", "surge"], "tau": 0.8, "rotation": 90}],
        "observations": [{"output": "k3", "above": 0}],
        "failure": {"above": 0},
    }
    text = describe_job(Job.from_dict(job))
    assert "Three draws of k" in text and "with tau -0.8 (theta 5)" in text
    top, *_, bottom = text.partition("surge against wind")[2].split("\n")[1:11]
    assert top[14:24].strip() and not top[44:].strip() and not bottom[14:44].strip()
    after = text.partition("k3, before and after")[2].split("\n")[2].partition("|")[2]
    assert not after[:27].strip() and "@" in after[27:40]


def test_a_result_can_be_sent_to_another_process():
    normal = {"distribution": "normal", "mean": 0, "std": 1}
    field = normal | {"count": 3, "field": {"correlation": "gaussian", "length": 1}}
    inputs = dict.fromkeys("abcd", normal) | {"e": normal | {"mean": "2 * a"}, "k": field}
    inputs["twice"] = {"value": "2 * b"}
    copulas = [
        {"family": "gumbel", "inputs": ["a", "b"], "tau": 0.5},
        {"family": "student", "inputs": ["c", "d"], "tau": 0.5, "dof": 4},
    ]
    settings = {"copulas": copulas, "observations": [{"output": "e", "above": -1}]}
    settings["sampling"] = {"method": "qmc"}
    result = pfgp_hpc.estimate(sum, inputs, above=1, max_evaluations=64, settings=settings)
    again = pickle.loads(pickle.dumps(result))
    assert again.to_dict() == result.to_dict()
    assert (again.sample(20).inputs == result.sample(20).inputs).all()
