import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mathematics.driving import Normals, Uniforms
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgError
from scipy.special import ndtr
from scipy.stats import multivariate_normal

from pfgp_hpc.core import Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp import posterior
from pfgp_hpc.surrogates.gp.hyperparameters import Fit, Parameters
from pfgp_hpc.surrogates.gp.likelihood import Likelihood, TrainingSet
from pfgp_hpc.surrogates.gp.trainer import GaussianProcessTrainer
from pfgp_hpc.surrogates.gp.transform import OutputTransform

POINTS = np.random.default_rng(0).standard_normal((60, 2))
FRESH = np.random.default_rng(1).standard_normal((500, 2))


def fit(function, points=POINTS, inputs=Normals, **settings):
    trainer = GaussianProcessTrainer(Coordinates(inputs(points.shape[1])), Options(**settings), 0)
    return trainer.train(points, function(points), None, fresh=len(points), hurry=False)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(bend=st.floats(-12, 12), low=st.floats(-1e3, -1e-3), high=st.floats(1e-3, 1e3))
def test_a_transform_keeps_order_and_sign_and_can_be_undone(bend, low, high):
    transform, g = OutputTransform(low, high, bend, 0.3), np.linspace(2 * low, 2 * high, 101)
    assert (np.diff(transform(g)) > 0).all()
    assert transform(np.zeros(1)) == 0
    assert_allclose(transform.invert(transform(g)), g, atol=1e-6 * (high - low))


@pytest.mark.parametrize("kernel", ["matern12", "matern32", "matern52", "squared-exponential"])
def test_the_loss_is_the_density_of_the_data_and_its_gradient_is_right(kernel):
    x, g = POINTS[:25], np.exp(POINTS[:25, 0]) - 2 + np.sin(POINTS[:25, 1])
    sample = TrainingSet(x=x, skews=np.array([x**2, x**3]) / 5, g=g)
    likelihood = Likelihood(sample)

    def log_density(vector):
        chosen = likelihood.hyperparameters(kernel, Parameters.of(list(vector), 2))
        at = x + np.tensordot(chosen.blend, sample.skews, 1)
        covariance = chosen.prior.covariance(at, at) + chosen.nugget * np.eye(25)
        normal = multivariate_normal(np.full(25, chosen.prior.mean), covariance)
        inward = g.clip(np.sort(g)[:2].mean(), np.sort(g)[-2:].mean())
        return normal.logpdf(chosen.transform(g)) + np.log(chosen.transform.slope(inward)).sum()

    # The nugget and the first blend have flat priors; the bend's is symmetric.
    first = np.array([0.2, -1, -3, -7, 1.5, 0.3, 0.2, 0.1, 0.4])
    second = np.array([0.2, -1, -3, -4, -1.5, 0.9, 0.2, 0.1, 0.4])
    (loss, gradient), (other, _) = (likelihood.loss(kernel, each) for each in (first, second))
    assert loss - other == pytest.approx(log_density(second) - log_density(first), rel=1e-5)
    losses = [
        [likelihood.loss(kernel, first + side * step)[0] for step in 1e-3 * np.eye(9)]
        for side in (1, -1)
    ]
    numerical = np.subtract(*losses) / 2e-3
    assert_allclose(gradient, numerical, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "extras",
    [{"rest": 3, "covariates": 1}, {"rounding": np.linspace(0, 0.3, 25)}, {"g": FRESH[:25] ** 3}],
    ids=["many inputs and a cheaper level", "rounding", "a vector"],
)
def test_the_gradient_is_right_with_every_further_term(extras):
    x = np.random.default_rng(2).standard_normal((25, 6))
    data = {"x": x, "skews": np.array([x**2, x**3]) / 5, "g": np.exp(x[:, 0]) - 2 + x[:, 3]}
    likelihood = Likelihood(TrainingSet(**data | extras))
    vector = np.array(replace(likelihood.start(), log_nugget=-4, bend=-2, bounded_blend=0.3).flat())
    steps = 1e-5 * np.eye(len(vector))
    losses = [[likelihood.loss("matern52", vector + way * h)[0] for h in steps] for way in (1, -1)]
    gradient = likelihood.loss("matern52", vector)[1]
    assert_allclose(gradient, np.subtract(*losses) / 2e-5, atol=1e-5, rtol=1e-5)


def wave(z):
    return np.sin(2 * z[:, 0]) + z[:, 1] - 1


def kink(z):
    return np.abs(z[:, 0]) + np.abs(z[:, 1]) - 1.5


