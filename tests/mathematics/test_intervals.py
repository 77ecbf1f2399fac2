from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mathematics.driving import Normals, Uniforms
from scipy.special import log_ndtr, ndtr, ndtri
from scipy.stats import chi2, multivariate_normal

from pfgp_hpc.core import Options
from pfgp_hpc.learning.acquisition import LEARNING_FUNCTIONS
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import DigitalNet
from pfgp_hpc.reliability.calibration import chebyshev
from pfgp_hpc.reliability.importance_sampling import PLAIN, Component, cross_entropy, mixture_of
from pfgp_hpc.reliability.integration import Nodes
from pfgp_hpc.reliability.intervals import Bounds, _two_part_bound, bound
from pfgp_hpc.reliability.system import Event
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.gp.transform import OutputTransform

PRIOR = Prior(kernel="matern52", lengths=(0.6,), mean=-0.4, constant=0.0)
COORDINATES = Coordinates(Uniforms(1))
POINTS = np.array([[-1.6], [-0.8], [-0.3], [0.1], [0.5], [1.3]])
VALUES = np.array([-1.0, 0.4, -0.2, -1.1, 0.3, 0.9])


def event_given(values, points=POINTS, prior=PRIOR, coordinates=COORDINATES):
    surrogate = GaussianProcess(
        coordinates=coordinates,
        hyperparameters=Hyperparameters(prior=prior, transform=OutputTransform()),
        posterior=Posterior.of(prior, coordinates(points), values, np.zeros(len(values))),
        noise=0.0,
    )
    return Event(conditions=(surrogate,))


def bounds_of(event, count, alpha=0.1):
    integral = Nodes(1, Options()).integrate(event, PLAIN, count)
    return Bounds.of(integral, Options(confidence=1 - alpha), np.random.default_rng(0))


def test_the_papers_intervals_are_its_formulas():
    event = event_given(VALUES)
    bounds = bounds_of(event, 4096)
    p = ndtr(event.scores(bounds.integral.points)[0])
    markov = np.mean(p >= 0.5), np.mean(np.minimum(p, 1 - p)) / 0.1
    assert bounds.by_method["markov"] == pytest.approx(markov, abs=1e-6)
    markov_mean = np.mean(p), 2 * np.mean(p * (1 - p)) / 0.1
    assert bounds.by_method["markov-mean"] == pytest.approx(markov_mean, abs=1e-6)


def test_an_untested_surrogates_width_is_the_root_mean_square_error_over_root_alpha():
    event = event_given(VALUES)
    bounds = bounds_of(event, 8192)
    surrogate, points = event.conditions[0], bounds.integral.points[:512]
    normal = multivariate_normal(
        surrogate.predict(points)[0], surrogate.covariance(points), allow_singular=True
    )
    probabilities = (normal.rvs(4000, random_state=1) >= 0).mean(axis=1)
    estimate, half_width = bounds.by_method["calibrated"]
    expected = np.sqrt(np.mean((probabilities - estimate) ** 2) / 0.1)
    assert half_width == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("alpha", [0.5, 0.1])
def test_on_functions_drawn_from_the_prior_every_interval_keeps_its_promise(alpha):
    nodes, standard, rng = Nodes(1, Options()), PLAIN, np.random.default_rng(0)
    design = np.linspace(-1.8, 1.8, 10)[:, None]
    at = nodes.integrate(event_given(VALUES), standard, 256).points
    x = COORDINATES(np.vstack([design, at]))
    paths = rng.multivariate_normal(np.full(len(x), PRIOR.mean), PRIOR.covariance(x, x), 150)
    held = {"markov": [], "markov-mean": [], "calibrated": []}
    widths = []
    for path in paths:
        bounds = Bounds.of(
            nodes.integrate(event_given(path[:10], design), standard, 256),
            Options(confidence=1 - alpha),
            rng,
        )
        for method, (estimate, half_width) in bounds.by_method.items():
            widths.append(half_width)
            held[method].append(abs(np.mean(path[10:] >= 0) - estimate) <= half_width + 1e-12)
    assert np.median(widths) < 0.05 / alpha  # Else they would hold anything.
    assert all(np.mean(each) >= 1 - alpha for each in held.values())


