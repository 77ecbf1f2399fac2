"""The search for the cheapest design, on surrogates that are exact, against closed forms."""

from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from pfgp_hpc.job import Job
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.optimisation.bracket import bracket
from pfgp_hpc.optimisation.choice import progress, rounded
from pfgp_hpc.optimisation.margins import Outlook, limits_of
from pfgp_hpc.optimisation.search import Search
from pfgp_hpc.reliability.system import Event, SystemPosterior
from pfgp_hpc.surrogates.gp.trainer import GaussianProcessTrainer
from pfgp_hpc.surrogates.protocol import Surrogate
from pfgp_hpc.surrogates.reciprocal import ReciprocalTrainer


class Given(Surrogate):
    """A function of the model's inputs, with a stated doubt."""

    knows_values = False
    covariance = leave_one_out = None

    def __init__(self, function, space, std):
        self.function, self.space, self.std = function, space, std

    def predict(self, points):
        return self.function(*self.space.to_physical(points).T), np.full(len(points), self.std)


def search_of(functions, inputs, design, target, std=1e-9, **tables):
    failure = {"any": [{"output": k, "above": 0} for k in range(len(functions))]}
    tables |= {"inputs": inputs, "design": design, "failure": failure, "stop": {"target": target}}
    job = Job.from_dict(tables)
    conditions = tuple(Given(each, job.joint_space(), std) for each in functions)
    posterior, options = SystemPosterior((Event(conditions=conditions),), [0]), job.options(1)
    return Search(job.designs, limits_of(posterior, [], job.designs, options), options)


def normal(mean, std):
    return {"distribution": "normal", "mean": mean, "std": std}


def assert_brackets(search, least):
    found = bracket(search, [])
    assert found.least_cost <= least <= found.sure.cost <= found.least_cost + 0.01 * abs(least)
    return found.sure.design


@settings(max_examples=8)
@given(st.integers(1, 8), st.floats(0.05, 0.5), st.integers(1, 6))
def test_a_plane_is_bracketed_at_any_target(digits, std, loads):
    target = 10.0**-digits
    inputs = [normal("d", std), normal(1, 0.3) | {"count": loads}]
    design = {"variables": {"d": [0, 20]}, "cost": "d"}
    search = search_of([lambda r, *s: sum(s) - r], inputs, design, target)
    assert_brackets(search, loads + stats.norm.isf(target) * (std**2 + 0.09 * loads) ** 0.5)


def test_an_optimum_on_a_curved_boundary_is_no_vertex():
    inputs = [{"value": "a"}, {"value": "b"}, normal(10, 1)]
    design = {"variables": {"a": [1, 10], "b": [1, 10]}, "cost": "a + 2 * b"}
    load = 10 + stats.norm.isf(1e-3)
    found = assert_brackets(
        search_of([lambda a, b, s: s - a * b], inputs, design, 1e-3), (8 * load) ** 0.5
    )
    assert found[0] == pytest.approx(2 * found[1], rel=0.1)


def test_a_descent_follows_a_crease_to_its_end():
    """Each variable alone is of no use, as one load tests the weakest."""
    names = "a", "b", "c"
    inputs = [*({"value": each} for each in names), normal(2, 0.1)]
    design = {"variables": dict.fromkeys(names, (0, 10)), "cost": "a + 3 * b + c / 2"}
    search = search_of(
        [lambda a, b, c, s: s - np.min([a, 2 * b, c / 3], axis=0)], inputs, design, 1e-2
    )
    assert_brackets(search, 4 * (2 + 0.1 * stats.norm.isf(1e-2)))


def test_of_many_ways_to_strengthen_the_one_that_buys_most_is_found():
    """Each variable alone gives a local optimum."""
    gains = np.array([0.9, 1.7, 0.6, 1.2, 1.9, 0.8, 1.4, 1.1, 0.7, 1.5])
    names = [f"v{k}" for k in range(len(gains))]
    inputs = [*({"value": each} for each in names), normal(4, 0.1)]
    design = {"variables": dict.fromkeys(names, (0, 10)), "cost": " + ".join(names)}

    def g(*x):
        return x[-1] - np.linalg.norm(gains[:, None] * x[:-1], axis=0)

    assert_brackets(search_of([g], inputs, design, 1e-2), stats.norm(4, 0.1).isf(1e-2) / 1.9)


