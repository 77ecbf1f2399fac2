"""The driver beside QMCPy's PFGPCI, on the Ishigami function with 2^20 nodes.

pip install -e ".[peers]" && python -m benchmarks.versus_qmcpy

Each measurement has a process of its own and all cores, and none counts imports.
"""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.special import ndtr

import pfgp_hpc
from benchmarks.trials import bundled
from models.benchmarks.functions import FUNCTIONS
from pfgp_hpc import tuning
from pfgp_hpc.numerics.parallel import serial_libraries
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.sweep import Sweep

NODES, FIRST, BATCH, BUDGET = 2**20, 128, 16, 256
LENGTH = 0.7


def ishigami(unit: np.ndarray) -> np.ndarray:
    return FUNCTIONS["ishigami"](np.pi * (2 * unit.reshape(-1, 3) - 1)).reshape(unit.shape[:-1])


def sweep_data(runs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.random((runs, 3))
    return x, ishigami(x) / 4, rng.random((NODES, 3))


def our_sweep(runs: int, skipping: bool) -> tuple[float, float]:
    """Seconds, and E[p]. Without `skipping`, every node gets its full mean and variance."""
    x, y, nodes = sweep_data(runs)
    prior = Prior(kernel="matern52", lengths=(LENGTH,) * 3, constant=0.0)
    with serial_libraries():
        began = time.perf_counter()
        posterior = Posterior.of(prior, x, y, np.full(runs, 1e-6))
        if skipping:
            scores = Sweep(posterior, nodes, tuning.CERTAIN_PLAIN).scores(posterior)
        else:
            mean, variance = posterior.predict(nodes)
            scores = mean / np.sqrt(variance)
    return time.perf_counter() - began, ndtr(-scores).mean()


def their_sweep(runs: int) -> tuple[float, float]:
    import gpytorch
    from qmcpy.util import ExactGPyTorchRegressionModel

    x, y, nodes = sweep_data(runs)
    kernel = gpytorch.kernels.MaternKernel(nu=2.5)
    noise = gpytorch.constraints.Interval(0.5e-6, 1.5e-6)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=noise)
    model = ExactGPyTorchRegressionModel(x, y, gpytorch.means.ZeroMean(), kernel, likelihood)
    kernel.lengthscale = LENGTH
    began = time.perf_counter()
    mean, deviation = model.predict(nodes)
    return time.perf_counter() - began, ndtr(-mean / deviation).mean()


def our_campaign(skipping: bool) -> tuple[float, float, float]:
    """Seconds in the driver, the estimate and the half-width."""
    if not skipping:
        tuning.CERTAIN_PLAIN = 1e100
    problem = bundled("ishigami").with_settings(
        sampling={"initial": FIRST, "batch": BATCH, "rule": "error-density"},
        surrogate={"refit": "never"},
        interval={"method": "markov", "nodes": NODES},
        stop={"confidence": 0.9, "abs_tol": 0, "max_evaluations": BUDGET},
    )
    with TemporaryDirectory() as folder:
        path = Path(folder, "ishigami.h5")
        found = pfgp_hpc.estimate(
            problem.model, problem.inputs, path=path, settings=problem.settings
        )
    assert found.evaluations == BUDGET
    return found.seconds.driver, found.estimate, found.upper - found.estimate


def their_campaign() -> tuple[float, float, float]:
    import qmcpy

    criterion = qmcpy.PFGPCI(
        qmcpy.CustomFun(qmcpy.Uniform(qmcpy.DigitalNetB2(3, seed=0)), ishigami),
        failure_threshold=0,
        failure_above_threshold=False,
        abs_tol=1e-12,
        alpha=0.1,
        n_init=FIRST,
        n_batch=BATCH,
        n_limit=BUDGET,
        n_approx=NODES,
        n_ref_approx=0,
    )
    began = time.perf_counter()
    estimate, data = criterion.integrate(seed=0, refit=False)
    return time.perf_counter() - began, estimate, data.error_bound


def with_peak(function: Any, *arguments: Any) -> tuple[float, ...]:
    warnings.simplefilter("ignore")
    return *function(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print("| One sweep | Runs | Seconds | E[p] | Peak memory (MB) |\n" + "| --- " * 5 + "|")
        for runs in (128, 512):
            for label, *call in (
                ("pfgp-hpc", our_sweep, runs, True),
                ("pfgp-hpc, no node skipped", our_sweep, runs, False),
                ("QMCPy", their_sweep, runs),
            ):
                seconds, mean, peak = pool.submit(with_peak, *call).result()
                print(f"| {label} | {runs} | {seconds:.2f} | {mean:.5f} | {peak:.0f} |", flush=True)
        print("\n| Campaign | Driver seconds | Estimate | Half-width | Peak memory (MB) |")
        print("| --- " * 5 + "|")
        for label, *call in (
            ("pfgp-hpc", our_campaign, True),
            ("pfgp-hpc, no node skipped", our_campaign, False),
            ("QMCPy", their_campaign),
        ):
            seconds, estimate, half, peak = pool.submit(with_peak, *call).result()
            print(
                f"| {label} | {seconds:.1f} | {estimate:.6f} | {half:.6f} | {peak:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