AWKWARD = {
    "tiny": lambda z: 1e-30 * wave(z),
    "huge": lambda z: 1e30 * wave(z),
    "kink": kink,
    "jump": lambda z: np.where(z[:, 0] > 0.5, 3.0, -1.0) + z[:, 1] / 10,
    "a plateau": lambda z: np.maximum(z[:, 0] + z[:, 1], 0) - 0.5,
    "yes or no": lambda z: np.sign(z[:, 0] + z[:, 1] - 0.5),
    "twenty orders of magnitude": lambda z: np.exp(8 * (z[:, 0] + z[:, 1] / 2)) - 100,
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_outputs_are_classified_well(name):
    surrogate, _ = fit(AWKWARD[name])
    assert np.mean((surrogate.scores(FRESH) >= 0) == (AWKWARD[name](FRESH) >= 0)) > 0.92


def test_the_kernel_is_as_smooth_as_the_data():
    assert fit(wave)[0].hyperparameters.prior.kernel == "squared-exponential"
    assert fit(kink)[0].hyperparameters.prior.kernel.startswith("matern")
    assert fit(wave, kernel="matern12")[0].hyperparameters.prior.kernel == "matern12"


def test_bounded_inputs_are_stretched_only_if_the_output_is_steep_at_their_ends():
    assert fit(wave, inputs=Uniforms)[0].hyperparameters.blend[1] > 0.9
    assert fit(lambda z: wave(3 * ndtr(z)), inputs=Uniforms)[0].hyperparameters.blend[1] < 0.1


def test_an_irrelevant_input_gets_a_long_scale():
    lengths = fit(lambda z: np.sin(2 * z[:, 0]))[0].hyperparameters.prior.lengths
    assert lengths[1] > 20 * lengths[0]


def test_duplicate_and_clustered_points_do_no_harm():
    points = np.vstack([POINTS, POINTS[:10], POINTS[0] + 1e-9 * FRESH[:20]])
    surrogate, _ = fit(wave, points)
    assert np.mean((surrogate.scores(FRESH) >= 0) == (wave(FRESH) >= 0)) > 0.99


@pytest.mark.parametrize("value", [-3.0, 0.0, 1e9])
def test_a_constant_output_is_predicted(value):
    surrogate, _ = fit(lambda z: np.full(len(z), value))
    assert_allclose(surrogate.inverse_transform(surrogate.predict(FRESH)[0]), value, atol=1e-6)


@pytest.mark.parametrize(("noise", "level"), [("slight", 0.01), ("learn", 0.3), ((0.3,), 0.3)])
def test_the_noise_level_is_found(noise, level):
    rng = np.random.default_rng(2)
    surrogate, _ = fit(lambda z: wave(z) + rng.normal(0, level, len(z)), FRESH[:150], noise=noise)
    found = math.sqrt(surrogate.noise) / surrogate.hyperparameters.transform.slope(np.zeros(1))[0]
    assert found == pytest.approx(level, rel=0.25)


def test_a_failed_fit_keeps_the_last_good_one(monkeypatch):
    _, good = fit(wave, POINTS[:40])
    monkeypatch.setattr(Likelihood, "maximise", lambda _, *start: Fit(*start, math.inf))
    trainer = GaussianProcessTrainer(Coordinates(Normals(2)), Options(refit="always"), 0)
    surrogate, state = trainer.train(POINTS, wave(POINTS), good, fresh=20, hurry=False)
    assert state.hyperparameters == good.hyperparameters
    assert len(surrogate.posterior) == 60
    assert "could not be fitted" in str(surrogate.warnings[0])


def test_a_first_fit_that_fails_is_told_and_tried_again(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Likelihood, "maximise", lambda _, *start: Fit(*start, math.inf))
        surrogate, state = fit(wave, POINTS[:40], refit="never")
    assert "could not be fitted" in str(surrogate.warnings[0])
    trainer = GaussianProcessTrainer(Coordinates(Normals(2)), Options(refit="never"), 0)
    surrogate, state = trainer.train(POINTS, wave(POINTS), state, fresh=20, hurry=False)
    assert (surrogate.warnings, state.ends) == ((), (60,))


def test_noise_that_is_added_to_make_the_covariance_factorise_is_told(monkeypatch):
    refusals, cholesky = [LinAlgError(), LinAlgError()], posterior.cholesky

    def reluctant(*arguments, **keywords):
        if refusals:
            raise refusals.pop()
        return cholesky(*arguments, **keywords)

    monkeypatch.setattr(posterior, "cholesky", reluctant)
    surrogate, _ = fit(wave)
    assert surrogate.posterior.added_noise > 99 * surrogate.noise
    assert "more noise" in str(surrogate.warnings[0])


@pytest.mark.parametrize(
    ("refit", "runs", "hurry", "fitted_at"),
    [
        ("never", 60, False, 40),
        ("always", 41, False, 41),
        ("auto", 41, False, 40),
        ("auto", 48, False, 48),
        ("auto", 48, True, 40),
        ("auto", 60, True, 60),
    ],
)
def test_when_a_refit_is_due(refit, runs, hurry, fitted_at):
    def plane(z):
        return z[:, 0] - z[:, 1]

    state = fit(plane, POINTS[:40])[1]
    trainer, points = (
        GaussianProcessTrainer(Coordinates(Normals(2)), Options(refit=refit), 0),
        POINTS[:runs],
    )
    _, state = trainer.train(points, plane(points), state, fresh=runs - 40, hurry=hurry)
    assert state.ends[0] == fitted_at
