"""The driver beside QMCPy's PFGPCI, on the Ishigami function with 2^20 nodes.

pip install -e ".[peers]" && python -m benchmarks.versus_qmcpy [--repeats 3] [--beside CHECKOUT]

Each measurement has a process of its own and all cores, and none counts imports. The tools take
turns, so that a machine whose speed drifts treats them alike.
"""

import argparse
import platform
import re
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.special import ndtr

from benchmarks.problem_files import KNOWN

NODES, FIRST, BATCH, BUDGET = 2**20, 128, 16, 256
LENGTH = 0.7
ISHIGAMI = KNOWN["ishigami"].with_settings(
    sampling={"initial": FIRST, "batch": BATCH, "rule": "error-density"},
    surrogate={"refit": "never"},
    interval={"method": "markov", "nodes": NODES},
    stop={"confidence": 0.9, "abs_tol": 0, "max_evaluations": BUDGET},
)


def ishigami(unit: np.ndarray) -> np.ndarray:
    return ISHIGAMI.model(np.pi * (2 * unit.reshape(-1, 3).T - 1)).reshape(unit.shape[:-1])


def sweep_data(runs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.random((runs, 3))
    return x, ishigami(x) / 4, rng.random((NODES, 3))


def our_sweep(runs: int) -> tuple[float, float]:
    """Seconds, and E[p]."""
    from pfgp_hpc.numerics.parallel import serial_libraries
    from pfgp_hpc.reliability.integration import CERTAIN_PLAIN
    from pfgp_hpc.surrogates.gp.posterior import Posterior
    from pfgp_hpc.surrogates.gp.prior import Prior
    from pfgp_hpc.surrogates.gp.sweep import Sweep

    x, y, nodes = sweep_data(runs)
    prior = Prior(kernel="matern52", lengths=(LENGTH,) * 3, constant=0.0)
    with serial_libraries():
        began = time.perf_counter()
        posterior = Posterior.of(prior, x, y, np.full(runs, 1e-6))
        scores = Sweep(posterior, nodes, CERTAIN_PLAIN).scores(posterior)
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
    mean, std = model.predict(nodes)
    return time.perf_counter() - began, ndtr(-mean / std).mean()


def our_campaign(checkout: Path) -> tuple[float, float, float]:
    """Seconds in the driver, the estimate and the half-width, by the code in `checkout`."""
    sys.path.insert(0, str(checkout))
    import qmcpy  # noqa: F401  (The first step would load it.)

    import pfgp_hpc

    assert Path(pfgp_hpc.__file__).is_relative_to(checkout)
    with TemporaryDirectory() as folder:
        path, settings = Path(folder, "ishigami.h5"), ISHIGAMI.settings
        found = pfgp_hpc.estimate(ISHIGAMI.model, ISHIGAMI.inputs, path=path, settings=settings)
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


def with_peak(function: Callable[..., tuple[float, ...]], *arguments: Any) -> tuple[float, ...]:
    warnings.simplefilter("ignore")
    return *function(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def compare(
    title: str, figures: list[str], calls: dict[str, tuple[Any, ...]], repeats: int
) -> None:
    """Print a table in which each call has its times, its further `figures` and its memory."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rounds = [
            [pool.submit(with_peak, *call).result() for call in calls.values()]
            for _ in range(repeats)
        ]
    header = [title, "Seconds: median (range)", "Times ours", *figures, "Peak memory (MB)"]
    print(f"\n| {' | '.join(header)} |\n" + "| --- " * len(header) + "|")
    ours = statistics.median(each[0][0] for each in rounds)
    for label, results in zip(calls, zip(*rounds, strict=True), strict=True):
        seconds, (_, *values, peak) = [each[0] for each in results], results[-1]
        median = statistics.median(seconds)
        cells = [f"{median:.2f} ({min(seconds):.2f}-{max(seconds):.2f})", f"{median / ours:.2f}"]
        cells += [*(f"{value:.5f}" for value in values), f"{peak:.0f}"]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    facts = re.findall(
        r"(model name|cpu family|model)\s*: (.*)", info.read_text() if info.exists() else ""
    )
    return ", ".join(f"{key} {value}" for key, value in dict(facts).items()) or platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="of the campaign")
    parser.add_argument("--beside", type=Path, help="a checkout of another version, to time too")
    given = parser.parse_args()
    print(f"Processor: {processor()}")
    calls: dict[str, tuple[Any, ...]] = {"pfgp-hpc": (our_campaign, Path(__file__).parents[1])}
    if given.beside:
        calls[given.beside.name] = our_campaign, given.beside.resolve()
    calls["QMCPy"] = (their_campaign,)
    compare("Campaign", ["Estimate", "Half-width"], calls, given.repeats)
    for runs in (128, 512):
        calls = {"pfgp-hpc": (our_sweep, runs), "QMCPy": (their_sweep, runs)}
        compare(f"One sweep, {runs} runs", ["E[p]"], calls, 1)


if __name__ == "__main__":
    main()