def test_nodes_are_added_until_their_error_is_small_and_it_is_inside_the_interval():
    points = np.random.default_rng(0).standard_normal((30, 4))
    prior = Prior(kernel="matern52", lengths=(9.0,) * 4, variance=1e-9, linear=1.0)
    event = event_given(points.sum(axis=1) / 2 - 3, points, prior, Coordinates(Normals(4)))
    found = {}
    for rel_tol in (0.5, 0.04):
        options = Options(rel_tol=rel_tol)
        bounds = bound(event, Nodes(4, options), options, 30)
        interval = bounds.interval("calibrated")
        assert interval.lower < ndtr(-3) < interval.upper
        assert 4 * bounds.integral.standard_error < interval.half_width < rel_tol * ndtr(-3)
        found[rel_tol] = len(bounds.integral.points)
    assert found[0.04] > found[0.5]


def test_the_error_of_integration_is_all_but_never_understated_by_half():
    """Nodes are added until it seems small, so one that is small by chance would be the last."""
    points = np.random.default_rng(0).standard_normal((12, 4))
    prior = Prior(kernel="matern52", lengths=(9.0,) * 4, variance=1e-9, linear=1.0)
    event = event_given(points.sum(axis=1) / 2 - 1, points, prior, Coordinates(Normals(4)))
    integrals = [Nodes(4, Options(seed=seed)).integrate(event, PLAIN, 2048) for seed in range(300)]
    actual = np.sqrt(np.mean([(each.estimate - ndtr(-1)) ** 2 for each in integrals]))
    assert np.mean([each.standard_error < actual / 2 for each in integrals]) < 0.01


@pytest.mark.parametrize("rel_tol", [0.1, 0.7])  # Also where the first nodes would meet it.
def test_nodes_that_went_astray_are_drawn_again_around_the_failing_ones(rel_tol, monkeypatch):
    points = np.random.default_rng(0).standard_normal((30, 4))
    prior = Prior(kernel="matern52", lengths=(9.0,) * 4, variance=1e-9, linear=1.0)
    event = event_given(points.sum(axis=1) / 2 - 2.5, points, prior, Coordinates(Normals(4)))
    astray = (Component(1.0, (-2.0,) * 4, tuple(np.eye(4)[np.tril_indices(4)])),)
    monkeypatch.setattr(Nodes, "density", lambda *_: astray)
    options = Options(nodes=2**15, rel_tol=rel_tol)
    interval = bound(event, Nodes(4, options), options, 30).interval("calibrated")
    assert interval.lower < ndtr(-2.5) < interval.upper
    assert interval.half_width < 0.1 * ndtr(-2.5)


RARE = {
    "a half-space in 20-D": (20, lambda z: z.sum(axis=1) / 20**0.5 - 6, ndtr(-6)),
    "six regions": (10, lambda z: np.abs(z[:, :3]).max(axis=1) - 5.5, 6 * ndtr(-5.5)),
    "a corner": (6, lambda z: z[:, :4].min(axis=1) - 2.2, ndtr(-2.2) ** 4),
    "all round": (5, lambda z: (z**2).sum(axis=1) - 40, chi2(5).sf(40)),
    "against the slope": (
        4,
        lambda z: np.maximum(z[:, 0] - 6, 50 * (-z[:, 0] - 5)),
        ndtr(-6) + ndtr(-5),
    ),
}


