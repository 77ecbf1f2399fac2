import os
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_operator import to_linear_operator
from mathematics.driving import Normals
from numpy.testing import assert_allclose
from scipy.special import ndtr

from pfgp_hpc.core import Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import serial_libraries
from pfgp_hpc.surrogates.gp.kernels import KERNELS
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.sweep import Sweep, in_least_precision
from pfgp_hpc.surrogates.gp.trainer import GaussianProcessTrainer
from pfgp_hpc.tuning import JITTER

CERTAIN = 6.0
quick = settings(max_examples=20, deadline=None, derandomize=True)


def prior_with(kernel="matern52"):
    lengths = (0.7, 1.3, 2.0)
    return Prior(kernel=kernel, lengths=lengths, mean=0.4, variance=1.7, linear=0.3, quadratic=0.1)


def data(count, seed=0):
    x = np.random.default_rng(seed).standard_normal((count, 3))
    return x, np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] / 2, np.full(count, 1e-4)


def gpytorchs(name):
    nu = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}.get(name)
    kernel = (gpytorch.kernels.MaternKernel(nu) if nu else gpytorch.kernels.RBFKernel()).double()
    kernel.lengthscale = torch.ones((), dtype=torch.float64)
    return kernel


class Reference(gpytorch.models.ExactGP):
    def __init__(self, prior, x, y, noise):
        noise = torch.tensor(noise + JITTER * prior.diagonal(x))
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
        super().__init__(torch.tensor(x), torch.tensor(y), likelihood)
        self.prior, self.kernel = prior, gpytorchs(prior.kernel)

    def forward(self, x):
        prior, t = self.prior, x @ x.T / x.shape[1]
        stationary = self.kernel(x / torch.tensor(prior.lengths, dtype=x.dtype)).to_dense()
        trend = prior.constant + prior.linear * t + prior.quadratic * t**2
        mean = torch.full((len(x),), prior.mean, dtype=x.dtype)
        return gpytorch.distributions.MultivariateNormal(
            mean, to_linear_operator(prior.variance * stationary + trend)
        )


@pytest.mark.parametrize("kernel", KERNELS)
def test_predictions_equal_gpytorchs(kernel):
    prior, at = prior_with(kernel), data(200, seed=1)[0]
    posterior = Posterior.of(prior, *data(600))  # More than one block of rows.
    with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
        expected = Reference(prior, *data(600)).eval()(torch.tensor(at))
        mean, variance = posterior.predict(at)
        assert_allclose(mean, expected.mean, atol=1e-6)
        assert_allclose(variance, expected.variance, atol=1e-6)
        assert_allclose(posterior.covariance(at), expected.covariance_matrix, atol=1e-6)


@quick
@given(st.lists(st.integers(1, 70), min_size=2, max_size=5))
def test_block_updates_equal_a_full_recomputation(sizes):
    columns, at = data(sum(sizes)), data(50, seed=1)[0]
    blocks = list(zip(*(np.split(each, np.cumsum(sizes)[:-1]) for each in columns), strict=True))
    updated = Posterior.of(prior_with(), *blocks[0])
    for block in blocks[1:]:
        updated = updated.extend(*block)
    x, y, noise = columns
    covariance = prior_with().covariance(x, x) + np.diag(noise + JITTER * prior_with().diagonal(x))
    cross = prior_with().covariance(at, x)
    mean = 0.4 + cross @ np.linalg.solve(covariance, y - 0.4)
    variance = prior_with().diagonal(at) - (cross * np.linalg.solve(covariance, cross.T).T).sum(1)
    assert_allclose(updated.whitener, np.linalg.inv(np.linalg.cholesky(covariance)), atol=1e-7)
    assert_allclose(updated.predict(at), (mean, variance), atol=1e-8)


def test_the_mean_alone_is_that_of_a_whole_prediction():
    posterior, at = Posterior.of(prior_with(), *data(90)), data(700, seed=1)[0]
    assert np.array_equal(posterior.mean(at), posterior.predict(at)[0])


def test_the_torch_path_for_other_devices_gives_the_same():
    at = data(700, seed=1)[0]
    through_numpy = Posterior.of(prior_with(), *data(90)).predict(at)
    through_torch = Posterior.of(prior_with(), *data(90), device="cpu:0").predict(at)
    assert_allclose(through_torch, through_numpy, atol=1e-10)


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    posterior, at = Posterior.of(prior_with(), *data(90)), data(20_000, seed=1)[0]
    monkeypatch.setattr("pfgp_hpc.surrogates.gp.sweep.NODES_SWEPT_AT_ONCE", 1)

    def on(threads):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(threads))
        return [*posterior.predict(at), Sweep(posterior, at, CERTAIN).scores(posterior)]

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with serial_libraries():
        assert np.array_equal(on(1), on(3))


