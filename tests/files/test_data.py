"""Inputs that come from measurements: they follow their data, and allow for those being few."""

import math
from contextlib import suppress

import numpy as np
import pytest
from files.samples import job_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr, ndtri

import pfgp_hpc
from pfgp_hpc.errors import InputError
from pfgp_hpc.report.page import write_report
from pfgp_hpc.store import read_record

EIGHT = [41.2, 38.7, 44.0, 39.9, 42.5, 36.8, 40.3, 43.1]
SIX = [41.2, 35.7, 46.0, 39.9, 43.5, 37.8]
EVEN_SCORES = ndtri((np.arange(100_000) + 0.5) / 100_000)


def marginal(distribution, data, **keys):
    return job_of([{"distribution": distribution, "data": data, **keys}]).space().marginals[0]


def snow(count=3000):
    rng = np.random.default_rng(1)
    return np.where(rng.random(count) < 0.8, 0, rng.gamma(2, 0.4, count)).round(2)


def waves(gaps=0.0):
    heights = (np.random.default_rng(3).weibull(1.5, 6000) * 2 + 0.3).round(2)
    return np.where(np.random.default_rng(4).random(6000) < gaps, 99, heights)


SHAPES = {
    "normal": lambda r, n: r.normal(-3, 2, n),
    "heavy": lambda r, n: r.standard_t(2, n),
    "decades": lambda r, n: r.lognormal(0, 3, n),
    "two humps": lambda r, n: r.normal(np.where(r.random(n) < 0.3, 0.2, 30), 0.05 + r.random()),
    "a gap": lambda r, n: r.random(n) + 5 * (r.random(n) < 0.5),
    "a fraction": lambda r, n: r.beta(4, 0.7, n),
    "mostly zero": lambda r, n: np.where(r.random(n) < 0.8, 0, r.gamma(2, 0.4, n)),
    "saturated": lambda r, n: r.gumbel(10, 3, n).clip(max=16),
    "a set point": lambda r, n: np.where(r.random(n) < 0.3, 20, r.normal(19, 2, n)),
    "counts": lambda r, n: r.poisson(2, n).astype(float),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@given(st.integers(0, 2**32), st.sampled_from([120, 700, 5000]), st.sampled_from([None, 3, 1]))
@settings(max_examples=4)
def test_every_event_with_fifty_data_in_it_gets_their_share(shape, seed, count, decimals):
    rng = np.random.default_rng(seed)
    data = shape(rng, count)
    data = np.sort(data if decimals is None else data.round(decimals))
    drawn = marginal("measured", data, missing=[]).to_value(EVEN_SCORES)
    # An event's ends lie between the values, as what was rounded is spread over its step.
    distinct = np.unique(data)
    ends = np.concatenate([[-np.inf], distinct[:-1] / 2 + distinct[1:] / 2, [np.inf]])
    ends = ends[np.union1d([0, len(ends) - 1], rng.integers(len(ends), size=150))]
    seen, shares = np.searchsorted(data, ends), np.searchsorted(drawn, ends) / len(drawn)
    inside, given_shares = seen - seen[:, None], shares - shares[:, None]
    errors = np.abs(given_shares * count - inside)[inside >= 50] / np.sqrt(inside[inside >= 50])
    assert errors.max() < 1.5  # standard errors


@given(
    st.lists(
        st.sampled_from([-2, 0, 0, 1e-9, 0.5, 1, 3, 3, 7e5]) | st.floats(-1e6, 1e6),
        min_size=5,
        max_size=30,
    ),
    st.sampled_from(["measured", "measured", "normal", "lognormal", "weibull", "uniform"]),
)
@settings(max_examples=30)
def test_any_data_give_rising_quantiles_or_a_refusal(data, name):
    with suppress(InputError):
        values = marginal(name, data, missing=[]).to_value(np.linspace(-8, 8, 33))
        assert np.isfinite(values).all() and (np.diff(values) >= 0).all()


def test_a_repeated_value_is_an_atom_unless_rounding_explains_it():
    own = marginal("measured", snow(), truncate=[0, math.inf])
    assert own.atoms.tolist() == [0]
    assert np.mean(own.to_value(EVEN_SCORES) == 0) == pytest.approx(np.mean(snow() == 0), abs=1e-3)
    assert not len(marginal("measured", waves().round(1)).atoms)


def test_counts_stay_whole_and_readings_in_whole_units_do_not():
    rng = np.random.default_rng(0)
    counts, readings = rng.poisson(12, 2000), rng.normal(355, 5, 2000).round()
    drawn = marginal("measured", counts).to_value(EVEN_SCORES)
    assert np.mean(drawn > 18) == pytest.approx(np.mean(counts > 18), rel=0.02)
    drawn = marginal("measured", readings).to_value(EVEN_SCORES)
    assert np.mean(drawn > 362) == pytest.approx(stats.norm(355, 5).sf(362), rel=0.15)


@pytest.mark.parametrize(
    ("shape", "lower", "upper"),
    [
        ("a fraction", 0, 1),
        ("mostly zero", 0, math.inf),
        ("saturated", 0, 16),
        ("decades", 0, math.inf),
    ],
)
def test_bounds_are_kept(shape, lower, upper):
    own = marginal("measured", SHAPES[shape](np.random.default_rng(0), 1000))
    least, greatest = own.to_value(np.array([-8.0, 8.0]))
    assert lower <= least and greatest <= upper


@pytest.mark.slow
def test_a_measured_tail_is_wider_with_fewer_data_and_is_exceeded_no_more_than_it_says():
    rng, law = np.random.default_rng(0), stats.gumbel_r(10, 2)
    few, many = (
        np.array(
            [marginal("measured", law.rvs(count, rng)).to_value(ndtri([0.999])) for _ in range(25)]
        )
        for count in (10, 2000)
    )
    assert np.median(few) > 1.1 * np.median(many)
    assert np.median(many) == pytest.approx(law.ppf(0.999), rel=0.05)
    assert law.sf(few).mean() < 3e-3


@pytest.mark.parametrize(("name", "scale"), [("normal", np.array), ("lognormal", np.log)])
def test_a_normal_or_lognormal_with_data_is_students_t(name, scale):
    y, scores = scale(SIX), np.array([-4, -1, 0.3, 2, 4.5])
    student = stats.t(5, y.mean(), y.std(ddof=1) * math.sqrt(1 + 1 / 6))
    assert scale(marginal(name, SIX).to_value(scores)) == pytest.approx(student.ppf(ndtr(scores)))


@pytest.mark.parametrize(
    ("name", "law", "scale"),
    [
        ("gumbel", stats.gumbel_r, np.array),
        ("gumbel_min", stats.gumbel_l, np.array),
        ("weibull", stats.gumbel_l, np.log),
    ],
)
def test_other_families_agree_with_a_plain_sum_over_their_parameters(name, law, scale):
    y, scores = scale(EIGHT), np.array([-3.5, -1, 0, 2, 3.5])
    locations, spreads = np.meshgrid(np.linspace(-40, 40, 1601), np.geomspace(0.1, 40, 120))
    members = law(y.mean() + y.std() * locations, y.std() * spreads)
    with np.errstate(over="ignore"):
        weights = np.exp(sum(members.logpdf(each) for each in y))
        values = scale(marginal(name, EIGHT).to_value(scores))
        found = [np.average(members.cdf(each), weights=weights) for each in values]
    assert ndtri(found) == pytest.approx(scores, abs=0.01)


FAMILIES = {
    "normal": (stats.norm(40, 3), {}),
    "lognormal": (stats.lognorm(0.1, scale=40), {}),
    "gumbel": (stats.gumbel_r(10, 2), {}),
    "gumbel_min": (stats.gumbel_l(10, 2), {}),
    "gev": (stats.genextreme(-0.1, 10, 2), {"shape": 0.1}),
    "weibull": (stats.weibull_min(3, scale=5), {}),
    "gamma": (stats.gamma(4), {}),
    "beta": (stats.beta(3, 5), {}),
    "exponential": (stats.expon(), {}),
    "uniform": (stats.uniform(2, 3), {}),
    "triangular": (stats.triang(0.5, 2, 3), {}),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_is_wider_with_few_data_and_is_its_fit_with_a_thousand(name):
    law, keys = FAMILIES[name]
    few, many = (marginal(name, law.rvs(count, random_state=0), **keys) for count in (8, 1000))
    assert few.beyond(few.fit.to_value(ndtri([0.999])), 1) > 2e-3
    level = 0.1 if name in ("uniform", "triangular") else 1e-3  # as their ends are estimated too
    assert many.beyond(many.fit.to_value(ndtri([1 - level])), 1) == pytest.approx(level, rel=0.1)


def test_a_pearson_correlation_is_that_of_the_fits():
    inputs = [{"name": name, "distribution": "normal", "data": SIX[:5]} for name in "ab"]
    space = job_of(inputs, correlation={"kind": "pearson", "pairs": [["a", "b", 0.6]]}).space()
    assert space.correlate(np.array([[1.0, 0]]))[0, 1] == pytest.approx(0.6)
    assert space.marginals[0].fit.moments() == pytest.approx((41.26, np.std(SIX[:5], ddof=1)))


@pytest.mark.parametrize("name", ["measured", "weibull"])
def test_a_code_for_a_gap_is_refused_by_its_text_and_line_until_it_is_declared(tmp_path, name):
    heights, file = waves(gaps=0.03), tmp_path / "buoy.csv"
    np.savetxt(file, heights, fmt="%.2f", header="WVHT", comments="")
    words = rf"99\.00 stands in line {np.argmax(heights == 99) + 2},.*missing = \[99\]"
    with pytest.raises(InputError, match=words):
        marginal(name, str(file), column="WVHT")
    job = job_of([{"distribution": name, "data": str(file), "missing": [99]}])
    assert job.settings["inputs"][0]["data"] == heights[heights != 99].tolist()
    if name == "measured":
        share = job.space().marginals[0].beyond(np.array([6.005]), 1)
        assert share == pytest.approx(np.mean(heights[heights != 99] > 6.005), rel=0.05)


@pytest.mark.parametrize(
    "codes",
    [
        [-999],
        [9999.9],
        [-999.25],
        [1e30],
        [32767],
        [7999],
        [6553.5],
        [-9.9],
        [4321],
        [-1] * 30,
        [55.5] * 30,
    ],
)
def test_other_codes_are_refused_unless_all_data_are_declared_true(codes):
    data = [*waves()[:300], *codes]
    with pytest.raises(InputError, match="code for a gap"):
        marginal("measured", data)
    assert marginal("measured", data, missing=[]).to_score(np.array(codes[:1])) != 0


@pytest.mark.parametrize(
    "data",
    [
        [*waves()[:300], 41.7],
        [*EIGHT, 88.1],
        [93, 95, 96, 97, 99, 99, 104],
        np.random.default_rng(0).pareto(1, 2000).round(1) + 1,
        np.random.default_rng(0).normal(90, 8, 2000).round(),
    ],
)
def test_a_true_extreme_passes(data):
    assert marginal("measured", data).to_value(np.array([6.0])) >= max(data)


@pytest.mark.parametrize(
    ("name", "law"),
    [("normal", stats.lognorm(0.6)), ("gumbel", stats.t(3)), ("lognormal", stats.uniform(1, 9))],
)
def test_a_family_whose_tail_is_far_from_its_datas_is_refused(name, law):
    with pytest.raises(InputError, match=r'does not fit the tail.*"measured"'):
        marginal(name, law.rvs(3000, random_state=0))


def estimate(model, inputs, **keywords):
    return pfgp_hpc.estimate(model, inputs, progress=False, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "measured"])
def test_eight_specimens_do_not_meet_a_target_that_their_fit_would(name):
    inputs = [{"distribution": name, "data": EIGHT}, stats.norm(29, 1.5)]
    result = estimate(lambda x: x[0] - x[1], inputs, below=0, settings={"stop": {"target": 1e-4}})
    assert result.verdict == "exceeds"
    assert name == "measured" or result.lower < 1.54e-3 < result.upper
    assert "of the risk is owed to the few data" in " ".join(result.warnings)


@pytest.mark.slow
def test_six_tests_and_the_share_that_is_owed_to_their_being_six():
    inputs = [
        {"distribution": "lognormal", "data": SIX},
        {"distribution": "lognormal", "mean": 1, "std": 0.07},
        {"distribution": "gumbel", "mean": 17, "std": 2.5},
    ]
    result = estimate(lambda x: x[0] * x[1] - x[2], inputs, below=0)
    assert result.lower < 3.51665e-4 < result.upper  # by quadrature; the fit gives 3e-5
    (owed,) = (each for each in result.warnings if "few data" in each)
    assert int(owed.removeprefix("About ")[:2]) == pytest.approx(100 * (1 - 3 / 35.2), abs=3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["surrogate", "qmc", "monte-carlo"])
@pytest.mark.parametrize("data", [snow(), np.ceil(snow())], ids=["an atom", "all atoms"])
def test_a_campaign_on_data_with_atoms_finds_their_share(tmp_path, data, method):
    inputs = [{"distribution": "measured", "data": data, "truncate": [0, math.inf]}]
    sampling, path = {"sampling": {"method": method}}, tmp_path / "a.h5"
    result = estimate(lambda x: x[0], inputs, above=0.495, settings=sampling, path=path)
    assert result.lower - 1e-3 < np.mean(data > 0.495) < result.upper + 1e-3
    assert result.stop_reason == "tolerance" and result.inputs.min() == 0
    write_report(read_record(path), tmp_path / "a.html")
