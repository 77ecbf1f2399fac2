import json
import re
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from mathematics.driving import Normals, Uniforms, drive, evidence_of, first_step
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import AT_THRESHOLD, Options
from pfgp_hpc.errors import InputError
from pfgp_hpc.learning import convergence, diagnostics
from pfgp_hpc.learning.acquisition import LEARNING_FUNCTIONS
from pfgp_hpc.learning.build import build_method
from pfgp_hpc.learning.convergence import Checkpoint
from pfgp_hpc.learning.state import Memory, State
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.reliability.importance_sampling import PLAIN
from pfgp_hpc.surrogates.classifier import classify
from pfgp_hpc.surrogates.gp.hyperparameters import Fit
from pfgp_hpc.surrogates.gp.likelihood import Likelihood
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.sweep import Sweep


def curved(z):
    """Fails with probability Phi(-2): the second input only scales the limit_state."""
    return (z[:, 0] - 2) * (1.5 + np.sin(z[:, 1]))


def branches(z):
    return np.column_stack([z[:, 0] - 1.5, z[:, 1] - 1.0])


@pytest.mark.parametrize("rule", LEARNING_FUNCTIONS)
def test_every_learning_function_reaches_the_tolerance_and_the_truth(rule):
    course = drive(curved, 2, rule=rule)
    assert course.last.stop == "tolerance"
    assert course.holds(ndtr(-2))
    assert 0 < course.last.interval.half_width <= 0.1 * course.last.interval.estimate


@pytest.mark.parametrize("refit", ["auto", "never"])
def test_a_learner_made_anew_at_every_step_takes_the_same_course(refit):
    settings = {"refit": refit, "rel_tol": 1e-3, "nodes": 2**16, "budget": 40, "batch": 2}
    unbroken, restarted = (drive(curved, 2, forgetful=f, **settings) for f in (False, True))
    assert np.array_equal(unbroken.evidence.points, restarted.evidence.points)
    assert unbroken.last == restarted.last


def test_a_rare_event_is_reached_from_a_first_batch_without_failures():
    course = drive(lambda z: np.abs(z[:, 0]) + 0.0 * z[:, 1] - 5.8, 2)
    assert "No failure seen" in course.steps[1].assessment.warnings[0]
    assert course.last.stop == "tolerance"
    assert course.holds(2 * ndtr(-5.8))


def test_exploration_finds_a_region_of_which_the_first_runs_give_no_hint():
    def hidden(z):
        return np.maximum(z[:, 0] - 4.6, 30 * (-z[:, 0] - 4.2))

    assert drive(hidden, 2).holds(ndtr(-4.6) + ndtr(-4.2))


def test_it_does_not_stop_before_a_final_exploration():
    course = drive(lambda z: z[:, 0] - 1, 2)
    assert course.last.stop == "tolerance"
    assert list(course.evidence.origins[-8:]) == ["probe"] * 8


def test_a_plane_that_fits_every_run_is_still_checked_at_its_boundary():
    points = np.random.default_rng(0).standard_normal((24, 2))
    step = first_step(evidence_of(points, points[:, 0] - 1, ["initial"] * 24), 6)
    assert (step.assessment.stop, step.batch.purposes) == (None, ("adaptive",) * 6)
    across, along = step.batch.points.T
    assert across == pytest.approx(1, abs=0.2) and np.ptp(along) > 2


def test_the_final_exploration_starts_early_and_counts_if_the_runs_under_way_should_suffice(
    monkeypatch,
):
    monkeypatch.setattr(convergence, "runs_needed", lambda *_: 3)
    monkeypatch.setattr(tuning, "MOST_WIDE_RUNS", 8)
    points = np.random.default_rng(0).standard_normal((24, 2))
    g, origins = points[:, 0] - 1, ["initial"] * 18 + ["adaptive"] * 6
    evidence = replace(evidence_of(points, g, origins, range(1, 25)), pending=np.arange(24) >= 20)
    state = State(memories={"": Memory(aimed=tuple(range(19, 25)))})
    early = build_method(Normals(2), Options(rel_tol=1e-9, nodes=8192)).step(evidence, state, 8)
    assert early.batch.purposes == ("probe",) * 8

    points = np.vstack([points, early.batch.points])
    evidence = evidence_of(
        points, points[:, 0] - 1, [*origins, *early.batch.purposes], range(1, 33)
    )
    last = build_method(Normals(2), Options(nodes=8192)).step(evidence, early.state, 8)
    assert (last.assessment.stop, last.batch.purposes) == ("tolerance", ())


