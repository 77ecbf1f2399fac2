"""The finish by importance sampling."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from mathematics.driving import Normals, drive, evidence_of
from scipy.special import ndtr

from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Options
from pfgp_hpc.learning.build import build_method
from pfgp_hpc.learning.convergence import Checkpoint
from pfgp_hpc.learning.estimate import FEWEST_SAMPLED, SAMPLING_ALPHA_SHARE, PolicyEstimate
from pfgp_hpc.learning.rules.sampling import Draw, Sampling, _as_trusted, tallied
from pfgp_hpc.learning.state import Memory, State
from pfgp_hpc.reliability import control_variate
from pfgp_hpc.reliability.control_variate import Control, Tally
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
def test_stopping_at_the_first_narrow_interval_keeps_the_confidence_with_a_wrong_control(std):
    rng, stops = np.random.default_rng(0), []
    for _ in range(60):
        drawn, tally = sample(std, 2048, rng), Tally()
        for part in np.split(np.arange(2048), 128):
            failed = drawn.points[part, 0] > 1.5
            tally = tally.add(
                drawn.controls[0], drawn.weights[part], drawn.predicted[0, part], failed
            )
            interval = tally.interval(SAMPLING_ALPHA_SHARE * 0.05)
            if tally.runs >= FEWEST_SAMPLED and interval.half_width < 0.15 * TRUTH:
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
    control, right = Control(region=0.5, region_variance=0, doubtful_weight=1), np.zeros(100, bool)
    interval = Tally().add(control, np.ones(100), right, right).interval(0.05)
    assert interval.upper - 0.5 == pytest.approx(3 / 100, rel=0.02)  # the rule of three


def test_results_are_counted_in_turn_and_under_both_crash_policies():
    points, control = (
        np.zeros((4, 2)),
        Control(region=0.0, region_variance=0.0, doubtful_weight=0.0),
    )
    draws = [
        Draw(id=each, weight=1, predicted=(False,), controls=(control,)) for each in (7, 8, 9, 10)
    ]
    events = [Event(conditions=(), crash_fails=each) for each in (False, True)]
    evidence = evidence_of(points[:3], [np.nan, 1.0, -1.0], ["sample"] * 3, [7, 8, 9])

    def count(sampling, *pending):
        given = replace(evidence, pending=np.isin(range(3), pending))
        return tallied(sampling, events, given)

    early = count(Sampling(draws=tuple(draws)), 1)
    assert ([each.runs for each in early.tallies], len(early.draws)) == ([1, 1], 3)
    late = count(early)  # The last draw was never sent.
    assert ([(each.runs, each.total) for each in late.tallies], late.draws) == (
        [(3, 1), (3, 2)],
        (),
    )


def step_after(sampling):
    """Of a campaign whose surrogate is sure that the probability is Phi(-1), or 0.159."""
    points = 1.5 * np.random.default_rng(0).standard_normal((32, 2))
    state = State(memories={"": Memory(rules={"sampling": sampling})})
    return build_method(Normals(2), Options()).step(evidence_of(points, points[:, 0] - 1), state, 0)


@pytest.mark.parametrize(("lowest_upper", "kept"), [(0.17, 20), (0.15, 0)])
def test_draws_from_before_a_region_was_found_are_not_counted(lowest_upper, kept):
    step = step_after(Sampling(tallies=(Tally(runs=20),), lowest_upper=lowest_upper))
    assert step.state.memories[""].rules["sampling"].tallies == (Tally(runs=kept),)


def test_intervals_that_contradict_each_other_are_spanned_and_reported():
    tally = Tally(runs=100, shares=100, total=30, squares=0.01)
    found = step_after(Sampling(tallies=(tally,))).assessment
    assert found.interval.estimate == 0.3 and 0.15 < found.interval.lower < ndtr(-1)
    assert "contradicts" in found.warnings[0]


@pytest.mark.parametrize(("sampled", "share"), [(0.3, 2), (ndtr(-1), 1e6)])
def test_a_surrogate_that_the_draws_contradict_cannot_outweigh_them(sampled, share):
    own = Interval.around(ndtr(-1), 0.001)
    found = PolicyEstimate(
        bounds=SimpleNamespace(alpha=0.05),
        credible=Checkpoint(200, own),
        history=(),
        has_failure=True,
        tally=Tally(runs=100, shares=200, total=200 * sampled, squares=0.04),
        interval=own,
    )
    sure = Control(region=own.estimate, region_variance=0, doubtful_weight=0, share=1e6)
    assert _as_trusted(sure, found).share == share


def test_a_campaign_whose_surrogate_stalls_finishes_by_sampling_and_resumes_alike():
    def scrambled(z):
        return np.sin(1e5 * z.sum(axis=1)) - 0.5

    settings = {"batch": 32, "budget": 512, "refit": "never", "rel_tol": 0.5}
    course, restarted = (drive(scrambled, 2, forgetful=each, **settings) for each in (False, True))
    assert course.last.stop == "tolerance" and course.last.is_sampled
    assert course.holds(1 / 3)
    assert course.last == restarted.last
    assert np.array_equal(course.evidence.points, restarted.evidence.points)
