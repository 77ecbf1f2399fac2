"""Hazard and fragility curves, and their crossings, against closed forms."""

import csv
import json

import numpy as np
import pytest
from campaign.harness import JOB
from scipy import stats

import pfgp_hpc
from pfgp_hpc.job import Job
from pfgp_hpc.store import read_record

normal = stats.norm()
INPUTS = {"x": normal, "y": normal}
WITH_CONSTANT = INPUTS | {"t": 1.5}
COUNTING = {"method": "monte-carlo"}


def plane(x):
    return (x[0] + x[1]) / 2**0.5 - sum(x[2:])


def curve_of(model, inputs, curve, sampling=None, tables=None, **keywords):
    settings = {"curve": curve, "sampling": {"batch": 8} | (sampling or {})} | (tables or {})
    return pfgp_hpc.estimate(model, inputs, settings=settings, **keywords)


def assert_holds(result, truth, tolerance=0.1):
    assert result.stop_reason == "tolerance" and result.curve
    for point in result.curve:
        assert point.lower <= truth(point.value) <= point.upper, point
        assert point.upper - point.lower <= 2 * tolerance * point.estimate


def assert_crosses(result, value, width):
    found = result.crossing
    assert found.lower < value < found.upper and found.upper - found.lower < width
    assert found.value == pytest.approx(value, abs=width / 4)


def test_a_hazard_curve_below_a_threshold_and_its_crossing():
    curve = {"values": [-1, -3, -2], "probability": 0.005}
    result = curve_of(plane, INPUTS, curve, below=-2)
    assert [point.value for point in result.curve] == [-1, -3, -2]
    assert_holds(result, normal.cdf)
    assert_crosses(result, normal.ppf(0.005), 0.2)
    assert "The lower end of that is the safe one" in " ".join(str(result).split())
    assert result.curve[2].estimate == result.estimate and result.evaluations <= 64


def test_a_fragility_curve_runs_only_its_own_values():
    result = curve_of(plane, WITH_CONSTANT, {"over": "t", "values": [0, 1.1, 3]}, above=0)
    assert_holds(result, normal.sf)
    assert result.lower <= normal.sf(1.5) <= result.upper
    assert set(result.inputs[:, 2]) == {0, 1.1, 1.5, 3}
    assert 0 < result.detectable < 0.1
    assert set(result.sensitivities) == {"x", "y"}


def test_a_correlated_input_is_conditioned_on():
    tables = {"correlation": {"kind": "normal", "pairs": [["x", "y", 0.6]]}}
    result = curve_of(
        lambda x: x[0], INPUTS, {"over": "y", "values": [0, 2]}, None, tables, above=2
    )
    assert_holds(result, lambda y: normal.sf((2 - 0.6 * y) / 0.8))
    assert result.lower <= normal.sf(2) <= result.upper
    assert result.sensitivities["x"].by_mean == pytest.approx(-1, rel=0.03)


@pytest.mark.parametrize("sampling", [None, COUNTING])
def test_a_curve_over_classes_has_their_text(sampling):
    soil = {"distribution": "discrete", "values": ["clay", "sand"], "probabilities": [0.9, 0.1]}
    shifts, curve = {"clay": 0.0, "sand": 1.0}, {"over": "soil", "values": ["sand", "clay"]}

    def model(x, soil):
        return x + shifts[soil]

    result = curve_of(model, {"x": normal, "soil": soil}, curve, sampling, above=1)
    assert_holds(result, lambda soil: normal.sf(1 - shifts[soil]))


def test_few_combinations_are_enumerated_at_each_value():
    die = {"distribution": "discrete", "values": [1, 2, 3, 4, 5, 6]}
    curve = {"over": "t", "values": [1.5, 4.5]}
    result = curve_of(lambda x: x[0] - x[1], {"die": die, "t": 1.5}, curve, above=0, rel_tol=0.01)
    assert [point.estimate for point in result.curve] == pytest.approx([5 / 6, 2 / 6])
    assert result.evaluations == 12


@pytest.mark.parametrize(("over", "above"), [("threshold", 1), ("t", 0)])
def test_counting_gives_curves_too(over, above):
    inputs = WITH_CONSTANT if over == "t" else INPUTS
    curve = {"over": over, "values": [0, 1.5], "probability": 0.2}
    result = curve_of(plane, inputs, curve, COUNTING, above=above)
    assert_holds(result, normal.sf)
    assert_crosses(result, normal.isf(0.2), 0.4)
    assert "The upper end of that is the safe one" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([0, 0.3], "does not cross 0.2: it is above that"),
        ([-1.3, 0, 1.3], "more than once: between -1.3 and 0, and between 0 and 1.3"),
        ([0, normal.isf(0.2)], "No crossing of 0.2 is established"),
    ],
)
def test_no_single_crossing_is_said_to_be_none(values, words):
    curve = {"over": "t", "values": values, "probability": 0.2}
    inputs = {"x": normal, "t": 0}
    result = curve_of(lambda x: x[0] - abs(x[1]), inputs, curve, COUNTING, above=0, rel_tol=0.2)
    assert result.crossing is None and words in " ".join(str(result).split())