@pytest.mark.parametrize(
    "limit_state", [lambda z: np.full(len(z), -1.0), lambda z: np.sin(z[:, 0]) - 2]
)
def test_no_failure_seen_is_an_upper_bound_and_meets_no_relative_tolerance(limit_state):
    course = drive(limit_state, 2, budget=40)
    assert (course.runs, course.last.stop, course.last.interval.lower) == (40, None, 0)
    assert course.last.interval.upper >= 1 - 0.05 ** (1 / 40) - 1e-12
    assert course.warns("No failure seen")
    assert drive(limit_state, 2, abs_tol=0.1).last.stop == "tolerance"


def test_imported_runs_do_not_lower_the_bound_when_no_failure_is_seen():
    points = np.random.default_rng(0).standard_normal((100, 2)) / 10
    evidence = evidence_of(points, np.full(100, -1.0), ["import"] * 90 + ["initial"] * 10)
    assessment = first_step(evidence, 0, abs_tol=0.05).assessment
    assert assessment.interval.upper >= 1 - 0.05 ** (1 / 10) - 1e-12
    assert assessment.stop is None and "no confidence bound" in assessment.warnings[0]


def test_a_threshold_far_beyond_every_output_gives_a_bound():
    course = drive(lambda z: np.exp(z[:, 0] / 10 - z[:, 1] / 20) - 1e8, 2, budget=24)
    assert course.last.interval.lower == 0 and course.warns("No failure seen")
    assert course.warns("the threshold and its units")


def test_a_surrogates_own_warnings_reach_the_assessment(monkeypatch):
    monkeypatch.setattr(Likelihood, "maximise", lambda _, *start: Fit(*start, np.inf))
    warnings = drive(branches, 2, budget=16).last.warnings
    assert sum("could not be fitted" in warning for warning in warnings) == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("plateau", "slope"), [(AT_THRESHOLD, 1.0), (-1e-200, 1e200)])
def test_an_output_far_outside_all_earlier_ones_is_a_surprise_and_no_overflow(plateau, slope):
    def flat_at_first(z):
        calls.append(len(z))
        return np.where((z[:, 0] > 1) & (len(calls) > 1), slope * (z[:, 0] - 1), plateau)

    calls = []
    course = drive(flat_at_first, 2, budget=40, interval="markov")
    errors = np.array(course.state["surrogates"][0]["gaussian-process"]["errors"])
    assert np.isfinite(errors).all() and errors.max() > 1e6
    assert course.last.interval.estimate < 1
    assert course.warns("exactly at the threshold") == (plateau == AT_THRESHOLD)


def test_a_late_result_only_extends_the_surrogate_and_the_sweep_of_weighted_nodes(monkeypatch):
    points = 1.5 * np.random.default_rng(0).standard_normal((44, 2))
    everything = evidence_of(points, curved(points))
    options = Options(refit="never", nodes=2**13)
    learner, begun = build_method(Normals(2), options), []

    def step(learner, state, *pending):
        return learner.step(replace(everything, pending=np.isin(range(44), pending)), state, 4)

    state = step(learner, learner.read_state({}), 3, 7, 42, 43).state
    for kind, name in ((Sweep, "__init__"), (Posterior, "empty")):
        original = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given, f=original: begun.append(f) or f(*given))
    state = step(learner, state, 3, 42).state
    last = step(learner, state)
    assert begun == [] and last.state.memories[""].densities[0] != PLAIN
    assert last.state.order[-4:] == ((7, 8), (43, 44), (3, 4), (42, 43))

    resumed = build_method(Normals(2), options)
    again = step(resumed, resumed.read_state(json.loads(json.dumps(asdict(state)))))
    assert len(begun) == 2
    assert (again.assessment, again.state) == (last.assessment, last.state)
    assert np.array_equal(again.batch.points, last.batch.points)


