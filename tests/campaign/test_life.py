"""A service life, against quadrature."""

import json

import numpy as np
import pytest
from scipy import stats

import pfgp_hpc
from pfgp_hpc.errors import InputError

normal = stats.norm()
PERIODS, LIMIT, AGEING = 10, 4.5, 0.1
INPUTS = {"flaw": normal, "load": normal, "year": 1}
LIFE = {"time": "year", "periods": PERIODS, "renewed": ["load"]}
CURVES = ("instant", "annual", "cumulative")


def stress(flaw, load, year):
    return flaw + load + AGEING * year


def exact(limit=LIMIT, periods=PERIODS, rho=0.0, renewed=True):
    """(T, 3): the three curves, where the load has the correlation `rho` with the flaw."""
    margins = limit - AGEING * np.arange(1, periods + 1)
    cumulative = instant = normal.sf(margins / np.sqrt(2 + 2 * rho))
    if renewed:
        flaws, weights = np.polynomial.hermite_e.hermegauss(120)
        safe = normal.logcdf((margins - (1 + rho) * flaws[:, None]) / np.sqrt(1 - rho**2))
        cumulative = weights @ -np.expm1(safe.cumsum(axis=1)) / weights.sum()
    before = np.append(0, cumulative[:-1])
    return np.column_stack([instant, (cumulative - before) / (1 - before), cumulative])


def life_of(model=stress, inputs=INPUTS, life=LIFE, tables=None, above=LIMIT, **keywords):
    settings = {"life": life, "sampling": {"batch": 8}} | (tables or {})
    return pfgp_hpc.estimate(model, inputs, above=above, settings=settings, **keywords)


def assert_holds(life, truths, tolerance=0.1):
    assert [period.time for period in life] == list(range(1, len(truths) + 1))
    found = [getattr(period, name) for period in life for name in CURVES]
    pairs = list(zip(found, truths.ravel(), strict=True))
    assert np.mean([each.lower <= truth <= each.upper for each, truth in pairs]) >= 0.93
    for each, truth in pairs:
        assert each.half_width <= tolerance * each.estimate
        assert each.estimate == pytest.approx(truth, rel=tolerance)
        assert each.reliability_index == pytest.approx(normal.isf(each.estimate))


@pytest.mark.parametrize(("judge", "target"), [("annual", 2.5e-3), ("cumulative", 0.01)])
def test_three_curves_and_the_crossing_of_the_one_that_is_judged(judge, target, tmp_path):
    tables = {"stop": {"target": target}}
    result = life_of(life=LIFE | {"judge": judge}, tables=tables, path=tmp_path / "life.h5")
    assert_holds(result.life, truths := exact())
    assert result.estimate == result.life[-1].cumulative.estimate
    assert (result.verdict, result.stop_reason) == ("exceeds", "target")
    judged = np.log(truths[:, CURVES.index(judge)])
    crossing = np.interp(np.log(target), judged, np.arange(1, PERIODS + 1))
    assert 2 < result.crossing.lower < crossing < result.crossing.upper < crossing + 1
    assert result.evaluations <= 80 and set(result.inputs[:, 2]) <= set(range(1, PERIODS + 1))
    assert f"The {judge} probability reaches the target at year" in " ".join(str(result).split())
    stored = json.loads(json.dumps(pfgp_hpc.load(tmp_path / "life.h5").to_dict()))
    assert stored["life"] == result.to_dict()["life"]
    assert stored["life"][0].keys() == {"time", *CURVES}


def test_a_history_gives_the_same_curves_from_its_elements():
    def history(flaw, load):
        return stress(flaw, load, np.arange(1, PERIODS + 1))

    life, inputs = {"periods": PERIODS, "renewed": ["load"]}, {"flaw": normal, "load": normal}
    tables = {"model": {"outputs": [f"stress[{PERIODS}]"]}}
    assert_holds(life_of(history, inputs, life, tables).life, exact())
    with pytest.raises(InputError, match=r"there are 12 periods, but .* has 10 elements"):
        life_of(history, inputs, life | {"periods": 12}, tables)


