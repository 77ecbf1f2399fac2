"""The interval's width comes from past errors, and a failed check forbids the stop."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mathematics.driving import Normals, drive, evidence_of, first_step
from mathematics.test_intervals import VALUES, bounds_of, event_given
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from pfgp_hpc.assessment import Interval
from pfgp_hpc.cautions import NO_STOP
from pfgp_hpc.core import Options
from pfgp_hpc.learning import training
from pfgp_hpc.learning.build import build_method
from pfgp_hpc.learning.convergence import Checkpoint
from pfgp_hpc.learning.design import independent_draws
from pfgp_hpc.reliability import calibration
from pfgp_hpc.reliability.intervals import Bounds

QUANTILES = (np.arange(32) + 0.5) / 32


def with_errors(errors):
    event = event_given(VALUES)
    (surrogate,) = event.conditions
    return replace(event, conditions=(replace(surrogate, recent_errors=tuple(errors)),))


def half_width(errors, method="calibrated"):
    integral = bounds_of(with_errors(errors), 4096).integral
    bounds = Bounds.of(integral, Options(interval=method), np.random.default_rng(0))
    return bounds.by_method[method][1]


@given(st.floats(0.01, 50))
def test_the_scale_is_that_of_the_errors_and_never_under_one(scale):
    errors = scale * stats.t(8).ppf((np.arange(2000) + 0.5) / 2000)
    found = calibration.error_scale(with_errors(errors).conditions)
    assert found == pytest.approx(max(scale, 1), rel=0.01)


def test_right_predictions_earn_a_narrower_interval_and_wrong_ones_a_wider(monkeypatch):
    monkeypatch.setattr(calibration, "ROUGHEST", np.inf)
    right = stats.norm.ppf(QUANTILES)
    untested = half_width(right[:15])
    assert half_width(right) / untested == pytest.approx(2.3 / 4.5, rel=0.2)
    assert half_width(8 * right) > 3 * untested
    assert half_width(right, "chebyshev") == untested
    assert half_width(8 * right, "chebyshev") == half_width(8 * right)


def test_an_output_that_the_runs_do_not_explain_is_rough():
    points = np.random.default_rng(0).standard_normal((40, 2))

    def roughness(g):
        state = first_step(evidence := evidence_of(points, g), 0, refit="never").state
        return calibration.roughness(restore(evidence, state).conditions)

    assert roughness(points[:, 0] + 0.1 * points[:, 1] ** 2) < 0.02
    assert roughness(np.sin(5 * points).sum(axis=1)) > 0.9


def restore(evidence, state):
    return training.restore(Normals(2), Options(refit="never"), evidence, asdict(state))


def plane(z):
    return z[:, 0] - 1.5


def test_an_estimate_that_has_left_the_last_interval_spans_it_and_does_not_stop():
    course, learner = drive(plane, 2), build_method(Normals(2), Options())
    state = learner.read_state(course.state)
    assert learner.step(course.evidence, state, 8).assessment.stop == "tolerance"

    earlier = Checkpoint(course.runs - 8, Interval.around(0.5 * ndtr(-1.5), 1e-3))
    memory = replace(state.memories[""], histories=((earlier,),))
    step = learner.step(course.evidence, replace(state, memories={"": memory}), 8)
    assert step.assessment.stop is None and len(step.batch.points) == 8
    assert step.assessment.interval.lower == earlier.interval.lower
    assert "left an earlier interval" in step.assessment.warnings[0]


@pytest.mark.parametrize("settings", [{}, {"target": 0.9}, {"interval": "markov"}])
def test_no_tolerance_is_wide_enough_to_stop_a_surrogate_that_mispredicts(settings):
    def ever_rougher(z):
        calls.append(len(z))
        return z[:, 0] - 1 + 0.01 * 3 ** len(calls) * np.sin(400 * z[:, 1])

    calls = []
    course = drive(ever_rougher, 2, budget=56, batch=8, abs_tol=0.02, refit="never", **settings)
    failing = [s for s in course.steps[1:] if any(NO_STOP in w for w in s.assessment.warnings)]
    assert failing and not any(step.assessment.stop for step in failing)


def test_the_promise_for_any_shape_counts_only_independent_draws():
    course = drive(plane, 3, confidence=0.9)
    draws = independent_draws(Normals(3), Options(), course.runs)
    is_run = (cdist(draws, course.evidence.points) == 0).any(axis=1)
    made = is_run.argmin()
    assert made >= 8 and course.last.detectable_anywhere == pytest.approx(1 - 0.1 ** (1 / made))
    many = independent_draws(Normals(3), Options(), 3000)
    assert stats.kstest(many.ravel(), "norm").pvalue > 0.001


def test_a_condition_that_never_comes_near_failing_has_its_own_upper_bound():
    course = drive(lambda z: np.column_stack([plane(z), 0.1 * z[:, 1] - 5]), 2)
    near, far = course.last.conditions
    assert near.lower < ndtr(-1.5) < near.upper
    assert far.upper == course.last.detectable < 0.1 * course.last.interval.upper
