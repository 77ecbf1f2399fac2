"""Copulas, against OpenTURNS and against their own formulas in many digits."""

import mpmath
import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
PEERS = {"gumbel": ot.GumbelCopula, "clayton": ot.ClaytonCopula, "frank": ot.FrankCopula}


def job_of(*copulas, count=2, **tables):
    settings = {"inputs": [NORMAL | {"count": count}], "failure": {"above": 0}}
    return Job.from_dict(settings | {"copulas": list(copulas)} | tables)


def pair(family, first="x1", second="x2", **keys):
    return {"family": family, "inputs": [first, second], **keys}


def normals(count, dimension=2):
    return np.random.default_rng(0).standard_normal((count, dimension))


@pytest.mark.parametrize("family", PEERS)
@pytest.mark.parametrize("tau", [0.05, 0.4, 0.8])
def test_a_pair_has_the_conditional_distribution_and_the_tau_of_openturns(family, tau):
    space, points = job_of(pair(family, tau=tau)).space(), 1.3 * normals(200)
    peer = PEERS[family](space.copulas[0].edges[0].theta)
    assert peer.getKendallTau()[0, 1] == pytest.approx(tau, rel=1e-6)
    found = [peer.computeConditionalCDF(v, [u]) for u, v in ndtr(space.to_physical(points))]
    assert found == pytest.approx(ndtr(points[:, 1]), rel=1e-5, abs=1e-7)


def test_a_student_group_has_the_rosenblatt_transform_of_openturns():
    rho = [[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]
    table = {"family": "student", "inputs": ["x1", "x2", "x3"], "rho": rho, "dof": 3.5}
    points, peer = 1.5 * normals(50, 3), ot.StudentCopula(3.5, ot.CorrelationMatrix(rho))
    uniforms = ndtr(job_of(table, count=3).space().to_physical(points))
    found = [peer.computeSequentialConditionalCDF(each) for each in uniforms]
    assert np.array(found) == pytest.approx(ndtr(points), abs=1e-3)  # Its tails are approximate.


COPULAS = {
    "gumbel": lambda u, v, t: mpmath.exp(
        -(((-mpmath.log(u)) ** t + (-mpmath.log(v)) ** t) ** (1 / t))
    ),
    "clayton": lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t),
    "frank": lambda u, v, t: (
        -mpmath.log(1 + mpmath.expm1(-t * u) * mpmath.expm1(-t * v) / mpmath.expm1(-t)) / t
    ),
}


@pytest.mark.parametrize("family", COPULAS)
@pytest.mark.parametrize("theta", [1.1, 3, 20])
def test_both_far_tails_are_accurate(family, theta):
    points = np.array([(a, b) for a in (-8.5, 0, 8.5) for b in (-8.5, -1, 8.5)])
    scores = job_of(pair(family, theta=theta)).space().to_physical(points)
    with mpmath.workdps(150):
        for (first, second), wanted in zip(scores, points[:, 1], strict=True):
            u, v, t, step = mpmath.ncdf(first), mpmath.ncdf(second), mpmath.mpf(theta), 1e-70
            below = (COPULAS[family](u + step, v, t) - COPULAS[family](u, v, t)) / step
            tail = below if wanted < 0 else 1 - below
            assert float(tail) == pytest.approx(ndtr(-abs(wanted)), rel=1e-6, abs=0)


def test_the_far_tail_of_a_student_group_is_accurate():
    table = {"family": "student", "inputs": ["x1", "x2", "x3"], "rho": 0.3, "dof": 4}
    scores = job_of(table, count=3).space().to_physical(np.array([[8.0, 2.0, 3.0]]))[0]
    *given, last = stats.t(4).isf(ndtr(-scores))
    solved = np.linalg.solve([[1, 0.3], [0.3, 1]], np.transpose([given, [0.3, 0.3]]))
    scale = np.sqrt((4 + given @ solved[:, 0]) * (1 - 0.3 * solved[:, 1].sum()) / 6)
    assert stats.t(6).sf((last - given @ solved[:, 1]) / scale) == pytest.approx(ndtr(-3), rel=1e-6)


