"""Whole campaigns on outputs with creases, jumps and ties, whose probabilities are closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mathematics.driving import Normals, Uniforms, drive, evidence_of, first_step
from scipy.special import ndtr

from pfgp_hpc.core import AT_THRESHOLD, Options
from pfgp_hpc.learning.build import build_method
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.selection import Selection


def margin(z):
    """Positive with probability Phi(-2.2)."""
    return 0.6 * z[:, 0] + 0.8 * z[:, 1] - 2.2


def safe_if_zero(g):
    return np.where(g == 0, AT_THRESHOLD, g)


def three_digits(values):
    return np.array([float(f"{value:.3g}") for value in values])


# The limit state, the probability, and what the summary must notice.
TIES = {
    "rounded": (lambda z: safe_if_zero(np.round(margin(z), 1)), ndtr(-2.25), "rounded"),
    "cut off": (lambda z: np.floor(5 * margin(z)) / 5 - 0.01, ndtr(-2.4), "rounded"),
    "three digits, at a power of ten": (
        lambda z: safe_if_zero(100 - three_digits(99.95 * np.exp(-0.015 * margin(z)))),
        ndtr(-2.2),
        "rounded",
    ),
    "on a plateau": (lambda z: safe_if_zero(margin(z).clip(0)), ndtr(-2.2), "safe side"),
    "jumps off a plateau": (
        lambda z: np.where(margin(z) > 0.2, margin(z), AT_THRESHOLD),
        ndtr(-2.4),
        "safe side",
    ),
    "sentinel": (lambda z: np.where(margin(z) > -0.3, 1e30, margin(z)), ndtr(-1.9), "failing side"),
    "pass or fail": (lambda z: (margin(z) > 0) - 0.5, ndtr(-2.2), "only whether"),
}


@pytest.mark.parametrize("name", TIES)
def test_a_value_that_ties_is_a_bound(name):
    limit_state, truth, trait = TIES[name]
    course = drive(limit_state, 2, batch=16)
    assert course.last.stop == "tolerance"
    assert course.holds(truth)
    assert trait in " ".join(course.last.traits)
    assert not course.warns("at the threshold")


def test_a_flag_that_is_never_raised_does_not_hold_up_a_system():
    course = drive(
        lambda z: np.column_stack([margin(z), np.full(len(z), AT_THRESHOLD)]), 2, batch=16
    )
    assert course.last.stop == "tolerance" and course.runs <= 48
    assert course.holds(ndtr(-2.2))
    assert "the output of condition 2" in course.last.traits[0]
    assert course.warns("None went beyond it")


@pytest.mark.slow
def test_a_steep_mode_in_many_inputs_is_found_and_learnt():
    def two_modes(z):
        return np.maximum(z[:, :4].sum(axis=1) / 2 - 3.2, 8 * (z[:, 4:].sum(axis=1) / 2 - 3.2))

    course = drive(two_modes, 8, batch=32, budget=256)
    assert course.last.stop == "tolerance"
    assert course.holds(1 - ndtr(3.2) ** 2)
    assert course.last.traits == ("The runs suggest that it switches between 2 modes.",)


@pytest.mark.slow
def test_a_load_at_one_end_of_a_bounded_input_is_found():
    def occasional(z):
        return ndtr(z[:, 0]) - 0.99 + 0.5 * (ndtr(z[:, 1]) < 0.02)

    course = drive(occasional, Uniforms(2), batch=32, budget=256, rel_tol=0.3)
    assert course.holds(0.01 + 0.5 * 0.02)
    assert course.last.stop == "tolerance" and "jumps" in course.last.traits[0]


def test_the_least_of_two_modes_is_learnt_too():
    points = 2 * np.random.default_rng(0).standard_normal((80, 4))
    g = np.minimum(points[:, :2].sum(axis=1), points[:, 2:].sum(axis=1)) / 2**0.5 - 1
    assessment = first_step(evidence_of(points, g), 0, 4).assessment
    assert assessment.traits == ("The runs suggest that it switches between 2 modes.",)
    interval = assessment.interval
    assert 0.9 * ndtr(-1) ** 2 < interval.lower < ndtr(-1) ** 2 < interval.upper


def test_the_errors_of_two_modes_are_not_taken_to_cancel():
    points, nodes = 2 * np.random.default_rng(0).standard_normal((2, 80, 2))
    selection = Selection(Coordinates(Normals(2)), Options(), 0)
    surrogate, _ = selection.train(points, points.max(axis=1) - 1, {}, fresh=80, hurry=False)
    nodes = nodes[nodes.max(axis=1) > 1.5]
    covariance, (_, std) = surrogate.covariance(nodes), surrogate.predict(nodes)
    correlation = covariance / np.outer(std, std)
    assert correlation.diagonal() == pytest.approx(1) and np.linalg.eigvalsh(correlation)[0] > -1e-4
    first = nodes[:, 0] > nodes[:, 1]
    sides = np.array([first, ~first], dtype=float)
    sums = sides @ correlation @ sides.T
    assert sums[0, 1] / np.sqrt(sums[0, 0] * sums[1, 1]) == pytest.approx(0.5, abs=0.1)


def test_a_mode_far_below_the_greatest_adds_no_doubt_to_the_value():
    def two_modes(z):
        return np.maximum(z[:, 0], np.sin(2 * z[:, 1]) + z[:, 1]) - 6

    points, nodes = 2 * np.random.default_rng(0).standard_normal((2, 80, 2))
    selection = Selection(Coordinates(Normals(2)), Options(), 0)
    surrogate, _ = selection.train(points, two_modes(points), {}, fresh=80, hurry=False)
    nodes = nodes[nodes[:, 0] > nodes[:, 1] + 2]
    mean, std = surrogate.for_values().predict(nodes)
    assert np.mean(std) < np.mean(surrogate.predict(nodes)[1]) / 2
    assert np.mean(abs(mean - surrogate.transform(two_modes(nodes))) < 3 * std) > 0.9


@pytest.mark.parametrize(("excess", "widening"), [(1, 3), (5, 30)])
def test_one_surprising_run_widens_the_interval(excess, widening):
    points = 1.5 * np.random.default_rng(0).standard_normal((56, 10))
    g = points[:, 0] - 3
    calm = first_step(evidence_of(points, g), 0, 10).assessment.interval
    g[points[:, 0].argmin()] += excess
    surprised = first_step(evidence_of(points, g), 0, 10).assessment.interval
    assert surprised.half_width > widening * calm.half_width


def test_the_same_course_is_taken_after_a_restart_at_every_step():
    def rounded_modes(z):
        return np.round(np.maximum(margin(z), 10 * (-z[:, 0] - 2.5)), 2) - 0.001

    courses = [drive(rounded_modes, 2, batch=16, budget=64, forgetful=f) for f in (False, True)]
    assert np.array_equal(courses[0].evidence.points, courses[1].evidence.points)
    assert courses[0].last == courses[1].last
    assert "switches between" in courses[0].last.traits[0]


ODD_VALUES = st.sampled_from([AT_THRESHOLD, -1.0, 1.0, 1e-300, -999.0, 1e30, -1e30, 1e300, -1e300])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    scale=st.sampled_from([1e-200, 1e-9, 1.0, 1e9, 1e200]),
    decimals=st.sampled_from([-1, 0, 1, 15]),
    patches=st.lists(st.tuples(ODD_VALUES, st.floats(-2, 3)), max_size=2),
    seed=st.integers(0, 99),
)
def test_any_output_gives_an_interval_and_new_points(scale, decimals, patches, seed):
    points = 1.5 * np.random.default_rng(seed).standard_normal((32, 2))
    g = safe_if_zero(scale * np.round(margin(points), decimals))
    for column, (value, beyond) in enumerate(patches):
        g[points[:, column] > beyond] = value
    learner = build_method(Normals(2), Options(nodes=1024))
    state = learner.read_state({})
    for runs in (16, 32):
        step = learner.step(evidence_of(points[:runs], g[:runs]), state, 4)
        interval, state = step.assessment.interval, step.state
        assert 0 <= interval.lower <= interval.estimate <= interval.upper <= 1
        assert step.batch.points.shape == (4, 2) and np.isfinite(step.batch.points).all()


def test_where_the_values_mislead_only_the_sides_are_learnt():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((96, 2))
    points[48:, 0] = -2 + 0.2 * rng.standard_normal(48)
    fresh = np.array([[-2.2, 0.5], [-1.8, 0.5], [1.0, -1.0]])

    def chosen(g):
        # With no search for modes, whose gates would do the same here.
        selection = Selection(Coordinates(Normals(2)), Options(refit="never"), 0)
        return selection.train(points, g, {}, fresh=len(g), hurry=False)[0]

    erratic = chosen(-rng.lognormal(0, 1, 96) / (points[:, 0] + 2))
    assert (erratic.scores(fresh) * [1, -1, -1] > 2).all()
    assert not erratic.knows_values
    assert chosen(-points[:, 0] - 2).knows_values