def test_a_series_system_shares_its_target_between_its_conditions():
    inputs = [{"value": "a"}, {"value": "b"}, normal(0, 1), normal(0, 1)]
    design = {"variables": {"a": [0, 9], "b": [0, 9]}, "cost": "a + 5 * b"}
    functions = [lambda a, b, x, y: x - a, lambda a, b, x, y: y - b]

    def cost(share):
        return stats.norm.isf(1e-5 * share) + 5 * stats.norm.isf(1e-5 * (1 - share))

    least = optimize.minimize_scalar(cost, bounds=(0, 1)).fun
    assert_brackets(search_of(functions, inputs, design, 1e-5), least)


def test_the_cheaper_of_two_regions_is_found_though_it_is_far_the_narrower():
    def g(a, b, load):
        return load - np.maximum(a + b - 14, 1 - 5 * np.hypot(a - 2, b - 3))

    inputs = [{"value": "a"}, {"value": "b"}, normal(0, 0.1)]
    design = {"variables": {"a": [0, 10], "b": [0, 10]}, "cost": "a + b"}
    radius = (1 - 0.1 * stats.norm.isf(1e-3)) / 5
    assert_brackets(search_of([g], inputs, design, 1e-3), 5 - 2**0.5 * radius)


@settings(max_examples=5)
@given(st.lists(st.integers(2, 30), min_size=4, max_size=8, unique=True), st.floats(0.5, 2))
def test_catalogues_give_what_trying_every_pair_does(sizes, price):
    sizes = [*sizes, 31]
    inputs = [{"value": "a"}, {"value": "b"}, normal(100, 10)]
    design = {
        "variables": {"a": {"values": sizes}, "b": {"values": [3, 5, 7, 12, 20]}},
        "cost": f"a + {price} * b",
        "constraints": ["a >= b"],
    }
    search = search_of([lambda a, b, s: s - a * b], inputs, design, 1e-3)
    load = stats.norm(100, 10).isf(1e-3)
    least = min(
        a + price * b for a, b in product(sizes, [3, 5, 7, 12, 20]) if a * b > load and a >= b
    )
    found = progress(search, None).choice
    assert found.least_cost <= least + 1e-9 <= found.cost + 2e-9 <= 1.01 * least
    assert found.values[0] in sizes


@settings(max_examples=6)
@given(st.lists(st.tuples(st.integers(1, 40), st.integers(2, 30)), min_size=3, max_size=9))
def test_a_table_of_sections_and_a_price_list_need_be_in_no_order(sections):
    def listed(column):
        return " + ".join(f"{each[column]} * (section == {k})" for k, each in enumerate(sections))

    inputs = [{"value": listed(0)}, {"value": "count"}, normal(50, 5)]
    variables = {"section": {"values": [*range(len(sections))]}, "count": [1, 80]}
    design = {"variables": variables, "cost": f"count * ({listed(1)})"}
    assume(len({area for area, _ in sections}) > 1)
    load = stats.norm(50, 5).isf(1e-3)
    least = min(price * load / area for area, price in sections)
    assert_brackets(search_of([lambda a, n, s: np.log(s / a / n)], inputs, design, 1e-3), least)


def test_doubt_widens_the_bracket_by_its_one_sided_bound():
    design = {"variables": {"d": [0, 20]}, "cost": "d"}
    search = search_of([lambda r, s: s - r], [{"value": "d"}, normal(5, 1)], design, 1e-3, std=0.5)
    found, middle = bracket(search, []), 5 + stats.norm.isf(1e-3)
    reach = 0.5 * stats.t(8).isf(0.05)
    assert found.least_cost == pytest.approx(middle - reach, abs=0.05)
    assert found.sure.cost == pytest.approx(middle + reach, abs=0.05)
    assert progress(search, None).due is None


