"""One campaign on a problem. It uses only released names, so that any release can run it."""

from pathlib import Path
from typing import Any

import numpy as np

import pfgp_hpc
from benchmarks.problem_files import Problem


def campaign(
    problem: Problem, seed: int, workers: int = 1, path: Path | None = None
) -> pfgp_hpc.Result:
    if problem.cheaper:
        levels = [{"function": model, "cost": cost} for model, cost in problem.cheaper]
        problem = problem.with_settings(model={"cheaper": levels})
    settings = problem.with_settings(sampling={"seed": seed}).settings
    rng = np.random.default_rng(seed)

    def with_noise(x: np.ndarray) -> Any:
        return problem.model(np.append(x, [law.ppf(rng.random()) for law in problem.noise]))

    model = with_noise if problem.noise else problem.model
    return pfgp_hpc.estimate(
        model,
        problem.inputs,
        path=path,
        workers=workers,
        gradient=problem.gradient,
        settings=settings,
    )
