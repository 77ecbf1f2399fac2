from dataclasses import replace

import numpy as np
import pytest
from mathematics.driving import Normals, drive, evidence_of, first_step
from scipy import stats
from scipy.signal import fftconvolve
from scipy.special import ndtr
from scipy.stats import binom, binomtest

import pfgp_hpc
from pfgp_hpc.core import Options
from pfgp_hpc.learning.direct.monte_carlo import BINOMIAL_ALPHA_SHARE, MonteCarlo, binomial_interval
from pfgp_hpc.learning.goals.precision import Tolerance

ALPHA = 0.05 * BINOMIAL_ALPHA_SHARE


def plane(z):
    return z.sum(axis=1) / np.sqrt(z.shape[1]) - 1


def test_monte_carlo_gives_clopper_and_pearsons_interval():
    course = drive(plane, 3, method="monte-carlo", budget=500)
    expected = binomtest(int((course.evidence.limit_states >= 0).sum()), 500).proportion_ci(
        1 - ALPHA
    )
    assert (course.last.interval.lower, course.last.interval.upper) == pytest.approx(expected)


def worst_miss(options):
    """Exactly: the chance that the interval at the stop misses, at the worst of many truths."""
    learner, truths = (
        MonteCarlo(Normals(1), Tolerance(options)),
        np.linspace(0.3, 0.98, 200)[:, None],
    )
    going, runs, missed = np.ones((len(truths), 1)), 0, 0.0  # by the number of failures so far
    while going.sum() > 1e-5:
        more = learner._next_size(runs) - runs
        going = fftconvolve(going, binom.pmf(np.arange(more + 1), more, truths), axes=1)
        runs += more
        for hits in np.flatnonzero(going.max(axis=0) > 1e-12):
            interval = binomial_interval(np.arange(runs) < hits, options)
            if Tolerance(options).stop([interval]):
                is_outside = (truths < interval.lower) | (truths > interval.upper)
                missed += going[:, hits] * is_outside[:, 0]
                going[:, hits] = 0
    return missed.max()


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.999])
@pytest.mark.parametrize("tolerance", [{"rel_tol": 0.1}, {"rel_tol": None, "abs_tol": 0.03}])
def test_monte_carlo_keeps_its_confidence_although_it_stops_on_the_interval(confidence, tolerance):
    assert (
        worst_miss(Options(method="monte-carlo", confidence=confidence, **tolerance))
        <= 1 - confidence
    )


def test_it_would_not_without_the_allowance(monkeypatch):
    monkeypatch.setattr("pfgp_hpc.learning.direct.monte_carlo.BINOMIAL_ALPHA_SHARE", 1.0)
    assert worst_miss(Options(method="monte-carlo")) > 0.055


def test_qmc_counts_on_qmcpys_net_with_every_replicate_balanced():
    shares = ndtr(drive(plane, 3, method="qmc", rel_tol=0, budget=256).evidence.points)
    strata = np.sort((16 * shares).astype(int).reshape(16, 16, 3), axis=0)
    assert (strata == np.arange(16)[:, None, None]).all()


@pytest.mark.parametrize("method", ["monte-carlo", "qmc"])
@pytest.mark.parametrize(
    "laws",
    [[stats.beta(0.1, 0.1), stats.norm()], [stats.gamma(0.05, loc=1)], [stats.beta(2, 0.1)] * 2],
)
def test_runs_that_round_onto_an_inputs_bound_are_counted(method, laws):
    settings, threshold = {"sampling": {"method": method}}, laws[0].mean()
    result = pfgp_hpc.estimate(
        lambda x: x[0], laws, above=threshold, rel_tol=0, max_evaluations=256, settings=settings
    )
    assert result.estimate == np.mean(result.inputs[:, 0] > threshold)
    assert (
        result.upper - result.lower < 0.16 and result.lower < laws[0].sf(threshold) < result.upper
    )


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
    assert course.last.interval.upper == pytest.approx(1 - (ALPHA / 2) ** (1 / 256))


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
