"""The finish by importance sampling."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from mathematics.driving import Normals, drive, evidence_of
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Interval
from pfgp_hpc.learning import diagnostics, finish
from pfgp_hpc.learning.standing import SAMPLING_ALPHA_SHARE, Standing
from pfgp_hpc.learning.state import Checkpoint, Draw, Sampling
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.reliability import control_variate
from pfgp_hpc.reliability.control_variate import Guide, Tally
from pfgp_hpc.reliability.intervals import Bounds
from pfgp_hpc.reliability.mixture import Mixture
from pfgp_hpc.reliability.system import Event

TRUTH = ndtr(-1.5)  # of z[0] > 1.5


@dataclass
class Askew:
    """A surrogate whose boundary is shifted and tilted, and which may not know it."""

    std: float

    def sweep(self, nodes, certain, cache):
        return (nodes[:, 0] + 0.2 * nodes[:, 1] - 1.7) / self.std, None


def sample(std, count, rng):
    events, plain = [Event(conditions=(Askew(std),))], Mixture.standard(2)
    return control_variate.draw(events, plain, count=count, nodes=2**14, defensive=0.1, rng=rng)


@pytest.mark.parametrize("std", [0.12, 0.3, 1.0])
def test_stopping_at_the_first_narrow_interval_keeps_the_confidence_with_a_wrong_guide(std):
    rng, stops = np.random.default_rng(0), []
    for _ in range(60):
        drawn, tally = sample(std, 2048, rng), Tally()
        for part in np.split(np.arange(2048), 128):
            failed = drawn.points[part, 0] > 1.5
            tally = tally.add(
                drawn.guides[0], drawn.weights[part], drawn.predicted[0, part], failed
            )
            interval = tally.interval(SAMPLING_ALPHA_SHARE * 0.05)
            if tally.runs >= tuning.FEWEST_SAMPLED and interval.half_width < 0.15 * TRUTH:
                break
        stops.append(interval)
    assert np.mean([each.lower < TRUTH < each.upper for each in stops]) >= 0.95
    assert np.mean([each.estimate for each in stops]) == pytest.approx(TRUTH, rel=0.03)
    assert np.median([each.half_width for each in stops]) < 0.15 * TRUTH


@pytest.mark.parametrize("std", [1e-3, 1e-300])
def test_no_node_is_drawn_twice_however_few_are_in_doubt(std):
    drawn = sample(std, 500, np.random.default_rng(0))
    assert len(np.unique(drawn.points, axis=0)) == 500 and np.isfinite(drawn.weights).all()


def test_an_interval_has_a_width_before_any_run_is_misclassified():
    guide, right = Guide(region=0.5, region_variance=0, doubtful_weight=1), np.zeros(100, bool)
    interval = Tally().add(guide, np.ones(100), right, right).interval(0.05)
    assert interval.upper - 0.5 == pytest.approx(3 / 100, rel=0.02)  # the rule of three


def test_results_are_counted_in_turn_and_under_both_crash_policies():
    points, guide = np.eye(4), Guide(region=0.0, region_variance=0.0, doubtful_weight=0.0)
    draws = [
        Draw(rows=0, point=tuple(p), weight=1, predicted=(False,), guides=(guide,)) for p in points
    ]
    events = [Event(conditions=(), crash_fails=each) for each in (False, True)]
    evidence = evidence_of(points[:3], [np.nan, 1.0, -1.0], ["sample"] * 3)

    def count(sampling, *pending):
        given = replace(evidence, pending=np.isin(range(3), pending))
        return finish.count_results(sampling, events, given, Coordinates(Normals(4)))

    early = count(Sampling(draws=tuple(draws)), 1)
    assert ([each.runs for each in early.tallies], len(early.draws)) == ([1, 1], 3)
    late = count(early)  # The last draw was never sent.
    assert ([(each.runs, each.total) for each in late.tallies], late.draws) == (
        [(3, 1), (3, 2)],
        (),
    )


def test_draws_from_before_a_region_was_found_are_not_counted():
    sampling = Sampling(tallies=(Tally(runs=50),), lowest_upper=0.1)
    assert finish.unless_outdated(sampling, 0.09) == sampling
    assert finish.unless_outdated(sampling, 0.11) == Sampling(tallies=(Tally(),))


def test_intervals_that_contradict_each_other_are_spanned_and_reported():
    standing = Standing(
        bounds=Bounds(integral=None, variance_points=None, alpha=0.05, by_method={}),
        credible=Checkpoint(200, Interval(0.1, 0.099, 0.101)),
        history=(),
        has_failure=True,
        tally=Tally(runs=100, shares=100, total=20, squares=0.01),
    )
    assert (standing.interval.lower, standing.interval.estimate) == (0.099, 0.2)
    assert "contradicts" in diagnostics.contradiction_warnings(standing)[0]


def test_a_campaign_whose_surrogate_stalls_finishes_by_sampling_and_resumes_alike():
    def scrambled(z):
        return np.sin(1e5 * z.sum(axis=1)) - 0.5

    settings = {"batch": 32, "budget": 384, "refit": "never", "rel_tol": 0.45}
    course, restarted = (drive(scrambled, 2, forgetful=each, **settings) for each in (False, True))
    assert course.last.stop == "tolerance" and course.last.is_sampled
    assert course.holds(1 / 3)
    assert course.last == restarted.last
    assert np.array_equal(course.evidence.points, restarted.evidence.points)