def test_certain_failure_still_has_an_interval():
    course = drive(lambda z: 2 + np.sin(z[:, 0]), 1)
    assert course.last.stop == "tolerance"
    assert 0.9 <= course.last.interval.lower < course.last.interval.upper == 1


def test_runs_are_not_spent_on_a_tolerance_that_the_nodes_cannot_meet():
    course = drive(lambda z: z.sum(axis=1) - 2, 4, nodes=4096, rel_tol=0.005)
    assert course.last.stop == "nodes"
    assert course.runs < 60
    assert course.holds(ndtr(-1))


@pytest.mark.parametrize("noise", ["learn", (0.2,)])
def test_with_noise_the_event_is_about_the_mean_response(noise):
    rng = np.random.default_rng(0)
    course = drive(lambda z: z[:, 0] - 1 + rng.normal(0, 0.2, len(z)), 1, noise=noise, rel_tol=0.25)
    assert course.last.stop == "tolerance"
    assert course.holds(ndtr(-1))


@pytest.mark.parametrize(
    ("join", "truth"), [("any", 1 - ndtr(1.5) * ndtr(1)), ("all", ndtr(-1.5) * ndtr(-1))]
)
def test_a_system_and_each_of_its_conditions(join, truth):
    course = drive(branches, 2, join=join)
    assert course.last.stop == "tolerance"
    assert course.holds(truth)
    for interval, own in zip(course.last.conditions, ndtr([-1.5, -1]), strict=True):
        assert interval.lower < own < interval.upper < 1.2 * own


@pytest.mark.parametrize(
    ("on_error", "truths", "stop"),
    [
        ("unknown", [0.18, 0.28], "failed_region"),
        ("failure", [0.28], "tolerance"),
        ("safe", [0.18], "tolerance"),
    ],
)
def test_a_region_of_crashes_is_learned_and_read_as_asked(on_error, truths, stop):
    def limit_state(z):
        return np.where(ndtr(z[:, 1]) < 0.1, np.nan, ndtr(z[:, 0]) - 0.8)

    course = drive(limit_state, Uniforms(2), on_error=on_error)
    assert course.last.stop == stop
    assert all(course.holds(truth) for truth in truths)
    assert course.warns("both meanings") == (on_error == "unknown")
    deep_inside = ndtr(course.evidence.points[24:, 1]) < 0.05
    assert deep_inside.mean() < 0.15


@pytest.mark.parametrize("on_error", ["safe", "failure"])
def test_the_rate_of_scattered_crashes_is_right_beyond_the_classifiers_limit(on_error, monkeypatch):
    monkeypatch.setattr("pfgp_hpc.surrogates.classifier.MOST_LABELS", 150)
    monkeypatch.setattr(tuning, "MOST_FITTED_RUNS", 50)
    rng = np.random.default_rng(0)
    points, crashed = rng.standard_normal((900, 6)), rng.random(900) < 0.1
    evidence = evidence_of(points, np.where(crashed, np.nan, points[:, 0] - 1.5))
    interval = first_step(evidence, 0, 6, on_error=on_error, nodes=2**13).assessment.interval
    truth = 0.9 * ndtr(-1.5) + 0.1 * (on_error == "failure")
    assert interval.lower < truth < interval.upper
    assert interval.estimate == pytest.approx(truth, rel=0.3 if on_error == "failure" else 0.06)


def test_a_region_of_crashes_keeps_its_boundary_beyond_the_classifiers_limit(monkeypatch):
    monkeypatch.setattr("pfgp_hpc.surrogates.classifier.MOST_LABELS", 60)
    points, fresh = np.random.default_rng(0).standard_normal((2, 2000, 2))
    classifier = classify(Coordinates(Normals(2)), points, points[:, 0] > 1, "cpu")
    assert np.mean((classifier.mean(fresh) > 0) != (fresh[:, 0] > 1)) < 0.005