@pytest.mark.parametrize("name", RARE)
def test_weighted_nodes_find_all_of_a_rare_event(name):
    (dimension, limit_state, truth), rng = RARE[name], np.random.default_rng(0)
    pilot, uniforms = (DigitalNet(dimension + 1, rng).uniforms(0, n) for n in (2**12, 2**16))
    density = cross_entropy(lambda z: log_ndtr(100 * limit_state(z)), pilot, rng)
    points, log_weights = mixture_of(density, dimension).draw(uniforms)
    assert np.mean(np.exp(log_weights) * (limit_state(points) >= 0)) == pytest.approx(
        truth, rel=0.08
    )


def test_a_density_is_kept_until_another_region_appears():
    rng = np.random.default_rng(0)
    pilot = DigitalNet(4, rng).uniforms(0, 2**11)

    def aim(limit_state, *earlier):
        return cross_entropy(lambda z: log_ndtr(100 * limit_state(z)), pilot, rng, *earlier)

    first = aim(lambda z: z[:, 0] - 4)
    assert aim(lambda z: z[:, 0] - 4.02, first) == first
    both = aim(lambda z: np.maximum(z[:, 0] - 4, z[:, 1] - 4.4), first)
    assert any(component.centre[1] > 4 for component in both)


def test_nodes_too_sure_for_the_paths_still_count_by_their_weight():
    """Each is wrong once in a million times, but together they outweigh a rare event."""
    event, scores = event_given(VALUES), np.full((1, 4096), ndtri(1e-6))
    integral = replace(bounds_of(event, 4096).integral, scores=scores)
    bounds = Bounds.of(integral, Options(), np.random.default_rng(0))
    assert bounds.by_method["calibrated"] == pytest.approx((0, 1e-6 / 0.05))


@given(st.floats(1e-12, 1), st.floats(1e-12, 1), st.floats(0.001, 0.5))
def test_two_errors_share_alpha_and_a_negligible_one_costs_nothing(mean_square, mean, alpha):
    alone = np.sqrt(mean_square / alpha)
    both = _two_part_bound(chebyshev, mean_square**0.5, mean, alpha)
    assert alone + mean / alpha <= both <= np.sqrt(2) * alone + 2 * mean / alpha + 1e-12
    assert _two_part_bound(chebyshev, mean_square**0.5, 1e-9 * alone * alpha, alpha) < 1.001 * alone


def test_the_error_density_rule_draws_from_twice_the_error():
    bounds = bounds_of(event_given(VALUES), 2**14)
    drawn = LEARNING_FUNCTIONS["error-density"](bounds, POINTS[:0], 4000, np.random.default_rng(0))
    integral, edges = bounds.integral, np.linspace(-2, 2, 9)
    at = integral.points[integral.doubtful, 0]
    expected = np.histogram(at, edges, weights=integral.error)[0] / integral.error.sum()
    assert np.histogram(drawn, edges)[0] / 4000 == pytest.approx(expected, abs=0.025)


def test_the_error_density_rule_ends_when_rejection_would_not():
    points = np.linspace(-3, 3, 12)[:, None]
    prior = Prior(kernel="matern52", lengths=(9.0,), variance=1e-4, linear=1.0)
    event, options = (
        event_given(points[:, 0] - 6, points, prior, Coordinates(Normals(1))),
        Options(),
    )
    bounds = bound(event, Nodes(1, options), options, 12)
    drawn = LEARNING_FUNCTIONS["error-density"](bounds, points[:0], 8, np.random.default_rng(0))
    assert drawn[:, 0] == pytest.approx(np.full(8, 6.0), abs=0.05)


@pytest.mark.parametrize("rule", ["greedy", "u", "expected-feasibility"])
def test_a_batch_spreads_out_and_keeps_away_from_pending_points(rule):
    bounds, rng = bounds_of(event_given(VALUES), 4096), np.random.default_rng(0)
    first = LEARNING_FUNCTIONS[rule](bounds, POINTS[:0], 2, rng)
    assert abs(first[0, 0] - first[1, 0]) > 0.05
    assert LEARNING_FUNCTIONS[rule](bounds, first[:1], 1, rng) == pytest.approx(first[1:], abs=0.05)
