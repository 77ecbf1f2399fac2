"""A GPyTorch kernel as `surrogate.kernel`."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.priors import UniformPrior
from mathematics.driving import Normals
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pfgp_hpc
from pfgp_hpc.core import Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.store import read_record
from pfgp_hpc.surrogates.user_kernel import UserKernelTrainer

INPUTS = [stats.norm()] * 2
TRUTH = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.sf(2 - np.sin(x)), -9, 9)[0]


def model(x):
    return x[1] + np.sin(x[0])


def run(kernel, path=None, budget=120, **more):
    settings = {"surrogate": {"kernel": kernel}, "sampling": {"batch": 8}} | more
    return pfgp_hpc.estimate(
        model, INPUTS, above=2, path=path, max_evaluations=budget, settings=settings
    )


def rational():
    return gpytorch.kernels.RQKernel(ard_num_dims=2)


def test_the_answer_holds_resumes_alike_and_is_reported_without_the_kernel(tmp_path):
    kernel, path = rational(), tmp_path / "c.h5"
    whole = run(kernel)
    assert whole.stop_reason == "tolerance" and whole.lower <= TRUTH <= whole.upper
    assert torch.equal(kernel.raw_lengthscale, rational().raw_lengthscale)
    run(kernel, path, 24)
    resumed = run(rational(), path)
    assert (resumed.estimate, resumed.evaluations) == (whole.estimate, whole.evaluations)

    record = read_record(path)
    assert set(record.history[-1].state["surrogates"][0]) == {"modes", "gpytorch", "sides"}
    assert pfgp_hpc.load(path).estimate == whole.estimate
    assert "fitted to the same runs" in " ".join(str(pfgp_hpc.load(path)).split())
    assert Findings(record).sample.integrals[0].estimate == pytest.approx(TRUTH, rel=0.05)

    other = run(gpytorch.kernels.MaternKernel(), path)
    assert other.estimate != whole.estimate and other.lower <= TRUTH <= other.upper
    assert np.array_equal(other.inputs[: whole.evaluations], whole.inputs)


def test_any_change_of_the_kernel_is_noticed_and_an_unsuitable_one_is_blamed(tmp_path):
    kernels = [
        gpytorch.kernels.MaternKernel(nu=0.5).requires_grad_(False),
        gpytorch.kernels.MaternKernel(nu=0.5),
        gpytorch.kernels.MaternKernel(nu=2.5),
        gpytorch.kernels.MaternKernel(nu=2.5, active_dims=[1]),
    ]
    results = [run(each, tmp_path / "c.h5", 24) for each in kernels]
    assert len({each.upper for each in results}) == 4
    assert "a kernel that does not suit" in results[-1].warnings[-1]


def test_the_kernel_shapes_the_prediction():
    """Only a periodic kernel can carry a sine on beyond the runs."""
    kernel = gpytorch.kernels.PeriodicKernel().initialize(period_length=1.02)
    trainer = UserKernelTrainer(Coordinates(Normals(1)), Options(user_kernel=kernel), 0)
    points, beyond = np.linspace(-1, 1, 30)[:, None], np.linspace(2, 3, 9)[:, None]
    process, _ = trainer.train(
        points, np.sin(2 * np.pi * points[:, 0]), None, fresh=30, hurry=False
    )
    mean, std = process.predict(beyond)
    assert_allclose(process.inverse_transform(mean), np.sin(2 * np.pi * beyond[:, 0]), atol=0.02)
    assert_allclose(process.covariance(beyond).diagonal(), std**2)


def test_ask_and_tell_take_one_too():
    campaign = pfgp_hpc.Campaign(INPUTS, above=2, settings={"surrogate": {"kernel": rational()}})
    points = campaign.ask()
    campaign.tell(points, [model(each) for each in points])
    assert len(campaign.ask()) and "GPyTorch" in str(campaign.result())


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (gpytorch.kernels.RBFKernel(ard_num_dims=3), "ard_num_dims=2"),
        (gpytorch.kernels.RBFKernel(batch_shape=torch.Size([2])), "no batch_shape"),
        (gpytorch.kernels.CosineKernel(), "not positive definite"),
        (gpytorch.kernels.RBFKernel(lengthscale_prior=UniformPrior(1, 5)), "rules out"),
        (gpytorch.kernels.RBFKernel, "an instance"),
        ("gpytorch", "an instance"),
    ],
)
def test_a_kernel_that_cannot_serve_is_refused_before_any_run(kernel, words):
    def never(x):
        raise AssertionError

    with pytest.raises(pfgp_hpc.InputError, match=words):
        pfgp_hpc.estimate(never, INPUTS, above=2, settings={"surrogate": {"kernel": kernel}})
