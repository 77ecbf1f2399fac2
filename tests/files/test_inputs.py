"""Inputs that are discrete, measured, or stated in an engineer's terms."""

import math

import numpy as np
import pytest
from files.samples import job_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import pfgp_hpc
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.report.page import write_report
from pfgp_hpc.store import read_record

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


@pytest.mark.parametrize(
    "keys",
    [
        {"median": 1.2, "sigma": 0.4},
        {"median": 1.2, "cov": math.sqrt(math.expm1(0.16))},
        {"median": 1.2, "error_factor": math.exp(0.4 * 1.6448536)},
        {"mean": 1.2 * math.exp(0.08), "error_factor": math.exp(0.4 * 1.6448536)},
    ],
)
def test_a_lognormal_may_be_given_by_its_median(keys):
    assert marginal("lognormal", **keys).to_value(SCORES) == pytest.approx(
        1.2 * np.exp(0.4 * SCORES)
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"distribution": "normal", "mean": 3, "std": 0},
        {"distribution": "gumbel", "mean": 3, "cov": 0},
        {"distribution": "gumbel", "loc": 3, "scale": 0},
        {"distribution": "lognormal", "median": 3, "error_factor": 1},
        {"distribution": "lognormal", "mu": math.log(3), "sigma": 0},
        {"distribution": "uniform", "lower": 3, "upper": 3},
    ],
)
def test_an_input_with_no_spread_is_a_constant_and_keeps_its_row_of_the_matrix(keys):
    normal = {"distribution": "normal", "mean": 0, "std": 1}
    matrix = [[1, 0.2, 0.5], [0.2, 1, 0.1], [0.5, 0.1, 1]]
    job = job_of([normal, keys, normal], correlation={"kind": "pearson", "matrix": matrix})
    assert job.inputs[1].value == pytest.approx(3)
    assert job.space().correlate(np.array([[1.0, 0]]))[0] == pytest.approx([1, 0.5])


def field(count, length):
    places = np.linspace(0, 1, count)
    return np.exp(-(((places[:, None] - places) / length) ** 2))


def correlated(matrix):
    inputs = [{"name": "c", "count": len(matrix), "distribution": "normal", "mean": 30, "std": 4}]
    return {"inputs": inputs, "correlation": {"kind": "pearson", "matrix": matrix.tolist()}}


@pytest.mark.parametrize(
    "matrix",
    [np.ones((3, 3)), np.array([[1, -1], [-1, 1]]), field(12, 0.5), field(40, 0.3).round(2)],
)
def test_a_matrix_that_is_singular_or_off_by_rounding_is_taken(matrix):
    factor = job_of(**correlated(matrix)).space().correlate(np.eye(len(matrix)))
    is_rounded = np.linalg.eigvalsh(matrix)[0] < -1e-9
    assert factor.T @ factor == pytest.approx(matrix, abs=0.01 if is_rounded else 1e-6)


def test_an_impossible_matrix_is_refused_with_the_inputs_at_fault():
    matrix = 0.9 * np.eye(8) + 0.1
    matrix[np.ix_([1, 4, 6], [1, 4, 6])] = [[1, 0.9, 0.9], [0.9, 1, -0.5], [0.9, -0.5, 1]]
    with pytest.raises(InputError, match=r"among 'c2', 'c5'(,| and) 'c7' contradict"):
        job_of(**correlated(matrix))


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [field(12, 0.5), np.ones((2, 2))], ids=["a field", "as one"])
def test_a_campaign_on_a_singular_matrix_holds_the_truth(tmp_path, matrix):
    tables, path = correlated(matrix), tmp_path / "a.h5"
    inputs = tables.pop("inputs")
    result = pfgp_hpc.estimate(lambda x: np.mean(x), inputs, below=20, settings=tables, path=path)
    assert result.lower < ndtr(-10 / (4 * np.sqrt(matrix.mean()))) < result.upper
    write_report(read_record(path), tmp_path / "a.html")
