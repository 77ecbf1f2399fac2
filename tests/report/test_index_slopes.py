"""The sensitivities of the reliability index, against closed forms and quadrature."""

import pickle

import numpy as np
import pytest
from scipy import stats

import pfgp_hpc
from pfgp_hpc.job import Job

normal = stats.norm()


def table(name, distribution, mean, std, **more):
    return {"name": name, "distribution": distribution, "mean": mean, "std": std} | more


def assert_agree(result, inputs, index):
    """With central differences of the `index` of the inputs' tables."""
    for place, own in enumerate(inputs):
        for key in ("mean", "std"):
            step = 1e-3 * own["std"]
            low, high = (
                index([*inputs[:place], own | {key: own[key] + way * step}, *inputs[place + 1 :]])
                for way in (-1, 1)
            )
            found = getattr(result.sensitivities[own["name"]], f"by_{key}")
            assert found == pytest.approx((high - low) / (2 * step), rel=0.05), (own, key)


def index_by_quadrature(inputs):
    strength, load = Job.from_dict({"inputs": inputs, "failure": {"above": 0}}).space().marginals
    z = np.linspace(-9, 9, 40001)
    weaker = normal.cdf(strength.to_score(load.to_value(z)))
    return normal.isf(normal.pdf(z) @ weaker * (z[1] - z[0]))


@pytest.mark.parametrize(
    ("strength", "load"),
    [
        (table("R", "lognormal", 10, 1), table("S", "gumbel", 5, 1.2)),
        (table("R", "uniform", 10, 1), table("S", "normal", 9.5, 1.2, truncate=[8, 20])),
        pytest.param(
            table("R", "weibull", 10, 1), table("S", "gamma", 5, 1.2), marks=pytest.mark.slow
        ),
        pytest.param(
            table("R", "normal", 4, 1),
            table("S", "beta", 5, 1, lower=0, upper=8),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_each_family_moves_as_its_table_would(strength, load):
    result = pfgp_hpc.estimate(lambda x: x[0] - x[1], [strength, load], below=0)
    assert_agree(result, [strength, load], index_by_quadrature)


def test_correlated_normals_and_an_idle_input():
    inputs = [table("R", "normal", 10, 1), table("S", "normal", 5, 1.5)]

    def index(tables):
        (r, a), (s, b) = ((each["mean"], each["std"]) for each in tables)
        return (r - s) / np.sqrt(a * a + b * b + 0.6 * a * b)

    settings = {"correlation": {"kind": "normal", "pairs": [["R", "S", -0.3]]}}
    others = [table("idle", "normal", 0, 1), {"name": "n", "distribution": stats.poisson(3)}]
    result = pfgp_hpc.estimate(lambda x: x[0] - x[1], inputs + others, below=0, settings=settings)
    result = pickle.loads(pickle.dumps(result))
    assert_agree(result, inputs, index)
    found, spread = result.sensitivities, np.sqrt(1 + 2.25 + 0.9)
    assert found["R"].influence == pytest.approx((1 + 0.45) / spread, rel=0.02)
    assert found["S"].influence == pytest.approx(-(1.5 + 0.3) / spread, rel=0.02)
    assert abs(found["idle"].by_mean) < 0.005 and abs(found["idle"].influence) < 0.02
    assert found["n"].by_mean is None and "sensitivities" not in result.to_dict()


@pytest.mark.slow
def test_two_modes_of_unlike_steepness():
    inputs = [table("a", "normal", 0, 1), table("b", "normal", 1, 0.5)]

    def index(tables):
        first, second = (stats.norm(each["mean"], each["std"]) for each in tables)
        return normal.ppf(first.cdf(3) * second.cdf(2.6))

    result = pfgp_hpc.estimate(lambda x: max(x[0] - 3, 8 * (x[1] - 2.6)), inputs, above=0)
    assert_agree(result, inputs, index)


def test_there_are_none_without_a_surrogate():
    settings = {"sampling": {"method": "qmc"}}
    assert pfgp_hpc.estimate(sum, [normal], above=0, settings=settings).sensitivities == {}
