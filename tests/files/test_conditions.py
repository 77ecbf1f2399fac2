"""Conditions and systems, as a job states them."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.reliability.system import Event, failures
from pfgp_hpc.tables import read_runs

INPUTS = [
    {"name": "load", "distribution": stats.norm()},
    {"name": "strength", "count": 3, "distribution": stats.norm()},
]
X, Y = np.array([[2.0, 1, 5, 9]]), np.array([[-7.0, 3, 4, 6]])


def job_of(failure, outputs=("tip", "stress[3]")):
    model = {"outputs": list(outputs)} if outputs else {}
    return Job.from_dict({"inputs": INPUTS, "failure": failure, "model": model})


@pytest.mark.parametrize(
    ("failure", "g", "words"),
    [
        ({"above": "1"}, -8, "tip is above 1"),
        ({"output": "2", "above": 1}, 3, "stress[1] is above 1"),
        ({"output": "Stress", "above": 5}, 1, "stress is above 5 anywhere"),
        ({"name": "STRESS", "below": 5}, 2, "STRESS is below 5 anywhere"),
        ({"name": "stress[2]", "above": 5}, 1, "stress[2] is above 5"),
        ({"output": "stress[:2]", "above": 5}, -1, "stress[:2] is above 5 anywhere"),
        ({"output": "1:3", "above": 5}, -1, "output 1:3 is above 5 anywhere"),
        ({"output": ":", "outside": [-5, 7]}, 2, "the output is outside -5 to 7 anywhere"),
        ({"output": "stress", "above": "strength"}, 2, "stress is above strength anywhere"),
        ({"output": "tip", "scale": -1, "below": "stress[2]"}, -1, "-1 x tip is below stress[2]"),
        ({"output": "load", "above": "strength1"}, 1, "load is above strength1"),
    ],
)
def test_a_condition_reads_what_it_names(failure, g, words):
    found = job_of(failure).failure
    assert found.limit_states(Y, X).tolist() == [[g]]
    assert found.describe() == words
    assert np.isnan(found.limit_states(Y * np.nan, X)).all()


def test_the_ends_of_a_band_are_safe():
    g = job_of({"outside": [0.1, 0.7]}).failure.limit_states(np.array([[0.1], [0.7], [0.0999]]))
    assert (g[:, 0] >= 0).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        ({"output": "stres", "above": 1}, "Did you mean 'stress'"),
        ({"output": "stress[3]", "above": 1}, "stress has 3 elements"),
        ({"output": "3:3", "above": 1}, "has no elements"),
        ({"output": "2:9", "above": 1}, "has 4 outputs"),
        ({"output": -1, "above": 1}, "greater than or equal to 0"),
        ({"output": 1.5, "above": 1}, "whole number"),
        ({"above": "235 MPa"}, "neither a number"),
        ({"above": "0,5"}, "neither a number"),
        ({"above": "1:3"}, "neither a number"),
        ({"above": float("inf")}, "finite"),
        ({"name": "tip", "output": "stress", "above": 1}, "named after the output 'tip'"),
        ({"output": "stress[:2]", "above": "strength"}, "must be as long"),
        ({"above": "tip"}, "compares tip with itself"),
        ({"outside": [2, 1]}, "swapped"),
        ({"outside": 2}, r"\[lowest, highest\]"),
        ({"outside": [1, 2], "above": 1}, "both above and outside"),
        ({"any": [{"above": 1}], "at_least": 2}, "any has only 1"),
        ({"all": [{"above": 1}], "at_least": 1}, "beside a list called any"),
        ({"any": [{"above": 1, "at_least": 1}]}, "beside a list called any"),
        ({"any": [{"all": [{"above": 1}, {}]}]}, r"failure.any\[0\].all\[1\] needs a threshold"),
        ({"any": [{"all": [{"abov": 1}]}]}, "Did you mean 'above'"),
        ({"any": [{"above": k} for k in range(1001)]}, "the limit is 1000"),
    ],
)
def test_a_wrong_condition_is_named(failure, message):
    with pytest.raises(InputError, match=message):
        job_of(failure)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["load"], "both an input and an output"),
        (["a", "a[2]"], "two outputs are called"),
        (["2:4"], "cannot name an output"),
        ([], "The outputs have no names"),
    ],
)
def test_a_wrong_name_is_named(outputs, message):
    with pytest.raises(InputError, match=message):
        job_of({"output": "a", "above": 1}, outputs)


def test_a_table_has_its_outputs_by_name_and_lacks_no_element(tmp_path):
    path, job = tmp_path / "runs.csv", job_of({"output": "stress", "above": 1})
    header = "Stress[2] (MPa),load,strength1,strength2,strength3,stress[0]"
    path.write_text(f"{header},stress[1],TIP\n6,2,1,5,9,3,4,-7\n")
    assert (read_runs(path, job).output == Y).all()
    path.write_text(f"{header}\n6,2,1,5,9,3\n")
    with pytest.raises(InputError, match=r"a column called stress\[1\]"):
        read_runs(path, job)


def systems(parts):
    def gate(tables):
        counts = st.integers(1, len(tables)).map(lambda k: {"any": tables, "at_least": k})
        return st.sampled_from([{"any": tables}, {"all": tables}]) | counts

    return st.lists(parts, min_size=1, max_size=3).flatmap(gate)


def holds(table, outputs):
    if "output" in table:
        return outputs[table["output"]] > 0
    count = sum(holds(part, outputs) for part in table.get("any") or table["all"])
    return count >= (len(table["all"]) if "all" in table else table.get("at_least", 1))


LEAVES = st.integers(0, 3).map(lambda k: {"output": k, "above": 0})
CORNERS = np.array([*itertools.product([-1.0, 1.0], repeat=4)])


@given(st.recursive(LEAVES, systems, max_leaves=6))
def test_any_system_fails_where_its_logic_says(table):
    failure = job_of(table).failure
    g, expected = failure.limit_states(CORNERS), [holds(table, row) for row in CORNERS]
    assert failures(g, failure.join, False).tolist() == expected
    event = Event(conditions=(None,) * g.shape[1], join=failure.join)
    assert (event.limit_state(g.T) >= 0).tolist() == expected
    assert event.chance((g.T >= 0).astype(float)).tolist() == expected


@given(st.integers(1, 5), st.floats(1e-30, 1))
def test_k_out_of_n_has_the_binomial_chance(k, p):
    failure = job_of({"any": [{"above": n} for n in range(5)], "at_least": k}).failure
    chance = Event(conditions=(None,) * 5, join=failure.join).chance(np.full((5, 1), p))
    assert chance[0] == pytest.approx(stats.binom.sf(k - 1, 5, p), rel=1e-9, abs=0)