def test_a_spent_budget_names_the_point_that_is_furthest_behind():
    result = curve_of(plane, INPUTS, {"values": [0, 2.5]}, COUNTING, above=0, max_evaluations=500)
    assert result.stop_reason == "budget" and "not met at every point" in result.why
    curve = {"values": [0, 3]}
    result = curve_of(lambda x: abs(x[0]) * x[1], INPUTS, curve, above=0, max_evaluations=24)
    assert any("the interval at 3 does not meet" in each for each in result.warnings)


def test_ask_and_tell_with_rounded_points_gives_a_curve():
    settings = {"curve": {"over": "t", "values": [0.5, 2]}, "sampling": {"batch": 8}}
    campaign = pfgp_hpc.Campaign(WITH_CONSTANT, above=0, settings=settings)
    while len(points := campaign.ask().round(7)):
        campaign.tell(points, [*map(plane, points)])
    assert_holds(campaign.result(), normal.sf)


@pytest.mark.slow
def test_a_point_that_cannot_fail_ends_as_a_bound():
    inputs = {"x": stats.uniform(), "y": stats.uniform(), "t": 1.5}
    result = curve_of(
        lambda x: x[0] + x[1] - x[2], inputs, {"over": "t", "values": [-1, 1, 3]}, above=0
    )
    assert result.stop_reason == "tolerance" and result.evaluations < 160
    for point, truth in zip(result.curve, (1, 0.5, 0), strict=True):
        assert point.lower <= truth <= point.upper
    assert result.curve[2].upper < 1e-9


@pytest.mark.slow
def test_thresholds_on_the_steps_of_a_rounded_output_count_ties_as_safe():
    curve = {"values": [1.0, 2.0, 2.8]}
    result = curve_of(lambda x: round(plane(x), 1), INPUTS, curve, above=1.5)
    assert_holds(result, lambda threshold: normal.sf(threshold + 0.05))


@pytest.mark.slow
def test_an_element_that_matters_only_at_the_highest_threshold_is_seen():
    curve = {"values": [1, 3.5]}
    result = curve_of(lambda x: [x[0], 3 * x[1] - 6], INPUTS, curve, above=1, output=":")
    assert_holds(result, lambda t: 1 - normal.cdf(t) * normal.cdf((t + 6) / 3))


@pytest.mark.slow
@pytest.mark.parametrize("over", ["threshold", "t"])
def test_levels_gradients_and_async_workers_serve_a_curve(over):
    curve, inputs = {"over": over, "values": [0.5, 1]}, WITH_CONSTANT
    shift = 1.5 * (over == "threshold")
    levels = {"model": {"cheaper": [{"function": lambda x: 0.9 * plane(x), "cost": 0.02}]}}
    for result in (
        curve_of(plane, inputs, curve, None, levels, above=0),
        curve_of(plane, inputs, curve, above=0, gradient=lambda x: [0.5**0.5, 0.5**0.5, -1]),
        curve_of(plane, inputs, curve, {"mode": "async"}, above=0, workers=3),
    ):
        assert_holds(result, lambda value: normal.sf(value + shift))


@pytest.mark.slow
@pytest.mark.parametrize("over", ["threshold", "t"])
def test_a_resumed_curve_is_the_unbroken_one(tmp_path, over):
    curve = {"over": over, "values": [1, 2.5] if over == "t" else [0, 1], "probability": 0.03}
    keywords = {"above": 0}
    whole = curve_of(plane, WITH_CONSTANT, curve, **keywords)
    curve_of(plane, WITH_CONSTANT, curve, path=tmp_path / "a.h5", max_evaluations=24, **keywords)
    resumed = curve_of(plane, WITH_CONSTANT, curve, path=tmp_path / "a.h5", **keywords)
    assert np.array_equal(whole.inputs, resumed.inputs)
    assert (whole.curve, whole.crossing) == (resumed.curve, resumed.crossing)


def test_runs_with_another_constant_are_left_out_once_the_curve_is_gone(tmp_path):
    keywords = {"above": 0, "path": tmp_path / "a.h5"}
    first = pfgp_hpc.estimate(plane, WITH_CONSTANT, **keywords)
    asked = curve_of(plane, WITH_CONSTANT, {"over": "t", "values": [0, 3]}, **keywords)
    assert_holds(asked, normal.sf)
    assert np.array_equal(asked.inputs[: first.evaluations], first.inputs)
    last = pfgp_hpc.estimate(plane, WITH_CONSTANT, **keywords)
    assert last.stop_reason == "tolerance" and last.curve == []
    assert last.lower <= normal.sf(1.5) <= last.upper < 1.1 * normal.sf(1.5)
    assert pfgp_hpc.estimate(plane, WITH_CONSTANT, **keywords).evaluations == last.evaluations


