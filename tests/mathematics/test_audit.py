import json
import re

import numpy as np
import pytest
from mathematics.driving import Normals, drive
from scipy.special import ndtr

from pfgp_hpc.analysis.audit import Auditor, AuditPlan, judge
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Options
from pfgp_hpc.learning.training import restore

REPEATS, RUNS = 100, 500


@pytest.fixture(autouse=True)
def fewer_nodes(monkeypatch):
    monkeypatch.setattr("pfgp_hpc.analysis.audit.AUDIT_NODES", 2**13)


def audits(seen, real):
    """Audit, on the `real` limit state, a campaign that ran on the `seen` one."""
    course = drive(seen, 2)
    posterior = restore(Normals(2), Options(), course.evidence, course.state)
    auditor = Auditor(posterior, 2, Options())
    plans = (auditor.plans(RUNS, seed)[0] for seed in range(REPEATS))
    return [judge(p, real(p.points)[:, None], Options(), course.last.interval) for p in plans]


def share(verdicts, test):
    return np.mean([test(verdict) for verdict in verdicts])


@pytest.mark.parametrize("distance", [1.0, 2.7, 5.0])
@pytest.mark.slow
def test_it_keeps_its_confidence_and_flags_a_denied_region(distance):
    def one_side(z):
        return (z[:, 0] - distance) * (2 + np.sin(z[:, 1]))

    def both_sides(z):
        return np.abs(z[:, 0]) - distance

    good, denied, truth = audits(one_side, one_side), audits(one_side, both_sides), ndtr(-distance)
    assert share(good, lambda v: v.interval.lower <= truth <= v.interval.upper) >= 0.95
    assert share(good, lambda v: v.agrees) >= 0.95
    assert share(denied, lambda v: v.interval.lower <= 2 * truth <= v.interval.upper) >= 0.95
    assert share(denied, lambda v: v.agrees is False and "DISAGREES" in v.sentence) >= 0.9
    assert share(denied, lambda v: v.interval.estimate) == pytest.approx(2 * truth, rel=0.15)
    assert np.median([v.interval.upper for v in good]) < 1.3 * truth
    assert 3 / RUNS < good[0].detectable < 8 / RUNS


def test_crashes_are_counted_both_ways_and_a_plan_survives_json():
    course = drive(lambda z: z[:, 0] - 1, 2)
    posterior = restore(Normals(2), Options(), course.evidence, course.state)
    plan = Auditor(posterior, 2, Options()).plans(2000, 0)[0]
    g = np.where(plan.points[:, :1] < -1, np.nan, plan.points[:, :1] - 1)
    plan = AuditPlan.from_json(json.loads(json.dumps(plan.to_json())))
    interval = judge(plan, g, Options(), course.last.interval).interval
    assert 0.14 < interval.lower < ndtr(-1) < 2 * ndtr(-1) < interval.upper < 0.38


@pytest.mark.parametrize("target", [None, 0.03])
def test_an_audit_that_could_not_have_seen_much_does_not_agree_and_says_what_would(target):
    course = drive(lambda z: z[:, 0] - 2, 2)
    posterior = restore(Normals(2), Options(), course.evidence, course.state)

    def audit(runs):
        plan = Auditor(posterior, 2, Options()).plans(runs, 0)[0]
        return judge(plan, plan.points[:, :1] - 2, Options(target=target), course.last.interval)

    small = audit(20)
    assert small.agrees is None and "too small" in small.sentence and "agrees" not in small.sentence
    runs = int(re.search(r"a new audit of (\d+) simulations", small.sentence)[1])
    enough = audit(runs)
    assert enough.agrees is True and audit(runs * 3 // 4).agrees is None
    # A target must hold whatever the shape of a missed region.
    assert enough.detectable <= (target or 1)


def test_a_plan_of_format_1_is_judged_without_its_heaviest_points():
    stored = {"points": [[0.0]] * 4, "weights": [1.0, 0.1, 0.1, 2.0], "chances": [1, 1, 0, 0]}
    stored |= {
        "heaviest": 2.5,
        "heaviest_inside": 0.5,
        "inside": 0.2,
        "inside_error": 0,
        "width": 2,
    }
    g, campaign = np.array([[1.0], [1], [-1], [-1]]), Interval(0.4, 0.3, 0.5)
    assert judge(AuditPlan.from_json(stored), g, Options(), campaign).interval.estimate == 0.45
