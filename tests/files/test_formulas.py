"""The language of formulas, and inputs that follow others by one."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.problem.formula import Formula

VALUES = {"a": 2.0, "yield": 3.0, "wave height": 4.0, "µ": 5.0}
HEIGHT = {"name": "h", "distribution": "lognormal", "mean": 2, "cov": 0.2}
POINTS = np.array([[0, 0], [1.5, -2], [-3, 6], [4, -6.5]], dtype=float)


def space_of(*inputs, **tables):
    return Job.from_dict({"inputs": list(inputs), "failure": {"above": 0}} | tables).joint_space()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a**2 + 1e1 / 4", -1.5),
        ("yield * `wave height` - µ", 7),
        ("max(a, 1, yield) + min(a, 1)", 4),
        ("where(a >= 2, 1., .5) - (a != 2) - (a < 3)", 0),
        ("np.exp(ln(a)) * cos(pi)", -2),
        (" 2 *\n a", 4),
        ("9**9**9**9", np.inf),
    ],
)
def test_a_formula_has_its_value(text, value):
    assert Formula(text, VALUES)(VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("1 + yeld", 5, "Did you mean 'yield'"),
        ("a^2", 2, "Write a power as **"),
        ("µ + (a", 5, "cannot be read"),
        ("2 * sqr(a)", 5, "'sqr' is no function"),
        ("exp(a, 2)", 1, "takes 1"),
        ("__import__('os').system('true')", 12, "has no meaning"),
        ("a.__class__", 5, "has no meaning"),
        ("open(a)", 1, "is no function"),
        ("(a)(2)(3)", 1, "not allowed"),
        ("[a for a in a]", 1, "has no meaning"),
        ("1 < a < 3", 1, "(a > 4) * (a < 6)"),
        ("a > 1 and a < 3", 7, "cannot be joined"),
        ("-" * 200 + "a", 102, "nested deeper"),
    ],
)
def test_a_refusal_points_at_the_place(text, place, words):
    with pytest.raises(InputError, match=f"character {place} .*{re.escape(words)}") as caught:
        Formula(text, VALUES)
    *_, shown, mark = str(caught.value).split("\n")
    assert shown[mark.index("^")] == text[place - 1]


@given(st.text("a1e._ ()*+-/,<=`'\\\0é", max_size=12) | st.text(max_size=8))
def test_any_text_is_a_number_or_a_refusal(text):
    try:
        value = Formula(text, VALUES)(VALUES)
    except InputError:
        return
    assert np.ndim(value) == 0


def test_a_long_formula_is_refused():
    for text in ("a+" * 1000 + "a", "(" * 900 + "a" + ")" * 900):
        with pytest.raises(InputError, match=r"limit of 2,000|cannot be read"):
            Formula(text, VALUES)


@pytest.mark.parametrize(
    "table",
    [
        {"distribution": "normal", "mean": "{}", "cov": 0.1},
        {"distribution": "normal", "mean": "{}", "std": 1, "truncate": [0.5, np.inf]},
        {"distribution": "lognormal", "mean": 9, "std": "{}"},
        {"distribution": "lognormal", "median": "{}", "error_factor": "1 + {}"},
        {"distribution": "uniform", "lower": 0, "upper": "{}"},
        {"distribution": "gumbel", "mean": "3 * {}", "std": "sqrt({})"},
        {"distribution": "weibull", "mean": "{}", "std": 0.3},
        {"distribution": "gamma", "shape": "{}", "rate": 2},
        {"distribution": "beta", "alpha": "{}", "beta": 2},
        {"distribution": "triangular", "lower": 0, "mode": "{}", "upper": "2 * {}"},
        {"distribution": "gev", "shape": 0.1, "mean": "{}", "std": 1},
        {"distribution": "rayleigh", "scale": "{}"},
    ],
    ids=lambda table: table["distribution"],
)
def test_given_its_parent_an_input_is_as_if_its_parameters_were_numbers(table):
    def filled(text):
        return {k: v.replace("{}", text) if isinstance(v, str) else v for k, v in table.items()}

    space = space_of(HEIGHT, filled("h"))
    inputs = space.to_physical(POINTS)
    for (height, value), score in zip(inputs.tolist(), POINTS[:, 1], strict=True):
        fixed = space_of(filled(repr(height))).to_physical(np.array([[score]]))
        assert value == pytest.approx(fixed[0, 0], rel=1e-8)
    assert space.to_normal(inputs) == pytest.approx(POINTS, abs=1e-4)
    assert space.points_at(space.marginal_scores(POINTS[:2])) == pytest.approx(POINTS[:2], abs=1e-6)


def test_the_marginal_of_a_follower_is_near_its_closed_form():
    parent = {"name": "m", "distribution": "normal", "mean": 5, "std": 3}
    space = space_of({"distribution": "normal", "mean": "m", "std": 4}, parent)
    scores = np.array([-6.0, -2, 0, 1, 5])
    assert space.marginals[0].to_value(scores) == pytest.approx(5 + 5 * scores, abs=0.05)
    assert not space.is_independent


def test_a_derived_input_is_worked_out_checked_and_differentiated():
    space = space_of(HEIGHT, {"value": "k * h**2"}, {"name": "k", "value": "6 / 2"})
    inputs = space.to_physical(np.array([[0.0], [1.0]]))
    assert inputs[:, 1] == pytest.approx(3 * inputs[:, 0] ** 2)
    assert space.impossible(inputs * [[1, 1, 1], [1, 1.1, 1]])[:, 1].tolist() == [False, True]
    slopes = space.by_scores(inputs, np.array([[0.0, 1, 0]] * 2))[:, 0]
    assert slopes == pytest.approx(2 * inputs[:, 1] * np.log(1.04) ** 0.5, rel=1e-4)


def test_an_input_follows_the_constant_that_a_curve_varies():
    inputs = {"name": "year", "value": 1}, {"distribution": "normal", "mean": "30 - year", "std": 2}
    assert space_of(*inputs).marginals[0].moments() == (29, 2)
    joint = space_of(*inputs, curve={"over": "year", "values": [5, 10]})
    point = np.array([[joint.score_of(0, 10), 1.0]])
    assert joint.to_physical(point)[0] == pytest.approx([10, 22])


def test_a_parameter_out_of_range_is_reported_with_its_cause_unless_that_is_remote():
    load = {"name": "load", "distribution": "normal", "mean": 10, "std": 2}
    error = {"name": "error", "distribution": "normal", "mean": 0, "std": "0.1 * load"}
    with pytest.raises(
        InputError, match=r"'error', at load = -0\.0\d+: std must be greater than 0"
    ):
        space_of(load, error)
    assert space_of(load | {"truncate": [1, np.inf]}, error).dimension == 2
    far = space_of(load | {"std": 1.25}, error).to_physical(np.array([[-8.5, 1.0]]))
    assert far[0] == pytest.approx([-0.625, 1.0])


@pytest.mark.parametrize(
    ("others", "words"),
    [
        ([{"name": "a", "value": "b + h"}, {"name": "b", "value": "a"}], "form a cycle"),
        ([{"name": "a", "distribution": "normal", "mean": "a", "std": 1}], "'a' -> 'a'"),
        ([{"distribution": "normal", "mean": "hh", "std": 1}], "mean: .* Did you mean 'h'"),
        ([{"value": "log(h - 1)"}], r"at h = 0\.9\d+: value must be a number, not nan"),
        ([{"distribution": "poisson", "mu": "h"}], "only a continuous distribution"),
        ([{"distribution": "normal", "mean": "h"}], "std must be given"),
        ([{"name": "s", "options": ["a", "b"]}, {"value": "s"}], "'s' is text"),
    ],
)
def test_a_mistake_is_refused(others, words):
    with pytest.raises(InputError, match=words):
        space_of(HEIGHT, *others)


def test_a_follower_is_in_no_copula_and_no_curve_goes_over_it():
    follower = {"name": "t", "distribution": "normal", "mean": "h", "std": 1}
    with pytest.raises(InputError, match="'t' already depends on 'h'"):
        space_of(HEIGHT, follower, correlation={"kind": "normal", "pairs": [["h", "t", 0.5]]})
    with pytest.raises(InputError, match="'t' follows other inputs"):
        space_of(HEIGHT, follower, curve={"over": "t", "values": [1, 2]})


def test_a_discrete_parent_switches_the_parameters():
    state = {"name": "storm", "distribution": "discrete", "values": [0, 1]}
    wind = {"distribution": "exponential", "mean": "where(storm == 1, 20, 5)"}
    inputs = space_of(state, wind).to_physical(np.array([[-1.0, 1], [1, 1]]))
    assert inputs[:, 1] == pytest.approx(stats.expon(scale=[5, 20]).ppf(ndtr(1)))