def test_with_no_feasible_design_the_choice_is_the_safest():
    design = {"variables": {"d": [0, 10]}, "cost": "d"}
    functions = [lambda d, x: 100 * (x + 2 - d), lambda d, x: d - 6 + x]
    search = search_of(functions, [{"value": "d"}, normal(0, 1)], design, 1e-4)
    found = progress(search, None).choice
    assert found.least_cost is None
    assert found.values[0] == pytest.approx(4, abs=0.1)


def test_a_pearson_correlation_is_kept_as_the_design_changes_a_spread():
    inputs = [
        {"name": "r", "distribution": "lognormal", "mean": "d", "std": 2},
        {"name": "s", "distribution": "lognormal", "mean": 1, "cov": 0.5},
    ]
    correlation = {"kind": "pearson", "pairs": [["r", "s", 0.6]]}
    design = {"variables": {"d": [3, 60]}, "cost": "d"}
    search = search_of([lambda r, s: np.log(s / r)], inputs, design, 1e-4, correlation=correlation)

    def index(d):
        own, other = np.log1p((2 / d) ** 2), np.log1p(0.25)
        return (np.log(d) - own / 2 + other / 2) / (own + other - 2 * np.log1p(0.6 / d)) ** 0.5

    assert_brackets(search, optimize.brentq(lambda d: index(d) - stats.norm.isf(1e-4), 3, 60))


def test_a_margin_is_the_quantile_and_has_its_slope():
    design = {"variables": {"d": [1, 5]}, "cost": "d"}
    (limit,) = search_of([lambda x: x - 20], [normal(0, "d")], design, 1e-6).limits
    at = np.array([3.0])
    nodes = limit.adapted(limit.first_nodes(at, Outlook()), at, Outlook(), 2**13)
    margin, slopes = limit.plane(nodes, at, Outlook())
    index = stats.norm.isf(1e-6)
    assert [margin + 20, *slopes] == pytest.approx([3 * index, 4 * index], rel=2e-3)


@given(st.floats(1, 2), st.floats(0.3, 3))
@settings(max_examples=20)
def test_rounding_keeps_a_side_constraint(a, ratio):
    bounds = {"a": [0.5, 3], "b": [0, 10]}
    design = {"variables": bounds, "cost": "a", "constraints": [f"b >= {ratio} * a"]}
    inputs = [{"value": "a"}, {"value": "b"}, normal(0, 1)]
    designs = search_of([lambda *x: x[0]], inputs, design, 0.1).designs
    found = rounded(designs, np.array([a, ratio * a * (1 + 1e-9)]))
    assert found[1] >= ratio * found[0]
    assert found == pytest.approx([a, ratio * a], rel=1e-4)


def test_a_quantile_that_jumps_is_not_smoothed_to_the_unsafe_side():
    """Eight or more have a probability of 1.1 times the target."""
    inputs = [{"value": "d"}, {"distribution": "poisson", "mu": 2}]
    search = search_of(
        [lambda d, n: n - d], inputs, {"variables": {"d": [0, 12]}, "cost": "d"}, 1e-3
    )
    found = progress(search, None)
    assert found.choice.least_cost <= 8 < found.choice.cost and found.due == "target"


def test_a_resonance_is_learnt_better_in_its_reciprocal_and_comes_back_in_its_own_units():
    design = {"variables": {"d": [0.2, 3]}, "cost": "d"}
    inputs = [normal("d", 0.02), normal(1, 0.1)]
    job = Job.from_dict(
        {"inputs": inputs, "design": design, "failure": {"above": 0}, "stop": {"target": 0.1}}
    )
    points = np.random.default_rng(0).uniform(-1.7, 1.7, (60, 2))
    stiffness, forcing = job.joint_space().to_physical(points).T
    g = 1 / np.hypot(stiffness - forcing**2, 0.15 * forcing) - 2.5
    plain, reciprocal = (
        kind(Coordinates(job.joint_space()), job.options(1), 0).train(
            points, g, None, fresh=60, hurry=False
        )[0]
        for kind in (GaussianProcessTrainer, ReciprocalTrainer)
    )
    assert reciprocal.near_error(g) < plain.near_error(g)
    values = np.linspace(-4, 9, 27)
    assert reciprocal.inverse_transform(reciprocal.transform(values)) == pytest.approx(values)
