"""Inputs that are discrete, measured, or stated in an engineer's terms."""

import math

import numpy as np
import pytest
from files.samples import job_of
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job

SCORES = np.array([-6, -4, -1, 0, 0.3, 2, 5.5])
DATA = [41.25, 38.7, 44.0, 39.9, 42.5, 36.8]


def marginal(distribution, **keys):
    return job_of([{"distribution": distribution, **keys}]).space().marginals[0]


@pytest.mark.parametrize(
    ("name", "keys", "lower"),
    [
        ("gumbel_min", {"std": 2}, -math.inf),
        ("lognormal", {"cov": 2 / 7, "loc": 3}, 3),
        ("gev", {"std": 2, "shape": -0.2}, -math.inf),
        ("weibull", {"cov": 2 / 7}, 0),
    ],
)
def test_moments_are_the_variables_own(name, keys, lower):
    own = marginal(name, mean=7, **keys)
    scores, weights = np.polynomial.hermite_e.hermegauss(150)
    values = own.to_value(scores)
    assert np.average(values, weights=weights) == pytest.approx(7, rel=1e-6)
    assert np.average((values - 7) ** 2, weights=weights) == pytest.approx(4, rel=1e-4)
    assert own.lower == lower


def test_extreme_value_distributions_have_the_textbooks_formulas():
    z = (marginal("gev", shape=0.2, loc=4, scale=2).to_value(SCORES) - 4) / 2
    assert np.exp(-((1 + 0.2 * z) ** -5)) == pytest.approx(ndtr(SCORES))
    z = (marginal("gumbel_min", loc=4, scale=2).to_value(SCORES) - 4) / 2
    assert -np.expm1(-np.exp(z)) == pytest.approx(ndtr(SCORES))


@given(st.lists(st.floats(1e-15, 1), min_size=2, max_size=12))
def test_each_class_has_its_probability_and_comes_back_from_its_score(weights):
    chances = np.array(weights) / sum(weights)
    own = marginal("discrete", values=[k - 3.5 for k in range(len(weights))], probabilities=chances)
    values = np.arange(len(weights)) - 3.5
    assert own.to_value(own.to_score(values)).tolist() == values.tolist()
    grid = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    assert (own.to_value(grid)[:, None] == values).mean(axis=0) == pytest.approx(chances, abs=1e-4)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.poisson(2.5),
        stats.poisson(1e6),
        stats.binom(40, 0.1, loc=2),
        stats.geom(0.01),
        stats.randint(-3, 9),
        stats.hypergeom(50, 7, 12),
    ],
)
def test_counts_have_scipys_quantiles(frozen):
    scores = SCORES + 0.01
    assert marginal(frozen).to_value(scores).tolist() == frozen.ppf(ndtr(scores)).tolist()


def test_a_truncated_count_keeps_both_of_its_ends():
    own = marginal("poisson", mu=2, truncate=[1, 3])
    assert own.values.tolist() == [1, 2, 3]
    assert own.probabilities == pytest.approx(np.array([2, 2, 4 / 3]) / (16 / 3))


@pytest.mark.parametrize(
    "law",
    [
        stats.rv_histogram(([5, 0, 1, 30], [0, 1, 2, 2.5, 7]), density=False),
        stats.Mixture([stats.Normal(), stats.Normal(mu=40, sigma=0.1)], weights=[0.999, 0.001]),
        stats.exp(stats.Normal(mu=1, sigma=0.5)),
    ],
)
def test_histograms_and_mixtures_keep_their_tails(law):
    scores = np.linspace(-6, 6, 401)
    values = marginal(law).to_value(scores)
    above = law.sf(values) if hasattr(law, "sf") else law.ccdf(values)
    found = np.where(scores < 0, stats.norm.ppf(law.cdf(values)), stats.norm.isf(above))
    assert found == pytest.approx(scores, abs=1e-3)


@pytest.mark.parametrize("count", [5, 60, 20_000])
def test_measurements_keep_their_mean_and_variance(count):
    data = np.random.default_rng(count).gumbel(size=count) - 1
    mean, std = marginal("measured", data=data).moments()
    assert (mean, std) == pytest.approx((data.mean(), data.std(ddof=1)), abs=2e-3)
    assert marginal("measured", data=np.exp(data)).to_value(np.array([-30.0])) > 0
    fitted = marginal("gumbel", data=data).moments()
    assert fitted == pytest.approx((data.mean(), data.std(ddof=1)))


@given(st.lists(st.floats(1e-3, 1e3), min_size=5, max_size=12, unique=True))
@example([0.05, 1.2, 3.4, 5.1, 6.0, 7.7, 8.3, 9.9, 12.5, 15.0])
@settings(max_examples=10)
def test_positive_measurements_keep_them_too(data):
    moments = marginal("measured", data=data).moments()
    assert moments == pytest.approx((np.mean(data), np.std(data, ddof=1)), rel=5e-3)


def test_text_is_no_threshold():
    inputs = [{"name": "steel", "distribution": "discrete", "values": ["S235", "S355"]}]
    with pytest.raises(InputError, match="'steel' is text"):
        Job.from_dict({"inputs": inputs, "failure": {"above": "steel"}})


def test_a_stored_job_reads_no_file(tmp_path):
    (tmp_path / "tests.csv").write_text("".join(f"{value}\n" for value in DATA))
    inputs = [{"distribution": "measured", "data": "tests.csv"}]
    with pytest.raises(InputError, match="not been read"):
        Job({"inputs": inputs, "failure": {"above": 1}}, tmp_path, "")


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("discrete", {"values": [1, 2], "probabilities": [95, 5]}, "Write 5% as 0.05"),
        ("discrete", {"values": [1, 2], "probabilities": [1]}, "as many probabilities"),
        ("discrete", {"values": [1, 2], "probabilities": [1, 0]}, "fewer than two"),
        ("discrete", {"values": [1, 1.0]}, "twice"),
        ("discrete", {"values": [1, "a"]}, "mixes numbers and text"),
        ("discrete", {"values": ["a\nb", "c"]}, "line ends"),
        ("discrete", {"values": list(range(101))}, "limit is 100"),
        ("discrete", {"probabilities": [1]}, "needs values"),
        ("normal", {"mean": 1, "std": 1, "values": [1, 2]}, 'need distribution = "discrete"'),
        ("normal", {"mean": 1, "cov": 15}, "write 15% as 0.15"),
        ("normal", {"mean": 0, "cov": 0.1}, "mean other than 0"),
        ("zipf", {"a": 1.5}, "truncate"),
        ("poisson", {"mu": -1}, "not defined"),
        ("poisson", {"mu": 1, "truncate": [1.2, 1.8]}, "fewer than two"),
        ("poisson", {"data": DATA}, "cannot be fitted"),
        ("discrete", {"values": [1, 2], "weights": [1, 2]}, "unknown key .*probabilities"),
        ("measured", {"data": [1, 2]}, "at least 5"),
        ("measured", {"data": [2] * 9}, "do not vary"),
        ("normal", {"data": DATA, "mean": 3}, "leave out mean"),
    ],
)
def test_slips_are_named(name, keys, words):
    with pytest.raises(InputError, match=words):
        marginal(name, **keys)
