"""The ordinal model, and the estimates that a stochastic model's runs come to."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mathematics.driving import Normals
from scipy import optimize, stats

from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.reliability.weighted_runs import Control, Sums, Uncertain, combined, interval_of
from pfgp_hpc.surrogates.ordinal.classes import Classes
from pfgp_hpc.surrogates.ordinal.likelihood import Likelihood
from pfgp_hpc.surrogates.ordinal.regression import fit

COORDINATES = Coordinates(Normals(2))


def test_the_likelihoods_gradient_is_that_of_its_loss():
    rng = np.random.default_rng(0)
    classes = Classes(rng.normal(size=60))
    likelihood = Likelihood(rng.normal(size=(60, 3)), rng.normal(size=(60, 2)), classes)
    vector, stds = 0.3 * rng.normal(size=7 + len(classes.guess)), 0.2 * rng.random((2, 60))
    slopes = optimize.approx_fprime(vector, lambda each: likelihood.loss(each, stds), 1e-7)
    gradient, hessian = likelihood.derivatives(vector, stds)
    assert gradient == pytest.approx(slopes, rel=1e-3, abs=1e-2)
    assert np.linalg.eigvalsh(hessian).min() > -1e-8


@pytest.mark.parametrize("noise", [stats.norm(), stats.t(4), stats.gumbel_r(), stats.gumbel_l()])
def test_the_chance_follows_noise_whose_size_varies_and_whose_shape_is_unknown(noise):
    def scale(x):
        return 0.5 * np.exp(0.5 * x[:, 1])

    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 2000, 2))
    model = fit(COORDINATES, x, np.expm1(x[:, 0] - 1 + scale(x) * noise.rvs(2000, rng)), rng)
    truth, found = noise.sf((1 - new[:, 0]) / scale(new)), model.chances(new, 0.0)
    assert np.abs(found - truth).mean() < 0.02
    is_rare = (truth > 0.005) & (truth < 0.05)
    assert found[is_rare].mean() == pytest.approx(truth[is_rare].mean(), rel=0.4)


@settings(max_examples=40)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=12))
def test_any_outputs_give_chances(values):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3 * len(values), 2))
    chances = fit(COORDINATES, x, rng.choice(values, len(x)), rng).chances(x, 0.0)
    assert ((chances >= 0) & (chances <= 1)).all()


@pytest.mark.parametrize("error", [1, 0.3, 3])
def test_the_weighted_interval_holds_with_a_wrong_model_once_each_part_has_had_some_failures(error):
    """Two strata, of which the rare one has half of the runs."""
    masses, truths, rng = np.array([0.1, 0.9]), np.array([0.3, 0.02]), np.random.default_rng(0)
    chances, held = error * truths, 0
    for _ in range(200):
        sums, control = Sums(), Control(mean=masses @ chances, share=1.0)
        for k in rng.integers(2, size=600).tolist():
            sums = sums.add(control, 2 * masses[k], chances[k], failed=rng.random() < truths[k])
        found = interval_of(Uncertain(sums.estimate, sums.variance), sums.one_failure, 0.05)
        held += found.lower <= masses @ truths <= found.upper
    assert held >= 0.9 * 200


def test_the_model_narrows_the_weighted_estimate_until_the_runs_contradict_it():
    weighted = Uncertain(1.0, 0.04)
    found = combined(weighted, Uncertain(1.1, 0.01))
    assert 1 < found.estimate < 1.1 and 0.01 < found.variance < 0.04
    assert combined(weighted, Uncertain(1.6, 0.01)) is None
    assert combined(weighted, Uncertain(1.0, 0.05)) is None
