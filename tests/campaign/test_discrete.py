"""Campaigns on discrete and measured inputs."""

import itertools

import numpy as np
import pytest
from scipy import stats

import pfgp_hpc

SOILS = {"dense sand": 0.7, "=clay; soft": 0.299, "max": 0.001}
SHIFTS = dict(zip(SOILS, (0.0, 0.5, 4.0), strict=True))
SOIL = {"distribution": "discrete", "values": [*SOILS], "probabilities": [*SOILS.values()]}
JOB = """
[model]
command = ["{python}", "-m", "pfgp_hpc", "serve", "model.py:f"]

[[inputs]]
name = "soil"
distribution = "discrete"
values = ["dense sand", "=clay; soft", "max"]
probabilities = [0.7, 0.299, 0.001]

[[inputs]]
name = "trucks"
distribution = "poisson"
mu = 2

[[inputs]]
name = "x"
distribution = "normal"
mean = 0
std = 1

[failure]
above = 4
"""
MODEL = f"""
def f(soil, trucks, x):
    return {SHIFTS}[soil] + 0.2 * len(range(trucks)) + x
"""


def model(soil, trucks, x):
    return SHIFTS[soil] + 0.2 * len(range(trucks)) + x


def truth():
    trucks = np.arange(40)
    chances = stats.poisson.pmf(trucks, 2)
    return sum(p * chances @ stats.norm.sf(4 - SHIFTS[s] - 0.2 * trucks) for s, p in SOILS.items())


def test_a_rare_class_that_fails_most_is_found():
    result = pfgp_hpc.estimate(
        model, {"soil": SOIL, "trucks": stats.poisson(2), "x": stats.norm()}, above=4
    )
    assert result.stop_reason == "tolerance" and not result.failed
    assert result.lower <= truth() <= result.upper
    assert set(result.inputs[:, 0]) == set(SOILS)


@pytest.mark.slow
def test_text_and_whole_numbers_survive_resuming_export_import_and_the_report(site):
    site.job.write_text(JOB)
    (site.folder / "model.py").write_text(MODEL)
    assert "ready to run" in site.pfgp("check", "job.toml").stdout
    site.run("--set", "stop.max_evaluations=20")
    found = site.run()
    assert found["lower"] <= truth() <= found["upper"] and not found["failed"]
    site.pfgp("report", "job.h5")
    assert "dense sand" in (site.folder / "job.html").read_text()

    site.pfgp("export", "job.h5", "runs.csv")
    table = (site.folder / "runs.csv").read_text()
    assert "\n'=clay; soft," in table and "\n=" not in table
    # The classes in another order, so that their numbers differ.
    other = JOB.replace('"dense sand", "=clay; soft", "max"', '"max", "=clay; soft", "dense sand"')
    site.job.write_text(other.replace("0.7, 0.299, 0.001", "0.001, 0.299, 0.7"))
    direct = ("--set", "sampling.method=monte-carlo", "--set", "stop.max_evaluations=1")
    for source in ("runs.csv", "job.h5"):
        site.run("--import", source, "--output", f"{source}.h5", *direct)
        before, after = (pfgp_hpc.load(site.folder / name) for name in ("job.h5", f"{source}.h5"))
        assert after.inputs.tolist() == before.inputs.tolist()

    (site.folder / "runs.csv").write_text("soil,trucks,x,output\n1,2,0.5,1\n")
    refusal = site.pfgp("run", "job.toml", "--import", "runs.csv", "--output", "no.h5", code=2)
    assert "'1' is none of" in refusal.stderr


def dice(count):
    faces = [1, 2, 3, 4, 5]
    return [{"distribution": "discrete", "values": faces, "probabilities": [0.2] * 5}] * count


def score(x):
    return sum(value * (1 + 0.137 * k) for k, value in enumerate(x))


@pytest.mark.parametrize(
    ("count", "above", "method"), [(2, 9, "surrogate"), (4, 20, "surrogate"), (2, 9, "monte-carlo")]
)
def test_no_point_is_run_twice(count, above, method):
    calls = []

    def noted(x):
        calls.append(tuple(x))
        return score(x)

    settings = {"sampling": {"method": method}}
    result = pfgp_hpc.estimate(noted, dice(count), above=above, workers=3, settings=settings)
    exact = np.mean([score(x) > above for x in itertools.product(range(1, 6), repeat=count)])
    assert result.lower - 1e-12 <= exact <= result.upper + 1e-12
    assert result.stop_reason == "tolerance"
    assert len(calls) == len(set(calls)) < 5**count / (count - 1) + 1


def test_ask_and_tell_speak_text_and_never_ask_twice():
    inputs = {"soil": SOIL, "trucks": stats.binom(3, 0.5)}
    campaign = pfgp_hpc.Campaign(inputs, above=0.55, settings={"sampling": {"method": "qmc"}})
    asked = []
    while len(points := campaign.ask()):
        asked += map(tuple, points)
        campaign.tell(points[::-1], [model(*point, 0) for point in points[::-1]])
    result = campaign.result()
    assert len(asked) == len(set(asked)) <= 12 < result.evaluations
    assert result.lower <= 0.7 / 8 + 0.299 * 7 / 8 + 0.001 <= result.upper
    with pytest.raises(pfgp_hpc.InputError, match="'silt' is none of"):
        campaign.tell([["silt", 1]], [0])


@pytest.mark.parametrize(("above", "is_beyond"), [(1.0, False), (2.6, True)])
def test_an_answer_from_beyond_the_data_has_a_warning(above, is_beyond):
    data = stats.norm.ppf((np.arange(100) + 0.5) / 100)
    inputs = {"load": {"distribution": "measured", "data": data}}
    result = pfgp_hpc.estimate(lambda x: x[0], inputs, above=above)
    assert any("tail of 'load'" in each for each in result.warnings) == is_beyond


def test_a_boundary_of_fewer_points_than_there_are_checks_lets_the_campaign_stop():
    counts = stats.nbinom(3, 0.1)
    result = pfgp_hpc.estimate(lambda x: x[0], [counts], above=30.5)
    assert result.stop_reason == "tolerance" and result.evaluations <= 64
    assert result.lower <= counts.sf(30) <= result.upper
