"""A surrogate that rests on cheaper levels, against the formulas of co-Kriging."""

import numpy as np
import pytest
from mathematics.driving import Normals

from pfgp_hpc.core import Options
from pfgp_hpc.numerics.coordinates import Coordinates, WithCovariates
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.gp.transform import OutputTransform
from pfgp_hpc.surrogates.hierarchical import Hierarchical, LowFidelity
from pfgp_hpc.surrogates.selection import Selection

PLAIN = Coordinates(Normals(2))


def process(points, g, covariates=0, variance=1.0):
    prior = Prior(kernel="matern52", lengths=(1.5, 1.5), covariates=covariates, variance=variance)
    coordinates = WithCovariates(PLAIN, covariates, None) if covariates else PLAIN
    return GaussianProcess(
        coordinates=coordinates,
        hyperparameters=Hyperparameters(prior=prior, transform=OutputTransform(bend=1e-9)),
        posterior=Posterior.of(prior, coordinates(points), g, np.zeros(len(g))),
    )


def above(cheaper, level, points, g):
    low_fidelity = LowFidelity.over(points, level, cheaper)
    return Hierarchical(
        process(low_fidelity.beside(points), g, len(low_fidelity.chain), 1e-6), low_fidelity
    )


def test_the_covariates_term_is_the_stated_covariance():
    rng = np.random.default_rng(0)
    x, y, new = rng.normal(size=(20, 4)), rng.normal(size=20), rng.normal(size=(5, 4))
    prior = Prior(kernel="squared-exponential", lengths=(1.0, 1.0), covariates=2)

    def k(a, b):
        return np.exp(-((a[:2] - b[:2]) ** 2).sum() / 2) + 1 + a[2:] @ b[2:]

    among, cross = (np.array([[k(a, b) for b in x] for a in rows]) for rows in (x, new))
    weights = np.linalg.solve(among + 1e-3 * np.eye(20), cross.T)
    mean, variance = Posterior.of(prior, x, y, np.full(20, 1e-3)).predict(new)
    assert mean == pytest.approx(y @ weights, abs=1e-5)
    assert variance == pytest.approx([k(a, a) for a in new] - (cross * weights.T).sum(axis=1))


def test_each_levels_uncertainty_is_passed_on_times_its_factor():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(40, 2)), rng.normal(size=(6, 2))
    coarse = np.sin(2 * x).sum(axis=1)
    middle = 2 * coarse + np.cos(x[:, 0])
    cheapest = process(x, coarse)
    low_fidelity = LowFidelity.over(x[:20], 2, cheapest)
    second = Hierarchical(process(low_fidelity.beside(x[:20]), middle[:20], 1), low_fidelity)
    # As in Richardson's extrapolation.
    full = above(second, 1, x[:10], 1.5 * middle[:10] - 0.5 * coarse[:10])

    assert full.levels == (2, 1)
    assert full.mean(new) == pytest.approx(
        1.5 * second.mean(new) - 0.5 * cheapest.mean(new), abs=1e-3
    )
    step = np.array([0, 0, low_fidelity.scale.spread**-1])
    factor = (second.inner.mean(low_fidelity.beside(new) + step) - second.mean(new))[0]
    parts = full.covariances(new)
    assert parts[1] == pytest.approx(1.5**2 * second.covariances(new)[0], rel=5e-3)
    assert parts[2] == pytest.approx((1.5 * factor - 0.5) ** 2 * cheapest.covariance(new), rel=5e-3)
    assert full.predict(new)[1] ** 2 == pytest.approx(full.covariance(new).diagonal(), rel=1e-4)


def test_gradients_are_data_on_top_of_a_cheaper_level():
    def cheap(x):
        return np.sin(2 * x[:, 0]) + x[:, 1]

    def full(x):
        return 2 * cheap(x) + np.sin(x[:, 0] + x[:, 1])

    many, few, new = np.split(np.random.default_rng(0).uniform(-2, 2, (416, 2)), [200, 216])
    low_fidelity = LowFidelity.over(few, 1, process(many, cheap(many)))
    selection = Selection(low_fidelity.coordinates(PLAIN), Options(), 0)
    gradients = np.transpose([full(few + h) - full(few - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    errors = []
    for given in (None, gradients):
        data = low_fidelity.beside(few), full(few), {}
        inner, _ = selection.train(*data, fresh=16, hurry=False, gradients=given)
        predicted = inner.inverse_transform(Hierarchical(inner, low_fidelity).mean(new))
        errors.append(np.abs(predicted - full(new)).mean())
    assert errors[1] < errors[0] / 3