@pytest.mark.parametrize(
    ("rotation", "corner"), [(0, (1, 1)), (90, (-1, 1)), (180, (-1, -1)), (270, (1, -1))]
)
def test_a_rotation_moves_the_corner_in_which_both_are_extreme(rotation, corner):
    values = job_of(pair("gumbel", tau=0.5, rotation=rotation)).space().to_physical(normals(20_000))
    counts = {s: (values * s > 2.3).all(axis=1).sum() for s in [(1, 1), (-1, 1), (-1, -1), (1, -1)]}
    assert max(counts, key=counts.get) == corner
    assert stats.kendalltau(*values.T)[0] == pytest.approx(0.5 * np.prod(corner), abs=0.015)


def test_frank_takes_a_negative_tau_and_no_dependence_is_none():
    values = job_of(pair("frank", tau=-0.3)).space().to_physical(normals(20_000))
    assert stats.kendalltau(*values.T)[0] == pytest.approx(-0.3, abs=0.015)
    assert job_of(pair("clayton", tau=0), count=3).space().is_independent


@given(
    family=st.sampled_from(sorted(PEERS)),
    tau=st.floats(0.01, 0.9),
    rotation=st.sampled_from([0, 90, 180, 270]),
    leader=st.integers(0, 6),
    point=st.lists(st.floats(-6, 6), min_size=7, max_size=7),
)
def test_any_mixture_maps_back_whichever_input_leads(family, tau, rotation, leader, point):
    tree = pair(family, "x3", "x1", tau=tau, rotation=rotation), pair("frank", "x2", "x3", tau=0.2)
    student = {"family": "student", "inputs": ["x5", "x4"], "tau": 0.3, "dof": 5}
    correlation = {"kind": "normal", "pairs": [["x6", "x7", 0.5]]}
    space = job_of(*tree, student, count=7, correlation=correlation).space().led_by(leader)
    inputs = space.to_physical(np.array([point]))
    assert inputs[0, leader] == pytest.approx(point[leader], abs=1e-8)
    assert space.to_normal(inputs)[0] == pytest.approx(point, abs=1e-6)


def test_a_tree_is_the_same_distribution_from_any_root():
    tree = pair("gumbel", tau=0.5, rotation=90), pair("clayton", "x2", "x3", tau=0.4)
    space = job_of(*tree, count=3).space()
    own, led = (each.to_physical(normals(100_000, 3)) for each in (space, space.led_by(2)))
    for corner in ([-1, 1, 1], [1, -1, -1]):
        shares = [(each * corner > 1).all(axis=1).mean() for each in (own, led)]
        assert shares[1] == pytest.approx(shares[0], abs=0.004)


@pytest.mark.parametrize(
    ("copulas", "words"),
    [
        ([pair("gumbel", tau=0.3), pair("frank", "x2", "x1", tau=0.3)], "form a cycle: 'x"),
        ([pair("gumbel", tau=0.3), pair("frank", "x3", "x2", tau=0.3)], "'x2' already depends"),
        ([pair("gumbel", "x1", "x9", tau=0.3)], "'x9' is not a random input"),
        ([pair("gumbel", "x1", "x1", tau=0.3)], "'x1' twice"),
        ([pair("gumbel", tau=1.2)], "tau must lie between -0.99 and 0.99, not 1.2"),
        ([pair("clayton", tau=-0.3)], "rotation = 90"),
        ([pair("gumbel", theta=0.5)], "theta must lie between 1 and 100"),
        ([pair("gumbel", tau=0.3, theta=2)], "either tau or theta"),
        ([pair("gumbel", rho=0.3)], "takes no rho"),
        ([pair("student", rho=0.3)], "degrees of freedom"),
        ([pair("student", rho=1.3, dof=4)], "between -1 and 1"),
        ([pair("student", rho=0.3, dof=4), pair("frank", "x2", "x3", tau=0.3)], "'x2' is in both"),
        ([{"family": "gumbel", "inputs": ["x1", "x2", "x3"], "tau": 0.3}], "joins two inputs"),
        ([pair("gumbell", tau=0.3)], "Did you mean 'gumbel'"),
    ],
)
def test_a_mistake_is_refused(copulas, words):
    with pytest.raises(InputError, match=words):
        job_of(*copulas, count=3)


def test_a_life_cannot_renew_an_input_that_a_lasting_one_is_drawn_given():
    life = {"periods": 3, "renewed": ["x1"]}
    with pytest.raises(InputError, match="'x2' is drawn given an input that is renewed"):
        job_of(pair("gumbel", tau=0.3), life=life)
    assert job_of(pair("gumbel", "x2", "x1", tau=0.3), life=life).life