@quick
@given(
    st.sampled_from(list(KERNELS)),
    st.sampled_from([5, 37, 300]),
    st.lists(st.integers(1, 70), min_size=1, max_size=4),
)
def test_a_sweep_begun_afresh_has_every_digit_of_one_that_was_updated(kernel, first, sizes):
    (x, y, noise), at = data(first + sum(sizes)), data(1001, seed=1)[0]
    with serial_libraries():
        posterior = Posterior.of(prior_with(kernel), x[:first], y[:first], noise[:first])
        held = Sweep(posterior, at, CERTAIN)
        for size in sizes:
            held.scores(posterior)
            new = slice(len(posterior), len(posterior) + size)
            posterior = posterior.extend(x[new], y[new], noise[new])
        afresh = Posterior.empty(prior_with(kernel)).extend(x, y, noise, posterior.ends)
        assert np.array_equal(held.scores(posterior), Sweep(afresh, at, CERTAIN).scores(afresh))


@pytest.mark.parametrize(
    ("kernel", "noise", "precision"),
    [("matern32", 1e-4, "float32"), ("squared-exponential", 1e-10, "float64")],
)
def test_single_precision_is_used_only_where_it_moves_no_probability(kernel, noise, precision):
    x, nodes = data(200)[0], data(2**14, seed=1)[0]
    prior = replace(prior_with(kernel), lengths=(3.0,) * x.shape[1])
    posterior = Posterior.of(prior, x, np.sin(x[:, 0]) + x[:, 1] - 1, np.full(200, noise))
    chosen = in_least_precision(posterior, nodes)
    assert chosen.precision == precision
    exact, used = (ndtr(Sweep(p, nodes, CERTAIN).scores(p)) for p in (posterior, chosen))
    assert np.abs(used - exact).mean() <= 0.01 * np.minimum(exact, 1 - exact).mean()


@pytest.mark.parametrize("shift", [-0.7, 50.0])
def test_a_shifted_process_is_about_the_other_threshold(shift):
    points = np.random.default_rng(0).standard_normal((30, 2))
    g, fresh = np.exp(points.sum(axis=1)) - 2, 2 * points[::-1] + 0.1
    trainer = GaussianProcessTrainer(Coordinates(Normals(2)), Options(), 0)
    process = trainer.train(points, g, None, fresh=30, hurry=False)[0]
    moved = process.shifted(shift)
    (mean, std), (new_mean, new_std) = process.predict(fresh), moved.predict(fresh)
    expected = process.inverse_transform(mean) - shift
    assert_allclose(moved.inverse_transform(new_mean), expected, rtol=1e-6)
    assert_allclose(new_std, std)
    assert_allclose(moved.leave_one_out().values, moved.transform(g - shift), atol=1e-9)


def test_leave_one_out_equals_leaving_one_out():
    x, y, noise = data(30)
    mean, variance = Posterior.of(prior_with(), x, y, noise).leave_one_out()
    expected = Posterior.of(prior_with(), x[1:], y[1:], noise[1:]).predict(x[:1])
    assert_allclose([mean[0], variance[0] - noise[0]], np.ravel(expected), rtol=1e-6)


def test_duplicate_points_without_noise_are_interpolated():
    x, y, _ = data(20)
    posterior = Posterior.of(prior_with(), np.tile(x, (3, 1)), np.tile(y, 3), np.zeros(60))
    assert_allclose(posterior.predict(x)[0], y, atol=1e-5)


@pytest.mark.parametrize("inflation", [1.0, 2.5])
def test_a_sweep_skips_work_and_yet_equals_plain_prediction(inflation, monkeypatch):
    x, _, noise = data(400)
    y, at = 8 * x[:, 0] + np.sin(x[:, 1]) - 6, data(4000, seed=1)[0]
    posterior = Posterior.of(prior_with("squared-exponential"), x[:300], y[:300], noise[:300])
    sweep = Sweep(posterior, at, CERTAIN)
    for start in range(300, 400, 25):
        new = slice(start, start + 25)
        posterior = posterior.extend(x[new], y[new], noise[new])
        assert sweep.can_continue(posterior)
        mean, variance = posterior.predict(at)
        plain = np.clip(mean / np.sqrt(variance) / inflation, -CERTAIN, CERTAIN)
        assert_allclose(
            sweep.scores(posterior, inflation).clip(-CERTAIN, CERTAIN), plain, atol=1e-6
        )
    assert not sweep.can_continue(Posterior.of(posterior.prior, x, y + 1, noise))

    worked, refine = [], Posterior.refine
    monkeypatch.setattr(
        Posterior,
        "refine",
        lambda self, at, *rows: worked.append(len(at)) or refine(self, at, *rows),
    )
    sweep.scores(posterior.extend(*data(1, seed=2)[:1], np.zeros(1), np.full(1, 1e3)), inflation)
    assert 0 < sum(worked) < len(at)
