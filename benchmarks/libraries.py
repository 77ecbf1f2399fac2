"""Our own code beside the library's that it replaces: a fit's step, and a call of a model.

python -m benchmarks.libraries
"""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context

import gpytorch
import numpy as np
import torch
import umbridge

from pfgp_hpc.numerics.parallel import serial_libraries
from pfgp_hpc.surrogates.gp.likelihood import Likelihood, TrainingSet
from pfgp_hpc.workers.client import Client
from pfgp_hpc.workers.launch import reserve_port
from pfgp_hpc.workers.outcome import RunCrashed


def row(label: str, ours: Callable[[], object], theirs: Callable[[], object], count: int) -> None:
    """The two take turns."""
    seconds: list[list[float]] = [[], []]
    for _ in range(count):
        for own, call in zip(seconds, (ours, theirs), strict=True):
            began = time.perf_counter()
            call()
            own.append(time.perf_counter() - began)
    print(f"| {label} | {' | '.join(f'{1e3 * statistics.median(each):.2f}' for each in seconds)} |")


class Process(gpytorch.models.ExactGP):
    """With no trend, output transform or blend of coordinates, which ours has as well."""

    def __init__(self, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=6))

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def likelihoods(runs: int) -> None:
    x = np.random.default_rng(0).standard_normal((runs, 6))
    g = np.sin(x).sum(axis=1)
    own = Likelihood(TrainingSet(x=x, skews=np.zeros((2, *x.shape)), g=g))
    model = Process(torch.tensor(x), torch.tensor(g)).double()
    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    row(
        f"The likelihood of {runs} runs and its gradient, beside GPyTorch's",
        partial(own.loss, "matern52", np.array(own.start().flat())),
        lambda: marginal(model(*model.train_inputs), model.train_targets).backward(),
        100,
    )


class Sum(umbridge.Model):
    def get_input_sizes(self, config: dict) -> list[int]:
        return [2]

    def get_output_sizes(self, config: dict) -> list[int]:
        return [1]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: dict) -> list[list[float]]:
        return [[sum(parameters[0])]]


def serve(port: int) -> None:
    sys.stdout = sys.stderr
    umbridge.serve_models([Sum("sum")], port)


def calls() -> None:
    with reserve_port() as reserved:
        port = reserved.getsockname()[1]
        server = get_context("spawn").Process(target=serve, args=(port,), daemon=True)
        server.start()
        client, signature = Client(url := f"http://127.0.0.1:{port}"), None
        while signature is None and server.is_alive():
            try:
                signature = client.signature(None, {}, 5)
            except RunCrashed:
                time.sleep(0.1)
    assert signature
    ours, theirs = partial(client.evaluate, signature, [1, 2], 5), umbridge.HTTPModel(url, "sum")
    row("A call of a UM-Bridge server, beside `HTTPModel`", ours, partial(theirs, [[1, 2]]), 1000)
    server.kill()


def main() -> None:
    print("| Median milliseconds of | Ours | The library's |\n| --- | --- | --- |")
    with serial_libraries():
        for runs in (50, 200):
            likelihoods(runs)
    calls()
    starts = [
        partial(subprocess.run, [sys.executable, "-c", f"import {names}"], check=True)
        for names in ("pfgp_hpc.workers.pool", "pfgp_hpc.workers.pool, umbridge")
    ]
    row("A worker's imports, without and with umbridge", *starts, 7)


if __name__ == "__main__":
    main()
