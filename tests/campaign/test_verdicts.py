"""A campaign with a target stops on a verdict, and on no wrong one."""

import numpy as np
import pytest
from campaign.harness import INPUTS, TRUTH, Model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pfgp_hpc
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Options
from pfgp_hpc.learning.direct.monte_carlo import binomial_interval
from pfgp_hpc.learning.goals import verdict

BATCH = {"sampling": {"batch": 8}}


def plane(x):
    return x[0] + x[1]


def judged(model, target, inputs=INPUTS, above=1, **keywords):
    tables = BATCH | {"stop": {"target": target}} | keywords.pop("settings", {})
    return pfgp_hpc.estimate(model, inputs, above=above, settings=tables, **keywords)


@pytest.mark.parametrize(("target", "expected"), [(0.6, "meets"), (0.02, "exceeds")])
def test_a_clear_verdict_comes_first_in_the_summary(target, expected):
    result = judged(plane, target)
    assert (result.verdict, result.stop_reason) == (expected, "target")
    assert result.lower <= TRUTH <= result.upper
    assert not result.lower < target < result.upper
    assert ("does NOT meet" in str(result).splitlines()[0]) == (expected == "exceeds")
    assert result.to_dict()["verdict"] == expected


def test_near_the_target_it_stops_at_the_tolerance_undecided():
    result = judged(plane, TRUTH)
    assert (result.verdict, result.stop_reason) == (None, "tolerance")
    assert str(result).startswith("Undecided: the interval includes the target")


def test_there_is_no_verdict_before_the_final_exploration():
    result = judged(plane, 0.02, max_evaluations=16)
    assert result.lower > 0.02
    assert (result.verdict, result.stop_reason) == (None, "budget")
    assert "Undecided so far" in str(result)


def test_a_finished_campaign_is_judged_with_no_further_run(tmp_path):
    model, keywords = Model(), {"output": 0, "above": 1, "abs_tol": 0.05, "path": tmp_path / "a.h5"}
    plain = pfgp_hpc.estimate(model, INPUTS, settings=BATCH, **keywords)
    assert plain.verdict is None and plain.curve == [] and plain.crossing is None
    for stop, expected in (({"target_index": 2}, "exceeds"), ({"target": 0.9}, "meets")):
        result = pfgp_hpc.estimate(model, INPUTS, settings=BATCH | {"stop": stop}, **keywords)
        assert result.verdict == pfgp_hpc.load(keywords["path"]).verdict == expected
    assert len(model.calls) == plain.evaluations


def test_the_exploration_for_a_verdict_does_not_do_for_the_tolerance(tmp_path):
    inputs, path = [stats.norm()] * 6, tmp_path / "a.h5"
    settings = {"stop": {"target": 0.1}}
    verdict = pfgp_hpc.estimate(np.sum, inputs, above=7, path=path, settings=settings)
    answer = pfgp_hpc.estimate(np.sum, inputs, above=7, path=path)
    assert (verdict.stop_reason, answer.stop_reason) == ("target", "tolerance")
    assert answer.detectable <= 0.11 * answer.estimate < verdict.detectable


def test_a_flat_output_is_never_taken_for_a_safe_design():
    result = judged(lambda x: float(x[0] > 40), 1e-4, above=0.5, max_evaluations=112)
    assert result.verdict is None and result.upper > 0.01


def test_crashes_that_could_be_failures_keep_the_verdict_open():
    result = judged(lambda x: np.nan if x[1] < -1 else x[0], 0.06, above=2, max_evaluations=64)
    assert result.verdict is None and result.lower < 0.06 < result.upper


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_steep_mode_that_the_first_batch_misses_is_not_passed(seed):
    def model(x):
        return max(x[0] - 4.5, 6 * (x[1:].sum() / 7**0.5 - 3.2))

    result = judged(model, 1e-4, [stats.norm()] * 8, above=0, seed=seed)
    assert result.verdict == "exceeds"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [402, 406, 408])
def test_an_early_excess_leaves_room_for_a_jump_that_no_run_has_shown(seed):
    def model(x):
        return 0.4 * x[:3].sum() + 3.0 * (x[3] - 0.5 * x[4] > 3.2)

    sampling = {"sampling": {"batch": 16, "seed": seed}}
    result = judged(model, 3e-4, [stats.norm()] * 6, above=2.1, settings=sampling)
    jump = stats.norm.sf(3.2 / 1.25**0.5)
    truth = stats.norm.sf(np.array([2.1, -0.9]) / 0.48**0.5) @ [1 - jump, jump]
    assert result.verdict == "exceeds" and result.lower <= truth <= result.upper


@pytest.mark.parametrize("method", ["monte-carlo", "qmc"])
def test_counting_gives_a_verdict_from_few_runs(method):
    result = judged(plane, 0.02, settings={"sampling": {"method": method}})
    assert result.verdict == "exceeds" and result.evaluations <= 128


@pytest.mark.parametrize("target", [0.3, 0.01])
def test_looking_after_every_batch_errs_less_often_than_alpha(target):
    """At the worst truth, which is the target itself: the exact chance of each verdict."""
    options, errors = Options(target=target), {"meets": 0.0, "exceeds": 0.0}
    alive, runs = np.ones(1), 0
    while alive.sum() > 1e-4:
        more = max(64 - runs, runs // 4)
        alive = np.convolve(alive, stats.binom.pmf(np.arange(min(more, 2000) + 1), more, target))
        runs += more
        for hits in np.flatnonzero(alive > 1e-9):
            interval = binomial_interval(np.arange(runs) < hits, options)
            if stop := verdict.Target(options, target).stop([interval]):
                if stop == "target":
                    errors[verdict.side(interval, target)] += alive[hits]
                alive[hits] = 0
    assert 0.005 < max(errors.values()) < 0.025


chances = st.floats(1e-12, 1)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(chances, min_size=3, max_size=3), chances)
def test_room_for_a_missed_region_never_undoes_a_verdict(figures, target):
    lower, estimate, upper = sorted(figures)
    interval, criterion = Interval(estimate, lower, upper), verdict.Target(Options(), target)
    early, final = (criterion.verdict([interval], is_final=each) for each in (False, True))
    assert early in (None, final)
    if final == "meets":
        assert upper + criterion.room(interval) <= target
