import numpy as np
import pytest
from scipy import stats

from pfgp_hpc.core import AT_THRESHOLD
from pfgp_hpc.surrogates.gp.censoring import Censored, condition
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.ties import observe

PRIOR = Prior(kernel="matern52", lengths=(1.0,), mean=0.3, constant=0.0)


def conditioned(x, lower, upper, sizes=(64,)):
    data = Censored(np.array(lower, float), np.array(upper, float), np.full(len(x), 1e-8))
    return condition(PRIOR, np.array(x, float)[:, None], data, "cpu", sizes)


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, -2), (0.5, 0.7), (-9, -8)])
def test_one_pair_of_bounds_gives_the_truncated_normal(bounds):
    fitted = conditioned([0], [bounds[0]], [bounds[1]])
    ends = np.array(bounds) - PRIOR.mean
    exact = stats.truncnorm(*ends, loc=PRIOR.mean)
    mean, variance = fitted.posterior.predict(np.zeros((1, 1)))
    assert (mean[0], variance[0]) == pytest.approx((exact.mean(), exact.var()), rel=1e-3)
    assert fitted.log_bounded == pytest.approx(np.log(np.diff(stats.norm.cdf(ends))[0]), rel=1e-3)


def test_measurements_and_bounds_together_agree_with_rejection_sampling():
    x, lower, upper = [0, 0.6, 1.2, 2.5], [1, -np.inf, -0.5, 0], [1, 0.6, 0.5, np.inf]
    fitted, points = conditioned(x, lower, upper), np.array(x, float)[:, None]
    joint = PRIOR.covariance(points, points)
    given = stats.multivariate_normal(
        PRIOR.mean + joint[0, 1:] * (1 - PRIOR.mean),
        joint[1:, 1:] - np.outer(joint[0, 1:], joint[0, 1:]),
    ).rvs(400_000, random_state=0)
    kept = given[((lower[1:] < given) & (given < upper[1:])).all(axis=1)]
    mean, variance = fitted.posterior.predict(points[1:])
    assert mean == pytest.approx(kept.mean(axis=0), abs=0.01)
    assert variance == pytest.approx(kept.var(axis=0), rel=0.08)
    assert np.exp(fitted.log_bounded) == pytest.approx(len(kept) / len(given), rel=0.02)


def test_of_many_bounds_a_few_rounds_take_those_that_matter():
    x = np.linspace(-3, 3, 600)
    lower, upper = np.where(x > 1, 0, -np.inf), np.where(x > 1, np.inf, 0)
    fitted = conditioned(x, lower, upper, sizes=(16, 32, 48))
    assert len(fitted.posterior) <= 48
    assert np.array_equal(fitted.posterior.mean(x[:, None]) > 0, x > 1)


def seen(g):
    return observe(np.random.default_rng(0).standard_normal((len(g), 2)), np.array(g, float))


@pytest.mark.parametrize(
    ("g", "edge"),
    [
        ([-0.3, -0.2, -0.1, AT_THRESHOLD, AT_THRESHOLD, 0.1, 0.4], 0.05),
        ([-0.5, -0.2, -0.1, -0.1, 0.1, 0.2, 0.4], 0.05),  # The level at the threshold is unseen.
        ([-0.93, -0.83, -0.63, -0.63, -0.53], 0.02),  # So are all near it.
        ([-0.003, -0.002, -0.001, *[AT_THRESHOLD] * 3, *[0.01] * 3, 0.02, 0.04], 0.005),
    ],
)
def test_a_rounded_output_changes_sides_half_way_between_two_levels(g, edge):
    observations, middle = seen(g), len(g) // 2
    assert "is rounded" in observations.traits
    assert observations.values[1] == pytest.approx(g[1] - edge)
    assert np.array_equal(observations.lower >= -1e-12, np.array(g) >= 0)
    assert observations.lower[middle] <= g[middle] - edge + 1e-12


def test_plateaus_and_sentinels_are_bounds():
    observations = seen([-2.0, -2.0, -1.37, -0.2, 0.71, 1e30])
    assert observations.lower.tolist() == [-np.inf, -np.inf, -1.37, -0.2, 0.71, 0.0]
    assert observations.upper.tolist() == [-2.0, -2.0, -1.37, -0.2, 0.71, np.inf]


def test_repeats_symmetry_and_runs_at_the_threshold_are_no_ties():
    g = np.random.default_rng(0).standard_normal(40)
    points = np.random.default_rng(1).standard_normal((40, 2))
    assert not observe(np.tile(points, (2, 1)), np.tile(g, 2)).is_censored
    assert not seen([*g, *np.sort(g)[2:6]]).is_censored
    assert not seen([*g, 1e-14, -1e-13, 1e-12]).is_censored
