"""The two measures against closed forms, on exact failure regions."""

import numpy as np
import pytest
from scipy import integrate, stats

from pfgp_hpc.analysis.sensitivity import Cases, separations, total_effects
from pfgp_hpc.job import Job

normal = stats.norm()


def space_of(dimension, **tables):
    inputs = [{"name": f"x{i}", "distribution": normal} for i in range(dimension)]
    return Job.from_dict({"inputs": inputs, "failure": {"above": 0}} | tables).space()


def measure(space, fails, count=200_000, centre=0.0):
    """Both measures, from cases drawn around `centre` and weighted back."""
    rng = np.random.default_rng(1)
    centre = np.broadcast_to(centre, space.dimension)
    points = centre + rng.standard_normal((count, space.dimension))
    weights = np.exp(centre @ centre / 2 - points @ centre) / count
    cases = Cases(points, weights, fails(points))
    assert cases.can_rank
    return separations(space, cases), total_effects(space, cases, fails, 20_000, rng)


def exact_for_a_plane(cosine, index):
    """For an input with this direction cosine, where failure is a plane at this distance."""
    x, failure = np.linspace(-10, 10, 4001), normal.sf(index)
    given_input = normal.sf((index - cosine * x) / np.sqrt(1 - cosine**2))
    separation = integrate.trapezoid(np.abs(given_input - failure) * normal.pdf(x), x) / 2
    given_others = normal.sf((index - np.sqrt(1 - cosine**2) * x) / cosine)
    total = integrate.trapezoid(given_others * (1 - given_others) * normal.pdf(x), x)
    return np.array([separation, total]) / (failure * (1 - failure))


@pytest.mark.parametrize("index", [-1.5, 0.5, 5.5])
def test_a_plane_gives_the_exact_values_whether_failure_is_common_or_rare(index):
    cosines = np.array([1, 4, 0, 2]) / np.sqrt(21)
    centre = cosines * index * (index > 3)
    found = np.array(measure(space_of(4), lambda u: u @ cosines > index, centre=centre))
    for column in (0, 1, 3):
        assert found[:, column] == pytest.approx(
            exact_for_a_plane(cosines[column], index), abs=0.02
        )
    assert found[:, 2] == pytest.approx([0, 0], abs=0.02)


def test_an_input_that_fails_at_both_ends_counts_in_full():
    separation, total = measure(space_of(2), lambda u: np.abs(u[:, 1]) > normal.isf(1 / 32))
    assert separation == pytest.approx([0, 1], abs=0.02)
    assert total == pytest.approx([0, 1], abs=0.02)


def test_only_the_total_effect_sees_inputs_that_act_together():
    separation, total = measure(space_of(3), lambda u: u[:, 0] * u[:, 2] > 0)
    assert separation == pytest.approx([0, 0, 0], abs=0.02)
    assert total == pytest.approx([1, 0, 1], abs=0.02)


def test_an_unused_input_has_no_total_effect_however_correlated():
    space = space_of(2, correlation={"kind": "normal", "pairs": [["x0", "x1", 0.8]]})
    separation, total = measure(space, lambda u: space.correlate(u)[:, 1] > 1.5)
    assert separation[0] == pytest.approx(exact_for_a_plane(0.8, 1.5)[0], abs=0.02)
    assert total == pytest.approx([0, exact_for_a_plane(0.6, 1.5)[1]], abs=0.02)


def test_few_cases_do_not_make_idle_inputs_matter():
    separation, _ = measure(space_of(40), lambda u: u[:, 0] > 2, count=5000)
    assert separation[1:].mean() < 0.04


def test_a_handful_of_failures_is_not_ranked():
    points, weights = np.zeros((1000, 2)), np.full(1000, 1e-3)
    assert not Cases(points, weights, np.arange(1000) < 10).can_rank
    assert Cases(points, weights, np.arange(1000) < 100).can_rank
    weights[2:100] = 1e-9
    assert not Cases(points, weights, np.arange(1000) < 100).can_rank
