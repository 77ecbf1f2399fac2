"""One campaign on a problem. It uses only released names, so that any release can run it."""

import pfgp_hpc
from benchmarks.problem_files import Problem


def campaign(problem: Problem, seed: int, workers: int = 1) -> pfgp_hpc.Result:
    if problem.cheaper:
        levels = [{"function": model, "cost": cost} for model, cost in problem.cheaper]
        problem = problem.with_settings(model={"cheaper": levels})
    settings = problem.with_settings(sampling={"seed": seed}).settings
    return pfgp_hpc.estimate(
        problem.model, problem.inputs, workers=workers, gradient=problem.gradient, settings=settings
    )
