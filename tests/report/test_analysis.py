"""What the report finds in campaigns whose answers are known."""

import numpy as np
import pytest
from scipy import stats

import pfgp_hpc
from pfgp_hpc.analysis.bands import Band
from pfgp_hpc.analysis.slices import Slice
from pfgp_hpc.analysis.thresholds import threshold_curve
from pfgp_hpc.numerics.parallel import serial_libraries
from pfgp_hpc.reliability.redrawing import decorrelation
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.store import read_record
from pfgp_hpc.surrogates.gp.posterior import Posterior

normal = stats.norm()


@pytest.fixture(autouse=True)
def one_thread():
    with serial_libraries():
        yield


@pytest.fixture
def findings_of(tmp_path):
    def find(model, points, **keywords):
        """Of a campaign with normal inputs that was told the model's outputs at `points`."""
        path = tmp_path / "campaign.h5"
        campaign = pfgp_hpc.Campaign([normal] * points.shape[1], path=path, **keywords)
        campaign.tell(points, model(points))
        campaign.result()
        return Findings(read_record(path))

    return find


def scattered(count, dimension, spread=2.0):
    return spread * normal.ppf(stats.qmc.Sobol(dimension, rng=0).random(count))


def test_a_rare_plane_has_its_ranking_and_design_point(findings_of):
    cosines = np.array([1, -8, 0, 4, 2]) / np.sqrt(85)
    findings = findings_of(lambda x: x @ cosines, scattered(64, 5, 3.0), above=5)
    assert findings.order == [1, 3, 4, 0, 2]
    (found,) = findings.design_points
    assert found.point == pytest.approx(5 * cosines, abs=0.02)


def test_failure_on_both_sides_has_two_regions_and_ranks_first(findings_of):
    findings = findings_of(lambda x: 0.5 * x[:, 0] + x[:, 2] ** 2, scattered(64, 3), above=12)
    assert findings.order == [2, 0, 1]
    points = sorted((each.point for each in findings.design_points), key=lambda point: point[2])
    side = np.sqrt(12 - 0.125)
    assert np.array(points) == pytest.approx(
        np.array([[0.25, 0, -side], [0.25, 0, side]]), abs=0.03
    )
    assert [each.share for each in findings.design_points] == pytest.approx([0.5, 0.5], abs=0.03)


@pytest.mark.parametrize(
    ("join", "expected"), [("any", [[0, 2], [2.5, 0]]), ("all", [[2.5, 2]])], ids=["any", "all"]
)
def test_a_system_has_its_design_points(findings_of, join, expected):
    conditions = [{"output": 0, "above": 2.5}, {"output": 1, "below": -2}]
    findings = findings_of(
        lambda x: x * [1, -1], scattered(32, 2), settings={"failure": {join: conditions}}
    )
    points = [each.point for each in findings.design_points]
    assert np.array(points) == pytest.approx(np.array(expected), abs=0.02)


def test_the_band_holds_the_curve_and_widens_where_nothing_was_run(findings_of):
    # Close together around the threshold's preimage, 1, and far apart elsewhere.
    points = np.append(np.linspace(0.7, 1.3, 13), [-3.5, -2.5, 2.0])[:, None]
    findings = findings_of(
        lambda x: -x[:, 0],
        points,
        below=-1,
        settings={"surrogate": {"kernel": "matern12", "noise": 0.01}},
    )
    shifts, intervals = findings.curve(0)
    thresholds = findings.outputs(0, shifts)
    for threshold, interval in zip(thresholds, intervals, strict=True):
        assert interval.lower <= normal.cdf(threshold) <= interval.upper
    at_job = intervals[np.flatnonzero(shifts == 0)[0]]
    assert at_job.estimate == pytest.approx(findings.interval.estimate, rel=0.01)
    beyond = [each for t, each in zip(thresholds, intervals, strict=True) if t < -2]
    assert beyond
    assert all(each.lower == 0 and each.upper > 0.17 for each in beyond)


def test_the_band_follows_the_surrogates_doubt_within_the_simulated_range(findings_of):
    def model(x):
        return x[:, 0] + 0.3 * np.sin(3 * x[:, 0])

    points = np.append(np.linspace(0.7, 1.3, 13), [-3.5, -2.2, 2.0, 3.0])[:, None]
    findings = findings_of(model, points, above=1, settings={"surrogate": {"kernel": "matern52"}})
    looked, skipped = threshold_curve(
        findings.sample, 0, [0.0, -1.5], findings.evidence, findings.options
    )
    assert skipped.half_width / skipped.estimate > 10 * looked.half_width / looked.estimate


def test_leave_one_out_equals_leaving_one_out(findings_of):
    findings = findings_of(
        lambda x: np.sin(x[:, 0]) + np.exp(x[:, 1] / 3), scattered(32, 2), above=2
    )
    (surrogate,) = findings.sample.posterior.conditions
    whole, others = surrogate.posterior, np.arange(32) != 7
    values, noise = whole.centred + whole.prior.mean, np.full(31, surrogate.noise)
    mean, _ = Posterior.of(whole.prior, whole.x[others], values[others], noise).predict(
        whole.x[[7]]
    )
    found = Band.left_out(surrogate, 2.0)
    assert found.centre[7] == pytest.approx(surrogate.inverse_transform(mean)[0], abs=1e-4)
    assert found.lower[7] < found.centre[7] < found.upper[7]


def test_a_slice_holds_correlated_inputs_at_their_own_values(findings_of):
    correlation = {"kind": "normal", "pairs": [["x1", "x3", 0.7]]}
    findings = findings_of(
        lambda x: x @ [1, 2, 4], scattered(32, 3), above=3, settings={"correlation": correlation}
    )
    through, grid = np.array([0, 0.5, -1]) @ decorrelation(findings.space), np.linspace(-2, 2, 9)
    cut = Slice.of(findings.sample.posterior, findings.space, through, {0: grid})
    assert findings.outputs(0, cut.band(0).centre) == pytest.approx(grid - 3, abs=0.01)
    assert cut.density / cut.density.max() == pytest.approx(
        normal.pdf((grid + 0.7) / 0.51**0.5) / normal.pdf(0.2 / 0.51**0.5)
    )


def test_a_direct_method_counts_its_own_runs_and_not_imported_ones(tmp_path):
    path, settings = tmp_path / "direct.h5", {"sampling": {"method": "qmc", "initial": 4096}}
    campaign = pfgp_hpc.Campaign([normal] * 2, above=1.5, path=path, settings=settings)
    points = np.vstack([campaign.ask(), 5 + scattered(512, 2, 0.1)])
    campaign.tell(points, points[:, 1])
    campaign.result()
    findings = Findings(read_record(path))
    assert findings.order == [1, 0]
    assert findings.ranking.separations[0] < 0.1
    shifts, intervals = findings.curve(0)
    for threshold, interval in zip(findings.outputs(0, shifts), intervals, strict=True):
        assert interval.lower <= normal.sf(threshold) <= interval.upper
