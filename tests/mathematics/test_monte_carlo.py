from dataclasses import replace

import numpy as np
import pytest
from mathematics.driving import drive, evidence_of, first_step
from scipy.special import ndtr
from scipy.stats import binomtest


def plane(z):
    return z.sum(axis=1) / np.sqrt(z.shape[1]) - 1


def test_monte_carlo_gives_clopper_and_pearsons_interval():
    course = drive(plane, 3, method="monte-carlo", budget=500)
    expected = binomtest(int((course.evidence.limit_states >= 0).sum()), 500).proportion_ci(0.95)
    assert (course.last.interval.lower, course.last.interval.upper) == pytest.approx(expected)


def test_both_hold_the_truth_and_qmc_needs_fewer_runs():
    runs = {}
    for method in ("monte-carlo", "qmc"):
        settings = {"method": method, "rel_tol": 0.05, "budget": 10**5}
        courses = [drive(plane, 2, seed=seed, **settings) for seed in range(40)]
        assert all(course.last.stop == "tolerance" for course in courses)
        assert sum(course.holds(ndtr(-1)) for course in courses) >= 35
        runs[method] = np.median([course.runs for course in courses])
    assert runs["qmc"] < runs["monte-carlo"] / 1.5


@pytest.mark.parametrize("method", ["monte-carlo", "qmc"])
def test_no_failure_seen_is_an_upper_bound(method):
    course = drive(lambda z: z[:, 0] - 9, 1, method=method, budget=256)
    assert course.last.stop is None and course.warns("No failure seen")
    assert course.last.interval.upper == pytest.approx(1 - 0.025 ** (1 / 256))


@pytest.mark.parametrize("method", ["monte-carlo", "qmc"])
def test_foreign_runs_and_those_behind_a_pending_one_are_not_counted(method):
    course = drive(plane, 2, method=method, budget=64)
    own = course.evidence.points
    points = np.vstack([np.full((30, 2), 3.0), own[:40], np.full((5, 2), 4.0), own[40:]])
    evidence = evidence_of(points, plane(points))
    assert first_step(evidence, 0, method=method).assessment.interval == course.last.interval
    waiting = replace(evidence, pending=np.arange(len(points)) == 50)
    assert first_step(waiting, 0, method=method).assessment.interval.estimate == np.mean(
        plane(own[:20]) >= 0
    )
