"""Vector outputs and nested systems, against closed forms."""

import numpy as np
import pytest
from mathematics.driving import Normals
from scipy import stats

import pfgp_hpc
from pfgp_hpc.core import Elements, Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.selection import Selection
from pfgp_hpc.surrogates.vectors.choice import VectorTrainer
from pfgp_hpc.surrogates.vectors.field import Field, OfElements

ANGLES = np.linspace(0, 2 * np.pi, 2000, endpoint=False)


def estimate(model, dimension, failure, **options):
    settings = {"failure": failure, "sampling": {"batch": 16}}
    return pfgp_hpc.estimate(model, [stats.norm()] * dimension, settings=settings, **options)


def assert_holds(result, truth):
    assert result.stop_reason == "tolerance"
    assert result.lower <= truth <= result.upper


def surrogate_of(points, values):
    selection = Selection(Coordinates(Normals(points.shape[1])), Options(), 0)
    options = {"fresh": len(points), "hurry": False, "elements": Elements(values)}
    return selection.train(points, values.max(axis=1), {}, **options)[0]


def ring(x):
    """A field whose peak, the length of (x1, x2), may lie at any of its elements."""
    return x[0] * np.cos(ANGLES) + x[1] * np.sin(ANGLES)


def test_a_field_whose_peak_moves_is_learnt_from_its_elements_and_resumes(tmp_path):
    failure, path = {"output": ":", "above": 3.5}, tmp_path / "ring.h5"
    result = estimate(ring, 3, failure)
    assert_holds(result, np.exp(-(3.5**2) / 2))
    assert "from its elements" in str(result) and result.evaluations <= 80
    estimate(ring, 3, failure, path=path, max_evaluations=16)
    resumed = estimate(ring, 3, failure, path=path)
    assert (resumed.lower, resumed.upper) == (result.lower, result.upper)


def test_both_ends_of_a_band_count_for_every_element():
    result = estimate(lambda x: np.exp(x / 4), 4, {"output": ":", "outside": [0.5, 2.2]})
    inside = stats.norm.cdf(4 * np.log(2.2)) - stats.norm.cdf(4 * np.log(0.5))
    assert_holds(result, 1 - inside**4)


def test_a_rounded_field_fails_half_a_step_beyond_the_threshold():
    result = estimate(lambda x: np.round(x, 1), 2, {"output": ":", "above": 2.5})
    assert_holds(result, 1 - stats.norm.cdf(2.55) ** 2)


def test_elements_that_move_together_err_together():
    """Each of two points is decided by another element, and their errors have one cause."""
    points = np.random.default_rng(0).standard_normal((40, 2))
    wiggles = 0.01 * np.sin(5 * points @ [[1, 1], [1, -1]])
    beside = np.array([[-0.03, 0.0], [0.03, 0.0]])
    correlations = []
    for errors in (wiggles[:, [0, 0]], wiggles):
        values = Elements(np.tile(points[:, :1] * [1, -1] + errors - 1, 10))
        trainer = VectorTrainer(Coordinates(Normals(2)), Options(), None)
        field, _ = trainer.train(points, values, None, fresh=len(points), hurry=False)
        assert isinstance(field, Field)
        covariance = field.covariance(beside)
        correlations.append(covariance[0, 1] / np.sqrt(covariance.diagonal().prod()))
    assert correlations[0] > 0.9 and abs(correlations[1]) < 0.5


def test_a_few_elements_that_are_unlike_each_get_their_own_process():
    points, fresh = np.random.default_rng(0).standard_normal((2, 48, 4))

    def model(x):
        return (
            np.column_stack([np.sin(2 * x[:, 0]), np.tanh(3 * x[:, 1]), np.exp(x[:, 2]) / 4]) - 0.9
        )

    found = surrogate_of(points, model(points))
    assert isinstance(found, OfElements) and not isinstance(found, Field)
    errors = found.inverse_transform(found.mean(fresh)) - model(fresh).max(axis=1)
    assert np.median(np.abs(errors)) < 0.005


def test_one_surprising_failure_of_one_element_is_not_smoothed_away():
    points = np.random.default_rng(0).standard_normal((48, 4))
    points[-1] = [0, 0, 0, 4]
    values = ring(points.T[:, :, None])[:, :400:10] - 3
    values[-1, 0] = 1.0
    assert surrogate_of(points, values).scores(np.array([[0, 0, 1.5, 5.0]]))[0] > -1


def test_the_maximum_is_learnt_where_it_is_smoother_than_any_element():
    points = np.random.default_rng(0).standard_normal((48, 2))
    history = points[:, :1] + 2 * np.cos(ANGLES + 9 * points[:, 1:]) - 2.5
    assert not isinstance(surrogate_of(points, history), OfElements)


def test_a_field_with_a_plateau_is_left_to_the_surrogate_that_knows_of_bounds():
    points = np.random.default_rng(0).standard_normal((32, 2))
    found = surrogate_of(points, np.maximum(points - 0.5, 0) - 1)
    assert found.is_censored and not isinstance(found, OfElements)


def test_each_elements_probability_is_its_own():
    points = np.random.default_rng(0).standard_normal((24, 2))
    field = surrogate_of(points, np.column_stack([points - [1, 2], np.full(24, -5.0)]))
    nodes = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**14))
    found = field.element_probabilities(nodes, np.full(len(nodes), 1 / len(nodes)))
    assert found == pytest.approx([*stats.norm.sf([1, 2]), 0], rel=0.02)


def member(index, above):
    return {"output": index, "above": above}


def test_two_out_of_three_holds_its_closed_form():
    failure = {"any": [member(k, 1.5) for k in range(3)], "at_least": 2}
    p = stats.norm.sf(1.5)
    assert_holds(estimate(lambda x: x, 3, failure), 3 * p**2 - 2 * p**3)


def test_a_nested_system_holds_its_closed_form():
    """The first member stands in two branches."""
    pairs = [{"all": [member(0, 1), member(k, 2)]} for k in (1, 2)]
    result = estimate(lambda x: x, 4, {"any": [*pairs, member(3, 2.5)]})
    first, second, last = stats.norm.sf([1, 2, 2.5])
    assert_holds(result, 1 - (1 - first * (2 - second) * second) * (1 - last))
    assert len(result.conditions) == 4


@pytest.mark.slow
def test_a_system_may_have_more_than_sixteen_conditions():
    failure = {"any": [member(k, 2 + k) for k in range(20)]}
    assert_holds(estimate(lambda x: np.repeat(x, 20), 1, failure), stats.norm.sf(2))
