import math

import numpy as np
import pytest
from files.samples import job_of
from scipy import special, stats

from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job

SCORES = np.array([-15, -10, -6, -1, 0, 0.5, 6, 10, 15.0])


def marginal(distribution, **keys):
    return job_of([{"distribution": distribution, **keys}]).space().marginals[0]


@pytest.mark.parametrize(
    "name",
    ["uniform", "normal", "lognormal", "gumbel", "exponential", "weibull", "gamma", "triangular"],
)
def test_mean_and_std_are_the_variables_own(name):
    scores, weights = np.polynomial.hermite_e.hermegauss(150)
    values = marginal(name, mean=7, std=2).to_value(scores)
    mean = np.average(values, weights=weights)
    assert mean == pytest.approx(7, rel=1e-6)
    assert np.average((values - mean) ** 2, weights=weights) == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "keys", "mean", "std"),
    [
        ("beta", {"mean": 3, "std": 0.5, "lower": 2, "upper": 6}, 3, 0.5),
        ("beta", {"alpha": 2, "beta": 3, "lower": 10, "upper": 20}, 14, 2),
        ("beta", {"a": 2, "b": 3}, 0.4, 0.2),
        ("lognormal", {"mu": 0, "sigma": 1}, math.e**0.5, (math.e**2 - math.e) ** 0.5),
        ("gumbel", {"loc": 1, "scale": 2}, 1 + 2 * np.euler_gamma, 2 * math.pi / 6**0.5),
        ("exponential", {"mean": 4}, 4, 4),
        ("exponential", {"rate": 4}, 0.25, 0.25),
        ("weibull", {"shape": 2, "scale": 2, "loc": 1}, 1 + math.pi**0.5, (4 - math.pi) ** 0.5),
        ("gamma", {"shape": 4, "scale": 3}, 12, 6),
        ("gamma", {"shape": 4, "rate": 2}, 2, 1),
        ("triangular", {"lower": 0, "mode": 0, "upper": 6}, 2, 2**0.5),
        ("t", {"df": 4, "loc": 1, "scale": 3}, 1, 18**0.5),
        ("ExponNorm", {"K": 2}, 2, 5**0.5),
        ("normal", {"mean": 0, "std": 1, "truncate": [0, math.inf]}, 0.7978846, 0.6028103),
        ("exponential", {"mean": 1, "truncate": [30, math.inf]}, 31, 1),
    ],
)
def test_own_parameters_give_the_textbook_moments(name, keys, mean, std):
    assert marginal(name, **keys).moments() == pytest.approx((mean, std), rel=1e-6)


def log_tail(scores):
    return special.log_ndtr(-scores)


@pytest.mark.parametrize(
    ("name", "keys", "exact"),
    [
        ("normal", {"mean": 3, "std": 2}, lambda z: 3 + 2 * z),
        ("lognormal", {"mu": 1, "sigma": 2}, lambda z: np.exp(1 + 2 * z)),
        ("exponential", {"mean": 2}, lambda z: -2 * log_tail(z)),
        ("gumbel", {"loc": 0, "scale": 1}, lambda z: -np.log(-log_tail(-z))),
        ("weibull", {"shape": 3, "scale": 2}, lambda z: 2 * (-log_tail(z)) ** (1 / 3)),
        # SciPy's own functions lose these tails.
        ("fisk", {"c": 3}, lambda z: np.exp((log_tail(-z) - log_tail(z)) / 3)),
        ("f", {"dfn": 2, "dfd": 2}, lambda z: np.exp(log_tail(-z) - log_tail(z))),
        ("rice", {"b": 0}, lambda z: np.sqrt(-2 * log_tail(z))),
        ("moyal", {}, lambda z: -np.log(stats.chi2(1).ppf(special.ndtr(-z.clip(0))))),
    ],
)
def test_far_tails_are_exact_both_ways(name, keys, exact):
    scores = SCORES[SCORES >= 0] if name == "moyal" else SCORES
    law = marginal(name, **keys)
    np.testing.assert_allclose(law.to_value(scores), exact(scores), rtol=1e-7)
    np.testing.assert_allclose(law.to_score(exact(scores)), scores, atol=1e-7)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.gamma(2.5),
        stats.beta(2, 30),
        stats.genextreme(-0.2),
        stats.skewnorm(4),
        stats.exponnorm(1.5),
        stats.invgauss(0.2),
        stats.cauchy(),
        stats.norminvgauss(1.25, 0.5),
        stats.halfnorm(),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_scipy_objects_keep_their_distribution_and_their_tails(frozen):
    job = job_of([{"distribution": frozen}])
    law = Job.from_dict(job.settings).space().marginals[0]
    levels = np.array([0.01, 0.3, 0.9])
    np.testing.assert_allclose(frozen.cdf(law.to_value(special.ndtri(levels))), levels, rtol=1e-6)
    np.testing.assert_allclose(law.to_score(law.to_value(SCORES)), SCORES, atol=1e-6)


def test_scipys_newer_objects_are_understood():
    space = job_of(
        [{"distribution": stats.Normal(mu=3, sigma=2)}, {"distribution": stats.Uniform(a=1, b=5)}]
    ).space()
    assert space.to_physical(np.array([[1.0, 0.0]])).tolist() == [[5, 3]]