def test_runs_that_exist_are_not_proposed_again():
    design = first_step(evidence_of(np.empty((0, 2)), []), 16).batch.points
    rest = first_step(evidence_of(design[3:9], design[3:9, 0]), 16).batch.points
    assert np.array_equal(rest, np.vstack([design[:3], design[9:]]))


def test_a_rule_that_names_a_pending_point_does_not_get_it_run_twice(monkeypatch):
    monkeypatch.setitem(
        LEARNING_FUNCTIONS, "greedy", lambda bounds, pending, count, rng: pending[:count]
    )
    points = np.random.default_rng(0).standard_normal((24, 2))
    evidence = replace(evidence_of(points, points[:, 0] - 1), pending=np.arange(24) >= 20)
    step = first_step(evidence, 4, rel_tol=1e-9)
    assert len(np.unique(np.vstack([points, step.batch.points]), axis=0)) == 28


def test_a_device_that_is_not_there_is_named():
    with pytest.raises(InputError, match=r"surrogate\.device.*cuda:99"):
        build_method(Normals(2), Options(device="cuda:99"))


def test_a_surrogate_that_mispredicts_is_reported():
    def rough_later(z):
        calls.append(len(z))
        return z[:, 0] - 1 + (len(calls) > 1) * np.sin(40 * z[:, 1])

    calls = []
    assert drive(rough_later, 2, budget=40, rel_tol=0.01).warns("mispredicts")


def test_tiny_errors_of_a_nearly_exact_surrogate_are_not_reported():
    def rough_later(z):
        calls.append(len(z))
        return z.sum(axis=1) - 1 + (len(calls) > 1) * 1e-3 * np.sin(40 * z[:, 1])

    calls = []
    course = drive(rough_later, 6, refit="never")
    assert np.mean(np.abs(course.state["surrogates"][0]["gaussian-process"]["errors"]) > 3) > 0.2
    assert course.last.warnings == ()


def test_a_nearly_exact_condition_is_not_reported_beside_a_doubtful_one():
    def system(z):
        calls.append(len(z))
        almost_linear = z.sum(axis=1) - 2 + (len(calls) > 1) * 1e-3 * np.sin(40 * z[:, 1])
        return np.column_stack([almost_linear, z[:, 0] - 1 + rng.normal(0, 0.5, len(z))])

    calls, rng = [], np.random.default_rng(0)
    course = drive(system, 6, refit="never", noise=(0.0, 0.5), budget=40)
    assert np.mean(np.abs(course.state["surrogates"][0]["gaussian-process"]["errors"]) > 3) > 0.2
    assert not course.warns("mispredicts")


def history_of(half_width):
    return [Checkpoint(n, Interval.around(0.5, half_width(n))) for n in RUNS]


RUNS = (100, 125, 150, 200)


def test_the_runs_still_needed_follow_the_rate_so_far():
    history = history_of(lambda runs: 400 / runs**2)
    assert convergence.runs_needed(history, history[-1], 0.0025) == pytest.approx(200, abs=1)
    assert [*diagnostics.stalled(history, history[-1], 0.0025)] == []


def test_a_stalled_interval_is_reported():
    history = history_of(lambda runs: 0.02)
    (warning,) = map(str, diagnostics.stalled(history, history[-1], 0.01))
    assert "stalled" in warning and "more simulations" in warning


def test_nothing_is_factorised_on_the_device(monkeypatch):
    """CUDA's factorisations load on first use, which fails in two threads at once."""
    for name in dir(torch.linalg):
        if re.match("cholesky|inv|solve|lu|ldl|qr|svd|eig|lstsq|pinv|s?logdet|det", name):
            monkeypatch.setattr(torch.linalg, name, None)
    for name in ("cholesky", "cholesky_solve", "cholesky_inverse", "inverse", "triangular_solve"):
        monkeypatch.setattr(torch, name, None)
    assert drive(curved, 2, device="cpu:0").holds(ndtr(-2))
