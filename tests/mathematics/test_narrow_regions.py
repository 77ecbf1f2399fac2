"""Bands, pockets, joint weaknesses and pairs of outages, against closed forms."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mathematics.driving import Normals, drive, evidence_of, first_step
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import pfgp_hpc
from pfgp_hpc.core import Options
from pfgp_hpc.job.building import build_space
from pfgp_hpc.job.schema import InputTable
from pfgp_hpc.learning.rules import close_pairs, follow_up
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.features.process import WithFeatures
from pfgp_hpc.surrogates.modes.boxes import Box
from pfgp_hpc.surrogates.modes.cut_sets import PRIOR_CHANCES, CutSets
from pfgp_hpc.surrogates.protocol import Trace
from pfgp_hpc.surrogates.selection import Selection

SWITCH = {"distribution": "discrete", "values": [0, 1], "probabilities": [0.95, 0.05]}


def resonance(s):
    return 3 * np.exp(-(((s - 1.2) / 0.15) ** 2))


def band(z):
    return z[:, 0] - 2.8 + resonance((z[:, 1] - z[:, 2]) / 2**0.5)


def pocket(z):
    return z[:, 0] - 2.8 + 4 * np.exp(-4 * ((z[:, 1] - 1) ** 2 + z[:, 2] ** 2))


def over(density, chance, *ends):
    return integrate.quad(lambda s: density(s) * chance(s), *ends, points=[1.2], limit=200)[0]


BAND = over(stats.norm.pdf, lambda s: ndtr(resonance(s) - 2.8), -8, 8)
POCKET = over(stats.ncx2(2, 1).pdf, lambda r: ndtr(4 * np.exp(-4 * r) - 2.8), 0, 80)


@pytest.mark.parametrize(("limit_state", "truth"), [(band, BAND), (pocket, POCKET)])
def test_a_narrow_region_is_found_mapped_and_told(limit_state, truth):
    course = drive(limit_state, 3, batch=16, budget=320)
    assert truth > 5 * ndtr(-2.8)
    assert course.last.stop == "tolerance" and course.holds(truth)
    assert "band or a pocket" in course.last.traits[0] and course.last.warnings == ()


def test_the_same_course_is_taken_after_a_restart_at_every_step():
    courses = [drive(band, 3, batch=16, budget=64, forgetful=each) for each in (False, True)]
    assert courses[0].state["surrogates"][0]["features"]["model"]
    assert np.array_equal(courses[0].evidence.points, courses[1].evidence.points)
    assert courses[0].last == courses[1].last


def test_one_run_on_a_shoulder_forbids_the_stop_and_is_followed():
    points = 1.5 * np.random.default_rng(0).standard_normal((48, 4))
    g, trace = points[:, 0] - 2, np.abs(points[:, 0]).argmin()
    calm = first_step(evidence_of(points, g), 16, 4).assessment.interval
    g[trace] += 0.05  # It is still far on the safe side.
    step = first_step(evidence_of(points, g), 16, 4)
    assert "far from what the others foretell" in step.assessment.warnings[0]
    assert calm.half_width < 0.1 * calm.estimate < step.assessment.interval.half_width
    assert (np.linalg.norm(step.batch.points - points[trace], axis=1) < 1.5).sum() >= 8


def test_a_glitch_of_the_solver_is_shown_harmless():
    def glitch(z):
        calls.append(len(z))
        return z[:, 0] - 2 + 0.3 * (np.arange(len(z)) == 3) * (len(calls) == 1)

    calls = []
    course = drive(glitch, 3, batch=16)
    assert course.last.stop == "tolerance" and course.holds(ndtr(-2)) and course.runs <= 128


@pytest.mark.parametrize(
    ("is_dip", "g", "runs", "is_open"),
    [(True, -1, 21, False), (True, -1, 20, True), (True, 1, 21, True), (False, -1, 21, True)],
)
def test_only_a_safe_dip_with_runs_around_it_may_be_left_unmapped(is_dip, g, runs, is_open):
    points = 0.1 * np.random.default_rng(0).standard_normal((runs, 3))
    prediction = SimpleNamespace(
        runs=evidence_of(points, np.r_[g, np.full(runs - 1, -1.0)]),
        posterior=SimpleNamespace(rows=np.arange(runs)),
    )
    assert follow_up._is_open(Trace(np.arange(5), points, is_dip), prediction) == is_open


def test_a_features_doubt_stays_where_the_feature_is():
    points, fresh = np.random.default_rng(0).standard_normal((2, 160, 3))
    selection = Selection(Coordinates(Normals(3)), Options(), 0)
    surrogate, _ = selection.train(points, band(points), {}, fresh=160, hurry=False)
    assert isinstance(surrogate, WithFeatures)
    mean, std = surrogate.predict(fresh)
    assert np.mean(np.abs(surrogate.transform(band(fresh)) - mean) < 3 * std) > 0.95
    heights = resonance((fresh[:, 1] - fresh[:, 2]) / 2**0.5)
    assert np.median(std[heights < 1e-9]) < 0.2 * np.median(std[heights > 0.3])
    covariance = surrogate.covariance(fresh)
    assert covariance.diagonal() == pytest.approx(std**2, rel=0.05)
    assert np.linalg.eigvalsh(covariance)[0] > -1e-6 * covariance.max()


def test_a_misfit_is_taken_for_noise_only_after_close_pairs_have_differed():
    def rippled(z):
        return z[:, 0] - 2 + 0.03 * np.sin(1e5 * z[:, 1])

    course = drive(rippled, 3, batch=16)
    assert course.last.stop == "tolerance" and course.holds(ndtr(-2))
    assert len(close_pairs._pairs(course.evidence.points)) == close_pairs.PAIRS
    assert not len(close_pairs._pairs(drive(lambda z: z[:, 0] - 2, 3).evidence.points))


@pytest.mark.slow
def test_two_members_that_must_be_weak_at_once():
    def braces(z):
        return np.where(np.maximum(z[:, 1], z[:, 2]) < -1.4, 1 + 0.1 * z[:, 0], z[:, 0] - 2.6)

    course = drive(braces, 4, batch=16, budget=320)
    assert course.last.stop == "tolerance"
    assert course.holds(1 - (1 - ndtr(-1.4) ** 2) * ndtr(2.6))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(first=st.floats(0, 1), second=st.floats(0, 1), seed=st.integers(0, 99))
def test_a_box_is_sure_only_where_it_is_right(first, second, seed):
    def is_open(z):
        return (z[:, 0] > first) & (z[:, 2] < -second)

    points, fresh = np.random.default_rng(seed).standard_normal((2, 600, 4))
    box = Box.of(Coordinates(Normals(4)), points, is_open(points), ~is_open(points), 1.0)
    scores = box.mean(fresh)
    is_sure = np.abs(scores) > 3
    assert (
        is_sure.mean() > 0.9 and np.mean((scores > 0)[is_sure] != is_open(fresh)[is_sure]) < 0.005
    )


def test_no_box_is_made_of_a_slanting_edge():
    points = np.random.default_rng(0).standard_normal((200, 2))
    inside = points.sum(axis=1) > 0.5
    assert Box.of(Coordinates(Normals(2)), points, inside, ~inside, 1.0) is None


def switches(count):
    """The coordinates, and each state with its point."""
    space = build_space([InputTable(**SWITCH, name="unit", count=count)])
    states = np.array([*itertools.product([0, 1], repeat=count)])
    return Coordinates(space), states, space.snap(3.0 * states)


def test_cut_sets_have_the_chances_that_enumeration_gives():
    coordinates, states, points = switches(4)
    rows = {"".join(map(str, state)): row for row, state in enumerate(states)}
    inside, outside = [rows["1110"]], [rows["1001"], rows["0100"]]
    is_inside = np.array([True, False, False])
    gate = CutSets.of(coordinates, points[inside + outside], is_inside, ~is_inside, 1.0)

    sets = states[np.isin(states.sum(axis=1), [1, 2, 3])]
    priors = np.take(PRIOR_CHANCES, sets.sum(axis=1) - 1)
    systems = np.array([*itertools.product([False, True], repeat=len(sets))])
    is_open = systems @ (sets[:, None] <= states).all(axis=2)
    weights = np.where(systems, priors, 1 - priors).prod(axis=1)
    weights *= is_open[:, inside].all(axis=1) & ~is_open[:, outside].any(axis=1)
    # A state is exact if at most one of its sets is a suspect.
    exact = [rows[each] for each in ("0000", "1000", "1100", "0010", "0101", "0011", "1101")]
    expected = weights @ is_open / weights.sum()
    assert ndtr(gate.mean(points))[exact] == pytest.approx(expected[exact], abs=1e-6)


def test_no_cut_sets_are_made_of_a_system_that_an_outage_helps():
    coordinates, states, points = switches(3)
    inside = states.sum(axis=1) == 1
    assert CutSets.of(coordinates, points, inside, ~inside, 1.0) is None


@pytest.mark.slow
def test_the_pairs_of_outages_that_matter_are_found():
    def grid(x):
        return 5.0 if x[0] * x[3] + x[2] * x[6] + x[5] * x[7] else x[8]

    inputs = [SWITCH] * 8 + [stats.norm()]
    result = pfgp_hpc.estimate(grid, inputs, above=2.6, settings={"sampling": {"batch": 16}})
    assert result.stop_reason == "tolerance" and result.evaluations <= 240
    assert result.lower <= 1 - (1 - 0.05**2) ** 3 * ndtr(2.6) <= result.upper


@pytest.mark.slow
def test_a_second_band_is_sought_once_a_first_is_found():
    def bands(z):
        return z[:, 0] - 2.8 + resonance(z[:, 1]) + resonance(-z[:, 1] - 0.6)

    truth = over(stats.norm.pdf, lambda s: ndtr(resonance(s) + resonance(-s - 0.6) - 2.8), -4, 4)
    course = drive(bands, 3, batch=16, budget=320)
    assert course.last.stop == "tolerance" and course.holds(truth)


@pytest.mark.slow
def test_a_pocket_in_a_condition_that_seems_far_from_failing_is_mapped():
    def deep(z):
        return z[:, 1] - 10 + 14 * np.exp(-8 * ((z[:, 1] + 1) ** 2 + (z[:, 2] - 1.5) ** 2))

    points = ndtri(stats.qmc.Sobol(3, rng=0).random(2**20))
    course = drive(lambda z: np.column_stack([z[:, 0] - 2.6, deep(z)]), 3, batch=16, budget=320)
    own = course.last.conditions[1]
    assert course.last.stop == "tolerance" and own.lower < np.mean(deep(points) > 0) < own.upper
