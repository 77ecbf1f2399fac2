"""The reduction of many inputs, and what is built on it."""

import numpy as np
import pytest
from mathematics.driving import Normals
from scipy import stats
from scipy.special import ndtr

import pfgp_hpc
from pfgp_hpc.core import Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.reliability.integration import Nodes
from pfgp_hpc.reliability.intervals import bound
from pfgp_hpc.reliability.system import Event
from pfgp_hpc.surrogates.gp.derivatives import GradientEnhanced
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate
from pfgp_hpc.surrogates.reduction.subspace import Subspace
from pfgp_hpc.surrogates.selection import Selection


def test_the_trend_in_the_rest_is_the_stated_covariance():
    rng = np.random.default_rng(0)
    x, y, new = rng.normal(size=(40, 9)), rng.normal(size=40), rng.normal(size=(7, 9))
    terms = {"linear": 0.3, "rest_linear": 0.2, "rest_quadratic": 0.05, "radial": 0.01}
    prior = Prior(kernel="squared-exponential", lengths=(1.5, 1.5), rest=7, **terms)

    def k(a, b):
        s, near = a[2:] @ b[2:], np.exp(-((a[:2] - b[:2]) ** 2).sum() / 4.5)
        radial = (a[2:] @ a[2:]) * (b[2:] @ b[2:])
        return near + 1 + 0.15 * a[:2] @ b[:2] + 0.2 * s + 0.05 * s**2 + 0.01 * radial

    among, cross = (np.array([[k(a, b) for b in x] for a in rows]) for rows in (x, new))
    weights = np.linalg.solve(among + 1e-3 * np.eye(40), cross.T)
    mean, variance = Posterior.of(prior, x, y, np.full(40, 1e-3)).predict(new)
    assert mean == pytest.approx(y @ weights, rel=1e-6)
    assert variance == pytest.approx([k(a, a) for a in new] - (cross * weights.T).sum(axis=1))


def test_inputs_that_matter_only_together_are_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(256, 200))
    found = Subspace.of_values(x, x[:, 5] * x[:, 70] + x[:, 199] / 2, rng)
    assert {5, 70, 199} <= set(found.columns)


def test_gradients_give_their_directions_and_no_others():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(300, 2)))[0].T
    found = np.array(Subspace.of_gradients(rng.normal(size=(16, 2)) @ directions).directions)
    assert np.linalg.svd(found @ directions.T)[1] == pytest.approx([1, 1], abs=1e-5)
    assert len(found) == 2


def test_slopes_make_a_better_process_and_wrong_ones_are_left_out():
    rng = np.random.default_rng(0)
    points, new = rng.normal(size=(24, 3)), rng.normal(size=(200, 3))
    errors = {}
    for factor in (np.nan, 1.0, -1.0):
        selection = Selection(Coordinates(Normals(3)), Options(), 0)
        g, gradients = np.sin(points).sum(axis=1), factor * np.cos(points)
        process, _ = selection.train(points, g, {}, fresh=24, hurry=False, gradients=gradients)
        assert isinstance(process, GradientEnhanced) == (factor == 1)
        predicted = process.inverse_transform(process.mean(new))
        errors[factor] = np.abs(predicted - np.sin(new).sum(axis=1)).mean()
    assert errors[1.0] < errors[-1.0] / 2


class Valley(Surrogate):
    """Known exactly. It fails with a probability of 6.6206e-6 in any dimension."""

    def predict(self, points):
        g = points.sum(axis=1) / points.shape[1] ** 0.5 - 1.25 * (points[:, 0] - points[:, 1]) ** 2
        return g - 4, np.full(len(points), 1e-5)

    def covariance(self, points):
        return 1e-10 * np.eye(len(points))

    def leave_one_out(self):
        return LeaveOneOut(np.zeros(1), np.zeros(1), np.ones(1))


@pytest.mark.parametrize("dimension", [24, 100])
def test_a_density_that_is_fitted_to_nodes_is_not_biased_by_them(dimension, monkeypatch):
    monkeypatch.setattr("pfgp_hpc.reliability.integration.NODE_LIMIT_POWERS", (14, 14))
    event, errors = Event(conditions=(Valley(),)), []
    for seed in range(6):
        options = Options(seed=seed, rel_tol=1e-3)
        integral = bound(event, Nodes(dimension, options), options, 50).integral
        errors.append((integral.estimate - 6.6206e-6) / integral.standard_error)
    assert abs(np.mean(errors)) < 1.3


@pytest.mark.slow
def test_a_few_large_inputs_and_many_small_ones_that_add_up(tmp_path):
    def model(x):
        return x[0] - x[1] + 0.05 * x[2:].sum()

    truth, inputs = ndtr(-4.5 / np.sqrt(2 + 0.05**2 * 78)), [stats.norm()] * 80
    keys = {"above": 4.5, "settings": {"sampling": {"batch": 32}}}
    whole = pfgp_hpc.estimate(model, inputs, **keys)
    assert whole.stop_reason == "tolerance" and whole.evaluations <= 256
    assert ((whole.history["lower"] <= truth) & (truth <= whole.history["upper"])).all()

    pfgp_hpc.estimate(model, inputs, path=tmp_path / "a.h5", max_evaluations=96, **keys)
    resumed = pfgp_hpc.estimate(model, inputs, path=tmp_path / "a.h5", **keys)
    assert (resumed.estimate, resumed.upper) == (whole.estimate, whole.upper)
