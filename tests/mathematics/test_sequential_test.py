"""The sequential test's lower bound, and the bracket of a crossing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Options
from pfgp_hpc.learning.goals import crossing
from pfgp_hpc.learning.rules.sequential_test import lower_bound


def test_a_run_of_failures_gives_the_closed_form():
    assert lower_bound(((1e-3, True),) * 6, 0.01) == pytest.approx(0.7e-3 * 0.01 ** (1 / 6))
    assert lower_bound(((1e-3, False),) * 6, 0.01) == 0


def test_the_bound_is_ever_above_the_truth_less_often_than_alpha():
    """All the failures lie in each region, and the bound is looked at after every fourth run."""
    rng, truth, alpha, missed = np.random.default_rng(0), 1e-4, 0.2, 0
    for _ in range(300):
        regions = truth / rng.uniform(0.1, 0.6, 16)
        outcomes = tuple(zip(regions, rng.random(16) < truth / regions, strict=True))
        missed += any(lower_bound(outcomes[:runs], alpha) > truth for runs in (4, 8, 12, 16))
    assert 0 < missed / 300 < alpha


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.floats(0.3, 3), st.floats(0.05, 0.95), st.sampled_from([-1, 1]))
def test_the_bracket_closes_on_the_crossing_of_a_bent_curve(power, share, way):
    def chance(value):
        return ndtr(-1 - 3 * (way * value) ** power)

    def interval(value):
        return Interval.around(chance(value), 0.05 * chance(value))

    root = way * (0.5 + share / 4)
    points = {value: interval(value) for value in (0.0, float(way))}
    for _ in range(5):
        points |= {v: interval(v) for v in crossing.next_values(points, chance(root), Options())}
    found = crossing.find(points, chance(root))
    assert found.lower < root < found.upper
    assert all(abs(chance(end) / chance(root) - 1) < 0.31 for end in (found.lower, found.upper))