@pytest.mark.slow
def test_the_commands_ask_a_finished_campaign_and_export_the_curve(site):
    done = site.run()["evaluations"]
    assert "has no curve" in site.pfgp("export", "job.h5", "c.csv", "--curve", code=2).stderr
    site.job.write_text(JOB + "[curve]\nvalues = [0, 2]\nprobability = 0.3\n")
    assert "over threshold = 0, 2" in site.pfgp("check", "job.toml").stdout
    spent = site.run("--set", f"stop.max_evaluations={done}")
    assert len(site.calls) <= done + 4 and len(spent["curve"]) == 2
    figures = site.run("--set", "stop.target=0.9", ranks=3)
    assert (figures["verdict"], figures["stop_reason"]) == ("meets", "target")
    assert set(figures["crossing"]) == {"value", "lower", "upper"}
    assert json.loads(site.pfgp("status", "job.h5", "--json").stdout)["curve"] == figures["curve"]
    for _ in range(2):
        site.pfgp("export", "job.h5", "c.csv", "--curve")
    header, *rows = csv.reader((site.folder / "c.csv").read_text().splitlines())
    assert header == ["threshold", "estimate", "lower", "upper"]
    assert [[*map(float, row)] for row in rows] == [
        [each[key] for key in ("value", "estimate", "lower", "upper")] for each in figures["curve"]
    ]
    audit = site.pfgp("audit", "job.h5", "--evaluations", 8).stdout
    assert "not of the curve" in " ".join(audit.split())
    (site.folder / "c.csv").write_text("threshold,estimate,lower,upper\n1,0.5,0,1\n")
    assert "--force" in site.pfgp("export", "job.h5", "c.csv", "--curve", code=2).stderr
    site.pfgp("export", "job.h5", "c.csv", "--curve", "--force")


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"curve": {"over": "lod", "values": [1]}}, "Did you mean 'load'"),
        ({"curve": {"values": []}}, "must not be empty"),
        ({"curve": {"values": list(range(21))}}, "limit of 20"),
        ({"curve": {"values": [1, 1.0]}}, "twice"),
        ({"curve": {"values": ["high"]}}, "finite numbers"),
        ({"curve": {"values": [float("nan")]}}, "finite numbers"),
        ({"curve": {"values": [1], "probability": 0.1}}, "at least two values"),
        ({"curve": {"values": [1, 2], "probability": 5}}, "write 5% as 0.05"),
        ({"curve": {"over": "load", "values": [-1]}}, "cannot be -1"),
        ({"curve": {"over": "load", "values": [10]}}, "Make it a constant"),
        ({"curve": {"over": "t", "values": [2]}}, "has anyway"),
        ({"curve": {"over": "n", "values": [1, 2], "probability": 0.1}}, "is discrete"),
        ({"curve": {"values": [1]}, "failure": {"outside": [0, 1]}}, "needs one number"),
        ({"curve": {"values": [1]}, "failure": {"above": "t"}}, "needs one number"),
        ({"stop": {"target": 3.8}}, "target_index"),
        ({"stop": {"target_index": 1e-4}}, "Give a probability as target"),
        ({"stop": {"target": 0.999}}, "write 0.001"),
        ({"curve": {"over": "nt", "values": [1]}}, "limit on an output"),
        ({"stop": {"target": 0}}, "must be a probability"),
        ({"stop": {"target": 0.1, "target_index": 3}}, "not both"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(tables, words):
    inputs = [
        {"name": "load", "distribution": stats.lognorm(0.2)},
        {"name": "n", "distribution": stats.poisson(2)},
        {"name": "t", "value": 2},
    ]
    with pytest.raises(pfgp_hpc.InputError, match=words):
        Job.from_dict({"inputs": inputs, "failure": {"above": 1}} | tables)


def hazard_beside(threshold):
    settings = {"curve": {"over": "threshold", "values": [10, 50]}, "sampling": {"batch": 8}}
    options = {"above": threshold, "max_evaluations": 48, "settings": settings}
    return pfgp_hpc.estimate(lambda x: np.exp(x.sum()), [stats.norm()] * 2, **options)


def test_an_own_threshold_far_beyond_the_runs_does_not_spoil_the_curve():
    for point in hazard_beside(1e9).curve:
        assert 0.9 * point.estimate < point.lower <= stats.norm.sf(np.log(point.value) / 2**0.5)
        assert stats.norm.sf(np.log(point.value) / 2**0.5) <= point.upper
    with pytest.raises(pfgp_hpc.InputError, match="a threshold that is near them"):
        hazard_beside(1e15)


def test_the_points_of_a_hazard_curve_share_one_posterior(tmp_path):
    settings = {"curve": {"over": "threshold", "values": [1, 3]}}
    options = {"above": 2, "max_evaluations": 24, "settings": settings}
    for name, model, separate in (("smooth", sum, 0), ("rounded", lambda x: round(sum(x)), 2)):
        pfgp_hpc.estimate(model, [stats.norm()] * 2, path=tmp_path / name, **options)
        assert len(read_record(tmp_path / name).history[-1].state["thresholds"]) == separate