@pytest.mark.parametrize("ends", [(-1, 2), (9, 11), (-math.inf, -12), (0, math.inf)])
def test_truncation_is_exact_even_deep_in_a_tail(ends):
    law, scores = marginal("normal", mean=0, std=1, truncate=list(ends)), np.linspace(-4, 4, 9)
    expected = stats.truncnorm(*ends).ppf(special.ndtr(scores))
    np.testing.assert_allclose(law.to_value(scores), expected, rtol=1e-8)
    np.testing.assert_allclose(law.to_score(expected), scores, atol=1e-7)


def test_values_stay_within_bounds_and_scores_stay_finite():
    law = marginal("uniform", lower=-0.1, upper=0.3)
    values = law.to_value(np.array([-np.inf, -40, 40, np.inf]))
    assert values.min() >= -0.1
    assert values.max() <= 0.3
    assert law.to_score(np.array([-5, -0.1, 0.3, 5])).tolist() == [-8.3, -8.3, 8.3, 8.3]


def test_constants_and_many_alike_keep_the_models_order():
    space = job_of(
        [
            {"name": "g", "value": 9.81, "unit": "m/s2"},
            {"name": "k_", "count": 2, "distribution": "normal", "mean": 1, "std": 2},
            {"distribution": "uniform", "lower": 0, "upper": 4},
        ]
    ).space()
    assert space.names == ("g", "k_1", "k_2", "x4")
    assert space.bounded.tolist() == [False, False, True]
    points = np.array([[1.0, -1.0, 0.0]])
    assert space.to_physical(points).tolist() == [[9.81, 3, -1, 2]]
    np.testing.assert_array_equal(space.to_normal(space.to_physical(points)), points)
    constant, normal, *_ = space.describe()
    assert (constant.mean, constant.std, constant.unit) == (9.81, 0, "m/s2")
    assert normal.quantiles[3] == pytest.approx(1 + 2 * 1.6448536)


def correlated(table, kind, value):
    correlation = {"kind": kind, "pairs": [["x2", "x1", value]]}
    return job_of([{"count": 2, **table}], correlation=correlation).space()


NORMAL = {"distribution": "normal", "mean": 1, "std": 2}
LOGNORMAL = {"distribution": "lognormal", "mean": 1, "std": 1}
UNIFORM = {"distribution": "uniform", "lower": 0, "upper": 1}


@pytest.mark.parametrize(
    ("table", "kind", "value", "between_scores"),
    [
        (NORMAL, "pearson", -0.7, -0.7),
        (LOGNORMAL, "pearson", 0.6, math.log(1.6) / math.log(2)),
        (LOGNORMAL, "pearson", -0.4, math.log(0.6) / math.log(2)),
        (UNIFORM, "pearson", 0.5, 2 * math.sin(math.pi / 12)),
        (LOGNORMAL, "spearman", 0.5, 2 * math.sin(math.pi / 12)),
        (LOGNORMAL, "normal", 0.5, 0.5),
    ],
)
def test_each_kind_of_correlation_matches_its_closed_form(table, kind, value, between_scores):
    factor = correlated(table, kind, value).correlate(np.eye(2))
    assert (factor.T @ factor)[0, 1] == pytest.approx(between_scores, abs=1e-9)


def test_samples_have_the_stated_pearson_matrix_and_map_back():
    matrix = [[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]]
    inputs = [
        {"distribution": "gumbel", "mean": 5, "std": 1},
        {"value": 2},
        {"distribution": "weibull", "mean": 2, "std": 1},
        {"distribution": "triangular", "lower": 0, "mode": 1, "upper": 5},
    ]
    space = job_of(inputs, correlation={"kind": "pearson", "matrix": matrix}).space()
    points = special.ndtri(stats.qmc.Sobol(3, seed=1).random(2**16))
    values = space.to_physical(points)
    np.testing.assert_allclose(np.corrcoef(values[:, space.random].T), matrix, atol=1e-3)
    np.testing.assert_allclose(space.to_normal(values), points, atol=1e-8)
    np.testing.assert_array_equal(space.to_normal(values[5:6]), space.to_normal(values)[5:6])
    assert space.describe_dependence()[0].startswith("x1 and x3: Pearson correlation 0.5 (0.51")


def test_correlations_that_cannot_be_are_refused():
    with pytest.raises(InputError, match=r"between -0\.5 and 1, not -0\.6"):
        correlated(LOGNORMAL, "pearson", -0.6)
    with pytest.raises(InputError, match="no finite variance"):
        correlated({"distribution": "cauchy"}, "pearson", 0.5)
    pairs = [["x1", "x2", 0.9], ["x1", "x3", 0.9]]
    with pytest.raises(InputError, match="contradict each other"):
        job_of([{"count": 3, **NORMAL}], correlation={"kind": "normal", "pairs": pairs})


def test_g_are_scaled_and_strict():
    conditions = [
        {"output": 1, "scale": 1000, "above": 3, "name": "wave", "unit": "m"},
        {"below": 0},
    ]
    failure = job_of([NORMAL], failure={"all": conditions}).failure
    g = failure.limit_states(np.array([[-2, 0.005], [0, 0.003], [np.nan, 1e308]]))
    assert g[0].tolist() == [2, 2]
    assert (g[1] < 0).all()
    assert np.isfinite(g[2]).tolist() == [True, False]
    assert failure.describe() == "wave is above 3 m and output 0 is below 0"