def test_a_renewed_load_keeps_its_correlation_with_what_lasts():
    tables = {"correlation": {"kind": "normal", "pairs": [["flaw", "load", -0.4]]}}
    assert_holds(life_of(tables=tables).life, exact(rho=-0.4))


def test_with_nothing_renewed_failure_by_then_is_failure_in_that_period():
    result = life_of(life={"time": "year", "periods": 4})
    assert_holds(result.life, exact(periods=4, renewed=False))
    assert "No input is drawn afresh" in str(result) and "Worst period" not in str(result)


def test_the_summary_says_if_the_last_period_is_not_the_worst():
    result = life_of(lambda flaw, load, year: flaw + load - 0.2 * year, life=LIFE | {"periods": 3})
    assert "Failure is likeliest in year 1, but design points" in " ".join(str(result).split())


def test_a_life_can_be_added_and_lengthened_and_no_run_is_lost(tmp_path):
    path = tmp_path / "life.h5"
    plain = pfgp_hpc.estimate(stress, INPUTS, above=LIMIT, path=path)
    short = life_of(life=LIFE | {"periods": 5}, path=path)
    assert_holds(short.life, exact(periods=5))
    longer = life_of(path=path)
    assert_holds(longer.life, exact())
    assert (short.inputs[: plain.evaluations] == plain.inputs).all()
    assert (longer.inputs[: short.evaluations] == short.inputs).all()


def test_a_life_that_never_fails_gets_upper_bounds():
    result = life_of(above=30, max_evaluations=48)
    assert result.lower == 0 < result.upper
    assert all(each.cumulative.lower == 0 < each.annual.upper for each in result.life)


@pytest.mark.slow
def test_crashes_widen_each_period_by_what_they_may_hide():
    def fragile(flaw, load, year):
        if load > 2.8:
            raise RuntimeError("diverged")
        return stress(flaw, load, year)

    result = life_of(fragile, tables={"model": {"retries": 0}}, max_evaluations=200)
    assert result.failed and result.stop_reason != "tolerance"
    for period, truths in zip(result.life, exact(), strict=True):
        assert period.cumulative.lower <= truths[2] <= period.cumulative.upper


@pytest.mark.slow
def test_each_threshold_of_a_curve_has_its_own_life():
    for point in life_of(tables={"curve": {"values": [4, 5]}}).curve:
        assert_holds(point.life, exact(point.value))


def test_ask_and_tell_is_asked_for_whole_periods():
    campaign = pfgp_hpc.Campaign(INPUTS, above=LIMIT, settings={"life": LIFE})
    while len(points := campaign.ask(8)):
        campaign.tell(points, stress(*points.T))
    assert_holds(campaign.result().life, exact())


@pytest.mark.parametrize(
    ("change", "tables", "words"),
    [
        ({"time": "yaer"}, {}, "time is 'yaer', no input. Did you mean 'year'"),
        ({"time": "flaw"}, {}, "the time must be a constant"),
        ({"renewed": ["lod"]}, {}, "Did you mean 'load'"),
        ({"renewed": ["year"]}, {}, "cannot be drawn afresh"),
        ({"periods": 1001}, {}, "1000"),
        ({"periods": 2.5}, {}, "periods"),
        ({}, {"stop": {"target": 0.01}}, "say what the target applies to"),
        ({}, {"sampling": {"method": "qmc"}}, "Leave sampling.method out"),
        ({}, {"curve": {"over": "year", "values": [1, 2]}}, "already"),
        ({}, {"curve": {"over": "load", "values": [1, 2]}}, "both renewed and held"),
    ],
)
def test_a_life_that_makes_no_sense_is_refused_before_any_run(change, tables, words):
    with pytest.raises(InputError, match=words):
        life_of(lambda x: pytest.fail("ran"), life=LIFE | change, tables=tables)
